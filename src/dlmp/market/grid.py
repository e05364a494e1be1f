"""The grid's part of the problem: a model linearised at each period's own solution."""

from dataclasses import replace
from typing import Protocol

import numpy as np

from dlmp.estimators.arrays import Complexes, Integers, Reals
from dlmp.estimators.model import GridModel, ModelError
from dlmp.market.affine import Affine
from dlmp.market.case import Case
from dlmp.market.clearing import Flag, LimitState, Prices, Quality
from dlmp.market.errors import ClearingError
from dlmp.market.limits import LimitSet
from dlmp.market.prices import nodal_prices
from dlmp.market.problem import Problem, Solution
from dlmp.market.solvers import ORDINARY_PRICE, POWER_TOLERANCE, PRICE_TOLERANCE

# Rounds of plain steps before each is held closer to the last, which ends any cycling.
UNDAMPED_ROUNDS = 10
# A limit priced at this share of the scarcity price owes it to a breach in another period.
SCARCE_SHARE = 0.1


class Grid(Protocol):
    """The physics within one clearing."""

    def add_to(self, problem: Problem, buses: Integers, p_mw: Affine, q_mvar: Affine) -> None:
        """Balance (periods, units) injections at the given buses against the case's load."""

    def refine(self, solution: Solution) -> bool:
        """Learn from a round's solution. True if that calls for another round."""

    def outcome(self) -> tuple[Prices, LimitState, tuple[Flag, ...]]: ...


