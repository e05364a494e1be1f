"""One clearing as a list of stages, on a fresh model, or else the last good one, or else none."""

import operator
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import ParamSpec, Protocol, Self, TypeVar

import numpy as np

from dlmp.common.errors import ClearingError, ModelError
from dlmp.common.flags import Cause, Flag
from dlmp.common.text import first_few
from dlmp.common.times import SECOND_NS, duration_ns, from_ns, iso, to_ns
from dlmp.config import Config
from dlmp.config.plugins import check_policy
from dlmp.config.root import configured_policy
from dlmp.engine.assessment import Assessment, Decision, flat_clearing
from dlmp.engine.bid_book import BidBook
from dlmp.engine.cases import (
    at_buses,
    doubting_offset,
    on_model,
    open_case,
    stale_forecasts,
    with_ended_load,
    with_probing,
)
from dlmp.engine.fit import RECENT_NS, Fit, fit_model
from dlmp.engine.hierarchy.member import Assess, Exchange, Member, Negotiation, silent
from dlmp.engine.isolation import Isolated, clear_isolating
from dlmp.engine.load_forecast import LoadForecast, LoadForecaster
from dlmp.engine.models import make_estimator
from dlmp.engine.participant_power import measure_load
from dlmp.engine.safety_margin import FeederState
from dlmp.engine.samples import RecentSamples, UsableSamples, usable_samples
from dlmp.engine.schedule import Schedule
from dlmp.engine.state import LastModel, PipelineState
from dlmp.engine.validation import assess, assessed
from dlmp.estimators.calibrated import Calibrator
from dlmp.estimators.estimate import Estimator, NetworkEstimator, Surroundings
from dlmp.grid.model import GridModel
from dlmp.grid.nodes import Node
from dlmp.market.case import Case
from dlmp.market.clearing import Clearing
from dlmp.market.policy import Policy

P = ParamSpec("P")
T = TypeVar("T")

# In so long, dispatch has moved enough to show what relieves a limit.
TRIED_NS = 3600 * SECOND_NS


@dataclass(frozen=True, eq=False, kw_only=True)
class Market:
    """A market's inputs and plug-ins. No clearing changes them."""

    config: Config
    schedule: Schedule
    book: BidBook
    policy: Policy
    estimator: Estimator | NetworkEstimator
    forecaster: LoadForecaster
    member: Member | None
    nodes: tuple[Node, ...]
    """Every node that a clearing may price."""

    @classmethod
    def of(cls, config: Config, schedule: Schedule, book: BidBook) -> Self:
        metered = [meter.node for meter in config.meters if not meter.on_line]
        hosts, policy = [unit.bus for unit in config.participants], configured_policy(config)
        estimator = make_estimator(config)
        nodes = estimator.nodes if isinstance(estimator, NetworkEstimator) else tuple(metered)
        if isinstance(estimator, Calibrator):
            check_policy(policy, [node.bus for node in nodes], config.participants)
            schedule.read_meters(config, estimator.sites)
        keeps_errors = getattr(policy, "uses_errors", False)
        return cls(
            config=config,
            schedule=schedule,
            book=book,
            policy=policy,
            estimator=estimator,
            forecaster=LoadForecaster(
                config.market, schedule, metered, hosts, keeps_errors, config.whole_network
            ),
            member=Member.of(config) if config.parent or config.child else None,
            nodes=nodes,
        )


class Timeout(Protocol):
    """Calls a fit or a solve, which has no side effects. It may give up with `ClearingError`."""

    def __call__(self, work: Callable[P, T], /, *arguments: P.args, **named: P.kwargs) -> T: ...


@dataclass(frozen=True, kw_only=True)
class Driver:
    """What the daemon brings to a clearing. The defaults are a replay's or a simulation's."""

    timeout: Timeout = operator.call
    exchange: Exchange = silent
    late_before_ns: int = 0
    """Setpoints for periods that start before this are too late to be followed."""
    last_unsent: bool = False
    """Whether the last clearing's setpoints never reached the participants."""
    stood: Mapping[str, float] = field(default_factory=dict)
    """The share of their period for which they stood, where the driver withdrew them."""


