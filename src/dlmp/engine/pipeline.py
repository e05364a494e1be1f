"""The pipeline that the daemon, a replay and a simulation all drive."""

import time
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from dlmp.common.events import Event
from dlmp.common.times import SECOND_NS, duration_ns, from_ns, iso
from dlmp.config import Config
from dlmp.engine.assessment import Assessment, Decision
from dlmp.engine.bid_book import BidBook
from dlmp.engine.clocks import ClockMonitor
from dlmp.engine.currency import in_own_currency
from dlmp.engine.device_status import DeviceStatus
from dlmp.engine.findings import Findings
from dlmp.engine.metering import Coverage, measured_quantities, meter_readings
from dlmp.engine.monitor import NetworkMonitor
from dlmp.engine.outages import Outages
from dlmp.engine.remetering import Remetering, align_alike
from dlmp.engine.samples import RecentSamples, UsableSamples
from dlmp.engine.schedule import Schedule
from dlmp.engine.stages import Driver, Market, clear_period, samples_to_fit, surroundings
from dlmp.engine.state import PipelineState
from dlmp.engine.trace import Circumstances, CountedCalls, Opening, Trace
from dlmp.estimators.estimate import Estimator, NetworkEstimator, Surroundings
from dlmp.estimators.gaps import present
from dlmp.estimators.levels import LevelScreen
from dlmp.estimators.window import Window
from dlmp.grid.model import GridModel
from dlmp.grid.nodes import Node
from dlmp.market.case import Case
from dlmp.market.clearing import Clearing
from dlmp.streamer.align import Aligner
from dlmp.streamer.align.supply import Outage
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
    """The mean net injection over the period that has just ended, where it was measured: by bus,
    or by a node's label such as `671.a`."""
    seconds: float
    faults: Mapping[str, str] = field(default_factory=dict)
    """Why each unsound device was so at the clearing."""
    coverage: Coverage = field(default_factory=Coverage)
    """Of the period that has just ended."""
    trace: Trace | None = None
    """What a replay needs."""
    decision: Decision | None = None
    """With the policy's own clearing, against which safety margins are paid."""

    @property
    def model(self) -> GridModel | None:
        return self.assessment.model


