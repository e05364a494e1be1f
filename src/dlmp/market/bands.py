"""Standard errors: how the market would have cleared on other models that fit the samples."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import osqp
from scipy import sparse

from dlmp.estimators.arrays import Complexes, Integers, Reals
from dlmp.estimators.model import GridModel, ModelError, OperatingPoint
from dlmp.market.case import Case
from dlmp.market.clearing import Clearing
from dlmp.market.limits import LimitSet
from dlmp.market.participants import FlexibleLoad, Generator, Participant, Storage
from dlmp.market.prices import nodal_prices

_AT_BOUND_MW = 1e-5
_MOST_LIMITS = 16
# A battery or a load that shifts energy in time sweeps its range for this share of the price.
_SHIFT_SHARE = 0.1
# A model on which a limit cannot be met counts as wrong by this many times the price, at most.
_SCARCE_PRICES = 3.0


@dataclass(frozen=True, eq=False)
class Errors:
    price_p: Reals
    """(periods, buses)"""
    price_q: Reals
    limited: Reals
    """(periods, limits): of each limited quantity at the dispatch."""


def price_errors(
    case: Case, clearing: Clearing, model: GridModel, draws: Sequence[GridModel]
) -> Errors:
    """Each period is cleared again near its dispatch, once for each draw.

    Raises `ModelError` if a draw has no solution there.
    """
    assert clearing.grid is not None
    limits = LimitSet(clearing.grid.limits, model.buses, model.lines)
    shadow, injection = clearing.grid.shadow_price, net_injection(case, clearing)

    def priced(point: OperatingPoint, shadow: Reals) -> Complexes:
        prices = nodal_prices(case, point, limits, shadow)
        return prices.price_p + 1j * prices.price_q

    points = [each.solve(injection, case.unmetered) for each in (model, *draws)]
    values = np.array([limits.read(point.values) for point in points])
    prices = np.array([priced(point, shadow) for point in points])
    spread = np.sqrt(np.mean((values[1:] - values[0]) ** 2, axis=0))
    moves, shadows = _responses(case, clearing, limits, points[0], prices, values, spread)
    # The model's own response is zero but for the solver's error, which the others share.
    moves, shadows = moves[1:] - moves[0], shadows[1:] - shadows[0] + shadow
    misses = [
        priced(draw.solve(injection + move, case.unmetered), new) - prices[0]
        for draw, move, new in zip(draws, moves, shadows, strict=True)
    ]
    squares = np.mean(np.real(misses) ** 2, axis=0), np.mean(np.imag(misses) ** 2, axis=0)
    return Errors(np.sqrt(squares[0]), np.sqrt(squares[1]), spread)


def net_injection(case: Case, clearing: Clearing) -> Complexes:
    """(periods, buses): the dispatch less the load."""
    injection = -case.load
    columns, _, buses = _dispatched(case, clearing)
    np.add.at(injection.T, buses, clearing.dispatch.power[:, columns].T)
    if len(columns) < len(clearing.dispatch.participants):
        raise ModelError("the policy dispatches units whose buses the case does not give")
    return injection


def _dispatched(case: Case, clearing: Clearing) -> tuple[Integers, Integers, Integers]:
    """The dispatch's columns, their places among the case's participants, and their buses."""
    place = {unit.id: index for index, unit in enumerate(case.participants[0])}
    found = [
        (column, place[name], case.buses.index(case.participants[0][place[name]].bus))
        for column, name in enumerate(clearing.dispatch.participants)
        if name in place
    ]
    columns, units, buses = np.array(found, np.int64).reshape(-1, 3).T
    return columns, units, buses


def _responses(
    case: Case,
    clearing: Clearing,
    limits: LimitSet,
    point: OperatingPoint,
    prices: Complexes,
    values: Reals,
    spread: Reals,
) -> tuple[Complexes, Reals]:
    """For each model, the change in injections and the limits' new shadow prices."""
    assert clearing.grid is not None
    shadow = clearing.grid.shadow_price
    columns, units, buses = _dispatched(case, clearing)
    moves, shadows = np.zeros_like(prices), np.zeros_like(values)
    closeness = np.where(shadow != 0, np.inf, limits.excess(values[0]) / (spread + 1e-12))
    near = np.argsort(-closeness, axis=1)[:, :_MOST_LIMITS]
    near = near[:, : int((closeness > -4).sum(axis=1).max(initial=0))]
    gradients = point.gradient(limits.weights(np.eye(len(limits))[near]))
    weights = limits.weights(shadow)
    weights.substation[:] += case.price
    sites, site_of = np.unique(buses, return_inverse=True)
    both = np.append(site_of, site_of + len(sites))
    hessians = point.curvature(weights, sites) if len(sites) else None
    for t, watched in enumerate(near):
        scale = max(float(np.median(abs(prices[0, t].real))), 10.0)
        offers = [
            _offer(case.participants[t][unit], complex(power), complex(prices[0, t, bus]), scale)
            for unit, power, bus in zip(
                units, clearing.dispatch.power[t, columns], buses, strict=True
            )
        ]
        lower, upper, gap, bend = np.reshape(offers, (-1, 2, 4)).transpose(2, 1, 0).reshape(4, -1)
        shifts = _parts((prices[:, t] - prices[0, t])[:, buses])
        # A unit that no draw tempts from its bound stays there.
        tempted = abs(gap) < 10 * abs(shifts).max(axis=0, initial=0) + 0.25 * scale * len(watched)
        free = np.flatnonzero((upper > lower) & tempted)
        hessian = np.diag(bend[free] + 1e-4 * scale)
        if hessians is not None:
            roots, vectors = np.linalg.eigh(hessians[t][np.ix_(both[free], both[free])])
            hessian += (vectors * roots.clip(0)) @ vectors.T
        size = np.maximum(abs(_parts(gradients[t])).max(axis=1), 1e-6)
        slopes = _parts(gradients[t][:, buses])[:, free] / size[:, None]
        held, value = shadow[t, watched], values[:, t, watched]
        # Where a policy keeps a margin, the limit binds at the value that it cleared at.
        low = np.where(held < 0, np.maximum(value[0], limits.lower[watched]), limits.lower[watched])
        high = np.where(
            held > 0, np.minimum(value[0], limits.upper[watched]), limits.upper[watched]
        )
        broken = limits.excess(values[0, t])[watched] > 10 * _AT_BOUND_MW * size
        step, duals = _solve_all(
            hessian,
            gap[free] - shifts[:, free] - (held * size) @ slopes,
            (lower[free], upper[free]),
            slopes,
            ((low - value) / size, (high - value) / size),
            abs(held) * size + _SCARCE_PRICES * scale * ~broken,
        )
        shadows[:, t, watched] = duals / size
        twice, unit = np.tile(buses, 2)[free], np.repeat([1, 1j], len(buses))[free]
        np.add.at(moves[:, t].T, twice, (step * unit).T)
    return moves, shadows


