"""Samples in, clearings out. The daemon, replay and simulation all drive this one object."""

import time
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from dlmp.common.events import Event
from dlmp.common.times import SECOND_NS, duration_ns, from_ns, iso
from dlmp.config import Config
from dlmp.engine.assessment import Assessment, published
from dlmp.engine.bid_book import BidBook
from dlmp.engine.load_forecast import LoadHistory
from dlmp.engine.monitor import Findings, NetworkMonitor
from dlmp.engine.participant_power import SetpointHistory
from dlmp.engine.schedule import Schedule
from dlmp.engine.stages import Decider, Guard, LastModel
from dlmp.estimators.window import Window
from dlmp.grid.model import GridModel
from dlmp.market.case import Case
from dlmp.market.clearing import Clearing
from dlmp.streamer.align import Aligner
from dlmp.streamer.frames import Frames

# How often new samples are searched for a change in the network.
SCAN_NS = 30 * SECOND_NS
# Of a longer past with no samples at all, only so many periods are cleared.
LONGEST_GAP_PERIODS = 96


@dataclass(frozen=True, eq=False)
class Result:
    """A clearing, with the inputs that reproduce it."""

    clearing: Clearing
    case: Case
    assessment: Assessment
    metered: dict[str, complex]
    """Each bus's mean net injection over the period that has just ended, where it was measured."""
    seconds: float
    faults: Mapping[str, str] = field(default_factory=dict)
    """Why each unsound device was so at the clearing."""

    @property
    def model(self) -> GridModel | None:
        return self.assessment.model


@dataclass(frozen=True, eq=False, kw_only=True)
class PipelineState:
    """What a pipeline needs to go on, apart from its samples, its schedule and its book."""

    done_ns: int | None
    """Every boundary up to this instant has been cleared."""
    findings: Findings
    held: LastModel | None
    expected: SetpointHistory
    memory: LoadHistory


