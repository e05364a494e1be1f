"""The branch flow equations solved exactly, by tangents or else by an interior point."""

import numpy as np

from dlmp.common.arrays import Reals
from dlmp.common.errors import ClearingError, ModelError
from dlmp.common.flags import Cause, Flag
from dlmp.grid.network_model import NetworkModel
from dlmp.grid.participants import Generator
from dlmp.grid.power_flow import solve_flow
from dlmp.market.affine import Affine
from dlmp.market.case import Case
from dlmp.market.clearing import LimitState, Prices
from dlmp.market.limits import Margins, is_scarce
from dlmp.market.network.certificate import may_save
from dlmp.market.network.curved import curved_branches, curved_limits
from dlmp.market.network.grid import LOWEST_W, NetworkGrid
from dlmp.market.problem import Problem, Solution
from dlmp.market.solver.program import POWER_TOLERANCE, PRICE_TOLERANCE

# Rounds of plain steps, after which each that makes no headway is held closer to the last.
UNDAMPED_ROUNDS = 5
STRONGEST_DAMPING = 100.0
# After so many rounds, tangents are given up unless the last few have cut the error tenfold.
PATIENT_ROUNDS, LAST_FEW = 10, 4
MOST_RESTARTS = 4
# A mesh is solved a second time if another optimum may be cheaper by this share of its turnover,
# and flagged if that much larger share is still open.
NOTABLE_SAVING, DOUBTFUL_SAVING = 0.01, 0.1
# How far the closing power flow may put a voltage from where the clearing did, in p.u.
VOLTAGE_TOLERANCE = 1e-5


