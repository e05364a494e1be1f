"""Safety margins on setpoints, so that the model's error breaks no limit."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dlmp.common.arrays import Complexes, Reals
from dlmp.common.flags import Cause
from dlmp.common.times import SECOND_NS
from dlmp.config.market import EstimatorTable
from dlmp.engine.assessment import Assessment
from dlmp.engine.fit import Fit
from dlmp.estimators.estimate import Estimate
from dlmp.grid.nodes import Connections, nodes_of, widened
from dlmp.grid.participants import Generator
from dlmp.market.case import Case
from dlmp.market.clearing import Clearing
from dlmp.market.correction import setpoint_corrections
from dlmp.market.limits import LimitSet
from dlmp.market.price_errors import net_injection
from dlmp.market.ratings import with_ratings

# A line may be this share of its limit over, by the model's error.
MOVE_ERROR_SHARE = 0.1
# Moving teaches the model, so it never stops.
SMALLEST_MOVE = 0.25
# Standard deviations to allow for: a period has one model error, and many turns of the jitter.
MODEL_SPREADS, JITTER_SPREADS = 2.0, 3.5
JITTER_NS = 3600 * SECOND_NS
# A model that asks for more room than this is unsure of the correction as well.
LARGEST_ROOM_PU = 0.006
MAD_TO_SPREAD = 1.4826


@dataclass(frozen=True, eq=False)
class FeederState:
    """The injection and the voltage jitter at each of a model's nodes, just before a clearing."""

    injection: Complexes
    jitter_pu: Reals
    """The standard deviation of each bus's voltage within a period."""

    @classmethod
    def of(cls, fit: Fit, period_ns: int) -> Self:
        window, steps_ns, model = fit.window, fit.steps_ns, fit.estimate.model
        recent = window.since(int(window.time_ns[-1]) - JITTER_NS)
        # Dispatch and taps move the voltages in steps, which are no jitter.
        stretch = recent.time_ns // period_ns + np.searchsorted(
            sorted(steps_ns), recent.time_ns, "right"
        )
        parts = np.split(abs(recent.voltage), np.flatnonzero(np.diff(stretch)) + 1)
        swings = np.vstack([abs(part - np.median(part, axis=0)) for part in parts])
        latest = window.rows(slice(-3, None)).injection.mean(axis=0)
        latest[: window.heads] = 0
        jitter = MAD_TO_SPREAD * np.median(swings, axis=0)
        if fit.estimate.injection is not None:
            measured = dict(zip(nodes_of(window), jitter, strict=True))
            everywhere = [measured.get(node, jitter.max()) for node in nodes_of(model)]
            return cls(fit.estimate.injection, np.array(everywhere))
        return cls(widened(latest, window, model), widened(jitter, window, model, jitter.max()))


def with_safety_margins(
    assessment: Assessment,
    case: Case,
    clearing: Clearing,
    estimate: Estimate,
    present: FeederState,
    spread: Reals,
    table: EstimatorTable,
) -> Assessment:
    """The assessment with its safety margins. `spread` is each limited quantity's error."""
    assert clearing.grid is not None
    rated = [with_ratings(each, clearing.grid.limits) for each in (estimate.model, *estimate.draws)]
    estimate = replace(estimate, model=rated[0], draws=tuple(rated[1:]))
    share = _supported_share(case, clearing, estimate, present.injection, spread, table)
    short = _part_way(case, clearing, present.injection, share) if share < 1 else {}
    if short:
        flag = Cause.PARTIAL_MOVE.flag(0, share=share)
        assessment = replace(assessment, flags=(*assessment.flags, flag))
    moves = _corrections(case, clearing, estimate, present, short, table.move_error_pu)
    return replace(assessment, partial_moves=short, corrections=moves)


def _corrections(
    case: Case,
    clearing: Clearing,
    estimate: Estimate,
    present: FeederState,
    short: Mapping[str, complex],
    slack_pu: float,
) -> dict[str, complex]:
    """Keep voltages as far inside their limits as error and jitter could pass the slack."""
    assert clearing.grid is not None
    model, injection = estimate.model, net_injection(case, clearing)[0]
    limits = LimitSet(clearing.grid.limits, model)
    asked = dict(zip(clearing.dispatch.participants, clearing.dispatch.power[0], strict=True))
    setpoints = {unit: complex(short.get(unit.id, asked[unit.id])) for unit in _generators(case)}
    given_back = np.array([power - asked[unit.id] for unit, power in setpoints.items()], complex)
    Connections.of(setpoints, case).injected(given_back, injection)
    voltage = np.array(
        [
            each.solve(injection[None], case.unmetered[:1]).values.voltage[0]
            for each in (model, *estimate.draws)
        ]
    )
    error = np.sqrt(np.mean((voltage[1:] - voltage[0]) ** 2, axis=0))
    needed = MODEL_SPREADS * error + JITTER_SPREADS * present.jitter_pu - slack_pu
    room = limits.at_voltages(needed)
    room = room.clip(0, np.minimum(LARGEST_ROOM_PU, (limits.upper - limits.lower) / 4))
    return setpoint_corrections(
        model, limits, room, injection, complex(case.unmetered[0]), setpoints
    )


def _supported_share(
    case: Case,
    clearing: Clearing,
    estimate: Estimate,
    present: Complexes,
    spread: Reals,
    table: EstimatorTable,
) -> float:
    """How much of the move keeps two standard errors of it near or within every limit."""
    assert clearing.grid is not None
    model = estimate.model
    limits = LimitSet(clearing.grid.limits, model)
    now = [
        limits.read(each.solve(present[None], case.unmetered[:1]).values)[0]
        for each in (model, *estimate.draws)
    ]
    # The error in the present level is not the move's, and no margin lessens it.
    variance = np.maximum(spread**2 - np.mean((now[1:] - now[0]) ** 2, axis=0), 0)
    doubt = MODEL_SPREADS * np.sqrt(variance)
    widths = np.nan_to_num(np.array([limits.lower, limits.upper]), posinf=0, neginf=0)
    slack = np.where(limits.is_voltage, table.move_error_pu, MOVE_ERROR_SHARE * abs(widths).max(0))
    before, after = limits.excess(now[0]), limits.excess(clearing.grid.value[0])
    if (before > slack).any():
        return 1.0
    risky = (after + doubt > slack) & (doubt > slack) & (slack > 0)
    shares = (slack - before)[risky] / (after + doubt - before)[risky]
    return max(float(shares.min(initial=1)), SMALLEST_MOVE)


def _part_way(
    case: Case, clearing: Clearing, present: Complexes, share: float
) -> dict[str, complex]:
    """The setpoints at which each node's generators give back the rest of its move, if they can."""
    excess = (1 - share) * (net_injection(case, clearing)[0] - present)
    asked = dict(zip(clearing.dispatch.participants, clearing.dispatch.power[0], strict=True))
    units, short = _generators(case), {}
    legs = Connections.of(units, case)
    for index, unit in enumerate(units):
        own = legs.unit == index
        wanted = asked[unit.id] - excess[legs.node[own]].sum()
        power = unit.within(complex(wanted))
        if unit.mvar_per_mw is not None:
            power = float(np.clip(wanted.real, *unit.active_range())) * (1 + 1j * unit.mvar_per_mw)
        excess[legs.node[own]] -= (asked[unit.id] - power) * legs.share[own]
        if abs(power - asked[unit.id]) > 1e-6:
            short[unit.id] = power
    return short


def _generators(case: Case) -> list[Generator]:
    """Those whose power moves the feeder, which the substation's own do not."""
    return [unit for unit in case.fleet(Generator).units if unit.bus != case.buses[0]]
