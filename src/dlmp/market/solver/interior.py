"""A local optimum of a program with curved rows, by a primal-dual interior-point method.

Steps are Newton's, on the exact Hessian. The filter line search and the barrier's schedule are
those of Wächter and Biegler's IPOPT, and Chiang and Zavala's test of curvature stands in for the
inertia, which an LU factorisation does not give. There is no restoration phase: limits that cannot
be met must have slack.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dlmp.common.arrays import Reals
from dlmp.common.errors import ClearingError
from dlmp.market.solver.curves import CurvedProgram
from dlmp.market.solver.program import Point, Program, optimality_error

MOST_STEPS = 300
# So many steps in a row that go nowhere mean that the rows cannot all be met.
_MOST_STUCK, _NOWHERE = 15, 1e-3
_FIRST_BARRIER, _LAST_BARRIER = 100.0, 1e-10
# Keeps the system regular where the optimum or its multipliers are not unique.
_SHIFT = 1e-10
_HALVINGS = 25
_CLEARLY_SLACK = 1e4


@dataclass(frozen=True, eq=False)
class _Step:
    x: Reals
    slack: Reals
    y: Reals
    """The equations' multipliers after a whole step."""


def solve_interior(curved: CurvedProgram) -> Point:
    """From the origin. Raises `ClearingError` unless the optimality conditions come to hold."""
    search, stuck = _Search(curved), 0
    with np.errstate(all="ignore"):
        for _ in range(MOST_STEPS):
            tangent = curved.tangent(search.point())
            if search.barrier < 1e-7 and optimality_error(tangent, search.point(True)) <= 0.1:
                return search.point(True)
            stuck = stuck + 1 if search.advance(tangent) < _NOWHERE else 0
            if stuck >= _MOST_STUCK:
                break
        if optimality_error(curved.tangent(found := search.point(True)), found) <= 1:
            return found
    raise ClearingError("the interior-point method found no optimum")


