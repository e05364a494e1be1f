"""Standard errors of prices, from clearing again on other models that fit the samples."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dlmp.common.arrays import Complexes, Integers, Reals
from dlmp.common.errors import ModelError
from dlmp.grid.model import GridModel, OperatingPoint
from dlmp.grid.nodes import Connections
from dlmp.grid.participants import Participant
from dlmp.market.case import Case
from dlmp.market.clearing import Clearing
from dlmp.market.curvature import convex, hessian_blocks
from dlmp.market.limits import LimitSet
from dlmp.market.moves import AT_BOUND_MW, moves_of
from dlmp.market.prices import whole_prices
from dlmp.market.ratings import with_ratings
from dlmp.market.solver.variants import solve_variants

_MOST_LIMITS = 16
# A model on which a limit cannot be met counts as wrong by this many times the price, at most.
_SCARCE_PRICES = 3.0
# No bus may load a line in the model, while in a draw one does: its price must stay bounded.
_LEAST_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class PriceErrors:
    misses: Complexes
    """(draws, periods, buses): each draw's `price_p + j price_q`, less the model's."""
    limited: Reals
    """(periods, limits): of each limited quantity at the dispatch."""

    @property
    def price_p(self) -> Reals:
        """(periods, buses)"""
        return np.asarray(np.sqrt(np.mean(self.misses.real**2, axis=0)))

    @property
    def price_q(self) -> Reals:
        return np.asarray(np.sqrt(np.mean(self.misses.imag**2, axis=0)))


def price_errors(
    case: Case, clearing: Clearing, model: GridModel, draws: Sequence[GridModel]
) -> PriceErrors:
    """Each period is cleared again near its dispatch, once for each draw.

    Raises `ModelError` if a draw has no solution there.
    """
    assert clearing.grid is not None
    model, *draws = (with_ratings(each, clearing.grid.limits) for each in (model, *draws))
    limits = LimitSet(clearing.grid.limits, model)
    shadow, injection = clearing.grid.shadow_price, net_injection(case, clearing)

    def priced(point: OperatingPoint, shadow: Reals) -> Complexes:
        return whole_prices(case, point, limits, shadow)

    points = [each.solve(injection, case.unmetered) for each in (model, *draws)]
    values = np.array([limits.read(point.values) for point in points])
    prices = np.array([priced(point, shadow) for point in points])
    spread = np.sqrt(np.mean((values[1:] - values[0]) ** 2, axis=0))
    # Participants answer the clearing's own prices, which may hold more, such as margins' slopes.
    faced = prices - prices[0] + clearing.prices.price_p + 1j * clearing.prices.price_q
    moves, shadows = _responses(case, clearing, limits, points[0], faced, values, spread)
    # The model's own response is zero but for the solver's error, which the others share.
    moves, shadows = moves[1:] - moves[0], shadows[1:] - shadows[0] + shadow
    misses = [
        priced(draw.solve(injection + move, case.unmetered), new) - prices[0]
        for draw, move, new in zip(draws, moves, shadows, strict=True)
    ]
    return PriceErrors(np.array(misses), spread)


def net_injection(case: Case, clearing: Clearing) -> Complexes:
    """(periods, nodes): the dispatch less the load."""
    connections = Connections.of(dispatched_units(case, clearing, 0), case)
    return np.asarray(connections.injected(clearing.dispatch.power, -case.load))


def dispatched_units(case: Case, clearing: Clearing, period: int) -> list[Participant]:
    """The terms in one period of each participant that has a setpoint, in the dispatch's order."""
    terms = {unit.id: unit for unit in case.participants[period]}
    if not terms.keys() >= set(clearing.dispatch.participants):
        raise ModelError("the policy dispatches units whose buses the case does not give")
    return [terms[name] for name in clearing.dispatch.participants]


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
    shadow, unit = clearing.grid.shadow_price, case.price_unit
    legs = Connections.of(dispatched_units(case, clearing, 0), case)
    moves, shadows = np.zeros_like(prices), np.zeros_like(values)
    closeness = np.where(shadow != 0, np.inf, limits.excess(values[0]) / (spread + 1e-12))
    near = np.argsort(-closeness, axis=1)[:, :_MOST_LIMITS]
    near = near[:, : int((closeness > -4).sum(axis=1).max(initial=0))]
    gradients = point.gradient(limits.unit_weights(near))
    weights = limits.weights(shadow)
    weights.substation[:] += case.price
    sites, site_of = np.unique(legs.node, return_inverse=True)
    markets = [
        _market(case, clearing, t, legs.seen(prices[:, t]), prices[0, t], near.shape[1])
        for t in range(case.periods)
    ]
    shares = sparse.csr_array((legs.share, (legs.unit, site_of)), (legs.units, len(sites)))
    # (free moves, 2 * sites): what each move injects, p and then q.
    injections = [market.injections(shares) for market in markets]
    chosen = np.array([abs(each).sum(axis=0) > 0 for each in injections])
    blocks = hessian_blocks(point, weights, sites, chosen) if len(sites) else None
    for t, (watched, market) in enumerate(zip(near, markets, strict=True)):
        ways, scale = market.ways, market.scale
        hessian = np.diag(market.bend + 1e-4 * scale)
        if blocks is not None:
            at_sites = injections[t][:, chosen[t]]
            hessian += np.asarray(at_sites @ (at_sites @ convex(blocks[t], roughly=True)).T)
        least = np.where(limits.is_voltage[watched], 1e-6, _LEAST_SHARE)
        size = np.maximum(abs(_parts(gradients[t])).max(axis=1), least)
        slopes = (legs.seen(gradients[t])[:, market.units] * ways.conj()).real / size[:, None]
        held, value = shadow[t, watched], values[:, t, watched]
        # Where a policy keeps a margin, the limit binds at the value that it cleared at.
        low = np.where(held < 0, np.maximum(value[0], limits.lower[watched]), limits.lower[watched])
        high = np.where(
            held > 0, np.minimum(value[0], limits.upper[watched]), limits.upper[watched]
        )
        broken = limits.excess(values[0, t])[watched] > 10 * AT_BOUND_MW * size
        step, duals = solve_variants(
            hessian / unit,
            (market.gaps - (held * size) @ slopes) / unit,
            market.room,
            slopes,
            ((low - value) / size, (high - value) / size),
            (abs(held) * size + _SCARCE_PRICES * scale * ~broken) / unit,
            held * size / unit,
        )
        shadows[:, t, watched] = duals * unit / size
        moves[:, t, sites] = np.asarray((step * ways) @ shares[market.units])
    return moves, shadows


