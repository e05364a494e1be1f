"""The daemon: it opens the store, and supervises the link, the worker and the HTTP server."""

import asyncio
import gc
import logging
import threading
import time
from collections import deque
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Literal, TypeAlias

from prometheus_client import generate_latest

from dlmp.common.errors import InputError
from dlmp.common.text_files import make_folder, sync_folder, writing
from dlmp.common.times import SECOND_NS, iso
from dlmp.config import Config
from dlmp.daemon.broker_link import BrokerLink
from dlmp.daemon.config_checks import cautions, require_servable
from dlmp.daemon.exchange_link import carry_rounds
from dlmp.daemon.http import Response, Route, served
from dlmp.daemon.metrics import Metrics
from dlmp.daemon.proposals import ConfigFile, Proposal, Source, propose
from dlmp.daemon.queues import Queues
from dlmp.daemon.reload_request import take_requests
from dlmp.daemon.store.recorder import Recorder
from dlmp.daemon.store.schema import StoreError
from dlmp.daemon.store.store import Store
from dlmp.daemon.wall_clock import WallClock
from dlmp.daemon.worker import HungError, Worker
from dlmp.engine.pipeline import Pipeline
from dlmp.grid.nodes import Node
from dlmp.streamer.mqtt.login import Login
from dlmp.streamer.mqtt.messages import ReloadOutcome

log = logging.getLogger(__name__)

Clock: TypeAlias = Literal["wall", "data"]
STALL_SECONDS = 60
"""How much longer than `solve_seconds` the worker may give no sign of life."""
_STOP_SECONDS = 5.0


