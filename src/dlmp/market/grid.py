"""The grid's part of the problem: a model linearised at each period's own solution."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Protocol

import numpy as np
from scipy import sparse

from dlmp.common.arrays import Complexes, Integers, Mask, Reals
from dlmp.common.errors import ClearingError, ModelError
from dlmp.common.flags import Flag
from dlmp.grid.model import GridModel, PartialCurvature
from dlmp.grid.nodes import nodes_of
from dlmp.market.affine import Affine
from dlmp.market.case import Case
from dlmp.market.clearing import LimitState, Prices
from dlmp.market.curvature import StepControl, convex, convex_along, hessian_blocks, spread_out
from dlmp.market.limits import (
    LimitSet,
    Margins,
    is_scarce,
    limit_pressures,
    limit_shadows,
    require_limits,
    scarcity_flags,
)
from dlmp.market.margin_slopes import MarginSlopes, in_injections
from dlmp.market.prices import nodal_prices, whole_prices
from dlmp.market.problem import Problem, Solution
from dlmp.market.ratings import with_ratings
from dlmp.market.solver.program import ORDINARY_PRICE, POWER_TOLERANCE, PRICE_TOLERANCE
from dlmp.market.trial import Trial, priced_out

# Most clearings settle within so many rounds, before it is worth studying their steps.
PLAIN_ROUNDS = 5
_NUDGE_MVA = 1e-4
_ON_BOUND = 2e-9
# With more participants' buses, a few more rounds cost less than coupling them all.
MOST_COUPLED = 30
# Margins need every limit's gradient at every node. Beyond so many numbers they are found in
# parts, and only in rounds that would otherwise be the last.
MOST_GRADIENTS = 2_000_000


class Grid(Protocol):
    """The physics within one clearing."""

    @property
    def figures(self) -> Mapping[str, float]:
        """For `Clearing.figures`."""

    def add_to(self, problem: Problem, buses: Integers, p_mw: Affine, q_mvar: Affine) -> None:
        """Balance (periods, legs) injections at the given nodes against the case's load."""

    def refine(self, solution: Solution) -> bool:
        """Learn from a round's solution. True if that calls for another round."""

    def recover(self, error: ClearingError) -> None:
        """Prepare another round after one that had no solution, or raise `ClearingError`."""

    def outcome(self) -> tuple[Prices, LimitState, tuple[Flag, ...]]: ...


def make_grid(case: Case, model: GridModel, margins: Margins | None = None) -> Grid:
    """The grid on which any policy clears a case. A model with a `grid` method gives its own."""
    grid: Grid = getattr(type(model), "grid", _linearized)(model, case, margins)
    return grid


def _linearized(model: GridModel, case: Case, margins: Margins | None) -> Grid:
    return LinearizedGrid(case, model, margins)


