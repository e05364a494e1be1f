"""Samples in, clearings out. The daemon, replay and simulation all drive this one object."""

import time
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from dlmp.estimators.changes import Change
from dlmp.estimators.model import GridModel, ModelError
from dlmp.estimators.window import Window
from dlmp.market.case import Case
from dlmp.market.clearing import Clearing, Flag, Quality
from dlmp.market.errors import ClearingError
from dlmp.market.participants import FlexibleLoad
from dlmp.streamer.align import Aligner
from dlmp.streamer.basis import Basis, flat_clearing, published
from dlmp.streamer.book import Book
from dlmp.streamer.config import Config
from dlmp.streamer.config.root import UNMETERED
from dlmp.streamer.events import Event
from dlmp.streamer.frames import Frames
from dlmp.streamer.plugins import make_estimator, make_policy
from dlmp.streamer.schedule import Schedule
from dlmp.streamer.times import SECOND_NS, duration_ns, from_ns
from dlmp.streamer.tracker import Tracker

# How often new samples are searched for a switching.
SCAN_NS = 30 * SECOND_NS


@dataclass(frozen=True, eq=False)
class Result:
    """A clearing, with the inputs that reproduce it."""

    clearing: Clearing
    case: Case
    basis: Basis
    metered: dict[str, complex]
    """Each bus's mean net injection over the period that has just ended, where it was measured."""
    seconds: float

    @property
    def model(self) -> GridModel | None:
        return self.basis.model


@dataclass(frozen=True, eq=False, kw_only=True)
class PipelineState:
    """What a pipeline needs to go on, apart from its samples, its schedule and its book."""

    done_ns: int | None = None
    """Every boundary up to this instant has been cleared."""
    changes: tuple[Change, ...] = ()


class Pipeline:
    """Synchronous, and not safe to share between threads. The clock is passed in."""

    def __init__(
        self, config: Config, schedule: Schedule | None = None, book: Book | None = None
    ) -> None:
        self.config = config
        self.schedule = schedule or Schedule.load(config)
        self.book = book or Book(config)
        self._policy = make_policy(config)
        self._tracker = Tracker(config, make_estimator(config))
        self._aligner = Aligner(config)
        self._period_ns = duration_ns(config.market.period)
        self._done_ns: int | None = None
        self._taken_ns = 0
        self._events: list[Event] = []

    def take_samples(self) -> Window | None:
        """The aligned rows used since the last call, as far as the window still holds them."""
        if not self._tracker.chunks:
            return None
        rows = self._tracker.history().since(self._taken_ns)
        self._taken_ns = self._done_ns or 0
        return rows if len(rows) else None

    def state(self) -> PipelineState:
        return PipelineState(done_ns=self._done_ns, changes=tuple(self._tracker.changes))

    def restore(self, state: PipelineState, samples: Window | None) -> None:
        """Go on from a state, given the samples of the last `window_minutes` before it."""
        self._done_ns, self._taken_ns = state.done_ns, state.done_ns or 0
        self._tracker.changes = list(state.changes)
        if samples is not None:
            self._tracker.chunks.append(samples)

    @property
    def data_time_ns(self) -> int | None:
        """The instant before which the streams are complete, by their own stamps."""
        return self._aligner.data_time_ns

    @property
    def drops(self) -> Counter[str]:
        """Frames dropped so far, by reason."""
        return self._aligner.drops

    def take_events(self) -> list[Event]:
        events, self._events = self._events + self._aligner.take_events(), []
        return sorted(events, key=lambda event: event.time)

    def ingest(self, frames: Frames, now_ns: int | None = None) -> None:
        """Take frames in any order. `now_ns` is the wall clock, if there is one."""
        self._aligner.add(frames, now_ns)

    def advance(self, now_ns: int) -> list[Result]:
        """Use the samples before `now_ns`, and clear at every boundary up to it."""
        rows = self._aligner.take(now_ns - now_ns % SCAN_NS)
        if self._done_ns is None:
            if not len(rows):
                return []
            self._done_ns = int(rows.time_ns[0])
        results = []
        while (tick := self._done_ns - self._done_ns % SCAN_NS + SCAN_NS) <= now_ns:
            due = (rows.time_ns >= self._done_ns) & (rows.time_ns < tick)
            self._events += self._tracker.add(rows.rows(due))
            self._done_ns = tick
            if tick % self._period_ns == 0:
                results.append(self._clear(tick))
        return results

    def finish(self) -> list[Result]:
        """Clear what remains at the end of a recording."""
        end_ns = self._aligner.end_ns
        return [] if end_ns is None else self.advance(end_ns)

    def _clear(self, at_ns: int) -> Result:
        started = time.perf_counter()
        try:
            model = self._tracker.fit(self._aligner.faults(at_ns)).estimate.model
            case, basis = self._case(at_ns, model.buses, model.lines), Basis(model=model)
            clearing = self._policy.clear(case, model)
        except (ModelError, ClearingError) as error:
            case = self._case(at_ns, tuple(bus.id for bus in self.config.buses), ())
            basis = Basis(model=None, flags=(Flag(Quality.FALLBACK, str(error)),))
            clearing = flat_clearing(case)
        clearing = published(clearing, basis)
        self.book.carry(clearing)
        last = self._tracker.history().since(at_ns - self._period_ns)
        metered = {
            bus: complex(column[np.isfinite(column)].mean())
            for bus, column in zip(last.buses, last.injection.T, strict=True)
            if np.isfinite(column).any()
        }
        return Result(clearing, case, basis, metered, time.perf_counter() - started)

    def _case(self, at_ns: int, buses: tuple[str, ...], lines: tuple[str, ...]) -> Case:
        config = self.config
        span = (from_ns(at_ns), config.market.period, config.market.horizon_periods)
        terms = [[unit for unit in row if unit.bus in buses] for row in self.book.terms(*span)]
        units = terms[0]
        desired = np.nan_to_num(self.schedule.forecasts([unit.id for unit in units], *span))
        return Case(
            start=span[0],
            period=span[1],
            buses=buses,
            price=self.schedule.prices(*span)[0] + 1j * config.substation.price_q,
            load=np.nan_to_num(self.schedule.forecasts(buses, *span)),
            unmetered=np.nan_to_num(self.schedule.forecasts([UNMETERED], *span)[:, 0]),
            participants=tuple(
                tuple(
                    replace(unit, desired_mw=power.real, desired_mvar=power.imag)
                    if isinstance(unit, FlexibleLoad)
                    else unit
                    for unit, power in zip(offers, row, strict=True)
                )
                for offers, row in zip(terms, desired, strict=True)
            ),
            limits=tuple(
                limit
                for limit in config.limits
                if limit.element in (lines if limit.kind.startswith("line") else buses)
            ),
            energy_mwh=self.book.energy_mwh(at_ns),
            scarcity_price=config.market.scarcity_price,
        )
