"""Prices by phase from measurements alone, against the true network of a simulated feeder."""

import re
import tomllib
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from dlmp.common.flags import Cause, Quality
from dlmp.common.times import duration_ns, to_ns
from dlmp.config.network import PolicyTables
from dlmp.daemon.store.codec import decode, encode
from dlmp.engine.pipeline import Pipeline
from dlmp.estimators.changes.step import find_in_step
from dlmp.estimators.phasing import coupling
from dlmp.estimators.phasor import PhasorEstimator
from dlmp.grid.limits import Limit
from dlmp.grid.model import Quantities
from dlmp.grid.nodes import nodes_of
from dlmp.market.deterministic import Deterministic
from dlmp.simulators.feeder import Event
from dlmp.simulators.loop import Loop
from dlmp.simulators.phased_market import phased_market
from dlmp.simulators.presets import with_preset
from dlmp.simulators.random_script import random_script
from dlmp.simulators.scenario import START
from dlmp.simulators.truth import true_clearing
from dlmp.simulators.world import World
from dlmp.simulators.wrong_file import FileErrors, true_feeder
from dlmp.streamer.frames import Frames
from tests.support.scenarios import errors_percent, with_horizon, with_table

pytestmark = pytest.mark.slow

BEGIN, PERIOD = START.replace(hour=18), timedelta(minutes=15)
EXACT = FileErrors(length=0, load=0, tap_steps=0)
FLEET = """
[policy.ev-tariff]
vehicle = [{ id = "car", battery_kwh = 50, charge_max_kw = 7, kwh_per_km = 0.2 }]
[[policy.ev-tariff.driving]]
id = "nights"
patterns = [{ leave_hour = 19, return_hour = 20, km = 85, probability = 1 }]
[[policy.ev-tariff.fleet]]
id = "cars"
aggregator = "club"
bus = "{bus}"
phases = "b"
vehicles = 10
soc_initial = 0.3
"""


@pytest.fixture(scope="module")
def scenario():
    """It has delta loads, a delta-wye service, a capacitor, and a regulator that steps once."""
    script = random_script(3, "suburban", 16)
    feeder, _ = true_feeder(script, EXACT, 3)
    own = feeder.regulators[1]
    step = Event(BEGIN + timedelta(minutes=9), taps={own.transformer: own.tap + own.step})
    market = phased_market(3, feeder, events=[step], start=BEGIN)
    return with_horizon(with_preset(market, "precise"), 1)


@pytest.fixture(scope="module")
def frames(scenario):
    return Frames.join(list(World(scenario).run(to_ns(BEGIN + PERIOD))))


@pytest.fixture(scope="module")
def exact(scenario):
    prices = true_clearing(scenario, BEGIN + PERIOD, None, 1).prices
    return dict(zip(nodes_of(prices), prices.price_p[0], strict=True))


def cleared(scenario, frames):
    pipeline = Pipeline(scenario.config, scenario.schedule(PERIOD))
    pipeline.ingest(frames)
    (result,) = pipeline.finish()
    return result, pipeline.take_events()


@pytest.fixture(scope="module")
def plain(scenario, frames):
    return cleared(scenario, frames)


def errors(result, exact):
    prices = result.clearing.prices
    return errors_percent(prices.price_p[0], np.array([exact[node] for node in nodes_of(prices)]))


def three_phase_host(scenario):
    unit = next(unit for unit in scenario.config.generator if unit.phases == "abc")
    return next(bus for bus in scenario.config.bus if bus.id == unit.bus)


def test_each_phase_is_priced_far_better_than_its_bus_could_be(plain, exact):
    result, _ = plain
    assert set(nodes_of(result.clearing.prices)) == set(exact)
    common = [np.median([p for n, p in exact.items() if n.bus == node.bus]) for node in exact]
    single = errors_percent(np.array(common), np.array(list(exact.values()))).mean()
    assert errors(result, exact).mean() < min(single / 4, 0.5)
    assert (result.clearing.prices.extra["price_p_se"] > 0).all()


def test_a_step_of_one_phase_is_a_tap(plain):
    assert [event.kind for event in plain[1]] == ["tap"]