def clear_period(
    market: Market,
    state: PipelineState,
    samples: RecentSamples,
    faults: Mapping[str, str],
    cut_off: Collection[str],
    at_ns: int,
    driver: Driver,
) -> tuple[Decision, PipelineState]:
    """The decision at one boundary, and the state that it leaves.

    The `cut_off` buses are or may be de-energised, and their devices are among the `faults`.
    """
    config, forecaster, timed = market.config, market.forecaster, driver.timeout
    late = at_ns < driver.late_before_ns
    terms, price_flags = _terms(market, state, at_ns, driver.last_unsent)
    # A bid or an award would make a neighbour count on a dispatch that never happens.
    shadow = config.market.shadow
    rounds = Negotiation(market.member, state.award, silent if late or shadow else driver.exchange)
    try:
        usable = samples_to_fit(config, state, samples, faults, at_ns)
        if cut_off and config.whole_network:
            raise ModelError(f"bus {min(cut_off)} is de-energised, and others may be with it")
        left_out = _left_out(usable, config)
        around = surroundings(market, state, at_ns)
        fit = timed(fit_model, market.estimator, usable, around)
        around = around.believed(fit.estimate.doubts)
        measured, setpoints = measure_load(fit, market.book, state.setpoints, around)
        loads = forecaster.learn(state.loads, at_ns, measured)
        state = replace(state, setpoints=setpoints, loads=loads)
        forecast = forecaster.expect(loads, at_ns, measured)
        fit = replace(fit, estimate=doubting_offset(fit.estimate, forecast))
        case = on_model(terms, fit.estimate.model, forecast)
        flags = (*left_out, *price_flags, *forecast.flags, *state.findings.flags())
        alone, assessor = timed(_clear, market, case, forecast, fit, state.last_model, flags)
        state = state.with_model(fit, measured, alone, forecaster.issued(loads, at_ns, forecast))
        decision = timed(rounds.join, alone, assessor)
        if boundary := decision.assessment.boundary:
            state = replace(state, loads=forecaster.issued(loads, at_ns, forecast.tied(boundary)))
        decision = with_ended_load(decision, measured, forecast)
    except (ModelError, ClearingError) as failure:
        try:
            alone = timed(_held, market, state, terms, price_flags, faults, cut_off, failure)
            decision = timed(rounds.join, alone)
        except (ModelError, ClearingError):
            decision = _flat(terms, _live_nodes(market, faults, cut_off), failure).flagged(
                *price_flags
            )
    decision = decision.flagged(Cause.LATE.flag()) if late else decision
    after = state.after(decision, rounds.award, followed=not late)
    return decision, after.unsent(decision.case) if shadow else after


def samples_to_fit(
    config: Config,
    state: PipelineState,
    samples: RecentSamples,
    faults: Mapping[str, str],
    at_ns: int,
) -> UsableSamples:
    """A whole network's estimator gets those before a switching too, and judges them itself."""
    found = state.findings
    if config.whole_network and samples.last_ns >= found.switched_ns > 0:
        steps_ns = (*found.earlier_steps_ns, found.switched_ns, *found.steps_ns)
        found = replace(found, switched_ns=0, earlier_ns=None, steps_ns=steps_ns)
    return usable_samples(samples, found, [meter.device for meter in config.meters], faults, at_ns)


def surroundings(market: Market, state: PipelineState, at_ns: int) -> Surroundings:
    table, names = market.config.market, list(market.book.units)
    period_ns = duration_ns(table.period)
    return Surroundings(
        at_ns=at_ns,
        period_ns=period_ns,
        sample_ns=duration_ns(table.sample),
        recent_ns=at_ns - period_ns - RECENT_NS,
        switched_ns=state.findings.switched_ns,
        readings=market.schedule.readings,
        phases={name: unit.phases for name, unit in market.book.units.items()},
        reported=market.book.reported,
        asked=lambda time_ns: state.setpoints.asked(names, time_ns, period_ns),
    )


def _terms(
    market: Market, state: PipelineState, at_ns: int, last_unsent: bool
) -> tuple[Case, tuple[Flag, ...]]:
    """All of the case that is known before the model is."""
    config, book = market.config, market.book
    case, flags = open_case(config.market, market.schedule, config.substation.price_q, book, at_ns)
    energy_mwh = book.energy_mwh(state.energy.unmoved() if last_unsent else state.energy, at_ns)
    asked = surroundings(market, state, at_ns).asked(np.array([at_ns - 1]))[0]
    flags += stale_forecasts(case, book, asked)
    return replace(case, limits=config.limits, energy_mwh=energy_mwh), flags


def _left_out(usable: UsableSamples, config: Config) -> tuple[Flag, ...]:
    """A flag for the devices that are left out. Raises `ModelError` if that leaves no feeder."""
    lost = "" if config.whole_network else " and its limit"
    places = {meter.device: meter.place + lost * meter.on_line for meter in config.meters}
    named = first_few(f"{places[name]} ({name}: {why})" for name, why in usable.left_out.items())
    if len(set(usable.window.buses)) < 2 <= len(config.bus) and not config.whole_network:
        raise ModelError(f"no samples from {named}")
    return (Cause.DEVICES_LEFT_OUT.flag(places=named),) if named else ()