@dataclass(frozen=True, eq=False)
class _Market:
    """One period's offers of p and of q that may move."""

    scale: float
    units: Integers
    """Whose each move is."""
    ways: Complexes
    """The injection that a unit of each move gives."""
    room: tuple[Reals, Reals]
    gaps: Reals
    """(models, free): marginal cost less price."""
    bend: Reals

    def injections(self, shares: sparse.csr_array) -> sparse.csr_array:
        at = sparse.csr_array(sparse.diags_array(self.ways) @ shares[self.units])
        return sparse.csr_array(sparse.hstack([at.real, at.imag], format="csr"))


def _market(
    case: Case, clearing: Clearing, period: int, prices: Complexes, nodal: Complexes, limits: int
) -> _Market:
    """`prices` are (models, participants), and `nodal` are the fitted model's at every node."""
    scale, units = (
        max(float(np.median(abs(nodal.real))), 10 * case.price_unit),
        dispatched_units(case, clearing, period),
    )
    powers = clearing.dispatch.power[period].tolist()
    offers = [
        moves_of(unit, power, price, scale)
        for unit, power, price in zip(units, powers, prices[0].tolist(), strict=True)
    ]
    table = np.array(offers, complex).reshape(-1, 2, 5).transpose(2, 1, 0).reshape(5, -1)
    ways, (lower, upper, gap, bend) = table[0], table[1:].real
    shifts = (np.tile(prices - prices[0], 2) * ways.conj()).real
    # A unit that no draw tempts from its bound stays there.
    tempted = abs(gap) < 10 * abs(shifts).max(axis=0, initial=0) + 0.25 * scale * limits
    free = np.flatnonzero((upper > lower) & tempted)
    room = lower[free], upper[free]
    return _Market(
        scale, free % max(len(units), 1), ways[free], room, (gap - shifts)[:, free], bend[free]
    )


def _parts(values: Complexes) -> Reals:
    return np.concatenate([values.real, values.imag], axis=-1)
