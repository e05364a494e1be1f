"""Holes, spikes, changes in the network and reversed currents."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from dlmp.common.times import to_ns
from dlmp.estimators.alarms import threshold
from dlmp.estimators.changes import Baseline, find_change
from dlmp.estimators.filling import fillable
from dlmp.estimators.gaps import complete, without_spikes
from dlmp.estimators.wiring import _slopes, current_gains
from dlmp.simulators.feeder import Event
from dlmp.simulators.presets import with_preset
from dlmp.simulators.random_market import random_scenario
from dlmp.simulators.scenario import Profile
from dlmp.simulators.study import study33
from tests.support.scenarios import samples, watched, white_jitter

pytestmark = pytest.mark.slow

KINDS = {
    "switching": "switching",
    "substation_tap": "tap",
    "transformer_tap": "tap",
    "capacitor": "capacitor",
}


@pytest.mark.parametrize("change", KINDS)
@pytest.mark.parametrize("metered", [None, 25])
def test_a_change_is_found_and_named_within_a_minute(change, metered):
    changes = {timedelta(minutes=4): change}
    scenario = random_scenario(5, 50, metered=metered, levels=2, changes=changes)
    (found,) = watched(scenario.config, samples(scenario, 5))
    assert found.kind == KINDS[change]
    assert 240 <= (found.time - scenario.start).total_seconds() <= 250


@pytest.mark.parametrize("seed", range(8))
def test_steps_in_dispatch_and_steep_ramps_raise_no_alarm(seed):
    scenario = random_scenario(seed, 40, metered=20 if seed % 2 else None, loops=seed % 3, levels=2)
    scenario = replace(scenario, load_profile=Profile((0.4, 1.0) * 24))
    if seed >= 4:
        scenario = replace(scenario, jitter=white_jitter())
    off = {unit.id: 0j for unit in scenario.config.generator}
    window = samples(scenario, 10, {4: off, 7: scenario.initial})
    assert not watched(scenario.config, window)


@pytest.mark.parametrize("preset", ["precise", "rough", "field"])
@pytest.mark.parametrize("partial", [False, True])
def test_real_meters_show_a_switching_at_its_row_and_nothing_else(preset, partial):
    scenario = with_preset(study33(partial=partial), preset)
    dispatch = {15 * k: {"der18": 0.2 + 0.3 * (k % 2), "der25": 0.1 * k} for k in range(1, 7)}
    window = samples(scenario, 105, dispatch, holes=True)
    (found,) = watched(scenario.config, window)
    assert found.kind == "switching"
    watching = window.time_ns[np.isfinite(window.voltage[:, 0])]
    assert to_ns(found.time) == watching[watching >= to_ns(scenario.events[0].time)][0]


def test_a_tie_that_closes_and_the_line_that_opens_soon_after_are_both_found():
    scenario = with_preset(study33(), "rough")
    first, second = (scenario.start + timedelta(minutes=minute) for minute in (10, 11))
    events = Event(first, closes=("12-22",)), Event(second, opens=("11-12",))
    found = watched(scenario.config, samples(replace(scenario, events=events), 20))
    assert [(event.kind, event.time) for event in found] == [
        ("switching", first),
        ("switching", second),
    ]


def test_a_small_switching_under_rough_meters_shows_in_the_means():
    window = samples(with_preset(study33(), "rough"), 70)
    voltage = window.voltage.copy()
    # Seven times the noise of one move, which is short of the threshold.
    voltage[800:, 17] *= 1.0016
    (found,) = watched(study33().config, replace(window, voltage=voltage))
    assert (found.kind, to_ns(found.time)) == ("switching", window.time_ns[800])


def test_a_generator_that_follows_unmetered_load_is_not_reversed():
    scenario = study33(partial=True, switching=False)
    window, truth = samples(scenario, 60), scenario.feeder
    follows = 0.1 * (window.injection.sum(axis=1) - window.injection.sum(axis=1).mean())
    column = window.buses.index("18")
    current, voltage = window.current.copy(), window.voltage.copy()
    current[:, column] += follows.conj()
    current[:, 0] -= follows.conj()
    voltage[:, column] += follows.conj() * (11 + 9j) / truth.buses[0].nominal_kv ** 2
    assert (current_gains(replace(window, current=current, voltage=voltage)).gain == 1).all()


def test_a_rarer_false_alarm_and_fewer_samples_raise_the_threshold():
    assert 5 < threshold(1, 1e6, 700) < threshold(0.1, 1e6, 700) < threshold(0.1, 1e6, 20)


def test_one_odd_sample_is_no_change_unless_it_is_the_last():
    window = samples(study33(), 5)
    baseline = Baseline.learn(window.rows(slice(25)))
    for row in (30, -1):
        voltage = window.voltage.copy()
        voltage[row, 10] += 0.01
        odd = replace(window, voltage=voltage)
        if row > 0:
            assert find_change(odd, baseline, window.time_ns[25]) is None
            assert list(without_spikes(odd).time_ns) == list(np.delete(window.time_ns, row))
        else:
            assert not find_change(odd, baseline, window.time_ns[25]).confirmed


def test_a_step_is_no_spike():
    window = samples(study33(), 5, {2: {"der18": 1.0}})
    assert len(without_spikes(window)) == len(window)


@pytest.mark.parametrize("partial", [False, True])
@pytest.mark.parametrize(
    ("bus", "gain"), [("1", -1), ("18", -1), ("25", -1), ("18", 2), ("18", np.exp(2.1j))]
)
def test_a_misread_current_is_named(bus, gain, partial):
    window = samples(study33(partial=partial), 30, {10: {"der18": 0.8}, 20: {"der25": 0.1}})
    gains = np.where(np.array(window.buses) == bus, gain, 1)
    found = current_gains(replace(window, current=window.current * gains)).gain
    assert list(found == 1) == list(gains == 1)
    assert found == pytest.approx(gains, rel=0.25)


def test_a_noisy_device_is_not_miswired():
    window = samples(study33(), 15)
    noise = np.random.default_rng(0).normal(size=len(window)) * 0.003
    noisy = window.current + np.outer(noise, np.array(window.buses) == "18")
    assert (current_gains(replace(window, current=noisy))[0] == 1).all()


def test_one_row_gives_no_verdict_though_it_fits_exactly():
    window = samples(study33(partial=True), 5)
    column, current = window.buses.index("18"), window.current
    moves = np.diff(current, axis=0)
    moves[1:] = np.nan
    assert np.isinf(_slopes(moves, moves[:, [column]])[1]).all()


def test_no_current_at_all_is_no_change():
    window = samples(study33(), 5)
    idle = replace(window, current=0 * window.current, line_current=0 * window.line_current)
    with np.errstate(all="raise"):
        assert not watched(study33().config, idle)


def test_short_holes_are_bridged_only_where_few_rows_are_whole():
    window = samples(study33(), 5)
    for share, bridged in ((0.002, False), (0.05, True)):
        holes = np.random.default_rng(0).random(window.voltage.shape) < share
        holes[:, 0] = False
        filled = complete(replace(window, voltage=np.where(holes, np.nan, window.voltage)))
        assert (len(filled) > (~holes.any(axis=1)).sum()) == bridged
        assert (
            abs(filled.voltage - window.voltage[np.isin(window.time_ns, filled.time_ns)]).max()
            < 2e-3
        )


def test_a_hole_that_hides_an_outage_is_not_filled():
    loads = -0.3 * (1 + 0.03 * np.random.default_rng(0).normal(size=(72, 3))) + 0j
    power = np.column_stack([-loads.sum(axis=1), loads])
    power[12:21, 1:] = np.nan
    assert fillable(power, 32).all()
    power[12:21, 0] = 0
    assert np.flatnonzero(~fillable(power, 32)).tolist() == list(range(12, 21))
