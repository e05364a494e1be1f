"""The convexified AC optimal power flow of Yuan, Hesamzadeh and Biggar."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from dlmp.common.arrays import Reals
from dlmp.common.errors import ClearingError, InfeasibleError
from dlmp.common.flags import Cause, Flag
from dlmp.grid.branch_flow import each_period
from dlmp.grid.network_model import NetworkModel
from dlmp.grid.participants import Generator, Storage
from dlmp.market.affine import Affine
from dlmp.market.case import Case
from dlmp.market.clearing import LimitState, Prices
from dlmp.market.limits import Margins
from dlmp.market.network.grid import NetworkGrid
from dlmp.market.problem import Problem, Solution

# A branch is tight if it wastes less than this share of the largest flow.
TIGHT = 1e-6
TIGHTENINGS = 30
RESCALINGS = 3
# Of `Case.price_unit`: costs of losses that only break ties, tried in turn.
TIE_BREAKS = (1e-4, 1e-2)
CLOSED_LOOP_RADIANS = 1e-5
# Where a bus has no limits, the envelopes take these.
_WIDEST_PU = (0.7, 1.3)


class RelaxedGrid(NetworkGrid):
    """`l * u >= P**2 + Q**2`, a cone, in place of the equation.

    Loops are free, or held by the paper's envelopes (3) and (4), or by `delta = x P - r Q`.
    Tightening is the paper's Algorithm 1: a falling cap on each `l` that exceeds its flow's.
    """

    def __init__(
        self,
        case: Case,
        model: NetworkModel,
        margins: Margins | None,
        angles: str,
        angle_max_degrees: float,
        tighten: bool,
    ) -> None:
        super().__init__(case, model, margins)
        self.angle_max_degrees, self.tighten = angle_max_degrees, tighten
        limited = any(limit.kind == "angle" for limit in self.quantities.limits)
        self.angles = "linear" if limited and angles == "free" else angles
        self.angled = self.angled and self.angles != "free"
        self.cap = np.full((case.periods, self.physics.branches), np.inf)
        self.sizes, self.rescalings = self._usual_flows(), 0
        self.tie_cost, self.tie_breaks = 0.0, list(TIE_BREAKS)

    def tie(self, floating: bool, looped: bool) -> None:
        """Operators must agree on the angles between their ties, so those cannot be free."""
        super().tie(floating, looped)
        if looped and self.angles == "free":
            self.angles, self.angled = "linear", True

    def branches(self, problem: Problem, state: Affine) -> Affine:
        physics, sizes = self.physics, self.sizes
        p, q = state[:, physics.p], state[:, physics.q]
        u = state[:, physics.w[physics.start]] * physics.turns
        lossy = np.flatnonzero(physics.impedance)
        # `l` over the branch's usual flow, so that every entry of a cone is of one size.
        share = problem.variables("squared current", (len(self.cap), len(lossy)))
        share = share.grouped(lossy, physics.branches)
        sides = [2 * p, 2 * q, share - u * sizes]
        vector = Affine.join([side[:, lossy, None] for side in sides])
        problem.cone("current", vector, (share + u * sizes)[:, lossy])
        if self.tie_cost:
            problem.cost(share * (self.tie_cost * abs(physics.impedance) * sizes))
        if np.isfinite(self.cap).any():
            above = problem.variables("above cap", share.shape, lower=0)
            problem.require("cap", share - above, upper=self.cap / sizes)
            problem.cost(above * (self.case.scarcity_price * abs(physics.impedance) * sizes))
        delta = p * physics.impedance.imag - q * physics.impedance.real
        if self.angled and self.angles == "envelopes":
            delta = self._envelopes(problem, state[:, physics.w], delta)
        return Affine.join([state, share * sizes, delta])

    def limited(self, problem: Problem) -> Affine:
        """Apparent power is bounded by a cone, and current by one that is turned on its side."""
        quantities, shape = self.quantities, self.shadow.shape
        first, second, squared = (
            self.extended.mapped(each_period(matrix, shape[0]), shape)
            for matrix in (quantities.first, quantities.second, quantities.squared)
        )
        which = np.flatnonzero(quantities.is_round)
        size = problem.variables("apparent power", (shape[0], len(which)))
        first_round, rated = first[:, which], quantities.upper[which]
        current = quantities.is_current[which]
        # |S|**2 <= (2 size - rated) * rated * w, which is the limit where `size` is `rated`.
        side, other = 2 * size - rated, squared[:, which] * rated
        sides = [first_round, second[:, which], (side - other) * (current / 2)]
        bound = size * ~current + (side + other) * (current / 2)
        problem.cone("rating", Affine.join([part[..., None] for part in sides]), bound)
        return first * ~quantities.is_round + size.grouped(which, shape[1])

    def settled(self, solution: Solution) -> bool:
        physics, extended = self.physics, solution[self.extended]
        self.move_to(extended[:, : physics.size], extended)
        self.true = physics.extend(self.state)
        current, needed = extended[:, physics.current], self.true[:, physics.current]
        self.waste = np.maximum(current - needed, 0) * abs(physics.impedance)
        self.loose = self.waste > TIGHT * max(1, abs(extended[:, physics.p]).max(initial=0))
        pressure = abs(solution.duals.get("cap", np.zeros_like(current)))
        self.capped = pressure > 1e-5 * self.case.price_unit
        solar = any(unit.is_forecast for unit in self.case.fleet(Generator).units)
        if solar and self.loose.any() and self.tie_breaks:
            # Where solar is curtailed, to waste it costs nothing, so an exact optimum may tie.
            self.tie_cost = self.tie_breaks.pop(0) * self.case.price_unit
            return False
        if self.tighten and self.loose.any() and self.rounds <= TIGHTENINGS:
            lower = np.maximum(np.minimum(self.cap, current) / 2, needed)
            self.cap = np.where(self.loose, lower, self.cap)
            return False
        return True

    def recover(self, error: ClearingError) -> None:
        """A solver that stalls on the cones may not once they are scaled more alike."""
        if isinstance(error, InfeasibleError) and self.margins is None:
            # The problem is convex, so that is proof.
            self.trial.made.add("hard")
        if isinstance(error, InfeasibleError) or self.rescalings >= RESCALINGS:
            return super().recover(error)
        self.rescalings += 1
        self.sizes = np.sqrt(self.sizes * np.median(self.sizes)) / 2
        return None

    def outcome(self) -> tuple[Prices, LimitState, tuple[Flag, ...]]:
        prices, state, flags = super().outcome()
        waste, unclosed = self.waste.max(axis=1, initial=0), self._unclosed()
        self.figures["relaxation_gap_mva"] = float(waste.max())
        self.figures["loop_angle_gap_degrees"] = float(np.degrees(unclosed.max()))
        for t in range(self.case.periods):
            doubts = []
            if self.loose[t].any():
                line = self.physics.network.closed[int(self.waste[t].argmax())].id
                doubts.append(f"line {line} loses {waste[t]:.3g} MVA more than it can")
            if unclosed[t] > CLOSED_LOOP_RADIANS:
                doubts.append(
                    f"angles miss closing a loop by {np.degrees(unclosed[t]):.2g} degrees"
                )
            if self.capped[t].any():
                doubts.append("the tightening's caps are in the prices")
            if doubts:
                flags += (Cause.RELAXATION_INEXACT.flag(t, signs=", ".join(doubts)),)
        return prices, state, flags

    def _usual_flows(self) -> Reals:
        """What each branch would carry if every load and participant drew from the slack buses."""
        physics = self.physics
        drawn = abs(self.load).max(axis=0)
        total = max(drawn.sum(), 1e-3)
        for unit in self.case.participants[0]:
            size = unit.discharge_max_mw if isinstance(unit, Storage) else unit.p_max_mw
            if isinstance(unit, Generator) and not self.case.upstream:
                size = 0
            drawn[physics.network.index[unit.bus]] += min(abs(size), total)
        weight = 1 / np.maximum(abs(physics.impedance), 1e-6 / physics.stiffness)
        across = self._incidence()
        laplacian = sparse.csc_array(across.T @ sparse.diags_array(weight) @ across)
        if not physics.branches:
            return np.zeros(0)
        flow = abs(weight * (across @ np.atleast_1d(spsolve(laplacian, drawn[physics.slacks :]))))
        # Generators carry part of it, so the estimate is drawn towards the middle.
        middle = max(float(np.median(flow)), 1e-3 * total)
        return np.asarray(np.sqrt(np.maximum(flow, middle / 3) * middle))

    def _incidence(self) -> sparse.csr_array:
        """(branches, buses but the slacks)"""
        physics = self.physics
        across = physics.pick(physics.start) - physics.pick(physics.end)
        return sparse.csr_array(across[:, physics.slacks : physics.buses])

    def _unclosed(self) -> Reals:
        """For each period, how far a branch's angle can be from the best fit of bus angles."""
        if not self.physics.meshed:
            return np.zeros(self.case.periods)
        across = self._incidence()
        wanted = (self.true[:, self.physics.delta] + self.physics.shift).T
        if across.shape[1]:
            fitted = spsolve(sparse.csc_array(across.T @ across), across.T @ wanted)
            wanted = wanted - across @ fitted.reshape(across.shape[1], -1)
        return np.asarray(abs(wanted).max(axis=0))

    def _envelopes(self, problem: Problem, w: Affine, product: Affine) -> Affine:
        """`delta`, within the hulls of `v_s * v_r * sin(delta) = x P - r Q` and `w = v**2`."""
        physics, scale = self.physics, self.physics.stiffness
        low, high = (np.full(physics.buses, bound) for bound in _WIDEST_PU)
        if not self.floating:
            low[: physics.slacks] = high[: physics.slacks] = np.sqrt(physics.slack_w)
        for limit in self.quantities.limits:
            if limit.kind == "voltage" and (not self.soft or limit.element == self.case.buses[0]):
                bus = physics.network.index[limit.element]
                low[bus] = max(limit.lower, _WIDEST_PU[0])
                high[bus] = min(limit.upper, _WIDEST_PU[1])
        # The hull of a single voltage has no inside, which the solver needs.
        low, high = np.minimum(low, high - 1e-3), np.maximum(high, low + 1e-3)
        v = problem.variables("voltage", w.shape)
        problem.cone("square", Affine.join([2 * v[..., None], (w - 1)[..., None]]), w + 1)
        problem.require("chord", (w - v * (low + high) + low * high) * scale, upper=0)

        start, end, ratio = physics.start, physics.end, np.sqrt(physics.turns)
        sending = (v[:, start] * ratio, low[start] * ratio, high[start] * ratio)
        both = problem.variables("voltage product", product.shape)
        _hull(problem, "voltages", both, sending, (v[:, end], low[end], high[end]))
        widest = np.radians(self.angle_max_degrees)
        delta = problem.variables("branch angle", product.shape, -widest, widest)
        sine = problem.variables("sine", product.shape)
        bulge = np.sin(widest / 2) - np.cos(widest / 2) * widest / 2
        problem.require("sine hull", sine - delta * np.cos(widest / 2), -bulge, bulge)
        reach = np.full(physics.branches, np.sin(widest))
        voltages = (both, sending[1] * low[end], sending[2] * high[end])
        _hull(problem, "angles", product, voltages, (sine, -reach, reach))
        return delta


def _hull(
    problem: Problem,
    name: str,
    product: Affine,
    left: tuple[Affine, Reals, Reals],
    right: tuple[Affine, Reals, Reals],
) -> None:
    """McCormick's envelope of `product = a * b`, each factor given with its bounds."""
    (a, *a_bounds), (b, *b_bounds) = left, right
    for i, a_bound in enumerate(a_bounds):
        for j, b_bound in enumerate(b_bounds):
            error = product - (a * b_bound + b * a_bound - a_bound * b_bound)
            problem.require(f"{name} hull {i}{j}", error if i == j else -error, lower=0)
