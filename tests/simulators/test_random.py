from datetime import timedelta

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

from dlmp.simulators.random_market import random_scenario
from tests.support.opf import admittances, optimum

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("seed", "buses", "metered", "loops", "levels", "change"),
    [
        (1, 40, 40, 0, 1, "switching"),
        (2, 40, 14, 4, 2, "transformer_tap"),
        (3, 100, 30, 0, 3, "capacitor"),
        (4, 150, 150, 15, 1, "substation_tap"),
        (5, 874, 100, 0, 3, "switching"),
        (6, 900, 900, 30, 2, "switching"),
    ],
)
def test_a_random_market_is_as_asked_feasible_and_congested(
    seed, buses, metered, loops, levels, change
):
    changes = {timedelta(hours=1): change}
    scenario = random_scenario(
        seed, buses, metered=metered, loops=loops, levels=levels, changes=changes
    )
    assert len(scenario.config.bus) == metered
    assert len({bus.nominal_kv for bus in scenario.feeder.buses}) == levels
    for hours in (0, 3):
        at = scenario.start + timedelta(hours=hours)
        feeder = scenario.feeder_at(at)
        assert sum(branch.closed for branch in feeder.branches) == buses - 1 + loops
        assert connected_components(abs(admittances(feeder)[0]))[0] == 1
        exact = optimum(scenario, at, 12 if buses < 100 else 1)
        assert np.ptp(exact.price[0].real) >= 0.1 * exact.price[0, 0].real
        limits = [line.p_max_mw for line in scenario.config.line]
        assert np.isclose(abs(exact.flow[0].real), limits, rtol=1e-5).any()


def test_the_seed_decides_the_scenario():
    assert random_scenario(7, 40) == random_scenario(7, 40)
    assert random_scenario(7, 40).feeder != random_scenario(8, 40).feeder


def test_repeated_switching_never_strings_a_feeder_out_until_it_collapses():
    changes = {timedelta(minutes=k): "switching" for k in (1, 2, 3)}
    scenario = random_scenario(57, 23, metered=20, levels=3, changes=changes)
    assert abs(optimum(scenario, scenario.start + timedelta(hours=3), 1).voltage).min() > 0.88
