"""How far a fitted model may be trusted: with prices, with setpoints, and with how large a move."""

from dataclasses import replace

import numpy as np

from dlmp.estimators.arrays import Complexes, Reals
from dlmp.estimators.model import Estimate, ModelError
from dlmp.estimators.window import Window
from dlmp.market.bands import net_injection, price_errors
from dlmp.market.case import Case
from dlmp.market.clearing import Clearing, Flag, Quality
from dlmp.market.limits import LimitSet
from dlmp.market.participants import Generator
from dlmp.streamer.basis import Basis
from dlmp.streamer.config.market import EstimatorTable

CHECKED_ROWS = 6
# More than voltage transformers of class 1 can account for.
MISFIT_PU = 0.02
# Errors are shares of the price, or of this where the price is nearer to zero.
PRICE_FLOOR = 10.0
# True errors have heavier tails than the draws. With this, 90 % bands hold in simulation.
HEAVY_TAILS = 1.2
# A line may be this share of its limit over, by the model's error.
MOVE_ERROR_SHARE = 0.1
# Moving teaches the model, so it never stops.
SMALLEST_MOVE = 0.25


def validate(estimate: Estimate, window: Window) -> None:
    """Raises `ModelError` unless the model gives the latest voltages from the latest powers."""
    rows = window.rows(slice(-CHECKED_ROWS, None))
    injection = rows.injection
    injection[:, 0] = 0
    values = estimate.model.solve(injection, estimate.unmetered[-len(rows) :]).values
    miss = np.median(values.voltage - abs(rows.voltage), axis=0)
    miss = abs(miss - miss[0])
    if not miss.max() <= MISFIT_PU:
        raise ModelError(
            f"the model misses the voltage at bus {rows.buses[miss.argmax()]} "
            f"by {miss.max():.3f} p.u."
        )


def assess(
    case: Case, clearing: Clearing, estimate: Estimate, present: Complexes, table: EstimatorTable
) -> Basis:
    """Raises `ModelError` if the prices are too uncertain to use. `present` is each injection."""
    flags = [Flag(Quality.DEGRADED, doubt) for doubt in estimate.doubts]
    basis = Basis(model=estimate.model, flags=tuple(flags), dispatched=estimate.validated)
    if not estimate.draws or clearing.grid is None:
        return basis
    errors = price_errors(case, clearing, estimate.model, estimate.draws)
    price_p_se, price_q_se = HEAVY_TAILS * errors.price_p, HEAVY_TAILS * errors.price_q
    shares = price_p_se / np.maximum(abs(clearing.prices.price_p), PRICE_FLOOR)
    # Unsure prices that are far from the substation's are still better than that one.
    apart = abs(clearing.prices.price_p[0] - case.price[0].real).mean()
    usable = shares[0].mean() <= table.refused_error or price_p_se[0].mean() <= apart / 2
    if not usable and not _surely_broken(clearing, errors.limited[0]):
        raise ModelError(
            f"too little excitation: prices would be uncertain by {shares[0].mean():.0%}"
        )
    flags += [
        Flag(
            Quality.DEGRADED,
            f"the price at bus {case.buses[share.argmax()]} is uncertain by {share.max():.0%}",
            period,
        )
        for period, share in enumerate(shares)
        if share.max() > table.degraded_error
    ]
    share = _supported_share(case, clearing, estimate, present, errors.limited[0], table)
    restrained = _restrained(case, clearing, present, share) if share < 1 else {}
    if restrained:
        reason = f"generators move {share:.0%} of the way: the model is not sure of the rest"
        flags.append(Flag(Quality.DEGRADED, reason, 0))
    return replace(
        basis,
        flags=tuple(flags),
        price_p_se=price_p_se,
        price_q_se=price_q_se,
        restrained=restrained,
    )


def _surely_broken(clearing: Clearing, spread: Reals) -> bool:
    """A scarcity price magnifies every error, but relief is then needed most."""
    grid = clearing.grid
    return grid is not None and any(
        max(limit.lower - value, value - limit.upper) > 3 * error + 1e-6
        for limit, value, error in zip(grid.limits, grid.value[0], spread, strict=True)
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
    limits = LimitSet(clearing.grid.limits, model.buses, model.lines)
    now = [
        limits.read(each.solve(present[None], case.unmetered[:1]).values)[0]
        for each in (model, *estimate.draws)
    ]
    # The error in the present level is not the move's, and no restraint lessens it.
    doubt = 2 * np.sqrt(np.maximum(spread**2 - np.mean((now[1:] - now[0]) ** 2, axis=0), 0))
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


def _restrained(
    case: Case, clearing: Clearing, present: Complexes, share: float
) -> dict[str, complex]:
    """Each bus's generators give back the rest of its move, as far as they can."""
    excess = dict(
        zip(case.buses, (1 - share) * (net_injection(case, clearing)[0] - present), strict=True)
    )
    asked = dict(zip(clearing.dispatch.participants, clearing.dispatch.power[0], strict=True))
    restrained = {}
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
                restrained[unit.id] = power
    return restrained
