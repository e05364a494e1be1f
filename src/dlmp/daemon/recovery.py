"""What is committed with each clearing, and how a new pipeline goes on from it."""

from dataclasses import replace
from datetime import datetime

from dlmp.common.errors import InputError
from dlmp.common.times import duration_ns
from dlmp.daemon.queues import Queues
from dlmp.daemon.reregistration import Reregistration
from dlmp.daemon.schedule_rules import plan
from dlmp.daemon.store.changes import Setup
from dlmp.daemon.store.checkpoint import Checkpoint, metering_digest
from dlmp.daemon.store.codec import CodecError
from dlmp.daemon.store.store import Store
from dlmp.engine.bid_book import BidBook
from dlmp.engine.metering import reported_readings
from dlmp.engine.outages import Outages
from dlmp.engine.pipeline import Pipeline


def save(store: Store, pipeline: Pipeline) -> None:
    """Inside the transaction of a clearing."""
    store.add_samples(pipeline.take_samples())
    # A restart may bring another parent or horizon, which an award would not fit.
    state = replace(pipeline.state, award=None)
    store.set_state("pipeline", Checkpoint(meters=metering_digest(pipeline.config), pipeline=state))
    # Also apart, since stored energy outlasts a checkpoint that is of no more use.
    store.set_state("book", pipeline.state.energy)


def resume_window(store: Store, pipeline: Pipeline) -> str:
    """Restore the samples and the model. Says why not, if they are of no more use."""
    try:
        checkpoint = store.state("pipeline")
        if checkpoint is None:
            return "none was stored"
        if checkpoint.meters != metering_digest(pipeline.config):
            return "the metering has changed"
        pipeline.restore(
            replace(checkpoint.pipeline, energy=pipeline.state.energy), store.samples()
        )
    except CodecError as error:
        return str(error)
    return ""


def resume_book(
    store: Store,
    pipeline: Pipeline,
    now: datetime,
    setup: Setup,
    asked_by: str = "start",
    start: datetime | None = None,
) -> Reregistration:
    """Restore all that was acknowledged, as far as the configuration still allows it.

    It is one transaction, in which the configuration takes effect: at a start, or while running.
    """
    last = store.last()
    try:
        with store.transaction():
            store.configure(pipeline.config)
            standing = Reregistration(store, pipeline, now, setup)
            restore_inputs(store, pipeline, standing)
            pipeline.restore(replace(pipeline.state, energy=standing.energy()))
            standing.finish(asked_by, start or (last and last + store.period))
    except CodecError as error:
        # To go on without them would break a promise in silence.
        raise InputError(f"{store.path}: the bids cannot be read: {error}") from None
    return standing


def restore_inputs(store: Store, pipeline: Pipeline, standing: Reregistration) -> None:
    book = pipeline.book
    for name, stored in store.bids().items():
        if bids := standing.bids(name, stored):
            book.bids[name] = bids
    for row in standing.schedule():
        plan(pipeline.schedule, *row)
    for meter, read in standing.readings():
        pipeline.schedule.readings.add(meter, read)
    for time_ns, name, reading in standing.reports():
        book.reports[name].add(time_ns, *reading)


def reported(
    store: Store, pipeline: Pipeline, outages: Outages, start_ns: int
) -> dict[str, complex]:
    """A period's mean reports, with those that a new configuration has dropped since."""
    table = pipeline.config.market
    readings = reported_readings(pipeline.book, outages, table, start_ns)
    kept_ns, units, rows = store.state("last reports") or (None, {}, [])
    if kept_ns != start_ns:
        return readings
    book = BidBook(units.values(), duration_ns(table.period), 0)
    later = [(ns, name, values) for ns, name, *values in store.reports() if name in units]
    for time_ns, name, values in (*later, *rows):
        book.reports[name].add(time_ns, *values)
    return readings | reported_readings(book, outages, table, start_ns)


class Notices:
    """Replies that nobody asked for. Each start sends them, until the broker has taken them."""

    def __init__(self, store: Store, queues: Queues) -> None:
        self._store, self._queues = store, queues
        self._owed: list[tuple[str, str]] = []
        self._last = "", b""
        self.send()

    def send(self) -> None:
        """Queue those that have been stored since."""
        queues, queued = self._queues, len(self._owed)
        self._owed = self._store.state("notices") or []
        if new := self._owed[queued:]:
            queues.replies.extend((topic, text.encode()) for topic, text in new)
            self._last = queues.replies[-1]

    def tend(self) -> None:
        if self._owed and not self._queues.holds(self._last):
            self._owed = []
            with self._store.transaction():
                self._store.set_state("notices", self._owed)