class _Search:
    """Equations `c(x) = 0` with multipliers `y`, and each other bound as `d(x) = slack > 0`."""

    def __init__(self, curved: CurvedProgram) -> None:
        self.curved = curved
        lower, upper = curved.linear.lower, curved.linear.upper
        self.fixed = np.flatnonzero(lower == upper)
        low, high = (np.flatnonzero((lower != upper) & np.isfinite(b)) for b in (lower, upper))
        self.sided, self.sign = np.append(low, high), np.repeat([1.0, -1], [len(low), len(high)])
        self.bound, self.target = np.append(lower[low], upper[high]), lower[self.fixed]
        self.x = _inside(curved.linear)
        room = self.sign * (curved.values(self.x)[self.sided] - self.bound)
        self.slack = np.maximum(room, np.minimum(1, (upper - lower)[self.sided] / 100))
        self.barrier, self.shift = _FIRST_BARRIER, 0.0
        self.y, self.z = np.zeros(len(self.fixed)), self.barrier / self.slack
        self.filter: list[tuple[float, float]] = []
        self.first_breach = max(1.0, self._measured(self.x, self.slack)[0])

    def point(self, clean: bool = False) -> Point:
        """`clean` is without the trace of a price that a barrier leaves on every row."""
        z = self.z * (self.slack < _CLEARLY_SLACK * self.z) if clean else self.z
        y = np.zeros(len(self.curved.linear.lower))
        np.add.at(y, self.sided, -self.sign * z)
        y[self.fixed] = self.y
        return Point(self.x, y)

    def advance(self, tangent: Program) -> float:
        """Take one step, and return its length as a share of Newton's."""
        matrix = sparse.csr_array(tangent.matrix)
        equations, sides = matrix[self.fixed], sparse.diags_array(self.sign) @ matrix[self.sided]
        slope, residuals = tangent.hessian @ self.x + tangent.gradient, self._residuals()
        self._lower_barrier(slope + self.y @ equations - self.z @ sides, residuals)
        solve, step = self._newton(tangent, equations, sides, slope, residuals)
        fall = float(slope @ step.x - self.barrier * (step.slack / self.slack).sum())
        length, step = self._line_search(step, solve, residuals, fall)
        rise = (self.barrier - self.z * step.slack) / self.slack - self.z
        self.x, self.slack = self.x + length * step.x, self.slack + length * step.slack
        self.y = self.y + length * (step.y - self.y)
        central = self.barrier / self.slack
        self.z = np.clip(
            self.z + self._longest(self.z, rise) * rise, central / 1e10, central * 1e10
        )
        return length

    def _residuals(self, step: _Step | None = None, length: float = 1.0) -> Reals:
        x, slack = self.x, self.slack
        if step is not None:
            x, slack = x + length * step.x, slack + length * step.slack
        return self._breaches(x, slack)

    def _breaches(self, x: Reals, slack: Reals) -> Reals:
        values = self.curved.values(x)
        sides = self.sign * (values[self.sided] - self.bound) - slack
        return np.append(values[self.fixed] - self.target, sides)

    def _measured(self, x: Reals, slack: Reals) -> tuple[float, float]:
        """The filter's two measures: the breach of all rows, and the cost with the barrier."""
        cost = self.curved.linear.objective(x) - self.barrier * np.log(slack).sum()
        return float(abs(self._breaches(x, slack)).sum()), float(cost)

    def _lower_barrier(self, gradient: Reals, residuals: Reals) -> None:
        usual = max(1.0, abs(np.append(self.y, self.z)).mean() / 100)
        error = max(abs(gradient).max() / usual, abs(residuals).max(initial=0))
        while self.barrier > _LAST_BARRIER:
            centring = abs(self.slack * self.z - self.barrier).max(initial=0) / usual
            if max(error, centring) > max(10 * self.barrier, 1e-7):
                break
            self.barrier = max(min(self.barrier / 5, self.barrier**1.5), _LAST_BARRIER)
            self.filter.clear()

    def _newton(
        self,
        tangent: Program,
        equations: sparse.csr_array,
        sides: sparse.csr_array,
        slope: Reals,
        residuals: Reals,
    ) -> tuple[Callable[[Reals], _Step], _Step]:
        """The step for any residuals, and for these, on a Hessian shifted until it curves up."""
        stiffness, width, count = self.z / self.slack, len(self.x), len(self.fixed)
        hessian = tangent.hessian + sides.T @ sparse.diags_array(stiffness) @ sides
        system = sparse.block_array([[hessian, equations.T], [equations, None]], format="csc")

        def solve(residuals: Reals) -> _Step:
            pull = self.barrier / self.slack - stiffness * residuals[count:]
            # In the multipliers' change, so that the shift holds nothing back at the optimum.
            right = np.append(pull @ sides - slope - self.y @ equations, -residuals[:count])
            both = factors.solve(right)
            both += factors.solve(right - shifted @ both)
            x = both[:width]
            return _Step(x, sides @ x + residuals[count:], self.y + both[width:])

        shift = 0.0
        while shift < 1e12:
            diagonal = np.repeat([shift + _SHIFT, -_SHIFT], [width, count])
            shifted = sparse.csc_array(system + sparse.diags_array(diagonal))
            try:
                factors = splu(shifted, diag_pivot_thresh=0.1, relax=1, panel_size=1)
            except RuntimeError:
                pass
            else:
                along = solve(np.zeros_like(residuals)).x
                if along @ (hessian @ along) + shift / 2 * (along @ along) >= 0:
                    self.shift = shift or self.shift
                    return solve, solve(residuals)
            shift = 8 * shift or max(self.shift / 3, 1e-8) if self.shift else 30 * shift or 1e-4
        raise ClearingError("the interior-point method found no step")

    def _longest(self, values: Reals, change: Reals) -> float:
        """The most of a change that leaves positive values well above zero."""
        kept = max(0.99, 1 - self.barrier)
        return float(kept / max(kept, (-change / values).max(initial=0)))

    def _line_search(
        self, step: _Step, solve: Callable[[Reals], _Step], residuals: Reals, fall: float
    ) -> tuple[float, _Step]:
        """A step must lessen the breach or the cost, against here and every point in the filter."""
        breach, cost = self._measured(self.x, self.slack)
        rounding = 1e-13 * max(1, abs(cost))

        def accepts(tried: _Step, length: float, planned: float) -> bool:
            new = self._measured(self.x + length * tried.x, self.slack + length * tried.slack)
            if not (new[0] < 1e4 * self.first_breach and np.isfinite(new[1])):
                return False
            if any(new[0] >= old[0] and new[1] >= old[1] + rounding for old in self.filter):
                return False
            feasible = breach <= 1e-4 * self.first_breach
            if feasible and fall < 0 and planned * (-fall) ** 2.3 > breach**1.1:
                return new[1] <= cost + 1e-8 * planned * fall + rounding
            corner = (1 - 1e-5) * breach, cost - 1e-8 * breach
            if new[0] > corner[0] and new[1] > corner[1] + rounding:
                return False
            self.filter.append(corner)
            return True

        longest = self._longest(self.slack, step.slack)
        if accepts(step, longest, longest):
            return longest, step
        # A good step may leave a curved row, and a second-order correction returns it there.
        bent = solve(longest * residuals + self._residuals(step, longest))
        if accepts(bent, length := self._longest(self.slack, bent.slack), longest):
            return length, bent
        for length in longest * 0.5 ** np.arange(1, _HALVINGS):
            if accepts(step, length, length):
                return length, step
        self.filter.clear()
        return longest * _NOWHERE / 2, step


def _inside(program: Program) -> Reals:
    """The origin, but for variables that must move to be well within their own bounds."""
    matrix = sparse.csr_array(program.matrix)
    matrix.eliminate_zeros()
    rows = np.flatnonzero(np.diff(matrix.indptr) == 1)
    columns, factors = matrix.indices[matrix.indptr[rows]], matrix.data[matrix.indptr[rows]]
    ends = np.sort(np.stack([program.lower[rows], program.upper[rows]]) / factors, axis=0)
    lower, upper = (np.full(matrix.shape[1], side * np.inf) for side in (-1, 1))
    np.maximum.at(lower, columns, ends[0])
    np.minimum.at(upper, columns, ends[1])
    inset = np.where(np.isfinite(upper - lower), (upper - lower) / 10, 1)
    return np.asarray(np.clip(0, lower + inset, upper - inset))
