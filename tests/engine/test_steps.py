"""Switchings in the very sample of a step in dispatch, and dropouts that look like switchings."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from dlmp.daemon.store.codec import decode, encode
from dlmp.engine.findings import Findings
from dlmp.engine.samples import RecentSamples, usable_samples
from dlmp.estimators.phasor import PhasorEstimator
from dlmp.simulators.loop import Loop
from dlmp.simulators.presets import with_preset
from dlmp.simulators.random_market import random_scenario
from dlmp.simulators.study import study33
from tests.support.scenarios import closed_loop, error_percent, samples, with_horizon

pytestmark = pytest.mark.slow


def field(seed, buses, metered, loops, minute):
    changes = {timedelta(minutes=minute): "switching"}
    shape = {"metered": metered, "loops": loops, "levels": 1 + seed % 3}
    scenario = random_scenario(seed, buses, changes=changes, **shape)
    return with_horizon(with_preset(scenario, "field"), 2)


def switchings(events):
    return [event.time for event in events if event.kind == "switching"]


def test_the_last_model_finds_a_switching_in_a_step():
    scenario = field(2010, 32, 16, 0, 30)
    steps, events = closed_loop(scenario, 45)
    assert switchings(events) == [scenario.events[0].time]
    assert error_percent(scenario, steps[-1]) < 1


def test_a_stored_state_finds_it_too():
    scenario = field(2010, 32, 16, 0, 30)
    loop = Loop(scenario, timedelta(minutes=45))
    for step in loop.steps():
        if step.result.case.start == scenario.events[0].time:
            loop.pipeline.restore(decode(encode(loop.pipeline.state)))
    assert switchings(loop.pipeline.take_events()) == [scenario.events[0].time]


@pytest.mark.parametrize("shape", [(2014, 32, 16, 2), (2017, 40, 10, 0)])
def test_a_first_step_that_the_model_misplaces_is_no_switching(shape):
    assert not switchings(closed_loop(field(*shape, 45), 30)[1])


@pytest.mark.parametrize("shape", [(2019, 40, 40, 0), (2030, 60, 30, 2)])
def test_a_load_that_steps_in_its_devices_dropout_is_no_switching(shape):
    assert not switchings(closed_loop(field(*shape, 0), 45)[1])


@pytest.mark.parametrize(("silent", "kept"), [(slice(88, 116), True), (slice(110), False)])
def test_a_dropout_after_a_switching_keeps_a_bus_but_a_newcomer_waits(silent, kept):
    scenario = study33(partial=True, switching=False)
    window = samples(scenario, 10, holes=True)
    current = window.current.copy()
    current[silent, window.buses.index("18")] = np.nan
    recent = RecentSamples(scenario.config.estimator.window_ns, scenario.period_ns)
    recent.add(replace(window, current=current))
    found, at_ns = Findings().switched(int(window.time_ns[84])), int(window.time_ns[-1]) + 1
    usable = usable_samples(recent, found, scenario.config.devices, {}, at_ns)
    assert ("18" in usable.window.buses) == kept
    assert "18" in PhasorEstimator().fit(usable.window).model.buses or not kept


def test_a_unit_on_the_wrong_side_of_a_line_is_no_switching():
    assert not switchings(closed_loop(field(3018, 40, 20, 0, 0), 75)[1])
