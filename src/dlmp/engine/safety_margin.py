"""Setpoints that stop short of the optimum, so that the model's error breaks no limit."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dlmp.common.arrays import Complexes, Reals
from dlmp.common.flags import Flag, Quality
from dlmp.common.times import SECOND_NS
from dlmp.config.market import EstimatorTable
from dlmp.engine.assessment import Assessment
from dlmp.estimators.estimate import Estimate
from dlmp.estimators.window import Window
from dlmp.grid.participants import Generator
from dlmp.market.case import Case
from dlmp.market.clearing import Clearing
from dlmp.market.correction import trims
from dlmp.market.limits import LimitSet
from dlmp.market.price_errors import net_injection

# A line may be this share of its limit over, by the model's error.
MOVE_ERROR_SHARE = 0.1
# Moving teaches the model, so it never stops.
SMALLEST_MOVE = 0.25
# Standard deviations to allow for: a period has one model error, and many turns of the jitter.
MODEL_SPREADS, JITTER_SPREADS = 2.0, 3.5
JITTER_NS = 3600 * SECOND_NS
# A model that asks for more room than this is unsure of the trim as well.
LARGEST_ROOM_PU = 0.006
MAD_TO_SPREAD = 1.4826


@dataclass(frozen=True, eq=False)
class FeederState:
    """The feeder just before a clearing."""

    injection: Complexes
    jitter_pu: Reals
    """The standard deviation of each bus's voltage within a period."""

    @classmethod
    def of(cls, window: Window, steps_ns: tuple[int, ...], period_ns: int) -> Self:
        recent = window.since(int(window.time_ns[-1]) - JITTER_NS)
        # Dispatch and taps move the voltages in steps, which are no jitter.
        stretch = recent.time_ns // period_ns + np.searchsorted(
            sorted(steps_ns), recent.time_ns, "right"
        )
        parts = np.split(abs(recent.voltage), np.flatnonzero(np.diff(stretch)) + 1)
        swings = np.vstack([abs(part - np.median(part, axis=0)) for part in parts])
        latest = window.rows(slice(-3, None)).injection.mean(axis=0)
        latest[0] = 0
        return cls(latest, MAD_TO_SPREAD * np.median(swings, axis=0))


def restrained(
    assessment: Assessment,
    case: Case,
    clearing: Clearing,
    estimate: Estimate,
    present: FeederState,
    spread: Reals,
    table: EstimatorTable,
) -> Assessment:
    """The basis with its care over setpoints. `spread` is each limited quantity's error."""
    share = _supported_share(case, clearing, estimate, present.injection, spread, table)
    short = _part_way(case, clearing, present.injection, share) if share < 1 else {}
    if short:
        reason = f"generators move {share:.0%} of the way: the model is not sure of the rest"
        assessment = replace(
            assessment, flags=(*assessment.flags, Flag(Quality.DEGRADED, reason, 0))
        )
    moves = _trims(case, clearing, estimate, present, short, table.move_error_pu)
    return replace(assessment, restrained=short, trims=moves)


def _trims(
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
    limits = LimitSet(clearing.grid.limits, model.buses, model.lines)
    asked = dict(zip(clearing.dispatch.participants, clearing.dispatch.power[0], strict=True))
    setpoints = {}
    for unit in case.participants[0]:
        if isinstance(unit, Generator) and unit.bus != case.buses[0]:
            setpoints[unit] = complex(short.get(unit.id, asked[unit.id]))
            injection[case.buses.index(unit.bus)] += setpoints[unit] - asked[unit.id]
    voltage = np.array(
        [
            each.solve(injection[None], case.unmetered[:1]).values.voltage[0]
            for each in (model, *estimate.draws)
        ]
    )
    error = np.sqrt(np.mean((voltage[1:] - voltage[0]) ** 2, axis=0))
    reach = dict(
        zip(model.buses, MODEL_SPREADS * error + JITTER_SPREADS * present.jitter_pu, strict=True)
    )
    room = np.array(
        [reach[each.element] - slack_pu if each.kind == "voltage" else 0 for each in limits.limits]
    ).clip(0, np.minimum(LARGEST_ROOM_PU, (limits.upper - limits.lower) / 4))
    return trims(model, limits, room, injection, complex(case.unmetered[0]), setpoints)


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
    limits = LimitSet(clearing.grid.limits, model.buses, model.lines)
    now = [
        limits.read(each.solve(present[None], case.unmetered[:1]).values)[0]
        for each in (model, *estimate.draws)
    ]
    # The error in the present level is not the move's, and no restraint lessens it.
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


def _tied(unit: Generator, wanted_mw: float) -> complex:
    """The nearest to the wanted power that keeps the unit's power factor and reactive range."""
    ratio = unit.mvar_per_mw or 0.0
    if ratio:
        wanted_mw = float(np.clip(ratio * wanted_mw, unit.q_min_mvar, unit.q_max_mvar)) / ratio
    return wanted_mw * (1 + 1j * ratio)


def _part_way(
    case: Case, clearing: Clearing, present: Complexes, share: float
) -> dict[str, complex]:
    """Each bus's generators give back the rest of its move, as far as they can."""
    excess = dict(
        zip(case.buses, (1 - share) * (net_injection(case, clearing)[0] - present), strict=True)
    )
    asked = dict(zip(clearing.dispatch.participants, clearing.dispatch.power[0], strict=True))
    short = {}
    for unit in case.participants[0]:
        if isinstance(unit, Generator) and unit.bus != case.buses[0]:
            wanted = asked[unit.id] - excess[unit.bus]
            power = complex(
                np.clip(wanted.real, unit.p_min_mw, unit.p_max_mw),
                np.clip(wanted.imag, unit.q_min_mvar, unit.q_max_mvar),
            )
            if unit.mvar_per_mw is not None:
                power = _tied(unit, power.real)
            excess[unit.bus] -= asked[unit.id] - power
            if abs(power - asked[unit.id]) > 1e-6:
                short[unit.id] = power
    return short
