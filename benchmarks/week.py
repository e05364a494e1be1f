"""A simulated week through Mosquitto: the daemon's memory and disk, and its stored clearings.

The 33-bus study runs in closed loop, looking an hour ahead. Each period its participants report,
and one bids.
Run from the checkout, on Linux: python -m benchmarks.week
"""

import argparse
import re
import subprocess
import sys
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

from dlmp.common.times import iso, to_ns
from dlmp.simulators.files import write_market
from dlmp.simulators.study import study33
from dlmp.simulators.world import World
from dlmp.streamer.mqtt.measurements import encode
from dlmp.streamer.mqtt.topics import Topics
from tests.support.brokers import Mosquitto, Peer, wait_for
from tests.support.daemons import changed, process

MOST_GROWTH = 0.05
"""From the second day's peak to the last day's."""


def week(folder: Path, days: int) -> bool:
    scenario = study33()
    limits = {"inputs_days": 2, "recording_days": 1}
    config = changed(
        scenario.config, market={"horizon_periods": 4}, metrics={"port": 0}, store=limits
    )
    scenario = replace(scenario, config=config)
    path, state = write_market(scenario, timedelta(days=days), folder), folder / "state"
    world, topics, peaks = World(scenario), Topics(config.market.name), []
    filters = (topics.status, topics.every("dispatch"))
    with Mosquitto(folder) as broker, Peer(broker.url, *filters) as peer:
        daemon = process(path, broker.url, folder / "log", "--state", state)
        try:
            wait_for(lambda: peer.last(topics.status))
            print("day  peak memory, MB  ledger, MB  recordings, MB")
            for day in range(days):
                peaks.append(0.0)
                for period in range(96 * day + 1, 96 * day + 97):
                    _play(world, peer, topics, period)
                    peaks[-1] = max(peaks[-1], _resident_mb(daemon.pid))
                sizes = [_size_mb(state, name) for name in ("ledger.*", "recordings/*")]
                print(f"{day + 1:3}{peaks[-1]:17.1f}{sizes[0]:12.1f}{sizes[1]:16.1f}", flush=True)
        finally:
            daemon.terminate()
            daemon.wait(60)
    commands = (["check", path, "--state", state, "--reproduce", "all"], ["settle", state])
    failed = [subprocess.call([sys.executable, "-m", "dlmp", *command]) for command in commands]
    growth = peaks[-1] / peaks[min(1, days - 1)] - 1
    print(f"Memory from the second day to the last: {growth:+.1%}")
    return growth < MOST_GROWTH and not any(failed)


def _play(world: World, peer: Peer, topics: Topics, period: int) -> None:
    config = world.scenario.config
    end = world.scenario.start + period * config.market.period
    frames = world.advance(to_ns(end))
    halfway = iso(end - config.market.period * 0.75)
    for unit, power in zip(config.participants, world.truth.power.mean(axis=0), strict=True):
        peer.send(
            topics.report(unit.id), {"time": halfway, "p_mw": power.real, "q_mvar": power.imag}
        )
    unit = config.generator[period % len(config.generator)]
    cost = {"cost_linear": unit.cost_linear + period % 5, "cost_quadratic": unit.cost_quadratic}
    peer.send(topics.bid(unit.id), {"id": f"b{period}", **cost})
    for message in encode(frames, topics):
        peer.send(*message)
    wait_for(lambda: peer.last(topics.status).get("cleared_at") == iso(end), 600)
    for unit in config.participants:
        for row in peer.last(topics.dispatch(unit.id))["periods"][:1]:
            world.dispatch({unit.id: complex(row["p_mw"], row["q_mvar"])})
    peer.heard.clear()


def _resident_mb(pid: int) -> float:
    return int(re.search(r"VmRSS:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) * 1024e-6


def _size_mb(folder: Path, pattern: str) -> float:
    return sum(path.stat().st_size for path in folder.glob(pattern)) / 1e6


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=7)
    with TemporaryDirectory() as scratch:
        sys.exit(not week(Path(scratch), parser.parse_args().days))
