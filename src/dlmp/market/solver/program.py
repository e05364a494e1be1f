"""A convex program as matrices, and the check of its optimality conditions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from dlmp.common.arrays import Reals

# Rows are scaled to MW and costs to one hour, so multipliers are prices per MWh. Costs are in
# `Case.price_unit`, which is about a dollar.
POWER_TOLERANCE = 1e-6
PRICE_TOLERANCE = 2e-5
# Tolerances hold as stated up to this price, and grow in proportion above it.
ORDINARY_PRICE = 100.0
# A watt may decide whether a small limit binds, so below this many MW tolerances shrink with it.
ORDINARY_BOUND = 0.1
_LEAST_SIZE = 1e-4


@dataclass(frozen=True, eq=False)
class Point:
    x: Reals
    y: Reals
    """Multipliers, with `hessian @ x + gradient + matrix.T @ y = 0`."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Program:
    """Minimise `x @ hessian @ x / 2 + gradient @ x`.

    The first rows of `matrix @ x` lie between `lower` and `upper`. The rest, plus `cone_offset`,
    lie in second-order cones.
    """

    hessian: sparse.csc_matrix
    gradient: Reals
    matrix: sparse.csc_matrix
    lower: Reals
    upper: Reals
    cone_offset: Reals
    cone_sizes: list[int]

    def objective(self, x: Reals) -> float:
        return float(x @ (self.hessian @ x) / 2 + self.gradient @ x)

    @cached_property
    def sizes(self) -> Reals:
        """The share of `POWER_TOLERANCE` that each row between bounds is allowed."""
        bounds = abs(np.stack([self.lower, self.upper]))
        bound = np.where(np.isfinite(bounds), bounds, 0).max(axis=0)
        small = np.clip(bound / ORDINARY_BOUND, _LEAST_SIZE, 1)
        return np.where((bound > 0) & (self.lower < self.upper), small, 1)


def optimality_error(program: Program, point: Point) -> float:
    """The worst breach of an optimality condition, as a multiple of its tolerance."""
    if not (np.isfinite(point.x).all() and np.isfinite(point.y).all()):
        return np.inf
    ranged = len(program.lower)
    rows = program.matrix @ point.x
    value, y = rows[:ranged], point.y[:ranged]
    breach = np.maximum(program.lower - value, value - program.upper) / np.maximum(1, abs(value))
    # A multiplier on a row that does not bind is a wrong price. One MW of room counts in full.
    room = np.where(y > 0, program.upper - value, value - program.lower)
    pressure = abs(y) * np.clip(room / program.sizes, 0, 1)
    stationarity = program.hessian @ point.x + program.gradient + program.matrix.T @ point.y
    breaches, mispricings = [breach / program.sizes], [abs(stationarity), pressure]
    if program.cone_sizes:
        slack, dual = rows[ranged:] + program.cone_offset, -point.y[ranged:]
        heads = np.cumsum([0, *program.cone_sizes[:-1]])
        size = np.maximum(1, slack[heads])
        breaches.append(_outside_cones(slack, heads) / size)
        gap = abs(np.add.reduceat(slack * dual, heads)) / size
        mispricings += [_outside_cones(dual, heads), gap]
    # A penalty's own bound carries the whole penalty, so rows on one variable set no scale.
    joint = np.bincount(program.matrix.indices, minlength=len(rows)) > 1
    scale = max(1.0, abs(point.y[joint]).max(initial=0) / ORDINARY_PRICE)
    return float(
        max(
            np.concatenate(breaches).max(initial=0) / POWER_TOLERANCE,
            np.concatenate(mispricings).max(initial=0) / (PRICE_TOLERANCE * scale),
        )
    )


def _outside_cones(vector: Reals, heads: np.ndarray) -> Reals:
    squares = vector**2
    squares[heads] = 0
    return np.asarray(np.sqrt(np.add.reduceat(squares, heads)) - vector[heads])
