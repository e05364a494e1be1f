"""OSQP first, then Clarabel. No answer is believed until its optimality conditions hold."""

from collections.abc import Iterator
from dataclasses import dataclass

import clarabel
import numpy as np
import osqp
from scipy import sparse

from dlmp.estimators.arrays import Reals
from dlmp.market.errors import ClearingError

# Rows are scaled to MW and costs to one hour, so multipliers are prices per MWh.
POWER_TOLERANCE = 1e-6
PRICE_TOLERANCE = 2e-5
# Tolerances hold as stated up to this price, and grow in proportion above it.
ORDINARY_PRICE = 100.0
# OSQP's polishing is exact once the binding rows are known, so a loose pass often suffices.
OSQP_PASSES = ((1e-4, 500), (1e-6, 1500))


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


def solve_program(program: Program, start: Point | None = None) -> tuple[Point, str]:
    """An optimum and the name of the solver that found it."""
    if not program.cone_sizes:
        for point in _osqp(program, start):
            if optimality_error(program, point) <= 1:
                return point, "osqp"
    statuses = []
    for point, status in _clarabel(program):
        error = optimality_error(program, point)
        if error <= 1:
            return point, "clarabel"
        statuses.append(f"{status}, {error:.3g} times the tolerance")
    raise ClearingError(f"no solver met the optimality conditions (Clarabel: {statuses[0]})")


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
    pressure = abs(y) * np.clip(room, 0, 1)
    stationarity = program.hessian @ point.x + program.gradient + program.matrix.T @ point.y
    breaches, mispricings = [breach], [abs(stationarity), pressure]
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


def _osqp(program: Program, start: Point | None) -> Iterator[Point]:
    solver = osqp.OSQP()
    try:
        solver.setup(
            sparse.triu(program.hessian, format="csc"),
            program.gradient,
            program.matrix,
            program.lower,
            program.upper,
            verbose=False,
            polishing=True,
            polish_refine_iter=10,
            # Counted in iterations, since adapting by run time would make results vary.
            adaptive_rho_interval=25,
        )
    except osqp.OSQPException:
        return
    if start is not None:
        solver.warm_start(x=start.x, y=start.y)
    for tolerance, iterations in OSQP_PASSES:
        solver.update_settings(eps_abs=tolerance, eps_rel=tolerance / 100, max_iter=iterations)
        result = solver.solve(raise_error=False)
        yield Point(np.array(result.x, dtype=float), np.array(result.y, dtype=float))


def _clarabel(program: Program) -> Iterator[tuple[Point, str]]:
    lower, upper = program.lower, program.upper
    fixed = np.flatnonzero(lower == upper)
    capped = np.flatnonzero((lower != upper) & np.isfinite(upper))
    floored = np.flatnonzero((lower != upper) & np.isfinite(lower))
    conic = len(lower) + np.arange(len(program.cone_offset))
    rows = np.concatenate([fixed, capped, floored, conic])
    signs = np.where(np.arange(len(rows)) < len(fixed) + len(capped), 1.0, -1.0)
    pick = sparse.csr_matrix(
        (signs, rows, np.arange(len(rows) + 1)), shape=(len(rows), program.matrix.shape[0])
    )
    cones = [
        clarabel.ZeroConeT(len(fixed)),
        clarabel.NonnegativeConeT(len(capped) + len(floored)),
        *map(clarabel.SecondOrderConeT, program.cone_sizes),
    ]
    for equilibrate in (True, False):
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.max_threads = 1
        settings.equilibrate_enable = equilibrate
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
        result = clarabel.DefaultSolver(
            sparse.triu(program.hessian, format="csc"),
            program.gradient,
            sparse.csc_matrix(pick @ program.matrix),
            np.concatenate([upper[fixed], upper[capped], -lower[floored], program.cone_offset]),
            cones,
            settings,
        ).solve()
        yield Point(np.array(result.x), pick.T @ np.array(result.z)), str(result.status)