class LinearizedGrid:
    """Sequential quadratic programming on any `GridModel`.

    Voltages and flows are eliminated, so the variables are the net injections at participants'
    buses. A limit becomes a row once it is broken, scaled to MW at the bus that moves it most,
    with slack at the scarcity price. Rounds end when the model's own solution keeps the limits
    and gives the prices that the participants were dispatched at.
    """

    def __init__(self, case: Case, model: GridModel) -> None:
        if model.buses != case.buses:
            raise ValueError("the case and the grid model must list the same buses")
        self.case, self.model = case, model
        self.limits = LimitSet(case.limits, model.buses, model.lines)
        self.active = np.unique([0, *(case.buses.index(u.bus) for u in case.participants[0])])
        self.shadow = np.zeros((case.periods, len(self.limits)))
        self.scale = np.ones_like(self.shadow)
        self.watched = np.zeros(self.shadow.shape, dtype=bool)
        self.rounds = 0
        self.injection = np.zeros_like(case.load)
        self.point = model.solve(self.injection, np.zeros_like(case.unmetered))
        start = -case.load
        start[:, self.active] = 0
        self._move_to(start)

    def add_to(self, problem: Problem, buses: Integers, p_mw: Affine, q_mvar: Affine) -> None:
        case, count = self.case, len(self.active)
        places = np.searchsorted(self.active, buses)
        offered = Affine.join([p_mw.grouped(places, count), q_mvar.grouped(places, count)])
        self.net = problem.variables("net injection", offered.shape)
        problem.equate("balance", offered - self.net, self._at_active(case.load))
        step = self.net - self._at_active(self.injection)

        parts = nodal_prices(case, self.point, self.limits, np.zeros_like(self.shadow))
        problem.cost(-self._at_active(parts.price_p + 1j * parts.price_q) * step)
        problem.cost(Affine.of((case.price.conj() * self.point.values.substation).real))
        if (curvature := self._curvature()) is not None:
            problem.cost_curvature(curvature, step)
        self._add_limits(problem, step)

    def refine(self, solution: Solution) -> bool:
        self.rounds += 1
        self.shadow = np.zeros_like(self.shadow)
        self.shadow[self.watched] = -solution.duals["limits"] / self.scale[self.watched]
        planned = solution[self.limited]
        net_p, net_q = np.split(solution[self.net], 2, axis=1)
        target = -self.case.load
        target[:, self.active] = net_p + 1j * net_q
        arrived = self._move_to(target)

        self.prices = nodal_prices(self.case, self.point, self.limits, self.shadow)
        priced = self._at_active(self.prices.price_p + 1j * self.prices.price_q)
        tolerance = 5 * PRICE_TOLERANCE * max(1, abs(priced).max() / ORDINARY_PRICE)
        drift = (self.values / self.scale)[self.watched] - planned
        watching_more = self._watch_broken()
        return (
            watching_more
            or not arrived
            or bool(abs(priced - solution.duals["balance"]).max() > tolerance)
            or bool(abs(drift).max(initial=0) > POWER_TOLERANCE)
        )

    def outcome(self) -> tuple[Prices, LimitState, tuple[Flag, ...]]:
        state = LimitState(limits=self.limits.limits, value=self.values, shadow_price=self.shadow)
        return self.prices, state, self._scarcity()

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
            return bool(share == 1)
        raise ClearingError(f"the feeder cannot carry the forecast load: {failure}")

    def _curvature(self) -> Reals | None:
        """The Lagrangian's Hessian, made convex."""
        weights = self.limits.weights(self.shadow)
        weights = replace(weights, substation=weights.substation + self.case.price)
        hessians = self.point.curvature(weights, self.active)
        if hessians is None:
            return None
        values, vectors = np.linalg.eigh(hessians)
        damping = 0.0
        if self.rounds >= UNDAMPED_ROUNDS:
            damping = (
                abs(values).max(axis=1, keepdims=True)
                * 1e-3
                * 1.3 ** (self.rounds - UNDAMPED_ROUNDS)
            )
        values = np.maximum(values, 0) + damping
        return np.asarray((vectors * values[:, None]) @ vectors.transpose(0, 2, 1))

    def _add_limits(self, problem: Problem, step: Affine) -> None:
        periods, which = np.nonzero(self.watched)
        chosen, places = np.unique(which, return_inverse=True)
        unit = np.zeros((self.case.periods, len(chosen), len(self.limits)))
        unit[:, np.arange(len(chosen)), chosen] = 1
        gradient = self.point.gradient(self.limits.weights(unit))[periods, places]
        steepest = np.maximum(abs(gradient.real).max(axis=1), abs(gradient.imag).max(axis=1))
        scale = np.where(self.limits.is_voltage[which], np.maximum(steepest, 1e-6), 1)
        self.scale[self.watched] = scale
        moved = step.dot(self._at_active(gradient), periods)
        self.limited = (self.values[self.watched] + moved) / scale
        over = problem.variables("over limit", scale.shape, lower=0)
        under = problem.variables("under limit", scale.shape, lower=0)
        lower, upper = self.limits.lower[which] / scale, self.limits.upper[which] / scale
        problem.require("limits", self.limited - over + under, lower, upper)
        problem.cost(self.case.scarcity_price * (over + under))

    def _watch_broken(self) -> bool:
        """Neighbouring voltages break together, so take the worst few, and more each round."""
        excess = np.where(self.watched, 0, self.limits.excess(self.values))
        for kind in (self.limits.is_voltage, ~self.limits.is_voltage):
            rank = np.argsort(np.argsort(np.where(kind, -excess, np.inf), axis=1), axis=1)
            self.watched |= kind & (excess > 1e-9) & (rank < 2 ** min(self.rounds + 1, 30))
        return bool((excess > 1e-9).any())

    def _scarcity(self) -> tuple[Flag, ...]:
        severity = abs(self.shadow) * self.scale / self.case.scarcity_price
        excess = self.limits.excess(self.values) / self.scale
        flags = []
        for period in np.flatnonzero((severity > SCARCE_SHARE).any(axis=1)):
            scarce = np.flatnonzero(severity[period] > SCARCE_SHARE)
            worst = scarce[np.argsort(-excess[period, scarce])]
            names = [self.limits.limits[k].describe(self.shadow[period, k] > 0) for k in worst]
            listed = ", ".join(names[:3]) + (f" and {len(names) - 3} more" * (len(names) > 3))
            broken = excess[period, worst[0]] > 10 * POWER_TOLERANCE
            reason = f"cannot meet {listed}" if broken else f"only a scarcity price meets {listed}"
            flags.append(Flag(Quality.SCARCITY, reason, int(period)))
        return tuple(flags)
