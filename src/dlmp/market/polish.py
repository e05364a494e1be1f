"""The exact optimum of a quadratic program, from a point that nearly shows which rows bind."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dlmp.market.program import POWER_TOLERANCE, Point, Program, optimality_error

GUESSES = 6
# Keeps the system regular where the optimum is not unique, and the answer near the given point.
_SHIFT = 1e-9
_REFINEMENTS = 4


def polish(program: Program, near: Point) -> Point | None:
    """A checked optimum, or None. Each guess binds the rows that the last one broke or priced."""
    if program.cone_sizes or not (np.isfinite(near.x).all() and np.isfinite(near.y).all()):
        return None
    matrix, lower, upper = program.matrix.tocsr(), program.lower, program.upper
    fixed = lower == upper
    value = matrix @ near.x
    high, low = upper - value < near.y, value - lower < -near.y
    # The rows may have moved since the point was found, and its multipliers are the surer guide.
    high, low = high & (near.y > 0), low & (near.y < 0)
    changed = np.inf
    for _ in range(GUESSES):
        rows = np.flatnonzero(fixed | high | low)
        point = _stationary(program, matrix[rows], rows, np.where(high, upper, lower)[rows], near)
        if point is None or optimality_error(program, point) <= 1:
            return point
        value, slight = matrix @ point.x, POWER_TOLERANCE / 10
        was_high, was_low = high, low
        high = ~fixed & np.where(high, point.y > 0, value > upper + slight)
        low = ~fixed & np.where(low, point.y < 0, value < lower - slight)
        count = int((~fixed & ((high != was_high) | (low != was_low))).sum())
        if not 0 < count <= 2 * changed:
            break
        changed = count
    return None


def _stationary(
    program: Program, binding: sparse.csr_matrix, rows: np.ndarray, bound: np.ndarray, near: Point
) -> Point | None:
    width = len(near.x)
    blocks: list[list[Any]] = [[program.hessian, binding.T], [binding, None]]
    system = sparse.csc_matrix(sparse.bmat(blocks, format="csc"))
    shift = sparse.diags(np.repeat([_SHIFT, -_SHIFT], [width, len(rows)]), format="csc")
    try:
        # A network's factors are too sparse to gain from panels.
        factors = splu(
            sparse.csc_matrix(system + shift), diag_pivot_thresh=0.1, relax=1, panel_size=1
        )
    except RuntimeError:
        return None
    target = np.concatenate([-program.gradient, bound])
    both = np.concatenate([near.x, near.y[rows]])
    for _ in range(_REFINEMENTS):
        both += factors.solve(target - system @ both)
    y = np.zeros_like(near.y)
    y[rows] = both[width:]
    return Point(both[:width], y)
