"""The exact optimum of a quadratic program, from a point that nearly shows which rows bind."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dlmp.common.arrays import Integers, Reals
from dlmp.market.solver.program import POWER_TOLERANCE, Point, Program
from dlmp.market.solver.reduced import Reduced

GUESSES = 6
# Keeps the system regular where the optimum is not unique, and the answer near the given point.
_SHIFT = 1e-9
_REFINEMENTS = 4
# Rows this long fill the factors, unless the variables that are held still are first taken out.
_LONG_ROW = 60


def polish(program: Program, near: Point, guesses: int | None = None) -> Iterator[Point]:
    """Guesses at the optimum. Each binds the rows that the last one broke or priced."""
    if program.cone_sizes or not (np.isfinite(near.x).all() and np.isfinite(near.y).all()):
        return
    matrix, lower, upper = program.matrix.tocsr(), program.lower, program.upper
    fixed = lower == upper
    value = matrix @ near.x
    high, low = upper - value < near.y, value - lower < -near.y
    # The rows may have moved since the point was found, and its multipliers are the surer guide.
    high, low = high & (near.y > 0), low & (near.y < 0)
    changed = np.inf
    for _ in range(guesses or GUESSES):
        rows = np.flatnonzero(fixed | high | low)
        point = _binding(program, matrix, rows, np.where(high, upper, lower), near)
        if point is None:
            return
        yield point
        value, slight = matrix @ point.x, program.sizes * POWER_TOLERANCE / 10
        was_high, was_low = high, low
        high = ~fixed & np.where(high, point.y > 0, value > upper + slight)
        low = ~fixed & np.where(low, point.y < 0, value < lower - slight)
        count = int((~fixed & ((high != was_high) | (low != was_low))).sum())
        if not 0 < count <= 2 * changed:
            break
        changed = count


def _binding(
    program: Program, matrix: sparse.csr_matrix, rows: Integers, bound: Reals, near: Point
) -> Point | None:
    """The stationary point at which these rows are at their bounds."""
    binding, bound, start = matrix[rows], bound[rows], Point(near.x, near.y[rows])
    if np.diff(binding.indptr).max(initial=0) < _LONG_ROW:
        point = _stationary(program.hessian, program.gradient, binding, bound, start)
    else:
        reduced = Reduced(program, binding, bound, bound)
        left = reduced.program
        point = _stationary(
            left.hessian, left.gradient, left.matrix.tocsr(), left.upper, reduced.part(start)
        )
        point = point and reduced.restored(point, start)
    if point is None:
        return None
    y = np.zeros_like(near.y)
    y[rows] = point.y
    return Point(point.x, y)


def _stationary(
    hessian: sparse.csc_matrix,
    gradient: Reals,
    binding: sparse.csr_matrix,
    bound: Reals,
    near: Point,
) -> Point | None:
    width = len(near.x)
    size = width + len(bound)
    shift = np.repeat([_SHIFT, -_SHIFT], [width, len(bound)])
    curved, tied, every = hessian.tocoo(), binding.tocoo(), np.arange(size)
    values = np.concatenate([curved.data, tied.data, tied.data, shift])
    rows = np.concatenate([curved.row, tied.col, tied.row + width, every])
    columns = np.concatenate([curved.col, tied.row + width, tied.col, every])
    shifted = sparse.csc_matrix((values, (rows, columns)), (size, size))
    shifted.eliminate_zeros()
    try:
        # A network's factors are too sparse to gain from panels.
        factors = splu(shifted, diag_pivot_thresh=0.1, relax=1, panel_size=1)
    except RuntimeError:
        return None
    target = np.concatenate([-gradient, bound])
    both = np.concatenate([near.x, near.y])
    for _ in range(_REFINEMENTS):
        both += factors.solve(target - shifted @ both + shift * both)
    return Point(both[:width], both[width:])