def test_pls_prices_each_phase_and_says_how_far_it_is_out(scenario, frames, exact):
    result, _ = cleared(with_table(scenario, "market", model="pls"), frames)
    prices = result.clearing.prices
    assert result.clearing.quality() in (Quality.GOOD, Quality.DEGRADED)
    bands = 100 * 1.645 * prices.extra["price_p_se"][0] / prices.price_p[0]
    assert np.mean(errors(result, exact) < bands) > 0.8


@pytest.mark.parametrize("labels", ["bca", "acb"])
def test_wrong_labels_are_named_and_change_no_price(scenario, frames, plain, labels):
    device = three_phase_host(scenario).device
    wrong = {f"{device}.{true}": f"{device}.{own}" for true, own in zip("abc", labels, strict=True)}
    names = tuple(wrong.get(name, name) for name in frames.devices)
    result, events = cleared(scenario, replace(frames, devices=names))
    (told,) = (event for event in events if event.kind == "device_phases")
    assert told.message.startswith(device)
    assert result.clearing.prices.price_p == pytest.approx(plain[0].clearing.prices.price_p)


def test_a_substation_that_all_others_contradict_is_doubted(scenario, frames):
    device = scenario.config.devices[0]
    wrong = {f"{device}.b": f"{device}.c", f"{device}.c": f"{device}.b"}
    names = tuple(wrong.get(name, name) for name in frames.devices)
    result, _ = cleared(scenario, replace(frames, devices=names))
    assert any(map(Cause.SUBSTATION_PHASES.raised, result.clearing.flags))


def test_unmetered_capacitors_and_charging_are_not_priced_as_loads():
    """At night they carry more current than the loads of this long feeder do."""
    feeder, _ = true_feeder(random_script(30000, "rural", 30), EXACT, 30000)
    night = START.replace(hour=1)
    market = phased_market(30000, feeder, metered=12, start=night)
    market = with_horizon(with_preset(market, "precise"), 1)
    result, _ = cleared(market, Frames.join(list(World(market).run(to_ns(night + PERIOD)))))
    prices = true_clearing(market, night + PERIOD, None, 1).prices
    assert errors(result, dict(zip(nodes_of(prices), prices.price_p[0], strict=True))).mean() < 1


def test_earlier_samples_inform_the_edges(scenario, frames, plain):
    pipeline = Pipeline(scenario.config, scenario.schedule(PERIOD))
    pipeline.ingest(frames)
    pipeline.finish()
    rows = pipeline.take_samples()
    earlier, late = rows.rows(slice(100)), rows.rows(slice(-26, None))
    whole = plain[0].model.impedance
    alone, helped = (
        abs(PhasorEstimator().fit_after(late, (), own, ()).model.impedance - whole).mean()
        for own in (None, earlier)
    )
    assert helped < alone


def test_a_stored_model_tells_a_switching_in_a_step_from_the_step(scenario):
    switch = re.findall(r"(?i)new (line\.sw\w+)", scenario.feeder.script)[0].lower()
    event = Event(BEGIN + 2 * PERIOD, opens=(switch,), closes=("line.tie",))
    loop = Loop(replace(scenario, events=(event,)), 2 * PERIOD + timedelta(minutes=4))
    lasts = [decode(encode(loop.pipeline.state)).last_model for _ in loop.steps()]
    rows, period_ns = loop.pipeline.take_samples(), duration_ns(PERIOD)
    plain, switched = (
        find_in_step(rows, last.model, last.prediction_error, last.fitted_ns, period_ns, ())
        for last in lasts
    )
    assert (plain, switched.time_ns) == (None, to_ns(event.time))


def test_a_fleet_on_one_phase_pays_that_phases_price(scenario, frames):
    bus = three_phase_host(scenario).id
    fleet = FLEET.replace("{bus}", bus)
    tables = PolicyTables.model_validate(tomllib.loads(fleet)["policy"])
    market = with_table(scenario, "market", policy="ev-tariff", horizon_periods=8)
    market = replace(market, config=market.config.model_copy(update={"policy": tables}))
    clearing = cleared(market, frames)[0].clearing
    cars = clearing.dispatch_table().query("participant == 'cars'")
    prices = clearing.price_table().query("bus == @bus and phase == 'b'")
    assert cars.p_mw.sum() < 0
    assert list(cars.price_p) == pytest.approx(list(prices.price_p), abs=2e-6)


