"""A broker, a simulated feeder and the daemon in one process, judged against the true prices."""

import asyncio
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Protocol

import numpy as np

from dlmp.common.arrays import Reals
from dlmp.common.flags import Quality
from dlmp.common.times import to_ns
from dlmp.config import Config, load_config
from dlmp.daemon.service import Daemon
from dlmp.files.results import ClearingFiles
from dlmp.files.run_record import RunRecord
from dlmp.grid.nodes import Node, nodes_of
from dlmp.market.clearing import Clearing
from dlmp.simulators.files import write_market
from dlmp.simulators.playback import Pace
from dlmp.simulators.publish import publish_world
from dlmp.simulators.scenario import Scenario
from dlmp.simulators.truth import true_clearing
from dlmp.simulators.world import World
from dlmp.streamer.mqtt.broker import embedded_broker
from dlmp.streamer.mqtt.client import connect
from dlmp.streamer.mqtt.messages import PriceMessage, PricePeriod
from dlmp.streamer.mqtt.topics import Topics
from dlmp.web.report import write_report
from dlmp.web.routes import offer_page
from dlmp.web.run import Run, Span

STATE, TRUTH, REPORT = "state", "truth", "report.html"


@dataclass(frozen=True, eq=False)
class Verdict:
    """One binding period's prices as a subscriber received them, beside the truth."""

    cleared_at: datetime
    price: Reals
    """At each node that was priced."""
    true_price: Reals
    nodes: int
    """How many have a true price."""
    wholesale: float
    quality: Quality
    reason: str

    def error_percent(self, price: Reals | float | None = None) -> Reals:
        """At each bus, of the published prices or of others."""
        found = self.price if price is None else price
        return np.asarray(100 * np.abs(found / self.true_price - 1))


class Audience(Protocol):
    def invite(self, url: str) -> None:
        """The page is there."""

    def show(self, verdict: Verdict) -> None: ...

    async def conclude(self, verdicts: list[Verdict]) -> None:
        """The feeder has stopped. The page is served until this returns."""


async def run_demo(
    scenario: Scenario, duration: timedelta, audience: Audience, out: Path | None = None
) -> None:
    """`out` keeps the configuration, the daemon's state, the true prices, and a report."""
    world = World(scenario)
    with TemporaryDirectory(prefix="dlmp-demo-") as folder:
        config = _apart(load_config(write_market(scenario, duration, out or Path(folder))))
        judge = _Judge(world, audience.show)
        async with embedded_broker() as broker, connect(broker, judge.hear) as client:
            await client.subscribe(Topics(config.market.name).every("price"), qos=1)
            daemon = Daemon(config, broker=broker, clock="data", state=out and out / STATE)
            offer_page(daemon, config, lambda: judge.truth)

            async def feed() -> None:
                pace, overtime = Pace(config), config.market.period / 2
                await publish_world(world, duration, broker, pace, judge.cleared, overtime)
                judge.finish()

            async def play() -> None:
                while daemon.url is None:
                    await asyncio.sleep(0.01)
                audience.invite(f"{daemon.url}/")
                _, verdicts = await asyncio.gather(feed(), judge.run())
                if out:
                    _keep(judge, out)
                await audience.conclude(verdicts)

            serving, playing = asyncio.create_task(daemon.run()), asyncio.create_task(play())
            try:
                await asyncio.wait([serving, playing], return_when=asyncio.FIRST_COMPLETED)
            finally:
                playing.cancel()
                daemon.stop()
                await asyncio.gather(playing, return_exceptions=True)
                await serving
            playing.result()


def _keep(judge: "_Judge", out: Path) -> None:
    with ClearingFiles(out / TRUTH, judge.truth.record) as files:
        for clearing in judge.true_clearings:
            files.write(clearing)
    write_report([out / STATE], out / TRUTH, Span(), out / REPORT)


def _apart(config: Config) -> Config:
    """On any free port, so that it takes none from a real daemon."""
    return config.model_copy(update={"metrics": config.metrics.model_copy(update={"port": 0})})


class _Judge:
    """Finds each clearing's true prices, while the feeder runs on."""

    def __init__(self, world: World, show: Callable[[Verdict], None]) -> None:
        self._world, self._show = world, show
        self._prices: dict[datetime, dict[Node, list[PricePeriod]]] = defaultdict(dict)
        self._heard = asyncio.Event()
        self._due: asyncio.Queue[tuple[datetime, dict[str, float]] | None] = asyncio.Queue()
        record = RunRecord.of(world.scenario.config)
        self.truth = Run(record=record.model_copy(update={"model": "true AC", "devices": {}}))
        self.true_clearings: list[Clearing] = []

    def hear(self, _topic: str, payload: bytes, _retained: bool) -> None:
        message = PriceMessage.model_validate_json(payload)
        self._prices[message.cleared_at][Node(message.bus, message.phase)] = message.periods[:1]
        self._heard.set()

    def cleared(self, at: datetime) -> None:
        self._due.put_nowait((at, self._world.opening_mwh[to_ns(at)]))

    def finish(self) -> None:
        self._due.put_nowait(None)

    async def run(self) -> list[Verdict]:
        verdicts = []
        while due := await self._due.get():
            clearing = await asyncio.to_thread(true_clearing, self._world.scenario, *due)
            self.true_clearings.append(clearing)
            self.truth = self.truth.followed_by(clearing)
            truth, heard = clearing.prices, self._prices[due[0]]
            nodes = nodes_of(truth)
            async with asyncio.timeout(60):
                while not heard.keys() >= set(nodes):
                    self._heard.clear()
                    await self._heard.wait()
            periods = [period for node in nodes for period in heard[node]]
            priced = [bool(heard[node]) for node in nodes]
            worst = max(periods, key=lambda period: list(Quality).index(period.quality))
            verdict = Verdict(
                cleared_at=due[0],
                price=np.array([period.price_p for period in periods]),
                true_price=truth.price_p[0, priced],
                nodes=len(nodes),
                wholesale=float(truth.energy[0, 0]),
                quality=worst.quality,
                reason=worst.reason,
            )
            self._show(verdict)
            verdicts.append(verdict)
        return verdicts
