"""The pipeline that the daemon, a replay and a simulation all drive."""

import time
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from dlmp.common.events import Event
from dlmp.common.times import SECOND_NS, duration_ns, from_ns, iso
from dlmp.config import Config
from dlmp.engine.assessment import Assessment
from dlmp.engine.bid_book import BidBook
from dlmp.engine.monitor import NetworkMonitor
from dlmp.engine.samples import meter_readings
from dlmp.engine.schedule import Schedule
from dlmp.engine.stages import Driver, Market, clear_period
from dlmp.engine.state import PipelineState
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


class Pipeline:
    """Frames in, clearings out. It is for one thread, and the clock is passed in."""

    def __init__(
        self, config: Config, schedule: Schedule | None = None, book: BidBook | None = None
    ) -> None:
        self.config = config = config.overridden()
        self._period_ns = duration_ns(config.market.period)
        self.schedule = schedule or Schedule.load(config)
        self.book = book or BidBook(
            config.participants, self._period_ns, config.estimator.window_ns
        )
        self._market = Market.of(config, self.schedule, self.book)
        self._events: list[Event] = []
        self._aligner, self._monitor = Aligner(config), NetworkMonitor(config, self._events.append)
        sample_ns = duration_ns(config.market.sample)
        self._scan_ns = max(SCAN_NS // sample_ns, 1) * sample_ns
        self._state = PipelineState(loads=self._market.forecaster.resumed(None))
        self._taken_ns = 0

    @property
    def state(self) -> PipelineState:
        return self._state

    @property
    def data_time_ns(self) -> int | None:
        """The instant before which the streams are complete, by their own stamps."""
        return self._aligner.data_time_ns

    @property
    def drops(self) -> Counter[str]:
        """Frames dropped so far, by reason."""
        return self._aligner.drops

    def take_events(self) -> list[Event]:
        events = self._aligner.take_events() + self._events
        self._events.clear()
        return sorted(events, key=lambda event: event.time)

    def take_samples(self) -> Window | None:
        """The aligned rows used since the last call, as far as the window still holds them."""
        rows = self._monitor.samples.since(self._taken_ns)
        self._taken_ns = self._state.done_ns or 0
        return rows

    def restore(self, state: PipelineState, samples: Window | None = None) -> None:
        """Go on from a state, given the samples of the last `window_minutes` before it."""
        self._state = replace(state, loads=self._market.forecaster.resumed(state.loads))
        self._taken_ns = state.done_ns or 0
        if samples is not None and len(samples):
            self._monitor.samples.add(samples)

    def ingest(self, frames: Frames, now_ns: int | None = None) -> None:
        """Take frames in any order. `now_ns` is the wall clock, if there is one."""
        self._aligner.add(frames, now_ns)

    def advance(self, now_ns: int, driver: Driver | None = None) -> list[Result]:
        """Use the samples before `now_ns`, and clear at every boundary up to it."""
        until_ns = now_ns - now_ns % self._period_ns % self._scan_ns
        if (done_ns := self._state.done_ns) is None:
            rows = self._first_rows(until_ns)
            if not len(rows):
                return []
            done_ns = int(rows.time_ns[0])
        else:
            rows = self._aligner.take(min(self._boundary_after(done_ns), until_ns))
        results, idle = [], 0
        while done_ns < until_ns:
            boundary_ns = self._boundary_after(done_ns)
            end_ns = min(boundary_ns, until_ns)
            rows = rows.followed_by(self._aligner.take(end_ns)).since(done_ns)
            idle = 0 if len(rows) and rows.time_ns[0] < end_ns else idle + 1
            if idle > LONGEST_GAP_PERIODS:
                rows = rows.followed_by(self._aligner.take(until_ns))
                done_ns, idle = self._skip(rows, done_ns, until_ns), 0
                continue
            self._scan(rows.rows(rows.time_ns < end_ns))
            self._state = replace(self._state, done_ns=(done_ns := end_ns))
            if end_ns == boundary_ns:
                results.append(self._clear(boundary_ns, driver or Driver()))
        self._state = replace(self._state, done_ns=done_ns)
        return results

    def finish(self, driver: Driver | None = None) -> list[Result]:
        """Clear what remains at the end of a recording."""
        self._aligner.finish()
        end_ns = self._aligner.end_ns
        return [] if end_ns is None else self.advance(end_ns, driver)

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

    def _skip(self, rows: Window, done_ns: int, until_ns: int) -> int:
        """Pass over the rest of a long gap, to the start of the next sample's period."""
        next_ns = int(rows.time_ns[0]) if len(rows) else until_ns - 1
        start_ns = max(next_ns - next_ns % self._period_ns, done_ns)
        if start_ns > done_ns:
            message = f"no samples came: nothing is cleared up to {iso(from_ns(start_ns))}"
            self._events.append(Event(from_ns(done_ns), "gap", message))
        return start_ns

    def _scan(self, rows: Window) -> None:
        """Search in the same pieces however the samples came, so that all drivers find the same."""
        pieces, found = rows.time_ns % self._period_ns // self._scan_ns, self._state.findings
        for piece in np.unique(pieces):
            found = self._monitor.scan(found, rows.rows(pieces == piece))
        self._state = replace(self._state, findings=found)

    def _clear(self, at_ns: int, driver: Driver) -> Result:
        started, monitor, last = time.perf_counter(), self._monitor, self._state.last_model
        found = monitor.check_slopes(monitor.check_wiring(self._state.findings, at_ns), at_ns)
        if last and last.prediction_error and last.fitted_ns == at_ns - self._period_ns:
            found = monitor.check_step(found, at_ns, last.prediction_error, last.model)
        state = replace(self._state, findings=found)
        faults = monitor.faults(found) | self._aligner.faults(at_ns)
        decision, self._state = clear_period(
            self._market, state, monitor.samples, faults, at_ns, driver
        )
        self.book.forget(at_ns)
        lost = {bus.id for bus in self.config.bus if bus.device in faults}
        readings = meter_readings(monitor.samples, found, at_ns - self._period_ns)
        metered = {bus: power for bus, power in readings.items() if bus not in lost}
        seconds = time.perf_counter() - started
        return Result(
            decision.published, decision.case, decision.assessment, metered, seconds, faults
        )