def test_a_current_reversed_on_one_phase_is_blamed(scenario, frames):
    size = [frames.values[frames.device == k, 2].mean() for k in range(len(frames.devices))]
    buses = {f"{bus.device}.a" for bus in scenario.config.buses[1:] if bus.phases == "abc"}
    buses.discard("pmuworks.a")
    name = max(buses, key=lambda each: size[frames.devices.index(each)])
    values = frames.values.copy()
    own = frames.device == frames.devices.index(name)
    values[own, 3] = values[own, 3] % 360 - 180
    result, _ = cleared(scenario, replace(frames, values=values))
    assert list(result.faults) == [name.removesuffix(".a")]


def test_derivatives_match_finite_differences(plain):
    model, random = plain[0].assessment.model, np.random.default_rng(0)
    nodes, none, injection = len(model.buses), np.zeros(1, complex), -plain[0].case.load
    stacked = random.normal(size=(1, 2 + nodes + 2 * len(model.lines)))
    stacked[0, 0] += 30
    extra = random.normal(size=(1, len(model.extras)))
    weights = replace(Quantities.unstack(stacked, nodes), extra=extra)

    def total(power):
        values = model.solve(power, none).values
        return np.sum(stacked * values.stack()) + np.sum(extra * values.extra)

    def gradient(power):
        return model.solve(power, none).gradient(weights.at(np.s_[:, None]))[0, 0]

    some = np.array([4, 8])
    hessian = model.solve(injection, none).curvature(weights, some)[0]
    for node in (1, *some, nodes - 5, nodes - 1):
        for unit in (1, 1j):
            step = 1e-4 * unit * np.eye(nodes)[node]
            slope = (total(injection + step) - total(injection - step)) / 2e-4
            assert (gradient(injection)[node] / unit).real == pytest.approx(slope, abs=1e-4)
    step = 1e-4 * np.eye(nodes)[some[0]]
    bend = (gradient(injection + step) - gradient(injection - step))[some] / 2e-4
    assert abs(hessian[0] - np.append(bend.real, bend.imag)).max() < 0.15 * abs(hessian).max()


def test_a_limit_on_power_holds_the_whole_line_with_a_unit_between_phases(scenario, plain):
    case, model, (line,) = plain[0].case, plain[0].assessment.model, scenario.config.line
    units = tuple(
        replace(unit, connection="delta") if unit.phases == "abc" else unit
        for unit in case.participants[0]
    )
    free = replace(case, participants=(units,), limits=(Limit("line_p", line.id, upper=99),))
    whole = Deterministic().clear(free, model).grid.value[0, 0]
    tight = replace(free, limits=(Limit("line_p", line.id, upper=whole - 0.02),))
    clearing = Deterministic().clear(tight, model)
    assert clearing.grid.value[0, 0] == pytest.approx(whole - 0.02, abs=1e-4)
    prices = clearing.prices
    dearest = prices.buses[prices.congestion[0].argmax()]
    own = prices.congestion[0, np.equal(prices.buses, dearest)]
    assert own.min() > 0.9 * own.max() > 0


@pytest.mark.parametrize("policy", ["chance-constrained", "lpv"])
def test_the_policies_of_risk_clear_by_phase(scenario, frames, exact, policy):
    result, _ = cleared(with_table(scenario, "market", policy=policy), frames)
    assert result.clearing.quality() in (Quality.GOOD, Quality.DEGRADED)
    assert set(nodes_of(result.clearing.prices)) == set(exact)


def test_a_delta_wye_transformer_passes_differences_of_phases():
    secondary, primary = np.array([1, 9, 5]), np.array([0, 8, 4])
    expected = np.array([[1, -1, 0], [0, 1, -1], [-1, 0, 1]]) / 3**0.5
    assert coupling(secondary, primary) == pytest.approx(expected)
    assert coupling(primary, primary) == pytest.approx(np.eye(3))