class Pipeline:
    """Frames in, clearings out. It is for one thread, and the clock is passed in."""

    def __init__(
        self, config: Config, schedule: Schedule | None = None, book: BidBook | None = None
    ) -> None:
        config = config.overridden()
        self.schedule = schedule or Schedule.load(config)
        self.config = config = in_own_currency(config, self.schedule)
        self._period_ns, self._meters = duration_ns(config.market.period), config.meters
        self.book = book or BidBook(
            config.participants, self._period_ns, config.estimator.window_ns
        )
        self._market = Market.of(config, self.schedule, self.book)
        self._events: list[Event] = []
        self._aligner, self._monitor = Aligner(config), NetworkMonitor(config, self._events.append)
        self._clocks = ClockMonitor(config, self._events.append)
        self._levels = LevelScreen(self._period_ns)
        self._heard = RecentSamples(config.estimator.window_ns, self._period_ns)
        """Every row. The monitor has only those that the screen of levels has passed."""
        sample_ns = duration_ns(config.market.sample)
        self._scan_ns = max(SCAN_NS // sample_ns, 1) * sample_ns
        self._state = PipelineState(loads=self._market.forecaster.resumed(None))
        self._taken_ns, self._opening = 0, Opening(state=self._state)
        self._last: tuple[PipelineState, dict[str, str], dict[str, str], int]

    @property
    def state(self) -> PipelineState:
        return self._state

    @property
    def nodes(self) -> tuple[Node, ...]:
        """Every node that a clearing may price, the substation's first."""
        return self._market.nodes

    @property
    def estimator(self) -> Estimator | NetworkEstimator:
        return self._market.estimator

    @property
    def data_time_ns(self) -> int | None:
        """The instant before which the streams are complete, by their own stamps."""
        return self._aligner.data_time_ns

    @property
    def drops(self) -> Counter[str]:
        """Frames dropped so far, by reason."""
        return self._aligner.drops

    @property
    def outages(self) -> tuple[Outage, ...]:
        """Those that the frames have shown so far, even ahead of data time."""
        return self._aligner.supply.outages

    def go_live(self, reached_ns: int, outages: Iterable[Outage]) -> None:
        """Before any frame: they will come as they were sent, and go on from what is known."""
        self._aligner.doubt_leaps(reached_ns)
        self._aligner.supply.restore(outages)

    def take_events(self) -> list[Event]:
        events = self._aligner.take_events() + self._events
        self._events.clear()
        return sorted(events, key=lambda event: event.time)

    def take_samples(self) -> Window | None:
        """The aligned rows used since the last call, as far as the window still holds them."""
        rows = self._heard.since(self._taken_ns)
        self._taken_ns = self._state.done_ns or 0
        return rows

    def restore(self, state: PipelineState, samples: Window | None = None) -> None:
        """Go on from a state, given the samples of the last `window_minutes` before it."""
        self._state = replace(state, loads=self._market.forecaster.resumed(state.loads))
        self._taken_ns = state.done_ns or 0
        if samples is not None and len(samples):
            for piece in self._screened(samples):
                self._monitor.keep(piece)
        first_ns = int(samples.time_ns[0]) if samples else None
        self._opening = Opening(state=self._state, first_ns=first_ns)

    def amend(self, state: PipelineState) -> None:
        """Change the state between two clearings, as a what-if does."""
        self._state = state

    def forget(self, at_ns: int) -> None:
        """Drop the prices, forecasts and readings that no later clearing needs."""
        self.schedule.forget(from_ns(at_ns - 86_400 * SECOND_NS))
        self.schedule.readings.forget(at_ns - self.book.memory_ns)

    def take_over(self, old: "Pipeline", state: PipelineState, taken: Window | None) -> None:
        """Go on from a pipeline of another configuration, with the samples `taken` from that.

        Those and the state must be carried over already. If its streams are aligned otherwise,
        this one must have had the frames too, since the change was known.
        """
        change, fresh = Remetering.of(old.config, self.config), None
        if align_alike(old.config, self.config):
            self._aligner = old._aligner
        else:
            fresh = self._aligner.take(state.done_ns) if state.done_ns else None
            # The old one has told of all that.
            self._aligner.take_events()
            self.drops.clear()
            self.drops.update(old.drops)
        rows = change.samples(old._heard.since(old._taken_ns), fresh)
        self.restore(state, taken.followed_by(rows) if taken and rows else taken or rows)
        self._taken_ns = old._taken_ns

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
                results.append(self.clear(boundary_ns, self.status(boundary_ns), driver))
        self._state = replace(self._state, done_ns=done_ns)
        return results

    def aligned(self, at_ns: int) -> Window:
        return self._aligner.take(at_ns)

    def reach(self, at_ns: int, rows: Window | None) -> None:
        """Use the samples up to the next boundary, whether `aligned` or stored. Then `clear`."""
        if rows:
            self._scan(rows.since(self._state.done_ns or 0))
        self._state = replace(self._state, done_ns=at_ns)

    def status(self, at_ns: int) -> DeviceStatus:
        return DeviceStatus.of(self._aligner, self.config, at_ns)

    def readings(self, at_ns: int, status: DeviceStatus) -> tuple[dict[str, complex], Coverage]:
        """Those of the period that has been reached, for a pipeline that will not clear it."""
        found = self._findings(at_ns)
        found, _, _, unsound = self._judged(at_ns, status, found)
        return self._readings(found, status, unsound, at_ns)

    def finish(self, driver: Driver | None = None) -> list[Result]:
        """Clear what remains at the end of a recording."""
        self._aligner.finish()
        end_ns = self._aligner.end_ns
        return [] if end_ns is None else self.advance(end_ns, driver)

    def last_inputs(self) -> tuple[Estimator | NetworkEstimator, UsableSamples, Surroundings]:
        """What the last clearing's model was fitted by, and to. Raises `ModelError`."""
        state, faults, _, at_ns = self._last
        usable = samples_to_fit(self.config, state, self._monitor.samples, faults, at_ns)
        return self._market.estimator, usable, surroundings(self._market, state, at_ns)

    def clear_again(self) -> Decision:
        """The last clearing once more, with no time limit. Nothing changes."""
        state, faults, cut_off, at_ns = self._last
        samples = self._monitor.samples
        return clear_period(self._market, state, samples, faults, cut_off, at_ns, Driver())[0]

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

    def _pieces(self, rows: Window) -> Iterator[Window]:
        """The same pieces however the samples came, so that all drivers find the same."""
        starts_ns = rows.time_ns - rows.time_ns % self._period_ns % self._scan_ns
        return (rows.rows(starts_ns == start_ns) for start_ns in np.unique(starts_ns))

    def _screened(self, rows: Window) -> Iterator[Window]:
        """Keep new rows, and give the pieces that are free of sags and swells."""
        for piece in self._pieces(rows):
            self._heard.add(piece)
            yield from self._pieces(self._levels.admit(piece))

    def _scan(self, rows: Window) -> None:
        found = self._state.findings
        for piece in self._screened(rows):
            found = self._monitor.scan(found, piece)
        self._state = replace(self._state, findings=found)

    def _findings(self, at_ns: int) -> Findings:
        monitor, last = self._monitor, self._state.last_model
        found = self._clocks.check(self._state.findings, self._heard, at_ns)
        found = monitor.check_slopes(monitor.check_wiring(found, at_ns), at_ns)
        if last and last.prediction_error and last.fitted_ns == at_ns - self._period_ns:
            found = monitor.check_step(found, at_ns, last.prediction_error, last.model)
        return monitor.check_level(found, self._levels.held, at_ns - self._levels.lasting_ns)

    def _sagging(self, at_ns: int, status: DeviceStatus) -> dict[str, int]:
        """The devices that left the band of voltage too lately to have lasted, each with when."""
        if (rows := self._heard.since(at_ns - self._levels.lasting_ns)) is None:
            return {}
        heard, sample_ns = present(rows), duration_ns(self.config.market.sample)
        return {
            meter.name: int(rows.time_ns[heard[:, k]][-1]) + sample_ns
            for k, meter in enumerate(self._meters)
            if meter.name in status.off_nominal and heard[:, k].any()
        }

    def _judged(
        self, at_ns: int, status: DeviceStatus, found: Findings
    ) -> tuple[Findings, dict[str, str], dict[str, str], set[str]]:
        """The findings, the faulty devices, the buses cut off, and those with unsound readings."""
        config, unfit = self.config, status.unfit
        # A bus that left the market for a deep sag could leave the rest to a scarcity price.
        if sagging := self._sagging(at_ns, status):
            unfit = {device: why for device, why in unfit.items() if device not in sagging}
            found = replace(found, unsettled_ns=min(found.unsettled_ns or at_ns, *sagging.values()))
        misread = self._monitor.faults(found) | self._clocks.faults(found)
        faults, live_ns = dict(misread), dict[str, int]()
        for meter in self._meters:
            last_ns = status.live_ns[meter.name]
            live_ns[meter.device] = min(live_ns.get(meter.device, last_ns), last_ns)
            if why := unfit.get(meter.name):
                faults[meter.device] = f"phase {meter.phase}: {why}" if meter.phase else why
        cut_off = Outages(config, status.outages).cut_off(at_ns, live_ns)
        # An outage takes nothing from what was measured before it.
        unsound = {
            bus.id
            for bus in config.buses
            if bus.device in (misread if bus.id in cut_off else faults)
        }
        if config.substation.bus in cut_off:
            faults = {config.devices[0]: cut_off[config.substation.bus]} | faults
        else:
            faults = {b.device: cut_off[b.id] for b in config.buses if b.id in cut_off} | faults
        return found, faults, cut_off, unsound

    def _readings(
        self, found: Findings, status: DeviceStatus, unsound: set[str], at_ns: int
    ) -> tuple[dict[str, complex], Coverage]:
        outages, ended_ns = Outages(self.config, status.outages), at_ns - self._period_ns
        return meter_readings(self._heard, found, outages, unsound, self.config.market, ended_ns)

    def clear(
        self,
        at_ns: int,
        status: DeviceStatus,
        driver: Driver | None = None,
        found: Findings | None = None,
    ) -> Result:
        """Clear at the boundary that has been reached. A replay gives what was `found` then."""
        started, ended_ns, driver = time.perf_counter(), at_ns - self._period_ns, driver or Driver()
        driver = replace(driver, timeout=(calls := CountedCalls(driver.timeout)))
        found, faults, cut_off, unsound = self._judged(
            at_ns, status, found or self._findings(at_ns)
        )
        setpoints = self._state.setpoints
        state = replace(self._state, findings=found)
        if state.energy.cleared_ns is not None and not driver.last_unsent:
            stood = Outages(self.config, status.outages).withdrawn(state.energy.cleared_ns)
            state = state.withdrawn({**driver.stood, **stood}, self.book, self._period_ns)
        self._last = state, faults, cut_off, at_ns
        decision, self._state = clear_period(
            self._market, state, self._monitor.samples, faults, cut_off, at_ns, driver
        )
        self.book.forget(at_ns)
        self._aligner.supply.forget(ended_ns)
        metered, coverage = self._readings(found, status, unsound, at_ns)
        circumstances = Circumstances(
            status=status,
            findings=found,
            setpoints=setpoints,
            energy_mwh=decision.case.energy_mwh,
            change_mwh=self._state.energy.change_mwh,
            late_before_ns=driver.late_before_ns,
            last_unsent=driver.last_unsent,
            stood=driver.stood,
            given_up=calls.given_up,
        )
        rows = self._heard.since(ended_ns)
        trace = Trace(opening=self._opening, samples=rows, circumstances=circumstances)
        self._opening = Opening(state=self._state, first_ns=self._heard.first_ns, restored=False)
        faulty = [meter for meter in self._meters if meter.device in faults]
        measured = measured_quantities(found.screened(rows), faulty) if rows else {}
        return Result(
            clearing=decision.published,
            case=decision.case,
            assessment=replace(decision.assessment, ended_measured=measured),
            metered=metered,
            seconds=time.perf_counter() - started,
            faults=faults,
            coverage=coverage,
            trace=trace,
            decision=decision,
        )