class LinearizedGrid:
    """Sequential quadratic programming on any `GridModel`.

    Voltages and flows are eliminated, so the variables are the net injections at participants'
    buses. A limit becomes a row once it is broken, scaled to MW at the bus that moves it most,
    with slack at the scarcity price. Rounds end when the model's own solution keeps the limits
    and gives the prices that the participants were dispatched at.

    The curvature that couples two injections is dense, and matters only if both move. Most sit at
    a bound, so in a large market an injection is coupled once it has moved from round to round.
    """

    def __init__(self, case: Case, model: GridModel, margins: Margins | None = None) -> None:
        if nodes_of(model) != nodes_of(case):
            raise ValueError("the case and the grid model must list the same buses")
        limits = (*getattr(model, "limits", ()), *case.limits)
        model = with_ratings(model, limits)
        self.case, self.model, self.margins = case, model, margins
        self.figures: dict[str, float] = {}
        self.limits = LimitSet(limits, model)
        self.active = np.unique([0, *case.connections.node])
        self.shadow = np.zeros((case.periods, len(self.limits)))
        self.scale = np.ones_like(self.shadow)
        self.watched = np.zeros(self.shadow.shape, dtype=bool)
        self._scaled = self.watched.copy()
        self.margin_slopes = MarginSlopes(
            margins, case, np.ones(len(self.limits)), np.ones(2 * len(case.buses))
        )
        self.rounds, self._control = 0, StepControl(case.periods)
        self._held: Mask | None = None
        """The injections that the last step left alone, once the same limits stay watched."""
        self.trial, self._hard = Trial(self, self.margin_slopes), False
        # A fitted model's faint sensitivities may be noise, and must not set a price.
        self._insists = getattr(model, "needs_network", False)
        self.injection = np.zeros_like(case.load)
        self.point = model.solve(self.injection, np.zeros_like(case.unmetered))
        self._large = len(self.active) > MOST_COUPLED and isinstance(self.point, PartialCurvature)
        start = -case.load
        if not self._large:
            start[:, self.active] = 0
        self._move_to(start)
        if self._large and margins is None:
            self._watch(self.limits.excess(self.values) * ~self.limits.is_voltage)

    def add_to(self, problem: Problem, buses: Integers, p_mw: Affine, q_mvar: Affine) -> None:
        if self._insists:
            self.trial.mark()
        case, count = self.case, len(self.active)
        if not self.rounds:
            self.coupled = np.full((case.periods, 2 * count), not self._large)
        # A market that takes so long has many limits that bind, and OSQP would only give up late.
        problem.suits_osqp &= self.rounds <= PLAIN_ROUNDS
        places = np.searchsorted(self.active, buses)
        offered = Affine.join([p_mw.grouped(places, count), q_mvar.grouped(places, count)])
        self.net = problem.variables("net injection", offered.shape)
        problem.equate("balance", offered - self.net, self._at_active(case.load))
        step = self.net - self._at_active(self.injection)

        supply = whole_prices(case, self.point, self.limits, np.zeros_like(self.shadow))
        problem.cost(-self._at_active(supply) * step)
        problem.cost(Affine.of((case.price.conj() * self.point.values.substation).real))
        self._hessian = self._curvature()
        if self._hessian is not None:
            problem.cost_quadratic(self._hessian, step)
        self._add_limits(problem, step)

    def refine(self, solution: Solution) -> bool:
        self.rounds += 1
        self.shadow = np.zeros_like(self.shadow)
        self.shadow[self.watched] = limit_shadows(solution) / self.scale[self.watched]
        self.pressure = np.zeros_like(self.shadow)
        self.pressure[self.watched] = limit_pressures(solution)
        planned = solution[self.limited]
        net_p, net_q = np.split(solution[self.net], 2, axis=1)
        target = -self.case.load
        target[:, self.active] = net_p + 1j * net_q
        step = self._at_active(target - self.injection)
        if self.rounds > 1:
            self.coupled |= abs(step) > POWER_TOLERANCE / 10
        arrived = self._move_to(target)

        slopes = in_injections(self.model, self.limits, self.injection, self.case.unmetered)
        self.margin_slopes.update(solution, self.watched, slopes)
        self.prices = self.priced(self.case, self.shadow)
        priced = self._at_active(self.prices.price_p + 1j * self.prices.price_q)
        tolerance = (
            5 * PRICE_TOLERANCE * max(self.case.price_unit, abs(priced).max() / ORDINARY_PRICE)
        )
        drift = (self.values / self.scale)[self.watched] - planned
        gap = priced - solution.duals["balance"]
        settled = arrived and abs(gap).max() <= tolerance
        settled = settled and abs(drift).max(initial=0) <= POWER_TOLERANCE
        rows = self.watched.copy()
        watching_more = self._watch_broken(solution, settled)
        settled = settled and not (self.margins and self._margins_moved(solution, rows))
        telling = self.rounds >= PLAIN_ROUNDS and arrived and not watching_more
        if telling and self._hessian is not None:
            expected = (self._hessian @ step.ravel()).reshape(step.shape)
            self._control.learn(step, expected, expected - gap)
        self._held = abs(step) <= POWER_TOLERANCE / 100 if telling and not settled else None
        return watching_more or not settled or self._try_hard(solution)

    def recover(self, error: ClearingError) -> None:
        if self.trial.running:
            self.trial.end(None)
        elif not self._hard:
            raise error
        self._hard = False

    def outcome(self) -> tuple[Prices, LimitState, tuple[Flag, ...]]:
        state = LimitState(limits=self.limits.limits, value=self.values, shadow_price=self.shadow)
        flags = scarcity_flags(state.limits, self._severity(), self.excess / self.scale)
        return self.prices, state, flags + self.margin_slopes.flags()

    def priced_rows(self, problem: Problem) -> Integers:
        if (self.excess / self.scale)[self.watched].max(initial=-1) < -10 * POWER_TOLERANCE:
            return np.arange(0)
        return np.append(problem.places("limits"), problem.places("lower limits"))

    def price_slopes(self, problem: Problem, rows: Integers) -> sparse.csr_array:
        _, own, columns = np.intersect1d(self.priced_rows(problem), rows, return_indices=True)
        own %= self.watched.sum()
        gradient = self._gradient[own] / self.scale[self.watched][own, None]
        slopes, size = np.hstack([gradient.real, gradient.imag]), 2 * len(self.case.buses)
        prices = size * np.nonzero(self.watched)[0][own, None] + np.arange(size)
        entries = slopes.ravel(), (prices.ravel(), columns.repeat(size))
        return sparse.csr_array(entries, (2 * self.case.load.size, len(rows)))

    def priced(self, case: Case, shadow: Reals) -> Prices:
        prices = nodal_prices(case, self.point, self.limits, shadow)
        return self.margin_slopes.priced(prices, self.limits.is_voltage)

    def _severity(self) -> Reals:
        return self.pressure / self.case.scarcity_price * (not self._hard)

    def _try_hard(self, solution: Solution) -> bool:
        """On a known network, a solution that uses slack stands only if hard limits fail."""
        if self.trial.running:
            declined = priced_out(self.case, self.prices.price_p + 1j * self.prices.price_q)
            return not self.trial.end(None if declined else solution.objective)
        if self._insists and is_scarce(self._severity()) and self.trial.begin("hard"):
            self._hard = True
        return self.trial.running

    def _at_active(self, power: Complexes) -> Reals:
        chosen = power[..., self.active]
        return np.concatenate([chosen.real, chosen.imag], axis=-1)

    def _move_to(self, target: Complexes) -> bool:
        """Linearise at the target, or as near as the model has a solution."""
        for share in 0.5 ** np.arange(6):
            injection = target.copy()
            moved = self.injection + share * (target - self.injection)
            injection[:, self.active] = moved[:, self.active]
            try:
                self.point = self.model.solve(injection, self.case.unmetered)
            except ModelError as error:
                failure = error
                continue
            self.injection, self.values = injection, self.limits.read(self.point.values)
            if self.margins is not None:
                self._on_unmetered = self._unmetered_gradient()
            return bool(share == 1)
        raise ClearingError(f"the feeder cannot carry the forecast load: {failure}")

    def _curvature(self) -> sparse.csr_array | None:
        """The Lagrangian's Hessian, made convex."""
        weights = self.limits.weights(self.shadow)
        weights = replace(weights, substation=weights.substation + self.case.price)
        blocks = hessian_blocks(self.point, weights, self.active, self.coupled)
        if blocks is None:
            return None
        diagonal = np.zeros(self.coupled.shape)
        if isinstance(self.point, PartialCurvature):
            alone = self.point.own_curvature(self.case.price.real[:, None], self.active)
            diagonal += alone * ~self.coupled
        if self._held is None:
            blocks = list(map(convex, blocks))
        else:
            for t, own in enumerate(blocks):
                held = convex_along(own, self._normals(t, self._held))
                blocks[t] = self._control.softened(held, t, self.coupled[t])
        return spread_out(blocks, self.coupled, diagonal + self._control.damping[:, None])

    def _normals(self, period: int, held: Mask) -> Reals:
        """Among the coupled injections: of the limits that bound, and of those that stood still."""
        share = abs(self.pressure[self.watched]) / self.case.scarcity_price
        binds = (share > 1e-9) & (self._hard | (share < 0.999))
        rows = self._at_active(self._gradient[binds & (np.nonzero(self.watched)[0] == period)])
        own = self.coupled[period]
        return np.vstack([rows[:, own], np.eye(own.sum())[held[period, own]]])

    def _add_limits(self, problem: Problem, step: Affine) -> None:
        periods, which = np.nonzero(self.watched)
        rank = self.watched.cumsum(axis=1)[self.watched] - 1
        chosen = np.full((self.case.periods, rank.max(initial=-1) + 1), -1)
        chosen[periods, rank] = which
        gradient = self.point.gradient(self.limits.unit_weights(chosen))[periods, rank]
        self._gradient = gradient
        steepest = np.maximum(abs(gradient.real).max(axis=1), abs(gradient.imag).max(axis=1))
        scale = np.where(self.limits.is_voltage[which], np.maximum(steepest, 1e-6), 1)
        scale = np.where(self.limits.is_current[which], np.maximum(steepest, 1), scale)
        if self.rounds > PLAIN_ROUNDS:
            # A breach is priced by its scale, and a cost that follows the point has no optimum.
            scale = np.where(self._scaled[self.watched], self.scale[self.watched], scale)
        self.scale[self.watched], self._scaled = scale, self.watched.copy()
        moved = step.dot(self._at_active(gradient), periods)
        self.limited = (self.values[self.watched] + moved) / scale
        lower, upper = self.limits.lower[which] / scale, self.limits.upper[which] / scale
        margin = None
        if self.margins is not None:
            limits = self.limits.limits
            gradient = np.column_stack([gradient, self._on_unmetered[self.watched]])
            margin = self.margins.add_to(problem, limits, periods, which, gradient)
            columns = np.append(self.active, self.active + len(self.case.buses))
            moved = self.margin_slopes.moved(step, columns)[self.watched]
            margin = self.margin = (margin + moved) / scale
        penalty = None if self._hard else self.case.scarcity_price
        require_limits(problem, self.limited, lower, upper, penalty, margin)

    def _unmetered_gradient(self) -> Complexes:
        """(periods, limits): for less unmetered load, which a model gives no derivative in."""
        try:
            active, reactive = (
                self.limits.read(self.model.solve(self.injection, self.case.unmetered - s).values)
                for s in (_NUDGE_MVA, 1j * _NUDGE_MVA)
            )
        except ModelError as error:
            raise ClearingError(f"the feeder cannot carry the forecast load: {error}") from None
        change = active - self.values + 1j * (reactive - self.values)
        return np.asarray(change / _NUDGE_MVA, complex)

    def _watch_broken(self, solution: Solution, settled: bool) -> bool:
        self.excess, self.widths = self.limits.excess(self.values), np.zeros_like(self.shadow)
        parts = self.case.load.size * len(self.limits) // MOST_GRADIENTS + 1
        if self.margins is not None and (settled or parts == 1):
            for own in np.array_split(
                np.arange(len(self.limits)), min(parts, len(self.limits) or 1)
            ):
                weights = self.limits.unit_weights(np.tile(own, (self.case.periods, 1)))
                gradient = np.dstack([self.point.gradient(weights), self._on_unmetered[:, own]])
                limits = tuple(self.limits.limits[k] for k in own)
                self.widths[:, own] = self.margins.widths(solution, limits, gradient)
        self.excess += self.widths
        # One that lies on its bound, though it never broke, may leave the prices a range.
        return self._watch(self.excess + _ON_BOUND * settled)

    def _margins_moved(self, solution: Solution, rows: Mask) -> bool:
        kept, room = np.zeros_like(self.shadow), -self.limits.excess(self.values) / self.scale
        kept[rows] = solution[self.margin]
        return bool(self.margin_slopes.stale(self.widths / self.scale, kept, room)[rows].any())

    def _watch(self, excess: Reals) -> bool:
        """Neighbouring voltages break together, so take the worst few, and more each round."""
        excess = np.where(self.watched, 0, excess)
        for kind in (self.limits.is_voltage, ~self.limits.is_voltage):
            rank = np.argsort(np.argsort(np.where(kind, -excess, np.inf), axis=1), axis=1)
            self.watched |= kind & (excess > 1e-9) & (rank < 2 ** min(self.rounds + 1, 30))
        return bool((excess > 1e-9).any())