def _parts(values: Complexes) -> Reals:
    return np.concatenate([values.real, values.imag], axis=-1)


def _offer(unit: Participant, power: complex, price: complex, scale: float) -> list[list[float]]:
    """For p and for q: the room down and up, marginal cost less price, and its slope."""
    p, q = power.real, power.imag
    if isinstance(unit, FlexibleLoad):
        shifting = abs(p + unit.desired_mw) > _AT_BOUND_MW
        return [_shifter(p, -unit.p_max_mw, -unit.p_min_mw, shifting, scale), [0, 0, 0, 0]]
    reactive = _within(q, unit.q_min_mvar, unit.q_max_mvar, -price.imag, 0)
    if isinstance(unit, Storage):
        low, high = (-unit.charge_max_mw, 0.0) if p < 0 else (0.0, unit.discharge_max_mw)
        return [_shifter(p, low, high, True, scale), reactive]
    return [_generator(unit, p, price.real), reactive]


def _generator(unit: Generator, p: float, price: float) -> list[float]:
    """Within the step of its offer that it is on."""
    low, high, cost = unit.p_min_mw, unit.p_max_mw, unit.cost_linear
    for step in unit.cost_steps:
        if step.from_mw <= p:
            low, cost = max(low, step.from_mw), step.price
        else:
            high = min(high, step.from_mw)
    gap = cost + 2 * unit.cost_quadratic * p - price
    return _within(p, low, high, gap, 2 * unit.cost_quadratic)


def _within(at: float, low: float, high: float, gap: float, slope: float) -> list[float]:
    """A gap that nothing explains is a policy's own constraint, which holds the unit still."""
    down, up = min(low - at, 0), max(high - at, 0)
    held = (gap > 0 and down < -_AT_BOUND_MW) or (gap < 0 and up > _AT_BOUND_MW)
    if held and abs(gap) > 0.01:
        return [0, 0, 0, 0]
    return [down, up, 0 if held else gap, slope]


def _shifter(at: float, low: float, high: float, shifting: bool, scale: float) -> list[float]:
    if not shifting or min(at - low, high - at) < _AT_BOUND_MW:
        return [0, 0, 0, 0]
    return [low - at, high - at, 0, _SHIFT_SHARE * scale / (high - low)]


def _solve_all(
    hessian: Reals,
    costs: Reals,
    room: tuple[Reals, Reals],
    slopes: Reals,
    bounds: tuple[Reals, Reals],
    penalty: Reals,
) -> tuple[Reals, Reals]:
    """One small problem for each row of `costs`: its solution, and its limits' multipliers."""
    rows, size = slopes.shape
    if not rows + size:
        return np.zeros((len(costs), 0)), np.zeros((len(costs), 0))
    matrix = np.vstack([np.hstack([slopes, -np.eye(rows), np.eye(rows)]), np.eye(size + 2 * rows)])
    # In kW, where the moves are near one.
    lower, upper = (
        1e3 * np.hstack([bound, np.tile(np.append(own, [slack] * 2 * rows), (len(costs), 1))])
        for bound, own, slack in zip(bounds, room, (0, np.inf), strict=True)
    )
    costs = np.hstack([costs, np.tile(penalty, (len(costs), 2))])
    solver = osqp.OSQP()
    solver.setup(
        sparse.csc_matrix(np.triu(np.pad(hessian / 1e3, (0, 2 * rows)))),
        costs[0],
        sparse.csc_matrix(matrix),
        lower[0],
        upper[0],
        verbose=False,
        eps_abs=1e-4,
        eps_rel=0,
        max_iter=1000,
        adaptive_rho_interval=25,
    )
    steps, duals = [], []
    for cost, low, high in zip(costs, lower, upper, strict=True):
        solver.update(q=cost, l=low, u=high)
        result = solver.solve(raise_error=False)
        steps.append(np.clip(np.nan_to_num(result.x[:size]) / 1e3, *room))
        duals.append(np.clip(np.nan_to_num(result.y[:rows], nan=np.inf), -penalty, penalty))
    return np.array(steps), np.array(duals)
