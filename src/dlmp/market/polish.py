"""The exact optimum of a quadratic program, from a point that nearly shows which rows bind."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dlmp.estimators.arrays import Integers, Reals
from dlmp.market.program import POWER_TOLERANCE, Point, Program, optimality_error

GUESSES = 6
# Keeps the system regular where the optimum is not unique, and the answer near the given point.
_SHIFT = 1e-9
_REFINEMENTS = 4
# Rows this long fill the factors, unless the variables that are held still are first taken out.
_LONG_ROW = 60
_SMALLEST_PIVOT = 1e-3


def polish(program: Program, near: Point, guesses: int | None = None) -> Point | None:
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
    for _ in range(guesses or GUESSES):
        rows = np.flatnonzero(fixed | high | low)
        point = _binding(program, matrix, rows, np.where(high, upper, lower), near)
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


def _binding(
    program: Program, matrix: sparse.csr_matrix, rows: Integers, bound: Reals, near: Point
) -> Point | None:
    """The stationary point at which these rows are at their bounds."""
    binding, bound, y = matrix[rows], bound[rows], np.zeros_like(near.y)
    if np.diff(binding.indptr).max(initial=0) < _LONG_ROW:
        start = Point(near.x, near.y[rows])
        if (point := _stationary(program.hessian, program.gradient, binding, bound, start)) is None:
            return None
        y[rows] = point.y
        return Point(point.x, y)
    x, free, rest = np.zeros_like(near.x), np.ones(len(near.x), bool), np.ones(len(rows), bool)
    owner, passes = np.repeat(np.arange(len(rows)), np.diff(binding.indptr)), []
    # A row with one unknown gives its value: first the bounds, and then the balances.
    for _ in range(2):
        unknown = free[binding.indices]
        alone = np.bincount(owner, unknown, len(rows)) == 1
        entries = np.flatnonzero(unknown & alone[owner] & (abs(binding.data) > _SMALLEST_PIVOT))
        columns, first = np.unique(binding.indices[entries], return_index=True)
        own, pivots = owner[entries[first]], binding.data[entries[first]]
        x[columns] = (bound - binding @ x)[own] / pivots
        free[columns], rest[own] = False, False
        passes.append((columns, own, pivots))
    point = _stationary(
        program.hessian[:, free][free],
        (program.gradient + program.hessian @ x)[free],
        binding[rest][:, free],
        (bound - binding @ x)[rest],
        Point(near.x[free], near.y[rows[rest]]),
    )
    if point is None:
        return None
    x[free], y[rows[rest]] = point.x, point.y
    slope = program.gradient + program.hessian @ x
    for columns, own, pivots in reversed(passes):
        y[rows[own]] = -(slope + y[rows] @ binding)[columns] / pivots
    return Point(x, y)


def _stationary(
    hessian: sparse.csc_matrix,
    gradient: Reals,
    binding: sparse.csr_matrix,
    bound: Reals,
    near: Point,
) -> Point | None:
    width = len(near.x)
    blocks: list[list[Any]] = [[hessian, binding.T], [binding, None]]
    system = sparse.csc_matrix(sparse.bmat(blocks, format="csc"))
    shift = sparse.diags(np.repeat([_SHIFT, -_SHIFT], [width, len(bound)]), format="csc")
    try:
        # A network's factors are too sparse to gain from panels.
        factors = splu(
            sparse.csc_matrix(system + shift), diag_pivot_thresh=0.1, relax=1, panel_size=1
        )
    except RuntimeError:
        return None
    target = np.concatenate([-gradient, bound])
    both = np.concatenate([near.x, near.y])
    for _ in range(_REFINEMENTS):
        both += factors.solve(target - system @ both)
    return Point(both[:width], both[width:])
