"""A simulated feeder or a recording, played to a broker or a gateway."""

import logging
import math
import time
from bisect import bisect_right
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta
from itertools import chain
from pathlib import Path
from typing import TypeAlias

from dlmp.common.errors import InputError
from dlmp.common.text import quoted
from dlmp.common.times import SECOND_NS, duration_ns, from_ns
from dlmp.config import Config
from dlmp.files.meter_file import message_length_ns, read_meters
from dlmp.simulators.feed import Feed
from dlmp.simulators.loop import Loop
from dlmp.simulators.playback import Pace, in_steps
from dlmp.simulators.pmu_server import PmuServer
from dlmp.simulators.scenario import Scenario
from dlmp.simulators.smart_meters import Report
from dlmp.simulators.world import World
from dlmp.streamer.recording import read_recording

log = logging.getLogger(__name__)

Cleared: TypeAlias = Callable[[datetime], None]
"""Told of each clearing that was waited for, before any further frame is made."""


async def publish_world(
    world: World,
    duration: timedelta,
    broker: str,
    pace: Pace,
    cleared: Cleared,
    overtime: timedelta = timedelta(0),
) -> int:
    """Play a feeder to a `--clock data` daemon, and give the count of frames.

    The daemon waits for a silent device, so the last clearing may need some `overtime`.
    """
    feed = Feed(world.scenario.config, world.dispatch)
    end_ns = world.time_ns + duration_ns(duration)
    last, done = from_ns(end_ns - end_ns % world.scenario.period_ns), False
    async with feed.connected(broker):
        await feed.meet_daemon()
        for frames in world.run(end_ns + duration_ns(overtime), pace.step_ns):
            # Before the frames, which may make a clearing due.
            await feed.send_reports(world.reports())
            if at := await feed.send_paced(frames, pace):
                cleared(at)
                done = at >= last
            if done and world.time_ns >= end_ns:
                break
    return feed.frames


async def publish_live(world: World, duration: timedelta, broker: str) -> int:
    """Play a feeder from the present on, by the wall clock. Like real devices, it never waits."""
    feed = Feed(world.scenario.config, world.dispatch)
    async with feed.connected(broker):
        for _ in world.run(time.time_ns()):
            world.reports()
        for frames in world.run(world.time_ns + duration_ns(duration), SECOND_NS):
            await feed.send_live(frames, world.time_ns)
            await feed.send_reports(world.reports())
    return feed.frames


async def publish_recording(
    paths: Sequence[Path], config: Config, broker: str, pace: Pace, cleared: Cleared
) -> int:
    """Play a recording to a `--clock data` daemon, with its stamps as they are.

    The readings of the configuration's `meter_file` are sent as their intervals end.
    """
    batches = read_recording(paths, config=config)
    # Read before connecting, so that a wrong file is named at once.
    if (first := next(batches, None)) is None:
        raise InputError(f"{paths[0]}: it holds no frame: name another recording")
    if not set(first.devices) & {meter.name for meter in config.meters}:
        raise InputError(
            f"{paths[0]}: no device is in the configuration. The recording has names such as "
            f"{quoted(first.devices[0])}, and the configuration such as {config.devices[0]!r}: "
            "make each `device` match"
        )
    feed, waiting = Feed(config), _filed_reports(config)
    async with feed.connected(broker):
        await feed.meet_daemon()
        for frames in in_steps(chain([first], batches), pace.step_ns):
            # Before the frames, which may make a clearing due.
            step = int(frames.time_ns.max(initial=0)) // pace.step_ns
            due = bisect_right(waiting, (step + 1) * pace.step_ns, key=_end_ns)
            await feed.send_reports(waiting[:due])
            del waiting[:due]
            if at := await feed.send_paced(frames, pace):
                cleared(at)
    return feed.frames


def _end_ns(report: Report) -> int:
    return report.reading.end_ns


def _filed_reports(config: Config) -> list[Report]:
    """The readings of the `meter_file` that a message can carry, in the order that they end."""
    market = config.market
    if market.meter_file is None:
        return []
    reports = [
        Report(meter, reading)
        for meter, own in read_meters(market.meter_file, config.recording, market).rows.items()
        for reading in own.values()
        if math.isfinite(reading.power.real)
    ]
    length_ns = message_length_ns(market)
    sent = [each for each in reports if _end_ns(each) - each.reading.start_ns == length_ns]
    if left := len(reports) - len(sent):
        log.warning("%d readings are not a period long, and not sent: give meter_minutes", left)
    return sorted(sent, key=_end_ns)


async def serve_pmus(
    scenario: Scenario, duration: timedelta, server: PmuServer, address: str, speed: float | None
) -> int:
    """Serve a feeder over C37.118, by the wall clock if there is no `speed`.

    No dispatch comes back that way, so participants follow a market of the simulator's own.
    """
    first_ns = 0
    if speed is None:
        first_ns = time.time_ns()
        duration += from_ns(first_ns) - scenario.start
    async with server.serving(address):
        # A device streams whether or not anyone listens, but data time can wait.
        if speed is not None:
            await server.wanted()
        batches = (f.rows(f.time_ns >= first_ns) for f, _ in Loop(scenario, duration).batches())
        return await server.play(batches, speed)
