"""How an optimum moves with prices, for as long as the same limits bind."""

from dataclasses import replace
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
        self._unit = price_unit
        program = replace(program, hessian=sparse.csc_matrix(program.hessian / price_unit))
        point = Point(point.x, point.y / price_unit)
        matrix, ranged = program.matrix.tocsr(), len(program.lower)
        value, y = (matrix @ point.x)[:ranged], point.y[:ranged]
        room = np.where(y > 0, program.upper - value, value - program.lower)
        binds = (program.lower == program.upper) | (abs(y) > np.maximum(room, PRICE_TOLERANCE))
        rows, hessian = matrix[np.flatnonzero(binds)], program.hessian
        if program.cone_sizes:
            normals, bend = _cones(program, point)
            rows, hessian = sparse.csr_matrix(sparse.vstack([rows, normals])), hessian + bend
        blocks: list[list[Any]] = [[hessian, rows.T], [rows, None]]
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


def _cones(program: Program, point: Point) -> tuple[Any, Any]:
    """Each binding cone as the row `norm(vector) - bound = 0`: its gradient and its curvature."""
    ranged, sizes = len(program.lower), np.array(program.cone_sizes)
    matrix = program.matrix.tocsr()[ranged:]
    slack, heads = matrix @ point.x + program.cone_offset, np.cumsum([0, *sizes[:-1]])
    cone, entries = np.repeat(np.arange(len(sizes)), sizes), np.arange(len(slack))
    in_vector = ~np.isin(entries, heads)
    norm = np.maximum(np.sqrt(np.add.reduceat(slack**2 * in_vector, heads)), 1e-9)
    price = -point.y[ranged:][heads]
    binds = price > np.maximum(slack[heads] - norm, 0)
    along = sparse.csr_matrix((slack * in_vector / norm[cone], (cone, entries))) @ matrix
    weight = binds * price / norm
    bend = matrix.T @ sparse.diags(weight[cone] * in_vector) @ matrix
    bend = bend - along.T @ sparse.diags(weight) @ along
    return (along - matrix[heads])[np.flatnonzero(binds)], bend
