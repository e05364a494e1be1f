"""Samples in, clearings out. The daemon, replay and simulation all drive this one object."""

import time
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from dlmp.estimators.model import GridModel, ModelError
from dlmp.market.case import Case
from dlmp.market.clearing import Clearing, Dispatch, Flag, Quality
from dlmp.market.errors import ClearingError
from dlmp.market.participants import FlexibleLoad
from dlmp.market.policy import Policy
from dlmp.market.prices import flat_prices
from dlmp.streamer.align import Aligner
from dlmp.streamer.config import Config
from dlmp.streamer.config.root import UNMETERED
from dlmp.streamer.events import Event
from dlmp.streamer.frames import Frames
from dlmp.streamer.plugins import load_plugin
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
    model: GridModel | None
    """None where the clearing fell back to the substation's price."""
    seconds: float


class Pipeline:
    """Synchronous, and not safe to share between threads. The clock is passed in."""

    def __init__(self, config: Config, schedule: Schedule | None = None) -> None:
        self.config = config
        self.schedule = schedule or Schedule.load(config)
        self._policy: Policy = load_plugin("policy", config.market.policy)()
        self._tracker = Tracker(config, load_plugin("model", config.market.model)())
        self._aligner = Aligner(config)
        self._period_ns = duration_ns(config.market.period)
        self._done_ns: int | None = None
        self._energy_mwh: dict[str, float] = {}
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
        model = None
        try:
            model = self._tracker.fit(self._aligner.faults(at_ns)).estimate.model
            case = self._case(at_ns, model.buses, model.lines)
            clearing = self._policy.clear(case, model)
        except (ModelError, ClearingError) as error:
            case = self._case(at_ns, tuple(bus.id for bus in self.config.buses), ())
            nothing = np.zeros((case.periods, 0))
            clearing = Clearing(
                cleared_at=case.start,
                period=case.period,
                prices=flat_prices(case),
                dispatch=Dispatch(participants=(), power=nothing + 0j, energy_mwh=nothing),
                flags=(Flag(Quality.FALLBACK, str(error)),),
            )
        dispatch = clearing.dispatch
        for name, energy in zip(dispatch.participants, dispatch.energy_mwh[0], strict=True):
            if np.isfinite(energy):
                self._energy_mwh[name] = float(energy)
        return Result(clearing, case, model, time.perf_counter() - started)

    def _case(self, at_ns: int, buses: tuple[str, ...], lines: tuple[str, ...]) -> Case:
        config = self.config
        span = (from_ns(at_ns), config.market.period, config.market.horizon_periods)
        units = [unit for unit in config.participants if unit.bus in buses]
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
                    for unit, power in zip(units, row, strict=True)
                )
                for row in desired
            ),
            limits=tuple(
                limit
                for limit in config.limits
                if limit.element in (lines if limit.kind.startswith("line") else buses)
            ),
            energy_mwh=dict(self._energy_mwh),
            scarcity_price=config.market.scarcity_price,
        )
