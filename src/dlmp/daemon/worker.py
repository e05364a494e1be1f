"""The daemon's one working thread. It alone touches the pipeline and writes the store."""

import logging
import threading
import time
from collections import Counter
from dataclasses import replace
from datetime import UTC, datetime
from itertools import chain

from dlmp.common.events import Event
from dlmp.common.flags import Cause
from dlmp.common.times import SECOND_NS, duration_ns, from_ns, iso, to_ns
from dlmp.config import Config
from dlmp.daemon import recovery
from dlmp.daemon.logs import log_clearing, log_event
from dlmp.daemon.metrics import Metrics
from dlmp.daemon.outbox import Outbox
from dlmp.daemon.quarantine import Quarantine
from dlmp.daemon.queues import Queues
from dlmp.daemon.reloads import Reloads
from dlmp.daemon.request_handler import RequestHandler
from dlmp.daemon.setups import setup_of
from dlmp.daemon.store.recorder import Recorder
from dlmp.daemon.store.store import DAY_NS, Store
from dlmp.daemon.timeout import Halted, SolveTimeout
from dlmp.daemon.wall_clock import WallClock
from dlmp.engine.metering import smart_readings
from dlmp.engine.outages import Outages
from dlmp.engine.pipeline import LONGEST_GAP_PERIODS, Pipeline, Result
from dlmp.engine.remetering import Remetering
from dlmp.engine.stages import Driver
from dlmp.grid.nodes import Node
from dlmp.streamer.align.supply import Outage
from dlmp.streamer.frames import Frames
from dlmp.streamer.mqtt.inbox import Received
from dlmp.streamer.mqtt.measurements import Decoder

log = logging.getLogger(__name__)

# Messages gather for this long, so that the cost of an ingest is shared among many.
_GATHER_SECONDS = 0.05
_STEP_BYTES = 1 << 20
# Frames from this long before a checkpoint are read again, to tell the screens what is usual.
_RUN_UP_NS = 180 * SECOND_NS
_MINUTE_NS = 60 * SECOND_NS
_MAX_HUNG = 2


class HungError(Exception):
    """Only a new process can go on."""


