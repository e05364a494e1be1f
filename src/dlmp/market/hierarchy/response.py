"""How an optimum moves with prices, for as long as the same limits bind."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dlmp.common.arrays import Integers, Reals
from dlmp.common.errors import ClearingError
from dlmp.market.solver.program import PRICE_TOLERANCE, Point, Program

# Keeps the system regular where the optimum or its multipliers are not unique.
_SHIFT = 1e-9


class Response:
    def __init__(self, program: Program, point: Point, price_unit: float) -> None:
        """Of a program with no cones, whose costs are in `price_unit`."""
        self._unit, matrix = price_unit, program.matrix.tocsr()
        value, y = matrix @ point.x, point.y
        room = np.where(y > 0, program.upper - value, value - program.lower)
        binds = (program.lower == program.upper) | (abs(y) > np.maximum(room, PRICE_TOLERANCE))
        rows = matrix[np.flatnonzero(binds)]
        blocks: list[list[Any]] = [[program.hessian, rows.T], [rows, None]]
        shift = sparse.diags(np.repeat([_SHIFT, -_SHIFT], [len(point.x), rows.shape[0]]))
        system = sparse.csc_matrix(sparse.bmat(blocks) + shift)
        try:
            self._factors: Any = splu(system, relax=1, panel_size=1)
        except RuntimeError:
            raise ClearingError("the optimum has no single response to prices") from None

    def compliance(self, columns: Integers) -> Reals:
        """How far these variables fall as their costs rise: the inverse of the cost's Hessian."""
        push = np.zeros((self._factors.shape[0], len(columns)))
        push[columns, np.arange(len(columns))] = 1
        moved = self._factors.solve(push)[columns]
        return np.asarray((moved + moved.T) / 2 / self._unit)
