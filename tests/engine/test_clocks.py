"""One device whose clock is wrong."""

from datetime import timedelta
from functools import cache

import pytest

from dlmp.common.times import SECOND_NS, to_ns
from dlmp.engine.pipeline import Pipeline
from dlmp.simulators.study import study33
from dlmp.simulators.world import World
from dlmp.streamer.frames import Frames
from tests.support.scenarios import with_horizon

pytestmark = pytest.mark.slow

STUDY = with_horizon(study33(partial=True, switching=False), 1)
START_NS, PERIOD_NS = to_ns(STUDY.start), STUDY.period_ns


@cache
def recorded():
    return World(STUDY).advance(START_NS + 4 * PERIOD_NS)


def cleared(device, seconds, periods, wrong_periods=4):
    frames = recorded()
    wrong = frames.device == frames.devices.index(device)
    wrong &= frames.time_ns < START_NS + wrong_periods * PERIOD_NS
    time_ns = frames.time_ns + wrong * seconds * SECOND_NS
    line = Pipeline(STUDY.config, STUDY.schedule(timedelta(hours=2)))
    line.ingest(Frames(frames.devices, frames.device, time_ns, frames.values))
    return line.advance(START_NS + periods * PERIOD_NS), line.take_events()


@pytest.mark.parametrize(
    ("device", "seconds", "words"),
    [
        ("pmu18", 35, "35 s ahead"),
        ("pmu18", -5, "5 s behind"),
        ("pmu12", 180, "180 s ahead"),
        ("pmu1", 35, "35 s ahead"),
        (STUDY.config.line[0].device, -20, "20 s behind"),
    ],
)
def test_a_wrong_clock_is_named_and_leaves_no_good_price(device, seconds, words):
    (result,), events = cleared(device, seconds, 1)
    (event,) = [event for event in events if event.kind == "device_mistimed"]
    assert event.message.startswith(device) and words in event.message
    assert words in result.faults[device]
    assert result.clearing.quality() != "good"


def test_a_mended_clock_rejoins_with_none_of_its_old_samples():
    results, events = cleared("pmu18", -35, 4, wrong_periods=1)
    assert ["18" in result.case.buses for result in results] == [False, False, True, True]
    kinds = [event.kind for event in events if event.message.startswith("pmu18")]
    assert kinds == ["device_mistimed", "device_back"]


@pytest.mark.parametrize("seconds", [0, 60])
def test_devices_that_report_less_often_than_the_market_samples_are_judged_alike(seconds):
    frames = recorded()
    kept = frames.time_ns % (30 * SECOND_NS) == 0
    time_ns = (
        frames.time_ns + (frames.device == frames.devices.index("pmu18")) * seconds * SECOND_NS
    )
    line = Pipeline(STUDY.config, STUDY.schedule(timedelta(hours=2)))
    line.ingest(Frames(frames.devices, frames.device[kept], time_ns[kept], frames.values[kept]))
    line.advance(START_NS + 4 * PERIOD_NS)
    blamed = [event.message for event in line.take_events() if event.kind == "device_mistimed"]
    assert len(blamed) == bool(seconds)
    assert all(message.startswith("pmu18") and "60 s ahead" in message for message in blamed)