class Worker:
    def __init__(
        self,
        pipeline: Pipeline,
        clock: WallClock | None,
        queues: Queues,
        store: Store,
        recorder: Recorder | None,
        metrics: Metrics,
    ) -> None:
        """With no `clock`, time follows the measurements."""
        self.config = config = pipeline.config
        """The one in force. Any thread may read it."""
        self._pipeline, self._clock, self._queues = pipeline, clock, queues
        self._store, self._recorder, self._metrics = store, recorder, metrics
        self.halt = threading.Event()
        self.timeout = SolveTimeout(store, config.mqtt.solve_seconds, self.halt)
        self.outbox = Outbox(config, pipeline.nodes, clock, queues, store)
        self._decoder = Decoder(config)
        self._quarantine = Quarantine(store.path.parent)
        self._handler = self._new_handler()
        self._period_ns = duration_ns(config.market.period)
        self._long_gap_ns = LONGEST_GAP_PERIODS * self._period_ns
        self._wait_ns = round(config.mqtt.wait_seconds * SECOND_NS)
        self._overflow = self._too_old = 0
        self.reloads = Reloads(store, queues, setup := setup_of(pipeline))
        self._events = recovery.resume_book(store, pipeline, datetime.now(UTC), setup).events
        self.outbox.note_topics(pipeline.nodes)
        self._notices = recovery.Notices(store, queues)
        last = store.last()
        self._cleared_ns = to_ns(last) if last else None
        """The last boundary that this pipeline has, or is known to have, cleared."""
        self._floor_ns = 0
        """Frames from before this could only clear a period for the second time."""
        self._reached_ns = 0
        """The last reading of the wall clock that was acted on."""
        self._time_trusted = False
        self._outages: tuple[Outage, ...] = store.state("outages") or ()
        """As they are stored."""
        pipeline.go_live(self._cleared_ns or 0, self._outages)
        if last and (why := recovery.resume_window(store, pipeline)):
            self._start_afresh(last, f"The window starts afresh: {why}.")
        elif last:
            log.info("Resumed from the clearing of %s", iso(last))
            for at in store.detailed()[-1:]:
                metrics.clearing = store.clearing(at)
        self._events += self.outbox.stand_down(clock.at(time.monotonic_ns()) if clock else None)

    @property
    def nodes(self) -> tuple[Node, ...]:
        return self._pipeline.nodes

    def _new_handler(self) -> RequestHandler:
        own = self._pipeline
        handler = RequestHandler(own.config, own.book, own.schedule, self._store, own.nodes)
        self._queues.requests.expect(handler.meter_topics)
        return handler

    def run(self) -> None:
        try:
            self._read_again()
            while not self.halt.wait(0 if self._is_behind() else _GATHER_SECONDS):
                self._step()
        except Halted:
            log.info("A solve was under way: its period is cleared after the next start")

    def _is_behind(self) -> bool:
        return max(self._queues.frames.size_bytes, self._queues.requests.size_bytes) >= _STEP_BYTES

    def _read_again(self) -> None:
        """Ingest the recorded frames that no checkpoint holds yet."""
        if self._recorder is None:
            return
        self._recorder.close()
        for frames in self._recorder.since(self._needed_ns()):
            if self.halt.is_set():
                return
            self.timeout.beat = time.monotonic()
            self._ingest(frames, None)
            if self._clock is None:
                self._advance(self._pipeline.data_time_ns)
        self._events += self.outbox.stand_down(self._now_ns(time.monotonic_ns()))

    def _step(self) -> None:
        queues, clock = self._queues, self._clock
        self.timeout.beat = time.monotonic()
        asked_ns = self._answer()
        while self.reloads.asked:
            self._consider()
        # Time is the inboxes', so a backlog makes a clearing late, but no frame and no bid.
        messages, steady_ns, count = queues.frames.take(_STEP_BYTES)
        frames = self._quarantine.decode(self._decoder, messages)
        if clock:
            self._events += clock.follow(frames)
        if len(frames):
            if self._recorder:
                self._recorder.add(frames, self._now_ns(steady_ns), self._needed_ns())
            self._ingest(frames, clock.at(steady_ns) if clock else None)
            self._metrics.frames.inc(len(frames))
        if queues.frames.done != count:
            queues.frames.done = count
            queues.wake()
        if clock:
            self._advance(self._due_ns(clock, min(steady_ns, asked_ns)))
        else:
            self._advance(self._pipeline.data_time_ns)
        self.outbox.tend()
        self._notices.tend()
        self._report()

    def _answer(self) -> int:
        """Answer the requests that wait. Gives the steady time up to which all are answered."""
        queues = self._queues
        messages, steady_ns, count = queues.requests.take(_STEP_BYTES)
        if messages:
            queues.replies.extend(chain(*self._quarantine.handle(messages, self._replies)))
        if messages or queues.requests.done != count:
            queues.requests.done = count
            queues.wake()
        return steady_ns

    def _replies(self, messages: list[Received]) -> list[tuple[str, bytes]]:
        timed = [(received, self._now_ns(received.steady_ns)) for received in messages]
        return self._handler.answer(timed, self._pipeline.state.energy.cleared_ns)

    def _now_ns(self, steady_ns: int) -> int | None:
        if self._clock:
            return self._clock.at(steady_ns)
        return max(self._pipeline.data_time_ns or 0, self._cleared_ns or 0) or None

    def _oldest_ns(self) -> int:
        """The oldest stamp that the pipeline may see."""
        day_ago_ns = self._clock.at(time.monotonic_ns()) - DAY_NS if self._clock else 0
        return max(self._floor_ns, day_ago_ns)

    def _needed_ns(self) -> int:
        return max((self._cleared_ns or 0) - _RUN_UP_NS, self._oldest_ns())

    def _ingest(self, frames: Frames, now_ns: int | None) -> None:
        if (old := frames.time_ns < self._oldest_ns()).any():
            self._too_old += int(old.sum())
            frames = frames.rows(~old)
        if len(frames):
            self._pipeline.ingest(frames, now_ns)
            if successor := self._listening():
                successor.ingest(frames, now_ns)
        if self._pipeline.outages != self._outages:
            last = self._store.last()
            with self._store.transaction():
                self._withdraw([last] if last else [])
            if last:
                self.outbox.withdraw(last)

    def _consider(self) -> None:
        """Answer a reload. A change holds from the next boundary, however far behind we are."""
        before, now_ns = self.reloads.waiting, self._now_ns(time.monotonic_ns()) or 0
        start_ns = max(-(-now_ns // self._period_ns) * self._period_ns, self._next_ns())
        at = from_ns(now_ns) if now_ns else datetime.now(UTC)
        self._announce(self.reloads.answer(start_ns if self._cleared_ns else 0, at))
        if (waiting := self.reloads.waiting) is before:
            return
        self._listen(*[waiting.proposal.pipeline.config] if waiting else [])
        if successor := self._listening():
            successor.go_live(self._cleared_ns or 0, self._pipeline.outages)
            if self._recorder:
                self._recorder.close()
                # Enough to know each device's health. The samples come from the old pipeline.
                since_ns = (self._pipeline.data_time_ns or 0) - 2 * _RUN_UP_NS
                for frames in self._recorder.since(max(since_ns, self._oldest_ns())):
                    successor.ingest(frames)

    def _next_ns(self) -> int:
        return (self._cleared_ns or 0) + self._period_ns

    def _listen(self, *coming: Config) -> None:
        """Take the frames of the devices that are configured, or soon will be."""
        drops, self._decoder = self._decoder.drops, Decoder(self.config, *coming)
        self._decoder.drops = drops
        if self._clock:
            self._clock.expect(len({m.name for c in (self.config, *coming) for m in c.meters}))

    def _listening(self) -> Pipeline | None:
        """The pipeline that waits to take over, if it aligns the frames for itself."""
        waiting = self.reloads.waiting
        return waiting.proposal.pipeline if waiting and waiting.listens else None

    def _change(self, at_ns: int | None) -> None:
        """Hand over to the waiting pipeline: at a boundary, which it clears, or with none open."""
        waiting = self.reloads.waiting
        assert waiting is not None
        old, new, store = self._pipeline, waiting.proposal.pipeline, self._store
        if at_ns:
            old.reach(at_ns, old.aligned(at_ns))
            status = old.status(at_ns)
            metered, coverage = old.readings(at_ns, status)
        self._events += old.take_events()
        start = from_ns(at_ns) if at_ns else None
        standing = recovery.resume_book(
            store, new, start or datetime.now(UTC), waiting.proposal.setup, waiting.asked_by, start
        )
        state = replace(standing.carried(old.state), energy=new.state.energy)
        new.take_over(old, state, store.samples())
        self._pipeline, self.config = new, new.config
        self._announce(standing.events)
        outcomes, self._handler = self._handler.outcomes, self._new_handler()
        self._handler.outcomes = outcomes
        self._queues.expect(new.config)
        self._listen()
        self._metrics.watch(new.config, new.nodes)
        self.outbox.reconfigure(new.config, new.nodes, waiting.proposal.openadr)
        if self._recorder:
            self._recorder.configure(new.config.store)
        self._events += self.outbox.stand_down(at_ns or self._now_ns(time.monotonic_ns()))
        self._notices.send()
        self.reloads.applied(start)
        if at_ns:
            kept = Remetering.of(old.config, new.config).names
            result = new.clear(at_ns, new.status(at_ns).overlaid(status, kept), self._driver(at_ns))
            # The period that ends was the old configuration's.
            self._commit([replace(result, metered=metered, coverage=coverage)], old.config)

    def _withdraw(self, clearings: list[datetime]) -> None:
        """Inside a transaction: store the outages, and the fall of the setpoints that they hit."""
        self._outages = self._pipeline.outages
        self._store.set_state("outages", self._outages)
        outages = Outages(self.config, self._outages)
        for at in clearings:
            self._events += self.outbox.note_fallen(at, outages.withdrawn(to_ns(at)))

    def _due_ns(self, clock: WallClock, steady_ns: int) -> int | None:
        """How far the wall clock lets the market go, if at all."""
        now_ns, subscribed_ns = clock.at(steady_ns), self._queues.subscribed_ns
        # What the broker has kept for us comes first.
        if subscribed_ns is None or steady_ns < subscribed_ns + max(self._wait_ns, SECOND_NS):
            return None
        lateness_ns = round(self.config.streams.lateness_seconds * SECOND_NS) + _MINUTE_NS
        borne_out = abs(now_ns - (self._pipeline.data_time_ns or 0)) <= lateness_ns
        reached_ns = self._reached_ns or self._cleared_ns or 0
        # A clock that is wrong from the start must not bind periods that are yet to come.
        self._time_trusted = borne_out or now_ns - reached_ns < 2 * self._period_ns
        if not self._time_trusted:
            return None
        if reached_ns and now_ns - reached_ns > DAY_NS + self._period_ns:
            since = iso(from_ns(reached_ns))
            message = f"Over a day has passed: the periods since {since} are not cleared."
            self._start_afresh(from_ns(now_ns), message)
        self._reached_ns = max(now_ns, reached_ns)
        # Only a boundary is a deadline. Until then a device's batch is waited for.
        due_ns = now_ns - self._wait_ns
        complete_ns = max(self._pipeline.data_time_ns or 0, due_ns - lateness_ns)
        return max(min(due_ns, complete_ns), due_ns - due_ns % self._period_ns)

    def _start_afresh(self, at: datetime, message: str) -> None:
        old = self._pipeline
        self._pipeline = Pipeline(self.config, old.schedule, old.book)
        self._pipeline.restore(replace(self._pipeline.state, energy=old.state.energy))
        self._pipeline.go_live(self._cleared_ns or 0, old.outages)
        self._floor_ns, self._cleared_ns = self._cleared_ns or 0, None
        self._events.append(Event(at, "window_reset", message))
        with self._store.transaction():
            self._store.clear_samples()
            self._store.set_state("pipeline", None)

    def _advance(self, until_ns: int | None) -> None:
        """A boundary at a time, so that each clearing is committed with the state that it left."""
        if self.reloads.waiting and not self._cleared_ns:
            self._change(None)
        while until_ns is not None and not self.halt.is_set():
            # The pipeline passes over a long gap only if it is shown all of it.
            stepwise = self._cleared_ns and until_ns < self._cleared_ns + self._long_gap_ns
            step_ns = min(until_ns, self._next_ns()) if stepwise else until_ns
            waiting = self.reloads.waiting
            if waiting and not stepwise:
                self._change(None)
            elif waiting and waiting.start_ns <= step_ns == self._next_ns():
                self._change(step_ns)
            elif results := self._pipeline.advance(step_ns, self._driver(step_ns)):
                self._commit(results)
            else:
                return
            self.outbox.tend()
            if self.timeout.hung >= _MAX_HUNG:
                raise HungError(f"{self.timeout.hung} solves have hung, and cannot be ended")

    def _driver(self, until_ns: int) -> Driver:
        """As in settlement, setpoints that leave after half their period count as not given."""
        driver = Driver(timeout=self.timeout, exchange=self._queues.exchange.clearing)
        if self._cleared_ns and until_ns >= self._next_ns():
            driver = replace(driver, stood=self._store.shares(from_ns(self._cleared_ns), "stood"))
        if self._clock is None:
            return driver
        half_ns, last_ns = self._period_ns // 2, self._cleared_ns or until_ns
        due = until_ns >= last_ns + self._period_ns
        return replace(
            driver,
            late_before_ns=self._clock.at(time.monotonic_ns()) - half_ns,
            last_unsent=due and not self._store.published_within(last_ns, half_ns / SECOND_NS),
        )

    def _commit(self, results: list[Result], ended: Config | None = None) -> None:
        pipeline, store, book = self._pipeline, self._store, self._pipeline.book
        at_ns = to_ns(results[-1].clearing.cleared_at)
        self._events += pipeline.take_events()
        cleared = [result.clearing.cleared_at for result in results]
        outages = Outages(self.config, self._outages)
        with store.transaction():
            for result in results:
                ended_ns = to_ns(result.clearing.cleared_at) - self._period_ns
                reported = recovery.reported(store, pipeline, outages, ended_ns)
                store.add_clearing(result, reported, ended)
            # Of every period whose readings are still held, since they may come days late.
            if not any(map(Cause.METERS_LEFT_OUT.raised, results[-1].clearing.flags)):
                units, readings = self.config.participants, pipeline.schedule.readings
                store.add_smart_readings(smart_readings(readings, units, self._period_ns, at_ns))
            # A bus may have died since the boundary, and must not be sent these setpoints.
            self._withdraw(cleared)
            # They explain the clearing, and would not come again after a restart.
            store.add_events(self._events)
            recovery.save(store, pipeline)
            store.prune(at_ns, book.memory_ns)
        for at in cleared:
            self.outbox.withdraw(at)
        self._cleared_ns = at_ns
        self.timeout.cleared()
        pipeline.forget(at_ns)
        self._announce_events()
        for result in results:
            self._metrics.cleared(result)
            log_clearing(result)

    def _announce_events(self) -> None:
        self._announce(self._events)
        self._events = []

    def _announce(self, events: list[Event]) -> None:
        for event in events:
            self._metrics.events.labels(event.kind).inc()
            log_event(event)

    def _report(self) -> None:
        pipeline, metrics = self._pipeline, self._metrics
        self._events += pipeline.take_events()
        if self._events:
            with self._store.transaction():
                self._store.add_events(self._events)
            self._announce_events()
        # Copies, since a scrape reads them from another thread.
        metrics.status = replace(
            metrics.status,
            now_ns=self._now_ns(time.monotonic_ns()),
            data_time_ns=pipeline.data_time_ns,
            clock_step_ns=self._clock.step_ns if self._clock else 0,
            time_trusted=self._time_trusted or not self._clock,
            recording_fault=self._recorder.fault if self._recorder else "",
            owed=self.outbox.owed,
            timeouts=self.timeout.timeouts,
            message_drops=dict(self._decoder.drops),
            frame_drops=dict(pipeline.drops + Counter(late=self._too_old)),
            requests=dict(self._handler.outcomes),
        )
        if (lost := self._queues.frames.drops["buffer_full"]) > 2 * self._overflow:
            self._overflow = lost
            log.warning("%d messages found the buffer full: raise [mqtt] buffer_mb", lost)
