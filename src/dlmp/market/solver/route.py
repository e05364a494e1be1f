"""The one route from a program to its optimum: candidates, the cheapest first, and one check."""

import signal
from collections.abc import Iterable, Iterator
from itertools import chain

import clarabel
import numpy as np
import osqp
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dlmp.common.errors import ClearingError, InfeasibleError
from dlmp.market.solver.polish import polish
from dlmp.market.solver.program import Point, Program, optimality_error
from dlmp.market.solver.reduced import Reduced

# Polishing is exact once the binding rows are known, so a loose pass often suffices.
OSQP_PASSES = ((1e-4, 500), (1e-6, 1500))
# Whether to equilibrate, the longest step, and the regularisation. Cones often need a later pass.
CLARABEL_PASSES = ((True, 0.99, 1e-8), (False, 0.99, 1e-8), (True, 0.8, 1e-10), (False, 0.8, 1e-10))
WARM_GUESSES = 3
# With more variables, OSQP's answer seldom passes the check.
LARGE_PROGRAM = 10_000
# A bound with a multiplier above this seldom comes free in the next round.
FIRM_PRICE = 0.1
# It takes this many firm bounds to be worth holding them, and this many tries to give up.
MANY_FIRM, HELD_TRIES = 1000, 4
_CLEARLY_SLACK = 1e4


def solve_program(
    program: Program, start: Point | None = None, suits_osqp: bool = True
) -> tuple[Point, str]:
    """The first candidate that meets the optimality conditions, and the solver that gave it."""
    least = np.inf
    for solver, points in _methods(program, start, suits_osqp):
        for point in points:
            if (error := optimality_error(program, point)) <= 1:
                return point, solver
            least = min(least, error)
    raise ClearingError(
        f"no solver met the optimality conditions (at best, {least:.3g} times the tolerance)"
    )


def _methods(
    program: Program, start: Point | None, suits_osqp: bool
) -> Iterator[tuple[str, Iterable[Point]]]:
    """Each method's candidates. None is computed until those before it have failed."""
    quadratic, large = not program.cone_sizes, len(program.gradient) > LARGE_PROGRAM
    if quadratic and start is not None:
        # From round to round the same rows mostly bind, and then one factorisation is enough.
        yield "warm start", polish(program, start, WARM_GUESSES if suits_osqp or large else None)
        yield "clarabel", _holding(program, start)
    if quadratic and suits_osqp and not large:
        for point in _osqp(program, start):
            yield "osqp", chain([point], polish(program, point))
    elif quadratic:
        yield "clarabel", _unrefined(program)
    for point, status in _clarabel(program):
        yield "clarabel", [point]
        if status == "PrimalInfeasible":
            raise InfeasibleError("no dispatch meets every constraint")
        yield "clarabel", polish(program, point)


def _holding(program: Program, start: Point) -> Iterator[Point]:
    """Most offers stay at their bounds, so solve for the rest, and free any that would move."""
    matrix, lower, upper = program.matrix.tocsr(), program.lower, program.upper
    bound, single = np.where(start.y > 0, upper, lower), np.diff(matrix.indptr) == 1
    held = single & (lower < upper) & np.isfinite(bound) & (abs(start.y) > FIRM_PRICE)
    if held.sum() < MANY_FIRM:
        return
    # Equations among bounded variables alone are one unit's, such as a battery's through time.
    # Its multipliers may be undecided while a part is held, so it comes free as a whole.
    uses = abs(matrix)
    own = single | ((lower == upper) & (uses @ (single @ uses == 0) == 0))
    links = sparse.diags(1.0 * own) @ uses
    unit = connected_components(links @ links.T, directed=False)[1]
    for _ in range(HELD_TRIES):
        reduced = Reduced(program, matrix, *np.where(held, bound, [lower, upper]))
        if (part := next(_unrefined(reduced.program), None)) is None:
            break
        yield (point := reduced.restored(part, start))
        pressure = np.where(held, point.y * np.sign(start.y), np.inf)
        if pressure.min() >= 0:
            break
        # The dispatch may be right, and the last round's multipliers then serve for the undecided.
        near = Point(point.x, np.where(held | (lower == upper), start.y, point.y))
        yield from polish(program, near, WARM_GUESSES)
        held &= ~np.isin(unit, unit[pressure < FIRM_PRICE / 2])


def _unrefined(program: Program) -> Iterator[Point]:
    """Clarabel's steps seldom need refining, which takes two fifths of its time."""
    point, status = next(iter(_clarabel(program, refine=False)))
    if status == "Solved":
        yield point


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
        if result.info.status_val == osqp.SolverStatus.OSQP_SIGINT:
            # OSQP took the signal from the program's own handler, which is now back in place.
            signal.raise_signal(signal.SIGINT)
        yield Point(np.array(result.x, dtype=float), np.array(result.y, dtype=float))


def _clarabel(program: Program, refine: bool = True) -> Iterator[tuple[Point, str]]:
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
    for equilibrate, step, shift in CLARABEL_PASSES:
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.max_threads = 1
        settings.iterative_refinement_enable = refine
        if not program.cone_sizes:
            # Left to choose, it takes a method that is three times slower on crowded markets.
            settings.direct_solve_method = "qdldl"
        settings.equilibrate_enable = equilibrate
        settings.max_step_fraction = step
        settings.static_regularization_constant = shift
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
        result = clarabel.DefaultSolver(
            sparse.triu(program.hessian, format="csc"),
            program.gradient,
            sparse.csc_matrix(pick @ program.matrix),
            np.concatenate([upper[fixed], upper[capped], -lower[floored], program.cone_offset]),
            cones,
            settings,
        ).solve()
        duals = np.array(result.z)
        if not program.cone_sizes:
            # An interior point leaves a trace of a price on rows that do not bind.
            duals[np.array(result.s) > _CLEARLY_SLACK * abs(duals)] = 0
        yield Point(np.array(result.x), pick.T @ duals), str(result.status)