class Pipeline:
    """Synchronous, and not safe to share between threads. The clock is passed in."""

    def __init__(
        self, config: Config, schedule: Schedule | None = None, book: BidBook | None = None
    ) -> None:
        self.config = config = config.overridden()
        self.schedule = schedule or Schedule.load(config)
        self.book = book or BidBook(config)
        self.guard: Guard = lambda work: work()
        """Runs each fit and solve, which have no side effects. It may raise `ClearingError`."""
        self._aligner, self._tracker = Aligner(config), NetworkMonitor(config)
        self._decider = Decider(config, self.schedule, self.book, self._tracker)
        self.member = self._decider.member
        """Its place among other operators, if it has any."""
        self._period_ns = duration_ns(config.market.period)
        sample_ns = duration_ns(config.market.sample)
        self._scan_ns = max(SCAN_NS // sample_ns, 1) * sample_ns
        self._done_ns: int | None = None
        self._taken_ns = 0
        self._events: list[Event] = []

    @property
    def data_time_ns(self) -> int | None:
        """The instant before which the streams are complete, by their own stamps."""
        return self._aligner.data_time_ns

    @property
    def drops(self) -> Counter[str]:
        """Frames dropped so far, by reason."""
        return self._aligner.drops

    def take_events(self) -> list[Event]:
        events = self._events + self._aligner.take_events() + self._tracker.take_events()
        self._events = []
        return sorted(events, key=lambda event: event.time)

    def take_samples(self) -> Window | None:
        """The aligned rows used since the last call, as far as the window still holds them."""
        rows = self._tracker.since(self._taken_ns)
        self._taken_ns = self._done_ns or 0
        return rows

    def state(self) -> PipelineState:
        decider = self._decider
        return PipelineState(
            done_ns=self._done_ns,
            findings=self._tracker.findings,
            held=decider.held,
            expected=decider.own_power.expected,
            memory=decider.loads.memory,
        )

    def restore(self, state: PipelineState, samples: Window | None) -> None:
        """Go on from a state, given the samples of the last `window_minutes` before it."""
        self._done_ns, self._taken_ns = state.done_ns, state.done_ns or 0
        self._tracker.findings, self._decider.held = state.findings, state.held
        self._decider.own_power.expected = state.expected
        self._decider.loads.restore(state.memory)
        if samples is not None and len(samples):
            self._tracker.keep(samples)

    def ingest(self, frames: Frames, now_ns: int | None = None) -> None:
        """Take frames in any order. `now_ns` is the wall clock, if there is one."""
        self._aligner.add(frames, now_ns)

    def advance(self, now_ns: int) -> list[Result]:
        """Use the samples before `now_ns`, and clear at every boundary up to it."""
        until_ns = now_ns - now_ns % self._period_ns % self._scan_ns
        if self._done_ns is None:
            rows = self._first_rows(until_ns)
            if not len(rows):
                return []
            self._done_ns = int(rows.time_ns[0])
        else:
            rows = self._aligner.take(min(self._boundary_after(self._done_ns), until_ns))
        results, idle = [], 0
        while self._done_ns < until_ns:
            boundary_ns = self._boundary_after(self._done_ns)
            end_ns = min(boundary_ns, until_ns)
            rows = rows.followed_by(self._aligner.take(end_ns)).since(self._done_ns)
            if not len(rows) or rows.time_ns[0] >= end_ns:
                idle += 1
            else:
                idle = 0
            if idle > LONGEST_GAP_PERIODS:
                rows, idle = self._skip(rows.followed_by(self._aligner.take(until_ns)), until_ns), 0
                continue
            self._scan(rows.rows(rows.time_ns < end_ns))
            self._done_ns = end_ns
            if end_ns == boundary_ns:
                results.append(self._clear(boundary_ns))
        return results

    def finish(self) -> list[Result]:
        """Clear what remains at the end of a recording."""
        self._aligner.finish()
        end_ns = self._aligner.end_ns
        return [] if end_ns is None else self.advance(end_ns)

    def _first_rows(self, until_ns: int) -> Window:
        """No further than their own period, since taking rows also judges the devices' health."""
        end_ns = self._aligner.start_ns or until_ns
        for _ in range(LONGEST_GAP_PERIODS):
            end_ns = min(self._boundary_after(end_ns), until_ns)
            if len(rows := self._aligner.take(end_ns)) or end_ns == until_ns:
                return rows
        return self._aligner.take(until_ns)

    def _boundary_after(self, time_ns: int) -> int:
        return time_ns - time_ns % self._period_ns + self._period_ns

    def _skip(self, rows: Window, until_ns: int) -> Window:
        """Pass over the rest of a long gap, up to the period of the next sample."""
        assert self._done_ns is not None
        next_ns = int(rows.time_ns[0]) if len(rows) else until_ns - 1
        start_ns = max(next_ns - next_ns % self._period_ns, self._done_ns)
        if start_ns > self._done_ns:
            message = f"no samples came: nothing is cleared up to {iso(from_ns(start_ns))}"
            self._events.append(Event(from_ns(self._done_ns), "gap", message))
        self._done_ns = start_ns
        return rows

    def _scan(self, rows: Window) -> None:
        """In the same pieces however the samples came, so that every driver finds the same."""
        pieces = rows.time_ns % self._period_ns // self._scan_ns
        for piece in np.unique(pieces):
            self._tracker.add(rows.rows(pieces == piece))

    def _clear(self, at_ns: int) -> Result:
        started = time.perf_counter()
        self._tracker.check_wiring(at_ns, self._period_ns)
        self._tracker.check_slopes(at_ns, self._period_ns)
        held = self._decider.held
        if held and held.prediction_error and held.fitted_ns == at_ns - self._period_ns:
            self._tracker.check_step(at_ns, held.prediction_error, held.model)
        faults = self._tracker.faults(self._aligner.faults(at_ns))
        decision = self._decider.decide(at_ns, faults, self.guard)
        clearing = published(decision.clearing, decision.assessment)
        self.book.carry(clearing)
        self._decider.own_power.expect(decision.case, clearing)
        metered = self._metered(at_ns, faults)
        seconds = time.perf_counter() - started
        return Result(clearing, decision.case, decision.assessment, metered, seconds, faults)

    def _metered(self, at_ns: int, faults: dict[str, str]) -> dict[str, complex]:
        lost = {bus.id for bus in self.config.bus if bus.device in faults}
        readings = self._tracker.readings(at_ns - self._period_ns)
        return {bus: power for bus, power in readings.items() if bus not in lost}
