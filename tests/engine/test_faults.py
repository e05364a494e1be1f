"""What the market publishes when streams, devices or the network go wrong."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from dlmp.engine.samples import RecentSamples, usable_samples
from dlmp.simulators.faults import Fault, usual_fault
from dlmp.simulators.feeder import Event
from dlmp.simulators.loop import Loop
from dlmp.simulators.random_market import random_scenario
from dlmp.simulators.study import study33
from tests.support.scenarios import closed_loop, error_percent, with_horizon, with_table

pytestmark = pytest.mark.slow

STUDY = with_horizon(study33(partial=True, storage=False, flexible=False, switching=False), 1)
FULL = with_horizon(study33(storage=False, flexible=False, switching=False), 1)
SWITCH = {"opens": ("11-12", "28-29"), "closes": ("12-22", "25-29")}


def at(minutes):
    return STUDY.start + timedelta(minutes=minutes)


def clearings(steps):
    return [step.result.clearing for step in steps]


def test_spoilt_frames_leave_the_prices_right():
    kinds = ("late", "out-of-order", "duplicated", "missing", "spiking", "nan", "future")
    scenario = STUDY.with_faults(*(usual_fault(k, STUDY.config, STUDY.start, 0) for k in kinds))
    steps, events = closed_loop(scenario, 45)
    assert all(event.kind.startswith("device") for event in events)
    assert all(len(each.prices.buses) == 15 for each in clearings(steps))
    assert max(error_percent(scenario, step) for step in steps) < 1.5


@pytest.mark.parametrize("kind", ["silent", "frozen"])
def test_a_lost_device_takes_its_bus_out_until_it_returns(kind):
    scenario = STUDY.with_faults(Fault(kind, ("pmu31",), at(20), at(35)))
    steps, events = closed_loop(scenario, 45)
    _, during, after = clearings(steps)
    assert [event.kind for event in events] == ["device_lost", "device_back"]
    assert "31" not in during.prices.buses
    assert during.quality() == "degraded"
    assert "bus 31 (pmu31: " + kind in during.reason()
    assert "31" in after.prices.buses
    assert max(error_percent(scenario, step) for step in steps) < 1.5


def test_a_lost_bus_takes_its_participants_and_a_lost_line_its_limit():
    steps, _ = closed_loop(STUDY.with_faults(Fault("silent", ("pmu25", "line6-7"), at(20))), 30)
    clearing = steps[-1].result.clearing
    assert "der25" not in clearing.dispatch.participants
    assert "der18" in clearing.dispatch.participants
    assert "line 6-7 and its limit" in clearing.reason()


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (Fault("reversed-ct", ("pmu18",)), "current transformer is reversed"),
        (Fault("reversed-ct", ("pmu18",), at(22)), "current transformer is reversed"),
        (Fault("wrong-kv", ("pmu18",)), "nominal_kv"),
    ],
)
def test_a_miswired_device_is_named_and_not_priced(fault, words):
    clearing = closed_loop(STUDY.with_faults(fault), 30)[0][-1].result.clearing
    assert "18" not in clearing.prices.buses
    assert "der18" not in clearing.dispatch.participants
    assert "pmu18" in clearing.reason()
    assert words in clearing.reason()


def test_a_mended_transformer_rejoins_without_its_old_samples():
    scenario = STUDY.with_faults(Fault("reversed-ct", ("pmu18",), at(5), at(20)))
    steps, events = closed_loop(scenario, 45)
    assert [event.kind for event in events] == ["device_miswired", "device_back"]
    assert ["18" in step.result.metered for step in steps] == [False, False, True]
    assert "18" in steps[-1].result.clearing.prices.buses
    assert error_percent(scenario, steps[-1]) < 1.5


def test_a_sound_unit_is_not_blamed_for_the_step_of_a_silent_one():
    scenario = with_horizon(random_scenario(0, 100), 1)
    steps, events = closed_loop(scenario.with_faults(Fault("silent", ("pmu74",), at(20))), 45)
    assert [event.kind for event in events] == ["device_lost"]
    assert "relief1" in steps[-1].result.clearing.dispatch.participants
    assert error_percent(scenario, steps[-1]) < 1.5


def test_a_reversed_substation_is_never_priced():
    clearing = closed_loop(STUDY.with_faults(Fault("reversed-ct", ("pmu1",))), 15)[0][
        0
    ].result.clearing
    assert clearing.quality() == "fallback"
    assert "pmu1: its current transformer is reversed" in clearing.reason()


@pytest.mark.parametrize("devices", [("pmu1",), STUDY.config.devices[1:]])
def test_without_data_the_last_model_is_held_and_then_the_substations_price(devices):
    scenario = with_table(STUDY, "estimator", hold_minutes=20, move_error_pu=1)
    steps, _ = closed_loop(scenario.with_faults(Fault("silent", devices, at(16))), 45)
    _, held, flat = clearings(steps)
    assert [held.quality(), flat.quality()] == ["held", "fallback"]
    assert held.dispatch.participants
    assert error_percent(scenario, steps[1]) < 1.5
    assert not flat.dispatch.participants
    assert np.all(flat.prices.price_p[0] == steps[2].result.case.price[0].real)
    assert np.isnan(flat.prices.extra["price_p_se"]).all()


@pytest.mark.parametrize("minute", [20, 15])
def test_the_first_clearing_after_a_switching_is_right_even_amid_a_step(minute):
    for study in (FULL, STUDY):
        scenario = replace(study, events=(Event(at(minute), **SWITCH),))
        steps, events = closed_loop(scenario, 30)
        assert [event.kind for event in events] == ["switching"]
        assert abs(events[0].time - at(minute)) <= timedelta(seconds=10)
        # Fifteen meters may need more than one period's samples, and must then say so.
        excused = study is STUDY and steps[-1].result.clearing.quality() == "degraded"
        assert excused or error_percent(scenario, steps[-1]) < 1.5


def test_a_switching_within_a_gap_in_all_streams_is_not_fitted_over():
    scenario = replace(FULL, events=(Event(at(20), **SWITCH),))
    steps, events = closed_loop(scenario.with_faults(Fault("silent", None, at(14), at(25))), 45)
    assert "gap" in [event.kind for event in events]
    assert error_percent(scenario, steps[-1]) < 1.5


def test_limits_that_cannot_be_met_are_priced_as_scarcity_with_few_meters_too():
    units = tuple(replace(unit, p_max_mw=0.1) for unit in STUDY.config.generator)
    scenario = replace(STUDY, config=STUDY.config.model_copy(update={"generator": units}))
    clearing = closed_loop(scenario, 15)[0][0].result.clearing
    assert clearing.quality() == "scarcity"
    assert "p_max_mw of line 6-7" in clearing.reason()
    assert clearing.dispatch.participants


def test_just_after_a_switching_the_old_model_sends_no_setpoints():
    steps, _ = closed_loop(replace(STUDY, events=(Event(at(29), **SWITCH),)), 45)
    _, held, fresh = clearings(steps)
    assert held.quality() == "held"
    assert "too few samples" in held.reason()
    assert not held.dispatch.participants
    assert fresh.dispatch.participants


@pytest.mark.parametrize("change", ["capacitor", "transformer_tap", "substation_tap"])
def test_taps_and_capacitors_keep_the_samples_and_the_prices(change):
    changes = {timedelta(minutes=29): change}
    scenario = with_horizon(random_scenario(2, 40, levels=2, changes=changes), 1)
    steps, events = closed_loop(scenario, 30)
    assert [event.kind for event in events] == [change.split("_")[-1]]
    assert steps[-1].result.clearing.dispatch.participants
    assert error_percent(scenario, steps[-1]) < 0.5


@pytest.mark.parametrize("rate", [0.1, 10])
def test_any_frame_rate(rate):
    scenario = replace(FULL, frames_per_second=rate, events=(Event(at(5.04), **SWITCH),))
    steps, events = closed_loop(scenario, 30)
    assert [event.kind for event in events] == ["switching"]
    assert error_percent(scenario, steps[-1]) < 1.5


@pytest.mark.parametrize("devices", [("pmu1",), ("pmu18",), None])
def test_a_dropout_across_a_boundary_costs_no_price_and_no_sample(devices):
    steps, events = closed_loop(STUDY.with_faults(Fault("silent", devices, at(29), at(31))), 45)
    assert not events
    assert all(len(each.prices.buses) == 15 for each in clearings(steps))
    assert max(error_percent(STUDY, step) for step in steps) < 1.5


def test_the_samples_keep_their_holes_and_those_before_a_switching_are_offered_apart():
    scenario = replace(STUDY, events=(Event(at(10), **SWITCH),))
    scenario = scenario.with_faults(Fault("silent", ("pmu1",), at(12), at(13)))
    loop = Loop(scenario, timedelta(minutes=15))
    list(loop.steps())
    recent = RecentSamples(scenario.config.estimator.window_ns, scenario.period_ns)
    recent.add(loop.pipeline.take_samples())
    found, devices = loop.pipeline.state.findings, scenario.config.devices
    usable = usable_samples(recent, found, devices, {"pmu18": "lost"}, loop.world.time_ns)
    assert (len(usable.earlier.window), len(usable.window)) == (116, 60)
    assert np.isnan(usable.window.voltage[:, 0]).sum() == 12
    assert "18" not in usable.window.buses == usable.earlier.window.buses
