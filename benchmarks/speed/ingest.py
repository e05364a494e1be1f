"""The daemon, with its state on disk, behind a Mosquitto on loopback."""

import json
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.speed.measure import Missing, require, verdict
from dlmp.common.times import SECOND_NS
from dlmp.simulators.files import write_market
from dlmp.simulators.random_market import random_scenario
from dlmp.simulators.world import World
from dlmp.streamer.mqtt.broker import LOOPBACK
from dlmp.streamer.mqtt.measurements import encode
from dlmp.streamer.mqtt.topics import Topics
from tests.support.brokers import MOSQUITTO, Mosquitto
from tests.support.scenarios import with_table

DEVICES, RATE, BURST_SECONDS = 100, 120, 8
# MQTT 3.1.1, a clean session, no keep-alive.
_CONNECT = b"\x10\x0c\x00\x04MQTT\x04\x02\x00\x00\x00\x00"


def single(_):
    with _market() as (world, topics, path):
        frames = world.advance(world.time_ns + BURST_SECONDS * SECOND_NS)
        burst, rates = _packets(encode(frames, topics, batch=False)), []
        for name in ("daemon", "bare"):
            # The whole burst may wait at the broker, so that neither side waits for the sender.
            found = _served(name, path, len(frames), [burst], "max_queued_messages 0")
            require(found["frames"] == len(frames) and not found.get("dropped"), f"{name}: {found}")
            rates.append(len(frames) / found["cpu"])
    ratio = rates[0] / rates[1]
    yield (
        f"{len(frames):,} messages: {rates[0]:,.0f} a CPU second, bare aiomqtt {rates[1]:,.0f}; "
        f"{ratio:.2f} of its rate {verdict('0.7', ratio >= 0.7)}"
    )


def batched(options):
    with _market() as (world, topics, path):

        def seconds():
            start = time.monotonic()
            for second in range(1, options.seconds + 1):
                packets = _packets(encode(world.advance(world.time_ns + SECOND_NS), topics))
                time.sleep(max(start + second - time.monotonic(), 0))
                yield packets
            behind.append(time.monotonic() - start - options.seconds)

        count, behind = len(world.devices) * RATE * options.seconds, []
        found = _served("daemon", path, count, seconds(), "")
    require({"good", "degraded"} & {*found["clearings"]}, f"no model was fitted: {found}")
    lost, cores = count - found["frames"], found["cpu"] / options.seconds
    yield (
        f"{count:,} frames from {len(world.devices)} devices in {options.seconds} s (the sender "
        f"ended {behind[0]:.1f} s behind); clearings {found['clearings']}"
    )
    yield f"{lost} lost, dropped {found['dropped']} " + verdict(
        "none", not lost and not found["dropped"]
    )
    yield f"{cores:.2f} cores {verdict('half a core', cores < 0.5)}"
    yield (
        f"longest stall {1e3 * found['stall']:.0f} ms by the wall, {1e3 * found['busy']:.0f} ms "
        f"counting only the daemon's own CPU {verdict('100 ms', found['busy'] < 0.1)}"
    )


@contextmanager
def _market():
    if not MOSQUITTO:
        raise Missing("it needs Mosquitto")
    scenario = random_scenario(1, DEVICES - 1, congested=1)
    # Periods of a minute, so that several clearings fall within the run.
    scenario = with_table(scenario, "market", period_minutes=1, sample_seconds=1)
    scenario = replace(with_table(scenario, "metrics", port=0), frames_per_second=RATE)
    with TemporaryDirectory() as folder:
        path = write_market(scenario, timedelta(hours=1), Path(folder))
        yield World(scenario), Topics(scenario.config.market.name), path


def _served(name, path, count, bursts, settings):
    """What a subscriber reports, once the bursts have gone through a broker of its own."""
    with Mosquitto(path.parent, f"allow_anonymous true\n{settings}") as broker:
        command = [sys.executable, "-m", "benchmarks.speed.subscribers", name]
        arguments = map(str, (broker.port, count, path))
        with subprocess.Popen([*command, *arguments], stdout=subprocess.PIPE) as process:
            try:
                require(process.stdout.readline(), f"the {name} subscriber did not start")
                with socket.create_connection((LOOPBACK, broker.port)) as sender:
                    sender.sendall(_CONNECT)
                    sender.recv(4)
                    for burst in bursts:
                        sender.sendall(burst)
                    return json.loads(process.communicate(timeout=300)[0])
            finally:
                process.kill()


def _packets(messages):
    """PUBLISH at QoS 0. A client library would be slower than the subscribers that it feeds."""
    packets = bytearray()
    for topic, payload in messages:
        body = len(topic).to_bytes(2) + topic.encode() + payload
        packets.append(0x30)
        size = len(body)
        while size > 127:
            packets.append(size % 128 | 128)
            size //= 128
        packets += bytes([size]) + body
    return packets
