"""A change of configuration, from its check until it takes effect. For the worker's thread."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Literal

from dlmp.common.events import Event
from dlmp.common.times import from_ns
from dlmp.config import Config
from dlmp.daemon.proposals import Proposal, Unfit, cut_table
from dlmp.daemon.queues import Queues
from dlmp.daemon.setups import differences
from dlmp.daemon.store.changes import Change, Setup
from dlmp.daemon.store.store import Store
from dlmp.engine.bid_book import EnergyState
from dlmp.engine.remetering import align_alike
from dlmp.streamer.mqtt.messages import ReloadOutcome


@dataclass(frozen=True, eq=False)
class Waiting:
    proposal: Proposal
    asked_by: str
    start_ns: int
    """It holds from the first clearing at or after this."""
    listens: bool
    """Whether its pipeline needs the frames meanwhile, since it aligns them otherwise."""


class Reloads:
    def __init__(self, store: Store, queues: Queues, running: Setup) -> None:
        self._store, self._queues, self._running = store, queues, running
        self.asked: deque[tuple[str, Proposal | Unfit]] = deque()
        """Who asked, and what the check gave. Any thread may add to it."""
        self.waiting: Waiting | None = None
        self.last: ReloadOutcome | None = None
        """With the whole reason, for the operator. Any thread may read it."""

    def answer(self, start_ns: int, at: datetime) -> list[Event]:
        """Accept or refuse the next that was asked for. `at` is the market's time."""
        (asked_by, checked), now = self.asked.popleft(), datetime.now(UTC)
        outcome: Literal["accepted", "unchanged", "refused"]
        changes, start, kind = [], None, ""
        if isinstance(checked, Proposal):
            checked = cut_table(self._running, checked.setup) or checked
        if isinstance(checked, Unfit):
            outcome, kind = "refused", checked.kind
            lines: tuple[str, ...] = (str(checked),)
        else:
            if self.waiting:
                changes.append(Change(time=now, outcome="superseded", asked_by=asked_by))
            lines = differences(self._running, checked.setup)
            lines += tuple(self._losses(checked.setup.config))
            listens = not align_alike(self._running.config, checked.setup.config)
            self.waiting = Waiting(checked, asked_by, start_ns, listens) if lines else None
            outcome = "accepted" if lines else "unchanged"
            start = from_ns(start_ns) if lines and start_ns else None
            lines += ("The change that was waiting is dropped",) * len(changes)
        changes.append(
            Change(time=now, outcome=outcome, asked_by=asked_by, start=start, lines=lines)
        )
        events = [change.event(at) for change in changes]
        with self._store.transaction():
            for change in changes:
                self._store.changes.add(change)
            self._store.add_events(events)
        reason = lines[0] if kind else ""
        self._tell(ReloadOutcome(outcome=outcome, time=now, start=start, reason=reason), kind)
        return events

    def _losses(self, config: Config) -> Iterator[str]:
        """Told while there is time to undo it, since a mistyped id removes a participant."""
        bids, book = self._store.bids(), self._store.state("book") or EnergyState()
        staying = {(unit.id, unit.table) for unit in config.participants}
        for unit in self._running.config.participants:
            count = sum(bid.end_ns > (book.cleared_ns or 0) for bid in bids.get(unit.id, ()))
            lost = [f"{count:,} of its bids"] * (count > 0)
            if (mwh := round(book.energy_mwh.get(unit.id, 0), 6)) > 0:
                lost.append(f"the {mwh:g} MWh that it stores or is owed")
            if lost and (unit.id, unit.table) not in staying:
                yield f"With {unit.id!r} go {' and '.join(lost)}: no other id takes them over"

    def applied(self, start: datetime | None) -> None:
        assert self.waiting is not None
        self._running, self.waiting = self.waiting.proposal.setup, None
        self._tell(ReloadOutcome(outcome="applied", time=datetime.now(UTC), start=start), "")

    def _tell(self, outcome: ReloadOutcome, public_reason: str) -> None:
        self.last = outcome
        self._queues.reload = outcome.model_copy(update={"reason": public_reason})
        self._queues.wake()
