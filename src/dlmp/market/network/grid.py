"""A known network's part of the problem: what `ac`, `socp` and `lindistflow` have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from dlmp.common.arrays import Complexes, Integers, Mask, Reals
from dlmp.common.errors import ClearingError, InfeasibleError, ModelError
from dlmp.common.flags import Flag
from dlmp.grid.branch_flow import each_period
from dlmp.grid.limits import Limit, overlaid
from dlmp.grid.network_model import NetworkModel
from dlmp.grid.power_flow import Jacobian
from dlmp.market.affine import Affine
from dlmp.market.case import Case
from dlmp.market.clearing import LimitState, Prices
from dlmp.market.limits import (
    Margins,
    is_scarce,
    limit_pressures,
    limit_shadows,
    require_limits,
    scarcity_flags,
)
from dlmp.market.network.limited import LimitedQuantities
from dlmp.market.network.margin_slopes import in_state, on_network
from dlmp.market.network.regulation import Regulation
from dlmp.market.prices import balance_prices
from dlmp.market.problem import Problem, Solution
from dlmp.market.solver.program import ORDINARY_PRICE, POWER_TOLERANCE
from dlmp.market.trial import Trial, priced_out

# No solution at a lower squared voltage is of use, and the equations are singular at zero.
LOWEST_W = 0.3**2
_DENSE_ENTRIES = 8_000_000


class NetworkGrid(ABC):
    """The branch flow equations as sparse rows, whose multipliers are the prices.

    Limits are hard until they seem impossible or dearer than the scarcity price, and then have
    slack at that price. A solution that uses the slack stands only if hard limits fail from
    there too. After `add_to`, `extended` is the (periods, extended) state as
    `Physics` lays it out.
    """

    def __init__(self, case: Case, model: NetworkModel, margins: Margins | None = None) -> None:
        if model.buses != case.buses:
            raise ValueError("the case and the grid model must list the same buses")
        self.case, self.model, self.margins = case, model, margins
        self.physics = physics = model.physics
        self.quantities = LimitedQuantities(physics, self._limits(), model.ends)
        self.penalty = np.where(
            self.quantities.is_setting, np.inf, case.scarcity_price / self.quantities.reach
        )
        self.load = -model.spread(-case.load, case.unmetered)
        self.angled = physics.meshed or any(n.kind == "angle" for n in self.quantities.limits)
        self.soft = self.floating = False
        self.curved = False
        """Whether the round has the equations themselves, and not their tangents."""
        self.rounds = 0
        self.figures: dict[str, float] = {}
        self.shadow = np.zeros((case.periods, len(self.quantities.limits)))
        self.guarded = np.zeros(self.shadow.shape, dtype=bool)
        """The limits that have a policy's margin."""
        self.margin_slopes = on_network(margins, case, self.quantities)
        self.held = np.zeros((case.periods, physics.extended_size))
        """What holding regulated voltages costs, for each unit of the extended state."""
        self.regulation = Regulation(model, case.periods) if model.regulators else None
        self.trial = Trial(self, self.margin_slopes, *filter(None, [self.regulation]))
        self.move_to(physics.flat(case.periods))

    @abstractmethod
    def branches(self, problem: Problem, state: Affine) -> Affine:
        """The extended state: this model's `l` and `delta` after the given state."""

    @abstractmethod
    def settled(self, solution: Solution) -> bool:
        """Move to a round's solution, and tell whether it is final."""

    def tie(self, floating: bool, looped: bool) -> None:
        """Join other networks, which may set the slack buses' voltages and close loops."""
        self.floating = floating
        self.angled |= looped

    def add_to(self, problem: Problem, buses: Integers, p_mw: Affine, q_mvar: Affine) -> None:
        self.trial.mark()
        physics, periods = self.physics, self.case.periods
        problem.suits_osqp = False
        state = self._variables(problem)
        self.extended = self.branches(problem, state)
        rows = self.extended.mapped(each_period(physics.equations, periods), (periods, -1))
        n, m = physics.buses, physics.branches
        at = self.model.places[buses]
        reactive = q_mvar.grouped(at, n)
        if self.regulation:
            reactive += self.regulation.add_to(problem, state[:, physics.w])
        self.offered = Affine.join([p_mw.grouped(at, n), reactive])
        load = np.hstack([self.load.real, self.load.imag])
        problem.equate("balance", self.offered - rows[:, : 2 * n], load)
        problem.equate("voltage drop", rows[:, 2 * n : 2 * n + m] * physics.stiffness)
        if self.angled:
            problem.equate("angle", (rows[:, 2 * n + m :] - physics.shift) * physics.stiffness)
        price = self.case.price[:, None]
        problem.cost(state[:, physics.bought_p] * price.real)
        problem.cost(state[:, physics.bought_q] * price.imag)
        self.add_limits(problem)

    def add_limits(self, problem: Problem) -> None:
        quantities = self.quantities
        penalty = self.penalty if self.soft else None
        limited, margin = self.limited(problem), self._margin(problem)
        require_limits(problem, limited, quantities.lower, quantities.upper, penalty, margin)

    def limited(self, problem: Problem) -> Affine:
        """(periods, limits): the tangent of each limited quantity."""
        step = self.extended - self.point
        return step.mapped(self.gradient, self.shadow.shape) + self.values

    def refine(self, solution: Solution) -> bool:
        self.rounds += 1
        self.shadow, self.pressure = limit_shadows(solution), limit_pressures(solution)
        active, reactive = np.split(solution.duals["balance"], 2, axis=1)
        self.balance: Complexes = active + 1j * reactive
        self.price_scale = max(self.case.price_unit, abs(self.balance).max() / ORDINARY_PRICE)
        active, reactive = np.split(solution[self.offered], 2, axis=1)
        self.injection: Complexes = active + 1j * reactive - self.load
        self.kept_clear = solution[self.margin] if self.margins else np.zeros_like(self.shadow)
        settled = self.settled(solution)
        if self.margins:
            slopes = in_state(self.model, self.quantities, self.point)
            steady = self.margin_slopes.update(solution, self.guarded, slopes)
            settled = settled and not self._guard_broken(solution, self.margins) and steady
        if self.regulation:
            self.held = self.regulation.weights(solution)
            settled = settled and not self.regulation.refine(solution)
        trial, dear = self.trial, (abs(self.pressure) > self.penalty).any()
        if dear and not (self.soft or trial.running or "hard" in trial.made):
            self.soft = True
            return True
        if not settled:
            return True
        if trial.running:
            declined = trial.cost == np.inf and priced_out(self.case, self.balance)
            if not trial.end(None if declined else solution.objective):
                return True
        return self.try_again(solution)

    def try_again(self, solution: Solution) -> bool:
        """Begin another try, if one may do better than this settled solution."""
        if is_scarce(self.severity) and self.trial.begin("hard"):
            self.soft = False
            return True
        return False

    @property
    def severity(self) -> Reals:
        """Each shadow price as a share of its penalty. A hard limit has none."""
        return np.asarray(self.pressure / self.penalty * self.soft)

    def recover(self, error: ClearingError) -> None:
        if self.trial.running:
            self.trial.end(None)
            return
        if self.soft and isinstance(error, InfeasibleError):
            raise self.collapse()
        if self.soft:
            raise error
        self.soft = True

    def collapse(self) -> ClearingError:
        """The error for a load that no voltage carries, with the bus that gives way first."""
        physics, state = self.physics, self.state
        if not self.rounds:
            mismatch = physics.target(-self.load) - (physics.equations @ self.point.T).T
            state = state + Jacobian(physics, state).step(mismatch)
        bus = physics.network.buses[int(state[:, physics.w].min(axis=0).argmin())].id
        return ClearingError(
            "the network cannot carry its load: the voltage collapses, so no v_min_pu of bus "
            f"{bus} can be met. Lighten the load, or check its units"
        )

    def outcome(self) -> tuple[Prices, LimitState, tuple[Flag, ...]]:
        quantities = self.quantities
        value, shadow = quantities.in_own_units(self.values, self.shadow)
        excess = np.maximum(quantities.lower - self.values, self.values - quantities.upper)
        flags = scarcity_flags(quantities.limits, self.severity, excess + self.kept_clear)
        return (
            self._prices(),
            LimitState(limits=quantities.limits, value=value, shadow_price=shadow),
            flags
            + self.margin_slopes.flags()
            + (self.regulation.flags() if self.regulation else ()),
        )

    def priced_rows(self, problem: Problem) -> Integers:
        quantities = self.quantities
        room = np.minimum(self.values - quantities.lower, quantities.upper - self.values)
        bound = self.shadow.any() or (room - self.kept_clear <= 10 * POWER_TOLERANCE).any()
        return self._balance_rows(problem) if bound else np.arange(0)

    def price_slopes(self, problem: Problem, rows: Integers) -> sparse.csr_array:
        _, prices, columns = np.intersect1d(self._balance_rows(problem), rows, return_indices=True)
        shape = (2 * self.case.load.size, len(rows))
        return sparse.csr_array((np.ones(len(prices)), (prices, columns)), shape)

    def _balance_rows(self, problem: Problem) -> Integers:
        places = self.model.places
        return problem.places("balance")[:, np.append(places, places + self.physics.buses)].ravel()

    def move_to(self, state: Reals, extended: Reals | None = None) -> None:
        self.state = state
        self.point = self.physics.extend(state) if extended is None else extended
        self.values, self.slopes = self.quantities.read(self.point)
        self.gradient = self.quantities.gradient(self.slopes)

    def _limits(self) -> tuple[Limit, ...]:
        slacks = tuple(self.physics.network.index)[: self.physics.slacks]
        limits = overlaid(self.model.limits, self.case.limits)
        if self.case.upstream:
            return tuple(n for n in limits if n.kind != "voltage" or n.element not in slacks)
        return (
            *limits,
            *(Limit("supply_p", bus, 0, 0) for bus in slacks),
            *(Limit("supply_q", bus, 0, 0) for bus in slacks),
        )

    def _variables(self, problem: Problem) -> Affine:
        physics, periods = self.physics, self.case.periods
        n, m, k, scale = physics.buses, physics.branches, physics.slacks, physics.stiffness
        floor = (LOWEST_W - 1) * scale if self.soft or self.curved else None
        w = 1 + problem.variables("squared voltage", (periods, n), floor) / scale
        ranged = {
            limit.element
            for limit, setting in zip(
                self.quantities.limits, self.quantities.is_setting, strict=True
            )
            if setting and np.isfinite([limit.lower, limit.upper]).any()
        }
        held = [slack for slack in range(k) if physics.network.buses[slack].id not in ranged]
        if not self.floating:
            problem.equate("slack voltage", (w[:, held] - physics.slack_w[held]) * scale)
        fixed = 1 if self.floating else k
        theta = Affine.of(np.zeros((periods, n - fixed)))
        if self.angled:
            theta = problem.variables("bus angle", theta.shape) / scale
        flow = problem.variables("flow", (periods, 2 * m))
        bought = problem.variables("bought", (periods, 2 * k))
        return Affine.join([flow, w, np.zeros((periods, fixed)), theta, bought])

    def _margin(self, problem: Problem) -> Affine | None:
        if self.margins is None:
            return None
        quantities, (periods, which) = self.quantities, np.nonzero(self.guarded)
        gradient = np.zeros((len(which), len(self.case.buses) + 1), complex)
        for chosen, found in self._limit_gradients(np.unique(which)):
            rows = np.isin(which, chosen)
            gradient[rows] = found[periods[rows], np.searchsorted(chosen, which[rows])]
        margin = self.margins.add_to(problem, quantities.limits, periods, which, gradient)
        step = self.extended - self.point
        margin = margin * quantities.scale[which]
        spread = margin.grouped(np.flatnonzero(self.guarded), self.guarded.size)
        self.margin = spread.reshape(*self.guarded.shape) + self.margin_slopes.moved(step)
        return self.margin

    def _guard_broken(self, solution: Solution, margins: Margins) -> bool:
        """A limit gets its margin once it lacks the room for it."""
        quantities, widths = self.quantities, np.zeros_like(self.shadow)
        room = np.minimum(self.values - quantities.lower, quantities.upper - self.values)

        def measure(wanted: Mask) -> None:
            for chosen, gradient in self._limit_gradients(np.flatnonzero(wanted)):
                found = margins.widths(
                    solution, tuple(quantities.limits[k] for k in chosen), gradient
                )
                widths[:, chosen] = found * quantities.scale[chosen]

        # Two sides of a polygon at right angles bound the margins of its other sides.
        square = _square_sides(quantities.limits)
        implied = square[0] >= 0
        measure(~implied)
        near = np.hypot(*(widths[:, side] for side in square)) > room
        measure(implied & (near | self.guarded).any(axis=0))
        broken = ~self.guarded & (widths > 0) & (widths > room)
        size = max(1.0, abs(self.state[:, self.physics.p]).max(initial=0))
        stale = self.margin_slopes.stale(widths / size, self.kept_clear / size, room / size)
        self.guarded |= broken
        return bool((broken | (stale & self.guarded)).any())

    def _limit_gradients(self, limits: Integers) -> Iterator[tuple[Integers, Complexes]]:
        """A few limits at a time, each few with its (periods, limits, buses + 1) gradients."""
        periods, count = self.shadow.shape
        size = self.physics.extended_size
        step = max(_DENSE_ENTRIES // (periods * size), 1)
        for start in range(0, len(limits), step):
            chosen = limits[start : start + step]
            rows = self.gradient[(count * np.arange(periods)[:, None] + chosen).ravel()].tocoo()
            rows.sum_duplicates()
            weights = np.zeros((periods * len(chosen), size))
            weights[rows.row, rows.col % size] = rows.data
            whole = self.injection_gradient(weights.reshape(periods, len(chosen), size))
            yield chosen, self.model.gathered(whole) / self.quantities.scale[chosen, None]

    def injection_gradient(self, weights: Reals) -> Complexes:
        """(periods, sums, all buses), of (periods, sums, extended) weights on the state."""
        try:
            return Jacobian(self.physics, self.state).gradient(weights)
        except ModelError as error:
            raise ClearingError(str(error)) from None

    def _prices(self) -> Prices:
        """Each kind of limit adds its shadow prices times what an injection does to it."""
        case, quantities, places = self.case, self.quantities, self.model.places
        shadow = np.where(quantities.is_supply | quantities.is_setting, 0, self.shadow)
        parts = np.zeros((case.periods, 2, len(places)))
        priced = abs(shadow).max(initial=0) > 1e-9 * case.price_unit
        if priced or self.margin_slopes.moving.any() or self.regulation:
            weights = [
                (self.gradient.T @ (shadow * kind).ravel()).reshape(case.periods, -1)
                + self.margin_slopes.cost(kind)
                for kind in (~quantities.is_voltage, quantities.is_voltage)
            ]
            weights[1] += self.held
            parts = self.injection_gradient(np.stack(weights, axis=1)).real[..., places]
        energy = self.balance.real[:, self.physics.feeder[places]]
        if case.upstream:
            energy = np.broadcast_to(case.price.real[:, None], energy.shape)
        return balance_prices(case, self.balance[:, places], energy, parts[:, 0], parts[:, 1])


def _square_sides(limits: tuple[Limit, ...]) -> Integers:
    """(2, limits): a polygon's first side and the one across it, for its other sides. Else -1."""
    place = {(n.element, n.far_end, n.degrees): k for k, n in enumerate(limits) if n.degrees}
    first: dict[tuple[str, bool], float] = {}
    sides = np.full((2, len(limits)), -1)
    for (line, far_end, degrees), k in place.items():
        start = first.setdefault((line, far_end), degrees)
        if (degrees - start) % 90 and (line, far_end, start + 90) in place:
            sides[:, k] = place[line, far_end, start], place[line, far_end, start + 90]
    return sides
