"""OSQP first, then Clarabel. No answer is believed until its optimality conditions hold."""

from collections.abc import Iterator

import clarabel
import numpy as np
import osqp
from scipy import sparse

from dlmp.market.errors import ClearingError, InfeasibleError
from dlmp.market.polish import polish
from dlmp.market.program import Point, Program, optimality_error

# Polishing is exact once the binding rows are known, so a loose pass often suffices.
OSQP_PASSES = ((1e-4, 500), (1e-6, 1500))
# Whether to equilibrate, the longest step, and the regularisation. Cones often need a later pass.
CLARABEL_PASSES = ((True, 0.99, 1e-8), (False, 0.99, 1e-8), (True, 0.8, 1e-10), (False, 0.8, 1e-10))
WARM_GUESSES = 3
# With more variables, Clarabel is quicker than OSQP's second pass.
LARGE_PROGRAM = 10_000


def solve_program(
    program: Program, start: Point | None = None, suits_osqp: bool = True
) -> tuple[Point, str]:
    """An optimum and the name of the solver that found it."""
    if not program.cone_sizes and suits_osqp:
        # From round to round the same rows mostly bind, and then one factorisation is enough.
        if start is not None and (polished := polish(program, start, WARM_GUESSES)):
            return polished, "warm start"
        for point in _osqp(program, start):
            if optimality_error(program, point) <= 1:
                return point, "osqp"
            if polished := polish(program, point):
                return polished, "osqp"
    elif start is not None and (polished := polish(program, start)):
        return polished, "warm start"
    statuses = []
    for point, status in _clarabel(program):
        error = optimality_error(program, point)
        if error <= 1:
            return point, "clarabel"
        if status == "PrimalInfeasible":
            raise InfeasibleError("no dispatch meets every constraint")
        if polished := polish(program, point):
            return polished, "clarabel"
        statuses.append(f"{status}, {error:.3g} times the tolerance")
    raise ClearingError(f"no solver met the optimality conditions (Clarabel: {statuses[0]})")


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
    passes = OSQP_PASSES[: 1 if len(program.gradient) > LARGE_PROGRAM else None]
    for tolerance, iterations in passes:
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
    for equilibrate, step, shift in CLARABEL_PASSES:
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.max_threads = 1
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
        yield Point(np.array(result.x), pick.T @ np.array(result.z)), str(result.status)
