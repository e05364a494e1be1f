"""One clearing, on the best that there is: a fresh model, the last good one, or none."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dlmp.common.errors import ClearingError, ModelError
from dlmp.common.flags import Flag, Quality
from dlmp.common.times import SECOND_NS, duration_ns, from_ns, iso
from dlmp.config import Config
from dlmp.config.root import configured_policy
from dlmp.engine.assessment import Assessment, flat_clearing
from dlmp.engine.bid_book import BidBook
from dlmp.engine.cases import build_case, with_probing
from dlmp.engine.hierarchy.member import Judge, Member
from dlmp.engine.load_forecast import Loads, MeasuredLoad
from dlmp.engine.models import make_estimator
from dlmp.engine.monitor import NetworkMonitor, UsableSamples
from dlmp.engine.participant_power import KEPT_NS, OwnPower
from dlmp.engine.safety_margin import FeederState
from dlmp.engine.schedule import Schedule
from dlmp.engine.validation import assess, assess_alone, validate
from dlmp.estimators.changes.prediction_error import PredictionError
from dlmp.estimators.estimate import Estimate, Learner
from dlmp.estimators.filling import filled
from dlmp.estimators.gaps import complete, without_spikes
from dlmp.estimators.window import Window
from dlmp.grid.model import GridModel
from dlmp.market.case import Case
from dlmp.market.clearing import Clearing

Guard = Callable[[Callable[[], Any]], Any]
NAMED = 3
# In so long, dispatch has moved enough to show what relieves a limit.
TRIED_NS = 3600 * SECOND_NS


@dataclass(frozen=True, eq=False, kw_only=True)
class LastModel:
    """The last model that passed validation, with the loads that it saw."""

    fitted_ns: int
    model: GridModel
    restrained: bool
    """Whether it was too unsure to make its own move in full."""
    scarce: bool
    """Whether it found a limit that could not be met, and so dispatched all relief."""
    measured: MeasuredLoad
    prediction_error: PredictionError | None = None
    """How well it can tell what its own dispatch will do."""


@dataclass(frozen=True, eq=False)
class Decision:
    case: Case
    clearing: Clearing
    """The policy's own, before the basis is applied."""
    assessment: Assessment