def _solved(market: Market, case: Case, model: GridModel, forecast: LoadForecast) -> Isolated:
    """The policy's clearing, without any input that would stop it."""

    def registered() -> Case:
        config, book = market.config, BidBook(market.book.units.values(), 1, 0)
        return open_case(config.market, market.schedule, 0, book, to_ns(case.start))[0]

    bid_range = market.config.bids.price_floor, market.config.bids.price_cap
    return clear_isolating(case, market.policy, model, registered, forecast, bid_range)


def _clear(
    market: Market,
    case: Case,
    forecast: LoadForecast,
    fit: Fit,
    last: LastModel | None,
    flags: tuple[Flag, ...],
) -> tuple[Decision, Assess]:
    """The decision on a fresh model, and a way to assess what a hierarchy's rounds make of it."""
    table, live = market.config.estimator, not market.config.market.shadow
    case, probes = with_probing(case, table.probe_mvar * live)
    solved = _solved(market, case, fit.estimate.model, forecast)
    kept = {unit.id for unit in solved.case.participants[0]}
    probes = {name: size for name, size in probes.items() if name in kept}
    present = FeederState.of(fit, duration_ns(case.period))
    tried = to_ns(case.start) - fit.window.time_ns[0] >= TRIED_NS or bool(last and last.scarce)
    tried &= live

    def completed(own: Assessment) -> Assessment:
        own = replace(own, discrepancies=fit.estimate.discrepancies)
        return replace(own, flags=own.flags + flags + solved.flags, probe_mvar=probes)

    def assess_again(case: Case, clearing: Clearing) -> Assessment:
        return completed(assess(case, clearing, fit.estimate, present, table, shared=True))

    alone = assessed(
        solved.case, solved.clearing, market.policy, fit.estimate, present, table, tried
    )
    return replace(alone, assessment=completed(alone.assessment)), assess_again


def _held(
    market: Market,
    state: PipelineState,
    terms: Case,
    flags: tuple[Flag, ...],
    faults: Mapping[str, str],
    cut_off: Collection[str],
    failure: Exception,
) -> Decision:
    """The decision on the last good model. Raises `ModelError` if that cannot stand in."""
    last, found, config, at_ns = state.last_model, state.findings, market.config, to_ns(terms.start)
    if last is None or at_ns - last.fitted_ns > config.estimator.hold_minutes * 60 * SECOND_NS:
        raise ModelError("there is no recent model")
    if not set(cut_off).isdisjoint(last.model.buses):
        raise ModelError("the last good model has buses that are de-energised")
    lost = {bus.id for bus in config.buses if bus.device in faults}
    blind = config.substation.bus in lost or len(lost) >= max(len(config.buses) - 1, 1)
    if not (blind or config.whole_network) and lost & set(last.measured.buses):
        raise ModelError("the last good model has buses that have left the market")
    forecast = market.forecaster.expect(state.loads, at_ns, last.measured)
    case = on_model(terms, last.model, forecast)
    # A change in the network, or fresh samples that fit no model, speak against the old one.
    trusted = max([found.switched_ns, *found.steps_ns]) < last.fitted_ns
    trusted &= not found.maybe_switched
    trusted &= (blind or isinstance(failure, ClearingError)) and not last.moved_partly
    cause = Cause.MODEL_HELD if trusted else Cause.MODEL_HELD_UNTRUSTED
    flags = (cause.flag(failure=str(failure), time=iso(from_ns(last.fitted_ns))), *flags)
    solved = _solved(market, case, last.model, forecast)
    flags += forecast.flags + solved.flags
    assessment = Assessment(model=last.model, flags=flags, dispatched=trusted)
    return Decision(solved.case, solved.clearing, assessment)


def _flat(terms: Case, nodes: Sequence[Node], failure: Exception) -> Decision:
    """The wholesale price at every node, and no setpoints."""
    case = at_buses(terms, tuple(node.bus for node in nodes))
    case = replace(case, phases=tuple(node.phase for node in nodes if node.phase))
    flag = Cause.NO_MODEL.flag(failure=str(failure))
    return Decision(case, flat_clearing(case), Assessment(model=None, flags=(flag,)))


def _live_nodes(market: Market, faults: Mapping[str, str], cut_off: Collection[str]) -> list[Node]:
    """The nodes with no unsound device. Without the substation's, no other can be judged.

    A network file stands in for any device, so there only the dead buses go.
    """
    config = market.config
    lost = {bus.id for bus in config.buses if bus.device in faults}
    lost = set() if config.substation.bus in lost else lost
    lost &= set(cut_off) if config.whole_network else lost
    return [node for node in market.nodes if node.bus not in lost]
