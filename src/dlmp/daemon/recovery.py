"""What is committed with each clearing, and how a new process goes on from it."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime

from dlmp.common.errors import InputError
from dlmp.common.events import Event
from dlmp.common.times import from_ns
from dlmp.config import Config
from dlmp.config.root import UNMETERED
from dlmp.daemon import request_rules as rules
from dlmp.daemon.request_handler import WHOLESALE, plan
from dlmp.daemon.store.checkpoint import Checkpoint, metering_digest
from dlmp.daemon.store.codec import CodecError, decode
from dlmp.daemon.store.store import Store
from dlmp.engine.bid_book import Bid, BidBook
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
    book, config = pipeline.book, pipeline.config
    try:
        energy = store.state("book") or pipeline.state.energy
        stored = {name: decode(data) for name, data in store.rows("bids") if name in book.units}
    except CodecError as error:
        # To go on without them would break a promise in silence.
        raise InputError(f"{store.path}: the bids cannot be read: {error}") from None
    pipeline.restore(replace(pipeline.state, energy=energy))
    events = []
    for name, bids in stored.items():
        live = [bid for bid in bids if bid.end_ns > (energy.cleared_ns or 0)]
        faults = dict(_faults(book, name, live, config))
        book.bids[name] = tuple(bid for bid in live if bid.id not in faults)
        events += [
            Event(now, "bid_dropped", f"Bid {id!r} of {name} breaks the new configuration: {why}.")
            for id, why in faults.items()
        ]
        if faults:
            with store.transaction():
                store.set_bids(name, book.bids[name])
    for time_ns, name, *reading in store.rows("reports"):
        if name in book.units:
            book.reports[name].add(time_ns, *reading)
    known = {WHOLESALE, UNMETERED, *(bus.id for bus in config.bus), *book.units}
    for time_ns, name, active, reactive in store.rows("schedule"):
        if name in known:
            plan(pipeline.schedule, from_ns(time_ns), name, complex(active, reactive))
    return events


def _faults(book: BidBook, name: str, bids: list[Bid], config: Config) -> Iterator[tuple[str, str]]:
    for bid in bids:
        try:
            rules.require_allowed(book.units[name], bid.terms, config.bids)
        except rules.Refusal as refusal:
            yield bid.id, str(refusal)
