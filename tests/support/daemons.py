"""A small market, and three ways to run its daemon: by hand, on a thread, and as a process."""

import asyncio
import json
import os
import subprocess
import sys
import threading
import time
import urllib.error
import urllib.request
from contextlib import contextmanager
from datetime import timedelta

import pytest

from dlmp.common.times import SECOND_NS, duration_ns, iso, to_ns
from dlmp.config import load_config, write_config
from dlmp.daemon.metrics import Metrics
from dlmp.daemon.proposals import propose
from dlmp.daemon.queues import Queues
from dlmp.daemon.service import Daemon
from dlmp.daemon.store.recorder import Recorder
from dlmp.daemon.store.store import Store
from dlmp.daemon.wall_clock import WallClock
from dlmp.daemon.worker import Worker
from dlmp.engine.pipeline import Pipeline
from dlmp.grid.participants import FlexibleLoad, Generator, Storage
from dlmp.simulators.feeder import Bus, Feeder, Line
from dlmp.simulators.files import write_market
from dlmp.simulators.noise import Meters
from dlmp.simulators.scenario import START, Scenario, market_config
from dlmp.simulators.world import World
from dlmp.streamer.mqtt.measurements import encode
from dlmp.streamer.mqtt.topics import Topics
from tests.support.brokers import MOSQUITTO, wait_for

needs_mosquitto = pytest.mark.skipif(not MOSQUITTO, reason="Mosquitto is not installed")
PERIOD = timedelta(minutes=15)
TOPICS = Topics("small")
MINUTE_NS = 60 * SECOND_NS


def at(periods):
    return START + periods * PERIOD


def stamp(periods):
    return iso(at(periods))


def changed(config, **tables):
    """A configuration with some keys of some tables replaced."""
    new = {name: getattr(config, name).model_copy(update=keys) for name, keys in tables.items()}
    return config.model_copy(update=new)


class Market:
    """Six metered buses, with participants `gen`, `peak`, `battery` and `pump`."""

    def __init__(self, folder, days=0.5, **tables):
        buses, parents = list("123456"), "12325"
        feeder = Feeder(
            buses=(Bus("1", 12.0), *(Bus(b, 12.0, (0.1 + 0.04j) * int(b)) for b in buses[1:])),
            lines=tuple(
                Line(a + b, a, b, 1 + 0.8j) for a, b in zip(parents, buses[1:], strict=True)
            ),
        )
        units = [
            Generator(id="gen", bus=buses[3], p_max_mw=0.2, cost_linear=10, cost_quadratic=60),
            Generator(id="peak", bus=buses[5], p_max_mw=0.1, q_max_mvar=0.02, cost_linear=90),
            Storage(
                id="battery",
                bus=buses[4],
                charge_max_mw=0.1,
                discharge_max_mw=0.1,
                energy_max_mwh=0.4,
                energy_initial_mwh=0.2,
            ),
            FlexibleLoad(id="pump", bus=buses[4], p_max_mw=0.1, desired_mw=0.02, desired_mvar=0.01),
        ]
        config = market_config("small", feeder, buses, units, voltage_pu=(0.8, 1.2))
        usual = {"market": {"horizon_periods": 4}, "metrics": {"port": 0}}
        config = changed(config, **usual, store={"reserve_mb": 0})
        self.scenario = Scenario(
            feeder=feeder, config=changed(config, **tables), meters=Meters.perfect()
        )
        self.path = write_market(self.scenario, timedelta(days=days), folder)
        self.config = load_config(self.path)
        self.world = World(self.scenario)

    def rewrite(self, **tables):
        self.config = changed(self.config, **tables)
        write_config(self.config, self.path)

    def messages(self, until):
        """(topic, payload) for each device and minute, from where the world is until a time."""
        while self.world.time_ns < to_ns(until):
            end_ns = min(self.world.time_ns + MINUTE_NS, to_ns(until))
            yield from encode(self.world.advance(end_ns), TOPICS)

    def send(self, peer, until):
        for sent in [peer.send(*message) for message in self.messages(until)]:
            sent.wait_for_publish(60)