class Decider:
    def __init__(
        self, config: Config, schedule: Schedule, book: BidBook, monitor: NetworkMonitor
    ) -> None:
        self._config, self._schedule, self._book, self._tracker = config, schedule, book, monitor
        self._policy, self._estimator = configured_policy(config), make_estimator(config)
        self._period_ns = duration_ns(config.market.period)
        self.own_power = OwnPower(config)
        self.loads = Loads(config, schedule, getattr(self._policy, "uses_errors", False))
        self.held: LastModel | None = None
        self.member = Member(config) if config.parent or config.child else None

    def decide(self, at_ns: int, faults: Mapping[str, str], guard: Guard) -> Decision:
        try:
            return self._fresh(at_ns, *self._fit(at_ns, faults, guard), guard)
        except (ModelError, ClearingError) as error:
            failure = error
        try:
            return self._hold(at_ns, faults, failure, guard)
        except (ModelError, ClearingError):
            return self._flat(at_ns, faults, str(failure))

    def _fit(
        self, at_ns: int, faults: Mapping[str, str], guard: Guard
    ) -> tuple[UsableSamples, Estimate]:
        usable = self._tracker.usable(at_ns, faults)
        if len(usable.window.buses) < 2 <= len(self._config.bus):
            raise ModelError(f"no samples from {self._named(usable.left_out)}")
        usable, estimate = guard(partial(self._estimate, usable))
        oldest_ns = min(at_ns - self._period_ns - KEPT_NS, int(usable.window.time_ns[-1]))
        return replace(usable, window=filled(usable.window.since(oldest_ns))), estimate

    def _estimate(self, usable: UsableSamples) -> tuple[UsableSamples, Estimate]:
        """With the samples that the estimator was given. Most need them whole."""
        if not isinstance(self._estimator, Learner):
            usable = replace(usable, window=without_spikes(complete(usable.window)))
            return usable, self._estimator.fit(usable.window, usable.steps_ns)
        earlier = usable.earlier
        before = (earlier.window, earlier.steps_ns) if earlier else (None, ())
        return usable, self._estimator.fit_after(usable.window, usable.steps_ns, *before)

    def _fresh(
        self, at_ns: int, usable: UsableSamples, estimate: Estimate, guard: Guard
    ) -> Decision:
        window, table = usable.window, self._config.estimator
        validate(estimate, window)
        measured = self._measured(at_ns, usable, estimate)
        self.loads.learn(at_ns, measured)
        case, flags = self._case(at_ns, estimate.model, measured)
        case, probes = with_probing(case, table.probe_mvar)
        present = FeederState.of(window, usable.steps_ns, self._period_ns)
        tried = at_ns - window.time_ns[0] >= TRIED_NS or bool(self.held and self.held.scarce)

        def clear(case: Case) -> Clearing:
            return self._policy.clear(case, estimate.model)

        clearing, assessment = guard(
            partial(assess_alone, case, clear, estimate, present, table, tried)
        )
        if estimate.validated:
            self.held = LastModel(
                fitted_ns=at_ns,
                model=estimate.model,
                restrained=bool(assessment.restrained),
                scarce=clearing.quality() is Quality.SCARCITY,
                measured=_thinned(measured),
                prediction_error=self._foresight(estimate, window, case, clearing),
            )
        self.loads.issue(at_ns, case.buses, np.column_stack([case.load, case.unmetered]))
        if self._tracker.findings.unconfirmed_ns is not None:
            flags += (Flag(Quality.DEGRADED, "the last sample may show a change in the network"),)
        if usable.left_out:
            flags = (
                Flag(Quality.DEGRADED, f"cleared without {self._named(usable.left_out)}"),
                *flags,
            )
        alone = replace(assessment, flags=(*assessment.flags, *flags), probe_mvar=probes)

        def judge_again(case: Case, clearing: Clearing) -> Assessment:
            again = assess(case, clearing, estimate, present, table, shared=True)
            return replace(again, flags=(*again.flags, *flags), probe_mvar=probes)

        return self._joined(at_ns, Decision(case, clearing, alone), guard, judge_again)

    def _foresight(
        self, estimate: Estimate, window: Window, case: Case, clearing: Clearing
    ) -> PredictionError | None:
        places = {unit.id: unit.bus for unit in self._config.participants}
        dispatch, planned = clearing.dispatch, -case.load[0]
        units = np.zeros(len(case.buses), bool)
        for name, power in zip(dispatch.participants, dispatch.power[0], strict=True):
            if name in places:
                bus = case.buses.index(places[name])
                planned[bus] += power
                units[bus] = True
        return PredictionError.of(estimate, window, planned, units)

    def _joined(
        self, at_ns: int, alone: Decision, guard: Guard, judge: Judge | None = None
    ) -> Decision:
        """In a hierarchy, only a market that could clear alone bids or awards."""
        if self.member is None:
            return alone
        late = at_ns < self._book.missed_ns
        return Decision(
            *guard(partial(self.member.join, alone.case, alone.assessment, late, judge))
        )

    def _hold(
        self, at_ns: int, faults: Mapping[str, str], failure: Exception, guard: Guard
    ) -> Decision:
        held, config = self.held, self._config
        if held is None or at_ns - held.fitted_ns > config.estimator.hold_minutes * 60 * SECOND_NS:
            raise ModelError("there is no recent model")
        lost = {bus.id for bus in config.bus if bus.device in faults}
        blind = config.substation.bus in lost or len(lost) >= len(config.bus) - 1
        if not blind and lost & set(held.model.buses):
            raise ModelError("the last good model has buses that have left the market")
        case, flags = self._case(at_ns, held.model, held.measured)
        clearing: Clearing = guard(lambda: self._policy.clear(case, held.model))
        found = self._tracker.findings
        # A change in the network, or fresh samples that fit no model, speak against the old one.
        trusted = max([found.switched_ns, *found.steps_ns]) < held.fitted_ns
        trusted &= (blind or isinstance(failure, ClearingError)) and not held.restrained
        reason = f"{failure}; the model of {iso(from_ns(held.fitted_ns))} stands in"
        flag = Flag(Quality.HELD, reason if trusted else f"{reason}, with no setpoints")
        assessment = Assessment(model=held.model, flags=(flag, *flags), dispatched=trusted)
        return self._joined(at_ns, Decision(case, clearing, assessment), guard)

    def _flat(self, at_ns: int, faults: Mapping[str, str], reason: str) -> Decision:
        config = self._config
        buses = tuple(bus.id for bus in config.buses)
        if config.devices[0] not in faults:
            buses = tuple(bus.id for bus in config.buses if bus.device not in faults)
        load = np.zeros((config.market.horizon_periods, len(buses) + 1), complex)
        case, flags = build_case(config, self._schedule, self._book, at_ns, buses, (), load)
        assessment = Assessment(model=None, flags=(Flag(Quality.FALLBACK, reason), *flags))
        return Decision(case, flat_clearing(case), assessment)

    def _case(
        self, at_ns: int, model: GridModel, measured: MeasuredLoad
    ) -> tuple[Case, tuple[Flag, ...]]:
        load, doubts = self.loads.expect(at_ns, measured)
        case, flags = build_case(
            self._config, self._schedule, self._book, at_ns, model.buses, model.lines, load
        )
        return replace(case, errors=self.loads.errors(model.buses)), (*flags, *doubts)

    def _measured(self, at_ns: int, usable: UsableSamples, estimate: Estimate) -> MeasuredLoad:
        window = usable.window
        load, guessed = self.own_power.loads(window, self._book.reported(window.time_ns))
        unmetered = estimate.unmetered[-len(window) :].copy()
        if usable.steps_ns:
            # A capacitor counts as unmetered load, so its step is no trend.
            new = window.time_ns >= min(usable.steps_ns[-1], window.time_ns[-1])
            if not new.all():
                unmetered[~new] += unmetered[new][0] - unmetered[~new][-1]
        return MeasuredLoad(
            window.buses, window.time_ns, np.column_stack([load, unmetered]), guessed
        )

    def _named(self, left_out: Mapping[str, str]) -> str:
        config = self._config
        places = {bus.device: f"bus {bus.id}" for bus in config.bus}
        places |= {line.device: f"line {line.id} and its limit" for line in config.line}
        reasons = [f"{places[device]} ({device}: {why})" for device, why in left_out.items()]
        named = ", ".join(reasons[:NAMED])
        if len(reasons) > NAMED:
            named += f" and {len(reasons) - NAMED} more"
        return named


def _thinned(measured: MeasuredLoad) -> MeasuredLoad:
    """About a sample a minute is enough to forecast from, and is stored with every clearing."""
    step = max(len(measured.time_ns) // 60, 1)
    rows = slice((len(measured.time_ns) - 1) % step, None, step)
    return replace(measured, time_ns=measured.time_ns[rows], load=measured.load[rows])