class ExactGrid(NetworkGrid):
    """Each round takes the tangents of `l`, `delta` and the limits at the last round's solution.

    The Lagrangian's Hessian is a 3 by 3 block for each branch, made convex block by block. Rounds
    end when the true equations and the true optimality conditions hold.

    That is quick, but may cycle or settle on a poor optimum. Where it stalls, or a mesh's optimum
    may not be the cheapest, a `curved` round solves the equations themselves from a flat start.
    """

    def __init__(self, case: Case, model: NetworkModel, margins: Margins | None = None) -> None:
        super().__init__(case, model, margins)
        z = self.physics.impedance
        offer = float(np.mean([unit.cost_linear for unit in case.fleet(Generator).units] or [0]))
        self.usual_price = max(abs(case.price).max(), abs(offer), case.price_unit)
        # With no flow yet there are no multipliers, so all that is lost is taken to cost.
        self.worth = np.zeros((2, case.periods, len(z)))
        """What the Lagrangian gains from `l` and from `delta`."""
        if not self.physics.lossless:
            self.worth[0] = self.usual_price * (abs(z.real) + 0.02 * abs(z.imag))
        self.damping, self.breach = 0.0, np.inf
        self.errors: tuple[float, ...] = ()
        """Of each round since a fresh start, as a multiple of the tolerances."""
        self.restarts, self.from_flat = 0, False

    def branches(self, problem: Problem, state: Affine) -> Affine:
        physics = self.physics
        if self.curved:
            return curved_branches(problem, physics, state)
        step = state - self.state
        sending = step[:, physics.w[physics.start]] * physics.turns
        local = [step[:, physics.p], step[:, physics.q], sending]
        self.hessians = self._curvature()
        if self.hessians.any():
            stacked = Affine.join([part[..., None] for part in local]).reshape(-1, 3)
            problem.cost_curvature(self.hessians.reshape(-1, 3, 3), stacked)
        return step.mapped(physics.tangent(self.state), self.point.shape) + self.point

    def limited(self, problem: Problem) -> Affine:
        if self.curved:
            return curved_limits(problem, self.quantities, self.extended)
        return super().limited(problem)

    def add_limits(self, problem: Problem) -> None:
        """A limit on apparent power is a circle, which curves away from its tangent."""
        super().add_limits(problem)
        quantities, (periods, which) = (
            self.quantities,
            np.nonzero(self.quantities.is_round * self.shadow),
        )
        self.bend = np.zeros_like(self.shadow)
        radius = np.maximum(self.values, quantities.upper / 2 + POWER_TOLERANCE)[periods, which]
        self.bend[periods, which] = abs(self.shadow[periods, which]) / radius
        if len(which) and not self.curved:
            across = np.stack([-self.slopes[1], self.slopes[0], np.zeros_like(self.shadow)])
            aside = (self.extended - self.point).mapped(
                quantities.gradient(across), self.shadow.shape
            )
            problem.cost_squares(self.bend[periods, which] / 2, aside[periods, which])

    def settled(self, solution: Solution) -> bool:
        physics, planned = self.physics, solution[self.extended]
        if self.curved:
            return self._restarted(solution, planned[:, : physics.size])
        before, slopes, step = self.state, self.slopes, planned - self.point
        tangent = self.values + (self.gradient @ step.ravel()).reshape(self.shadow.shape)
        state = planned[:, : physics.size]
        # A tangent may overshoot to voltages at which the equations mean nothing.
        fall = 1 - state[:, physics.w] / before[:, physics.w]
        share = 1 / np.maximum(1, 2 * fall.max(axis=1, keepdims=True))
        self.move_to(before + share * (state - before))
        self._weigh(solution)

        errors = (physics.equations @ (self.point - planned).T).T
        n, m = physics.buses, physics.branches
        errors[:, 2 * n :] *= physics.stiffness
        size = max(1.0, abs(state[:, physics.p]).max(initial=0))
        breach = abs(errors if self.angled else errors[:, : 2 * n + m]).max() / size
        beyond = self.values - np.maximum(abs(tangent), self.quantities.upper - self.kept_clear)
        breach = max(breach, beyond[:, self.quantities.is_round].max(initial=0) / size)

        mispricing = self._mispricing(before, slopes, step) / self.price_scale
        error = max(10 * breach / POWER_TOLERANCE, mispricing / PRICE_TOLERANCE)
        self.errors = () if error <= 1 else (*self.errors, error)
        if error <= 1:
            return True
        if self.rounds >= UNDAMPED_ROUNDS and breach > max(0.7 * self.breach, POWER_TOLERANCE):
            self.damping = max(4 * self.damping, 0.02)
        else:
            self.damping /= 2
        self.breach = breach
        if len(self.errors) >= PATIENT_ROUNDS and 10 * error > min(self.errors[:-LAST_FEW]):
            self._restart()
        elif self.restarts and self.rounds > 3 * UNDAMPED_ROUNDS and self._collapsed(state):
            raise self.collapse()
        return False

    def try_again(self, solution: Solution) -> bool:
        self.errors = ()
        if super().try_again(solution):
            return True
        scarce = is_scarce(self.severity)
        name = "hard from flat" if scarce else "from flat"
        tried = name in self.trial.made or (self.from_flat and not scarce)
        if tried or not self._may_save(NOTABLE_SAVING):
            return False
        self.trial.begin(name, np.inf if scarce else solution.objective)
        self.curved, self.soft = True, self.soft and not scarce
        return True

    def recover(self, error: ClearingError) -> None:
        """Where even slack leaves no solution, the tangent was trusted too far."""
        curved, self.curved = self.curved, False
        if self.trial.running or not self.soft:
            super().recover(error)
        elif curved and self.rounds:
            return
        elif self.rounds and self.damping < STRONGEST_DAMPING:
            self.damping = max(30 * self.damping, 0.1)
        elif curved:
            raise self.collapse()
        elif self.restarts or not self.physics.meshed or not self._restart():
            super().recover(error)

    def outcome(self) -> tuple[Prices, LimitState, tuple[Flag, ...]]:
        """Raises `ClearingError` unless a power flow of the dispatch finds the same voltages."""
        w = self.physics.w
        try:
            solved = solve_flow(self.physics, self.injection, self.state)
        except ModelError:
            raise ClearingError("a power flow of the dispatch has no solution") from None
        error = float(abs(np.sqrt(solved[:, w]) - np.sqrt(self.state[:, w])).max())
        if error > VOLTAGE_TOLERANCE:
            raise ClearingError(f"a power flow of the dispatch differs by {error:.2g} p.u.")
        self.figures["power_flow_error_pu"] = error
        prices, state, flags = super().outcome()
        if not is_scarce(self.severity) and self._may_save(DOUBTFUL_SAVING):
            flags += tuple(map(Cause.OPTIMUM_LOCAL.flag, range(self.case.periods)))
        return prices, state, flags

    def _restart(self) -> bool:
        self.curved = self.restarts < MOST_RESTARTS and not self.physics.lossless
        self.restarts, self.errors = self.restarts + 1, ()
        return self.curved

    def _restarted(self, solution: Solution, state: Reals) -> bool:
        """Margins follow the state, so rounds of tangents must bring them here."""
        self.move_to(state)
        if self._collapsed(state):
            raise self.collapse()
        self._weigh(solution)
        self.curved, self.from_flat, self.damping, self.breach = False, True, 0.0, np.inf
        return self.margins is None

    def _collapsed(self, state: Reals) -> bool:
        return bool(state[:, self.physics.w].min() < 1.01 * LOWEST_W)

    def _may_save(self, share: float) -> bool:
        if not self.physics.meshed or self.physics.lossless:
            return False
        quantities, on_angles = self.quantities, np.zeros_like(self.worth[:1])
        held = (self.shadow * quantities.scale)[:, quantities.is_angle]
        np.add.at(on_angles[0].T, quantities.place[quantities.is_angle], held.T)
        turnover = abs(self.injection.real).sum(axis=1).mean() / 2 * np.median(abs(self.balance))
        worth = np.concatenate([self.worth, on_angles])
        return may_save(self.physics, self.state, worth, share * float(turnover))

    def _weigh(self, solution: Solution) -> None:
        physics, duals = self.physics, solution.duals
        angle = duals.get("angle", np.zeros_like(duals["voltage drop"]))
        rows = [duals["balance"], -physics.stiffness * np.hstack([duals["voltage drop"], angle])]
        worth = (physics.equations.T @ np.hstack(rows).T).T
        worth += (self.gradient.T @ self.shadow.ravel()).reshape(worth.shape)
        self.worth = np.stack([worth[:, physics.current], worth[:, physics.delta]])

    def _curvature(self) -> Reals:
        physics = self.physics
        hessians = np.zeros((self.case.periods, physics.branches, 3, 3))
        units = np.array([1, 1, physics.stiffness])
        if physics.lossless:
            pass
        elif not self.angled:
            hessians = physics.hessians(self.state, np.maximum(self.worth[0], 0), self.worth[1])
        else:
            balanced = physics.hessians(self.state, *self.worth) / np.outer(units, units)
            values, vectors = np.linalg.eigh(balanced)
            convex = (vectors * np.maximum(values, 0)[..., None, :]) @ np.swapaxes(vectors, -1, -2)
            hessians = convex * np.outer(units, units)
        if self.damping:
            price = np.maximum(abs(self.balance[:, physics.start]), self.usual_price)
            weight = self.damping * np.maximum(price * abs(physics.impedance), abs(self.worth[0]))
            hessians = hessians + weight[..., None, None] * np.diag([1.0, 1, 0])
        return hessians

    def _mispricing(self, before: Reals, slopes: Reals, step: Reals) -> float:
        """How far the Lagrangian's true gradient is from the round's own, which is zero."""
        physics, quantities = self.physics, self.quantities
        moved = physics.local(self.state) - physics.local(before)
        turned = physics.slopes(self.state) - physics.slopes(before)
        error = (self.worth[..., None] * turned).sum(axis=0)
        error -= (self.hessians @ moved[..., None])[..., 0]
        error[..., 2] /= physics.stiffness
        heading, was = (s[0] + 1j * s[1] for s in (self.slopes, slopes))
        shift = (quantities.first @ step.T + 1j * (quantities.second @ step.T)).T
        expected = self.bend * 1j * was * (shift * was.conj()).imag
        round_error = abs(self.shadow) * heading - self.shadow * was - expected
        worst = abs(round_error[:, quantities.is_round]).max(initial=0)
        return float(max(abs(error).max(initial=0), worst))