class FakeWall(WallClock):
    """A wall clock that starts at any time, and can be run on or stepped."""

    def __init__(self, devices, now):
        self.shift_ns = to_ns(now) - time.time_ns()
        super().__init__(devices, lambda: time.time_ns() + self.shift_ns)

    def step(self, by):
        self.shift_ns += duration_ns(by)

    def run_to(self, now):
        by_ns = to_ns(now) - self.at(time.monotonic_ns())
        self.shift_ns += by_ns
        self._offset_ns += by_ns


class Rig:
    """A worker that is stepped by hand, with no broker. Leaving it is as abrupt as a kill."""

    def __init__(self, config, folder, clock=None):
        self.queues = Queues(config, wall=False)
        self.queues.subscribed_ns = -3600 * SECOND_NS
        self.store = Store(folder, config, "wall" if clock else "data")
        pipeline = Pipeline(config)
        self.metrics = Metrics(config, pipeline.nodes, self.queues)
        self.recorder = Recorder(folder, config.store)
        self.worker = Worker(pipeline, clock, self.queues, self.store, self.recorder, self.metrics)
        self.published = []
        self.worker._read_again()

    @property
    def pipeline(self):
        return self.worker._pipeline

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.store.close()

    def feed(self, messages=(), publish=True):
        for message in messages:
            self.queues.frames.put(*message)
        self.worker._step()
        while self.queues.frames.size_bytes:
            self.worker._step()
        while publish and self.queues.outbox:
            self.published.append(publication := self.queues.outbox.popleft())
            self.queues.published.append((publication.status.cleared_at, time.monotonic_ns()))
            self.worker.outbox.tend()

    def ask(self, topic, body):
        """The reply to a request, if there is one."""
        self.queues.requests.put(
            topic, body if isinstance(body, bytes) else json.dumps(body).encode()
        )
        self.worker._answer()
        return json.loads(self.queues.replies.popleft()[1]) if self.queues.replies else None

    def reload(self, config):
        """The record of a change while running. It holds from the next boundary."""
        self.worker.reloads.asked.append(("call", propose(lambda: config, self.worker.config)))
        self.worker._consider()
        return self.store.changes.all()[-1]

    def terms(self, period, name):
        """What a participant was cleared on, in a binding period."""
        return next(u for u in self.store.inputs(at(period)).case.participants[0] if u.id == name)


def live(rig, market, clock, until):
    """Frames as they would come by the wall clock, up to a few seconds past a time."""
    until += timedelta(seconds=10)
    while market.world.time_ns < to_ns(until):
        now = min(at((market.world.time_ns - to_ns(at(0))) / 900e9) + timedelta(minutes=1), until)
        clock.run_to(now)
        rig.feed(market.messages(now))


@contextmanager
def running(config, broker, clock="data", **options):
    """A daemon on a thread. Its fault, if it has one, is in `daemon.faults`."""
    daemon = Daemon(config, broker=broker, clock=clock, **options)
    daemon.faults, loop = [], asyncio.new_event_loop()

    def serve():
        try:
            loop.run_until_complete(daemon.run())
        except Exception as fault:
            daemon.faults.append(fault)

    thread = threading.Thread(target=serve, daemon=True)
    thread.start()
    try:
        wait_for(lambda: daemon.url or daemon.faults)
        yield daemon
    finally:
        loop.call_soon_threadsafe(daemon.stop)
        thread.join(60)
        assert not thread.is_alive()
        loop.close()


def process(config, broker, log, *options, **environment):
    """`dlmp run --clock data`, with its log appended to a file."""
    command = [sys.executable, "-m", "dlmp", "run", config, "--broker", broker, "--clock", "data"]
    with log.open("ab") as file:
        return subprocess.Popen(
            [*command, *options], stdout=file, stderr=file, env=os.environ | environment
        )


def get(url):
    """The status and text of a page on loopback."""
    try:
        response = urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, None, 30)
    except urllib.error.HTTPError as error:
        response = error
    with response:
        return response.status, response.read().decode()


def is_online(peer):
    return peer.last(TOPICS.status).get("state") == "online"


def has_cleared(peer, period):
    return (peer.last(TOPICS.status).get("cleared_at") or "") >= stamp(period)
