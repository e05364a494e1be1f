"""The simulator against published figures, and against admittances that it does not share."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from dlmp.common.errors import InputError, ModelError
from dlmp.common.times import from_ns
from dlmp.simulators.feeder import Event
from dlmp.simulators.loads import Clouds
from dlmp.simulators.noise import Meters, Upstream
from dlmp.simulators.powerflow import PowerFlow
from dlmp.simulators.presets import with_preset
from dlmp.simulators.random_market import random_scenario
from dlmp.simulators.study import study33
from dlmp.simulators.truth import true_clearing
from dlmp.simulators.world import MINUTE_NS, World
from tests.support.field import phasors
from tests.support.opf import admittances, optimum
from tests.support.scenarios import white_jitter

CHANGES = ("switching", "capacitor", "substation_tap", "transformer_tap")


def test_the_33_bus_feeder_has_its_published_loss_and_lowest_voltage():
    feeder = study33(flexible=False).feeder
    load = np.array([[bus.load_mva for bus in feeder.buses]])
    state = PowerFlow(feeder).solve(-load)
    assert load.sum() == pytest.approx(3.715 + 2.3j)
    assert 1e3 * (state.substation[0] - load.sum()).real == pytest.approx(202.68, abs=0.005)
    assert abs(state.voltage).min() == pytest.approx(0.9131, abs=5e-5)


@pytest.mark.parametrize(("seed", "loops"), [(0, 0), (1, 4)])
def test_frames_obey_ohms_law_across_levels_shifts_and_every_kind_of_event(seed, loops):
    changes = {timedelta(minutes=k): change for k, change in enumerate(CHANGES, 1)}
    scenario = random_scenario(seed, 80, loops=loops, levels=3, changes=changes)
    lossy = tuple(replace(bank, p_mw=0.01) for bank in scenario.feeder.capacitors)
    feeder = replace(scenario.feeder, capacitors=lossy)
    scenario = replace(scenario, feeder=feeder, meters=Meters.perfect())
    config, world = scenario.config, World(scenario)
    kv = np.array([b.nominal_kv for b in config.buses] + [config.line_kv(n) for n in config.line])
    matrices, sources = [], []
    for _ in range(len(CHANGES) + 1):
        state = scenario.feeder_at(from_ns(world.time_ns))
        matrix, from_rows = admittances(state)
        values = world.advance(world.time_ns + MINUTE_NS).values.reshape(12, -1, 4)
        v = values[..., 0] * np.exp(1j * np.radians(values[..., 1])) * 3**0.5 / (1e3 * kv)
        i = values[..., 2] * np.exp(1j * np.radians(values[..., 3])) * 3**0.5 * kv / 1e3
        np.testing.assert_allclose(i[:, :80], (matrix @ v[:, :80].T).T, rtol=0, atol=1e-7)
        for k, line in enumerate(config.line, 80):
            a, b, own, other = from_rows[line.id]
            np.testing.assert_allclose(i[:, k], own * v[:, a] + other * v[:, b], rtol=0, atol=1e-7)
        assert abs(v[:, 0]).mean() == pytest.approx(state.source_pu, abs=2e-3)
        matrices.append(matrix.toarray().tobytes())
        sources.append(state.source_pu)
    assert (len(set(matrices)), len(set(sources))) == (4, 2)
    clocks = np.round(np.angle(v[0, :80] / v[0, 0], deg=True) / -30).tolist()
    assert set(zip(kv[:80].tolist(), clocks, strict=True)) == {(12.47, 0), (4.16, 1), (0.48, 2)}
    hosts = {unit.bus for unit in config.participants}
    idle = [k for k, b in enumerate(feeder.buses) if k and not b.load_mva and b.id not in hosts]
    assert idle
    assert not i[:, idle].any()


def test_the_substations_phasor_falls_by_the_sources_impedance_times_its_current():
    scenario = with_preset(study33(), "precise")
    world = World(replace(scenario, meters=Meters.perfect(), upstream=Upstream.steady()))
    frames = world.advance(world.time_ns + 5 * MINUTE_NS)
    volts, amperes = phasors(frames.rows(frames.device == 0))
    behind = volts + scenario.feeder.source_ohm * amperes
    assert volts.std() > 1
    np.testing.assert_allclose(behind, abs(behind[0]), rtol=1e-9)


@pytest.mark.parametrize("preset", ["bench", "field"])
def test_the_optimal_dispatch_gives_the_optimums_voltages_flows_and_cost(preset):
    scenario = with_preset(random_scenario(3, 60, metered=20, loops=3, levels=2), preset)
    scenario = replace(scenario, steps=None, voltage_response=None, clouds=Clouds(depth=0))
    scenario = replace(scenario, jitter=white_jitter(0), upstream=Upstream.steady())
    exact, world = optimum(scenario, scenario.start, 1), World(scenario)
    world.dispatch(exact.setpoints())
    world.advance(world.time_ns + scenario.period_ns)
    middle = len(world.truth.time_ns) // 2
    np.testing.assert_allclose(world.truth.voltage[middle], exact.voltage[0], rtol=0, atol=1e-7)
    np.testing.assert_allclose(world.truth.flow[middle], exact.flow[0], rtol=0, atol=1e-6)
    assert world.cost == pytest.approx(exact.cost, rel=1e-3)


@pytest.mark.parametrize(
    ("scenario", "energy_mwh"),
    [
        (study33(), {"battery11": 0.5, "flex25": 0.02}),
        (study33(partial=True), {}),
        (random_scenario(5, 50, metered=16, loops=3, levels=3), {}),
        (with_preset(study33(), "precise"), {}),
        (with_preset(random_scenario(5, 50, metered=16, loops=3, levels=3), "field"), {}),
    ],
    ids=["study", "partly metered", "meshed", "weak source", "weak source and solar"],
)
def test_true_prices_are_those_of_the_independent_optimal_power_flow(scenario, energy_mwh):
    at = scenario.start + timedelta(hours=2)
    prices = true_clearing(scenario, at, energy_mwh, 4).prices
    exact = optimum(scenario, at, 4, energy_mwh).price
    np.testing.assert_allclose(prices.price_p + 1j * prices.price_q, exact, rtol=0, atol=2e-3)


def test_a_source_that_is_no_passive_reactance_is_refused():
    with pytest.raises(InputError, match="positive reactance"):
        replace(study33().feeder, source_ohm=1 + 0j)


def test_an_island_and_a_collapse_are_named():
    scenario = study33()
    with pytest.raises(InputError, match="bus '18' is cut off"):
        PowerFlow(scenario.feeder.after(Event(scenario.start, opens=("17-18",))))
    with pytest.raises(ModelError, match="no solution"):
        PowerFlow(scenario.feeder).solve(np.full((1, 33), -5 + 0j))
