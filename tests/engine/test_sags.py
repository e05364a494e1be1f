"""Sags and swells, which are no new level, and taps, which are."""

from datetime import timedelta
from functools import cache

import numpy as np
import pytest

from dlmp.common.flags import Cause
from dlmp.common.times import SECOND_NS, to_ns
from dlmp.engine.pipeline import Pipeline
from dlmp.simulators.presets import with_preset
from dlmp.simulators.study import study33
from dlmp.simulators.world import World
from dlmp.streamer.frames import Frames
from tests.support.scenarios import with_horizon

pytestmark = pytest.mark.slow

STUDY = with_horizon(study33(partial=True, switching=False), 1)
SCENARIOS = {"precise": STUDY, "rough": with_preset(STUDY, "rough")}
BOUNDARY_NS = to_ns(STUDY.start) + 900 * SECOND_NS
PART = ("pmu12", "pmu18")


@cache
def recorded(meters):
    return World(SCENARIOS[meters]).advance(BOUNDARY_NS + 900 * SECOND_NS)


def scaled(start, end, share, devices=None, meters="precise"):
    """Frames with another voltage, at constant power, between two seconds from the boundary."""
    frames = recorded(meters)
    seconds = (frames.time_ns - BOUNDARY_NS) / SECOND_NS
    hit = (start <= seconds) & (seconds < end)
    if devices:
        hit &= np.isin(frames.device, [frames.devices.index(name) for name in devices])
    values = frames.values * np.where(hit[:, None], [share, 1, 1 / share, 1], 1)
    return Frames(frames.devices, frames.device, frames.time_ns, values)


def pipeline(meters="precise"):
    return Pipeline(SCENARIOS[meters].config, SCENARIOS[meters].schedule(timedelta(hours=1)))


@cache
def cleared(start=0, end=0, share=1, devices=None, meters="precise"):
    line = pipeline(meters)
    line.ingest(scaled(start, end, share, devices, meters))
    clearings = [result.clearing for result in line.finish()]
    return clearings, [event.kind for event in line.take_events()]


def unsettled(clearing):
    return any(map(Cause.LEVEL_UNSETTLED.raised, clearing.flags))


@pytest.mark.parametrize(
    ("start", "end", "share", "devices", "meters"),
    [
        (-5, 0, 0.98, None, "rough"),
        (-15, 0, 0.9, None, "precise"),
        (-70, -10, 0.85, None, "precise"),
        (-30, 30, 1.08, None, "rough"),
        (-65, -5, 0.95, PART, "precise"),
        (-30, 10, 0.95, PART, "precise"),
        (-60, 0, 0.7, PART, "precise"),
        (-20, 20, 0.5, None, "precise"),
        (-40, -20, 0.97, ("pmu1",), "precise"),
    ],
)
def test_a_sag_or_swell_sets_no_price_and_leaves_no_trace(start, end, share, devices, meters):
    (first, second), events = cleared(start, end, share, devices, meters)
    assert set(events) == ({"device_off_nominal", "device_back"} if share < 0.8 else set())
    assert first.prices.buses == second.prices.buses
    assert (unsettled(first), unsettled(second)) == (end >= 0, False)
    for found, calm in zip((first, second), cleared(meters=meters)[0], strict=True):
        np.testing.assert_allclose(found.prices.price_p, calm.prices.price_p, rtol=0.02)


@pytest.mark.parametrize("share", [1.006, 1.02])
def test_a_tap_just_before_a_boundary_is_flagged_and_then_followed(share):
    (first, second), events = cleared(-20, 900, share)
    assert events == ["tap"]
    assert unsettled(first) and not unsettled(second)
    always = cleared(-900, 900, share)[0][1]
    np.testing.assert_allclose(second.prices.price_p, always.prices.price_p, rtol=0.02)


def test_a_restart_in_a_sag_changes_nothing():
    frames, first, second = scaled(-30, 30, 0.9), pipeline(), pipeline()
    first.ingest(frames.rows(frames.time_ns < BOUNDARY_NS))
    first.finish()
    second.restore(first.state, first.take_samples())
    second.ingest(frames.rows(frames.time_ns >= BOUNDARY_NS - 180 * SECOND_NS))
    (result,) = second.finish()
    whole = cleared(-30, 30, 0.9)[0][1]
    assert result.clearing.price_table().to_csv() == whole.price_table().to_csv()
