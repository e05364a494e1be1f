"""What is committed with each clearing, and how a new process goes on from it."""

from dataclasses import replace
from datetime import datetime

from dlmp.common.errors import InputError
from dlmp.common.events import Event
from dlmp.daemon.queues import Queues
from dlmp.daemon.reregistration import Reregistration
from dlmp.daemon.schedule_rules import plan
from dlmp.daemon.store.checkpoint import Checkpoint, metering_digest
from dlmp.daemon.store.codec import CodecError
from dlmp.daemon.store.store import Store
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


def resume_book(store: Store, pipeline: Pipeline, now: datetime) -> list[Event]:
    """Restore all that was acknowledged, as far as the configuration still allows it."""
    book = pipeline.book
    try:
        with store.transaction():
            standing = Reregistration(store, pipeline, now)
            for name, stored in store.bids().items():
                if bids := standing.bids(name, stored):
                    book.bids[name] = bids
            for row in standing.schedule():
                plan(pipeline.schedule, *row)
            for meter, read in standing.readings():
                pipeline.schedule.readings.add(meter, read)
            for time_ns, name, reading in standing.reports():
                book.reports[name].add(time_ns, *reading)
            pipeline.restore(replace(pipeline.state, energy=standing.energy()))
            standing.finish()
    except CodecError as error:
        # To go on without them would break a promise in silence.
        raise InputError(f"{store.path}: the bids cannot be read: {error}") from None
    return standing.events


class Notices:
    """Replies that nobody asked for. Each start sends them, until the broker has taken them."""

    def __init__(self, store: Store, queues: Queues) -> None:
        self._store, self._queues = store, queues
        self._owed = store.state("notices") or []
        queues.replies.extend((topic, text.encode()) for topic, text in self._owed)

    def tend(self) -> None:
        if self._owed and self._queues.replied >= len(self._owed):
            self._owed = []
            with self._store.transaction():
                self._store.set_state("notices", self._owed)