class Daemon:
    """One market, live. `run` it once, and `stop` it from the same event loop."""

    def __init__(
        self,
        config: Config,
        *,
        broker: str | None = None,
        clock: Clock = "wall",
        state: Path | None = None,
        pipeline: Pipeline | None = None,
        file: ConfigFile | None = None,
    ) -> None:
        """`file` is where the configuration came from, and what `reload` reads."""
        # As the pipeline has it: OpenDSS's bus names are in lower case.
        config = config.overridden()
        require_servable(config)
        self._clock = clock
        self._broker = config.mqtt.broker if broker is None else broker
        self._login = Login.of(self._broker, config.mqtt)
        self._state = state or config.store.folder
        self._pipeline = pipeline or Pipeline(config)
        self._config = config if pipeline else self._pipeline.config
        self._queues = Queues(config, wall=clock == "wall")
        self._stopping = asyncio.Event()
        self._worker: Worker | None = None
        self._file, self._checking = file, threading.Lock()
        self._asked: deque[tuple[str, Source]] = deque()
        self._nodes = self._pipeline.nodes
        self.metrics = Metrics(config, self.nodes, self._queues)
        self.routes: dict[str, Route] = {
            "/metrics": self._scrape,
            "/healthz": self._health,
            "/readyz": self._readiness,
        }
        """What is served over HTTP, by path."""
        self.url: str | None = None
        """The HTTP server's address, while it runs."""
        self.folder: Path | None = None
        """Where the store is, while it runs. Open a `Ledger` on it."""

    @property
    def config(self) -> Config:
        """The one in force."""
        return self._worker.config if self._worker else self._config

    @property
    def nodes(self) -> tuple[Node, ...]:
        return self._worker.nodes if self._worker else self._nodes

    @property
    def reloaded(self) -> ReloadOutcome | None:
        """What came of the last `reload`."""
        return self._worker.reloads.last if self._worker else None

    def stop(self) -> None:
        self._stopping.set()

    def reload(self, config: Config | None = None, asked_by: str = "call") -> None:
        """Change to a configuration, by default the file's as it now is. Any thread may ask.

        It returns at once. If the check passes, the change holds from the next period.
        """
        source = self._file if config is None else lambda: config
        self._asked.append((asked_by, source or _no_file))
        self._start_check()

    def _start_check(self) -> None:
        if self._asked and self._worker and self._checking.acquire(blocking=False):
            threading.Thread(target=self._check, name="dlmp-reload", daemon=True).start()

    def _check(self) -> None:
        """On a thread of its own, since a large network takes long to read."""
        assert self._worker is not None
        try:
            while self._asked:
                asked_by, source = self._asked.popleft()
                checked = propose(source, self._config)
                if isinstance(source, ConfigFile) and isinstance(checked, Proposal):
                    source.accepted()
                self._worker.reloads.asked.append((asked_by, checked))
        finally:
            self._checking.release()

    async def run(self) -> None:
        """Run until `stop`. A fault in the worker marks the market offline, and is raised."""
        config, queues, durable = self._config, self._queues, self._state is not None
        with ExitStack() as stack:
            folder = self._state or Path(stack.enter_context(TemporaryDirectory(prefix="dlmp-")))
            with writing(folder):
                make_folder(folder, 0o750)
            store = stack.enter_context(Store(folder, config, self._clock, durable))
            with writing(folder):
                sync_folder(folder)
            self.folder = self.metrics.folder = folder
            recorder = Recorder(folder, config.store, by_phase=config.by_phase) if durable else None
            clock = WallClock(len(config.meters)) if self._clock == "wall" else None
            self._worker = worker = Worker(
                self._pipeline, clock, queues, store, recorder, self.metrics
            )
            stack.callback(lambda: worker.outbox.openadr.close())
            # The worker may swap it for a new one, and the old must not linger.
            del self._pipeline
            # A full collection of all that is imported would stall the event loop.
            gc.freeze()
            stack.callback(gc.unfreeze)
            self.url = stack.enter_context(served(config.metrics, self.routes))
            log.info("Metrics are at %s/metrics", self.url)
            if "/" in self.routes:
                log.info("The page is at %s/", self.url)
            kept = durable or not clock
            for caution in cautions(config, len(self.nodes), self._broker, self._login, kept):
                log.warning("%s", caution)
            session = store.meta("id") if durable else None
            await self._supervise(
                worker, BrokerLink(config, self._broker, self._login, queues, session)
            )
            worker.outbox.note_published()
            if recorder:
                recorder.close()
        log.info("Stopped")

    async def _supervise(self, worker: Worker, link: BrokerLink) -> None:
        loop = asyncio.get_running_loop()
        self._queues.wake = lambda: loop.call_soon_threadsafe(link.wake)
        work = _start(worker)
        linked = asyncio.create_task(link.run())
        watch = asyncio.create_task(self._watch())
        tasks = [watch, linked]
        if (exchange := self._queues.exchange).senders:
            tasks.append(asyncio.create_task(carry_rounds(exchange, self._broker, self._login)))
        try:
            await asyncio.wait([work, *tasks], return_when=asyncio.FIRST_COMPLETED)
        finally:
            worker.halt.set()
            await asyncio.wait([work], timeout=_STOP_SECONDS)
            ended = [job for job in (work, *tasks) if job.done() and not job.cancelled()]
            fault = next(filter(None, [job.exception() for job in ended]), None)
            if not fault and not work.done():
                fault = HungError("the worker did not stop: it resumes from its last clearing")
            link.close(_public_reason(fault))
            await asyncio.wait([linked], timeout=_STOP_SECONDS if self._queues.online else 0)
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
        if fault:
            raise fault

    async def _watch(self) -> None:
        """Ends on `stop`, and raises if the worker stalls."""
        while not self._stopping.is_set():
            with suppress(TimeoutError):
                await asyncio.wait_for(self._stopping.wait(), 1)
            for token in take_requests(self.folder) if self.folder else ():
                self.reload(asked_by=token)
            self._start_check()
            if self._idle_seconds() > self._config.mqtt.solve_seconds + STALL_SECONDS:
                raise HungError(
                    f"the worker has given no sign of life for {self._idle_seconds():.0f} s"
                )

    def _idle_seconds(self) -> float:
        return time.monotonic() - self._worker.timeout.beat if self._worker else 0

    def _scrape(self, _: Mapping[str, str]) -> Response:
        text = generate_latest(self.metrics.registry)
        return Response(text, "text/plain; version=0.0.4; charset=utf-8")

    def _health(self, _: Mapping[str, str]) -> Response:
        """Whether the process works. If not, a restart is the mend."""
        alive = self._idle_seconds() < STALL_SECONDS
        return Response.json({"alive": alive}, 200 if alive else 503)

    def troubles(self) -> list[str]:
        """Why the market is not ready. Any thread may ask."""
        status, streams = self.metrics.status, self.config.streams
        lag_ns = (status.now_ns or 0) - (status.data_time_ns or 0)
        silent = not status.data_time_ns or lag_ns > 2 * streams.lateness_seconds * SECOND_NS
        faults = {
            "not subscribed to the broker": not self._queues.online,
            "no current measurements": silent,
            "the measurements' stamps have not borne out the clock": not status.time_trusted,
            "the system's clock has stepped": status.clock_step_ns != 0,
            "the worker is stalled": self._idle_seconds() >= STALL_SECONDS,
        }
        return [reason for reason, found in faults.items() if found]

    def _readiness(self, _: Mapping[str, str]) -> Response:
        """Whether the market works. If not, a restart is no mend."""
        reasons, clearing = self.troubles(), self.metrics.clearing
        body = {
            "ready": not reasons,
            "reasons": reasons,
            **({"shadow": True} if self.config.market.shadow else {}),
            "cleared_at": iso(clearing.cleared_at) if clearing else None,
            "quality": clearing.quality() if clearing else None,
        }
        return Response.json(body, 503 if reasons else 200)


def _no_file() -> Config:
    raise InputError("this daemon was not started from a file: start it with `dlmp run`")


def _start(worker: Worker) -> asyncio.Future[None]:
    loop = asyncio.get_running_loop()
    done: asyncio.Future[None] = loop.create_future()

    def work() -> None:
        # The loop may have closed, if the worker outlasted the stop.
        with suppress(RuntimeError):
            try:
                worker.run()
            except Exception as error:
                loop.call_soon_threadsafe(done.set_exception, error)
            else:
                loop.call_soon_threadsafe(done.set_result, None)

    # Not an executor's thread, which would keep the process alive if it hung.
    threading.Thread(target=work, name="dlmp-worker", daemon=True).start()
    return done


def _public_reason(fault: BaseException | None) -> str:
    """Every participant reads the status, so it names no path."""
    reasons = {
        type(None): "stopped",
        StoreError: "its store cannot be written",
        HungError: "a computation hung",
        InputError: "its configuration or its state is at fault",
    }
    return reasons.get(type(fault), "an internal fault")
