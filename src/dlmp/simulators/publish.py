"""A simulated feeder or a recording, played to a broker."""

import time
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta
from itertools import chain
from pathlib import Path
from typing import TypeAlias

from dlmp.market.errors import InputError
from dlmp.simulators.feed import Feed
from dlmp.simulators.pace import Pace, in_steps
from dlmp.simulators.world import World
from dlmp.streamer.config import Config
from dlmp.streamer.recording import read_recording
from dlmp.streamer.text import quoted
from dlmp.streamer.times import SECOND_NS, duration_ns

Cleared: TypeAlias = Callable[[datetime], None]
"""Told of each clearing that was waited for, before any further frame is made."""


async def publish_world(
    world: World, duration: timedelta, broker: str, pace: Pace, cleared: Cleared
) -> int:
    """Play a feeder to a `--clock data` daemon, and give the count of frames."""
    feed = Feed(world.scenario.config, world.dispatch)
    async with feed.connected(broker):
        await feed.meet_daemon()
        for frames in world.run(world.time_ns + duration_ns(duration), pace.step_ns):
            if at := await feed.send_paced(frames, pace):
                cleared(at)
    return feed.frames


async def publish_live(world: World, duration: timedelta, broker: str) -> int:
    """Play a feeder from the present on, by the wall clock. Like real devices, it never waits."""
    feed = Feed(world.scenario.config, world.dispatch)
    async with feed.connected(broker):
        for _ in world.run(time.time_ns()):
            pass
        for frames in world.run(world.time_ns + duration_ns(duration), SECOND_NS):
            await feed.send_live(frames, world.time_ns)
    return feed.frames


async def publish_recording(
    paths: Sequence[Path], config: Config, broker: str, pace: Pace, cleared: Cleared
) -> int:
    """Play a recording to a `--clock data` daemon, with its stamps as they are."""
    batches = read_recording(paths)
    # Read before connecting, so that a wrong file is named at once.
    first = next(batches)
    if not set(first.devices) & set(config.devices):
        raise InputError(
            f"{paths[0]}: no device is in the configuration. The recording has names such as "
            f"{quoted(first.devices[0])}, and the configuration such as {config.devices[0]!r}: "
            "make each `device` match"
        )
    feed = Feed(config)
    async with feed.connected(broker):
        await feed.meet_daemon()
        for frames in in_steps(chain([first], batches), pace.step_ns):
            if at := await feed.send_paced(frames, pace):
                cleared(at)
    return feed.frames
