from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from dlmp.simulators.powerflow import PowerFlow
from dlmp.simulators.presets import PRESETS, with_preset
from dlmp.simulators.random_feeder import random_feeder
from dlmp.simulators.random_market import random_market, random_scenario
from dlmp.simulators.study import study33
from dlmp.simulators.world import MINUTE_NS, World
from tests.support.opf import optimum


def test_bench_is_the_default_and_a_preset_replaces_any_other():
    scenario = study33(partial=True)
    field = with_preset(scenario, "field")
    assert with_preset(field, "bench") == scenario
    assert all(with_preset(field, name) == with_preset(scenario, name) for name in PRESETS)


def test_a_seed_keeps_its_frames_on_the_bench():
    world = World(study33(seed=3))
    values = world.advance(world.time_ns + MINUTE_NS).values
    np.testing.assert_allclose(
        values[-2], [7163.0686769, -148.82606984, 16.50967953, -159.58057795], rtol=1e-8
    )


@pytest.mark.parametrize("seed", range(4))
def test_a_weak_source_drops_a_few_percent_and_leaves_the_market_feasible(seed):
    scenario = with_preset(random_scenario(seed, 40, metered=12, loops=seed % 2), "field")
    feeder = scenario.feeder
    load = np.array([bus.load_mva for bus in feeder.buses])
    idle, full = abs(PowerFlow(feeder).solve(np.array([0 * load, -load])).voltage[:, 0])
    assert 0.008 < idle - full < 0.035
    assert 3 <= feeder.source_ohm.imag / feeder.source_ohm.real <= 10
    for hour in (3, 12, 18):
        exact = optimum(scenario, scenario.start.replace(hour=hour), 1)
        assert abs(exact.voltage[0, 0]) == pytest.approx(feeder.source_pu, abs=0.02)


def test_the_substation_keeps_its_voltage_at_nominal_load_and_follows_a_tap():
    scenario = random_scenario(1, 30, changes={timedelta(minutes=5): "substation_tap"})
    weak = with_preset(scenario, "precise")
    world = World(replace(weak, load_profile=replace(weak.load_profile, values=(1.0,))))
    for wanted in (scenario.feeder.source_pu, scenario.events[0].source_pu):
        world.advance(world.time_ns + 5 * MINUTE_NS)
        assert abs(world.truth.voltage[:, 0]).mean() == pytest.approx(wanted, abs=1e-3)


def test_a_random_market_allows_for_a_source_that_its_feeder_already_has():
    stiff = random_feeder(2, 40)
    usual, weak = (random_market(2, f) for f in (stiff, replace(stiff, source_ohm=0.8 + 3j)))
    floors = [scenario.config.buses[1].v_min_pu for scenario in (usual, weak)]
    assert floors[1] < floors[0] - 0.01
    exact = optimum(weak, weak.start.replace(hour=18), 1)
    assert abs(exact.voltage[0, 0]) < stiff.source_pu - 0.01
