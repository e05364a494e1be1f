"""A quadratic program without the variables that its equations alone decide."""

import numpy as np
from scipy import sparse

from dlmp.common.arrays import Integers, Reals
from dlmp.market.solver.program import Point, Program

_SMALLEST_PIVOT = 1e-3
_ROUNDING = 1e-10


class Reduced:
    """What is left of `matrix @ x` between `lower` and `upper`, at the whole program's costs."""

    def __init__(
        self, whole: Program, matrix: sparse.csr_matrix, lower: Reals, upper: Reals
    ) -> None:
        self._whole, self._matrix = whole, matrix
        count, width = matrix.shape
        x, free = np.zeros(width), np.ones(width, bool)
        owner = np.repeat(np.arange(count), np.diff(matrix.indptr))
        pivotal = (lower == upper)[owner] & (abs(matrix.data) > _SMALLEST_PIVOT)
        self._passes: list[tuple[Integers, Integers, Reals]] = []
        # An equation with one unknown gives its value: first the bounds, and then the balances.
        for _ in range(2):
            unknown = free[matrix.indices]
            alone = np.bincount(owner, unknown, count) == 1
            entries = np.flatnonzero(unknown & alone[owner] & pivotal)
            columns, first = np.unique(matrix.indices[entries], return_index=True)
            own, pivots = owner[entries[first]], matrix.data[entries[first]]
            x[columns] = (upper - matrix @ x)[own] / pivots
            free[columns] = False
            self._passes.append((columns.astype(np.int64), own, pivots))
        self._x, self._free = x, free
        self._equal, known = lower == upper, matrix @ x
        broken = np.maximum(lower - known, known - upper) > _ROUNDING
        self._rest = rest = (np.bincount(owner, free[matrix.indices], count) > 0) | broken
        self.program = Program(
            hessian=whole.hessian[:, free][free],
            gradient=(whole.gradient + whole.hessian @ x)[free],
            matrix=sparse.csc_matrix(matrix[rest])[:, free],
            lower=(lower - known)[rest],
            upper=(upper - known)[rest],
            cone_offset=np.zeros(0),
            cone_sizes=[],
        )

    def part(self, point: Point) -> Point:
        return Point(point.x[self._free], point.y[self._rest])

    def restored(self, part: Point, near: Point) -> Point:
        """The whole point. Multipliers that nothing decides stay as they are `near`."""
        x, y = self._x.copy(), near.y * self._equal
        x[self._free], y[self._rest] = part.x, part.y
        for _, own, _ in self._passes:
            y[own] = 0
        slope = self._whole.gradient + self._whole.hessian @ x
        for columns, own, pivots in reversed(self._passes):
            y[own] = -(slope + y @ self._matrix)[columns] / pivots
        return Point(x, y)
