"""Holes, spikes, changes in the network and reversed currents."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from dlmp.estimators.changes import Baseline, find_change
from dlmp.estimators.gaps import complete, without_spikes
from dlmp.estimators.wiring import _slopes, current_gains
from dlmp.simulators.noise import Jitter
from dlmp.simulators.random_market import random_scenario
from dlmp.simulators.scenario import Profile
from dlmp.simulators.study import study33
from tests.support.scenarios import samples, watched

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
        scenario = replace(scenario, jitter=Jitter.white())
    off = {unit.id: 0j for unit in scenario.config.generator}
    window = samples(scenario, 10, {4: off, 7: scenario.initial})
    assert not watched(scenario.config, window)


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
