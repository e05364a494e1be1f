"""A problem built from named variables and named rows. It is convex unless it has a curve."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from dlmp.common.arrays import Integers, Reals
from dlmp.market.affine import Affine, rows_of, stack
from dlmp.market.solver.curves import Curve, CurvedProgram, Smooth
from dlmp.market.solver.interior import solve_interior
from dlmp.market.solver.program import Point, Program
from dlmp.market.solver.route import solve_program


@dataclass(frozen=True, eq=False)
class Solution:
    """An optimum that has passed the check of its optimality conditions."""

    x: Reals
    objective: float
    solver: str
    duals: Mapping[str, Reals]
    """For each named row, the objective's rise as its bounds rise together."""
    columns: Mapping[str, slice]

    def __getitem__(self, expression: Affine) -> Reals:
        flat = expression.matrix @ self.x[: expression.matrix.shape[1]]
        return np.asarray(flat.reshape(expression.shape) + expression.offset)


class Problem:
    """Minimise the sum of the costs, subject to the rows.

    The solvers see the costs in `price_unit`, so none of their tolerances depends on the currency.
    """

    def __init__(self, price_unit: float = 1.0) -> None:
        self.price_unit = price_unit
        self.suits_osqp = True
        """Cleared by whoever adds a network's own equations, on which OSQP does not converge."""
        self._width = 0
        self._columns: dict[str, slice] = {}
        self._rows: dict[str, tuple[Affine, Reals, Reals]] = {}
        self._cones: dict[str, Affine] = {}
        self._curves: dict[str, tuple[Affine, Smooth]] = {}
        self._linear: list[Affine] = []
        self._quadratic: list[tuple[Affine, sparse.csr_array]] = []

    def variables(
        self,
        name: str,
        shape: tuple[int, ...],
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
    ) -> Affine:
        """New variables. Their bounds are rows of the same name."""
        _require_new(name, self._columns)
        size = int(np.prod(shape))
        start, self._width = self._width, self._width + size
        self._columns[name] = slice(start, self._width)
        entries = (np.ones(size), np.arange(start, self._width), np.arange(size + 1))
        variables = Affine(rows_of(*entries, self._width), np.zeros(shape))
        if lower is not None or upper is not None:
            self.require(name, variables, lower, upper)
        return variables

    def require(
        self,
        name: str,
        expression: Affine,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
    ) -> None:
        """`lower <= expression <= upper`"""
        _require_new(name, self._rows, self._cones)
        self._rows[name] = (
            expression,
            np.asarray(-np.inf if lower is None else lower, dtype=float) - expression.offset,
            np.asarray(np.inf if upper is None else upper, dtype=float) - expression.offset,
        )

    def equate(self, name: str, expression: Affine, value: ArrayLike = 0.0) -> None:
        self.require(name, expression, value, value)

    def cone(self, name: str, vector: Affine, bound: Affine | ArrayLike) -> None:
        """`norm(vector, axis=-1) <= bound`. The dual's last axis is the bound, then the vector."""
        _require_new(name, self._rows, self._cones)
        bounds = Affine.of(bound) + np.zeros(vector.shape[:-1])
        self._cones[name] = Affine.join([bounds[..., None], vector])

    def curve(self, name: str, arguments: Affine, function: Smooth) -> Affine:
        """New variables that equal a function of each last axis. The optimum is then local."""
        values = self.variables(name, arguments.shape[:-1])
        self.equate(name, values)
        self._curves[name] = arguments.reshape(-1, arguments.shape[-1]), function
        return values

    def cost(self, expression: Affine) -> None:
        """Add the sum of all entries."""
        self._linear.append(expression)

    def cost_squares(self, weights: ArrayLike, expression: Affine) -> None:
        """Add the sum of `weights * expression**2`."""
        diagonal = 2 * np.broadcast_to(np.asarray(weights, dtype=float), expression.shape).ravel()
        size = len(diagonal)
        self.cost_quadratic(
            rows_of(diagonal, np.arange(size), np.arange(size + 1), size), expression
        )

    def cost_quadratic(self, hessian: sparse.csr_array, expression: Affine) -> None:
        """Add `entries @ hessian @ entries / 2`, for all entries of the expression in a row."""
        self._quadratic.append((expression, hessian))

    def cost_curvature(self, hessians: Reals, expression: Affine) -> None:
        """Add `expression[t] @ hessians[t] @ expression[t] / 2` for each period `t`."""
        periods, size, _ = hessians.shape
        blocks = sparse.bsr_array(
            (hessians, np.arange(periods), np.arange(periods + 1)), shape=(periods * size,) * 2
        )
        self.cost_quadratic(blocks.tocsr(), expression)

    def solve(self, start: Solution | None = None) -> Solution:
        """Raises `ClearingError` unless an optimum is found and checked.

        `start` may solve a similar problem: whatever has the same name and size is reused.
        """
        program, constant = self._assemble(self.price_unit)
        self._solved = program
        # OSQP fares no better on the next round's problem than on the last.
        suits_osqp = self.suits_osqp and not (start and start.solver == "clarabel")
        if self._curves:
            curved = self._curved(program)
            point, solver = curved.with_cones(solve_interior(curved)), "interior point"
        else:
            guess = self._guess(start) if start else None
            point, solver = solve_program(program, guess, suits_osqp)
        shapes = {name: row[0].shape for name, row in self._rows.items()}
        shapes |= {name: cone.shape for name, cone in self._cones.items()}
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes.values()])
        pieces = zip(shapes.items(), np.split(-point.y * self.price_unit, ends), strict=False)
        return Solution(
            x=point.x,
            objective=program.objective(point.x) * self.price_unit + constant,
            solver=solver,
            duals={name: piece.reshape(shape) for (name, shape), piece in pieces},
            columns=dict(self._columns),
        )

    def as_solved(self, solution: Solution) -> tuple[Program, Point]:
        """The matrices, and a solution of them with its multipliers. Curves become tangents."""
        if self._curves:
            return self._tangent(self._assemble()[0], self._point(solution, 1.0))
        return self._assemble()[0], self._point(solution, 1.0)

    def tangent(self, solution: Solution) -> tuple[Program, Point]:
        """The same in `price_unit`, as last solved, and with each cone as its tangent too."""
        return self._tangent(self._solved, self._point(solution, self.price_unit))

    def _tangent(self, program: Program, point: Point) -> tuple[Program, Point]:
        if not (self._curves or self._cones):
            return program, point
        curved = self._curved(program)
        point = curved.without_cones(point)
        return curved.tangent(point), point

    def places(self, name: str) -> Integers:
        """Where a named row's entries stand among all rows. There are none of an unknown name."""
        if name not in self._rows:
            return np.arange(0)
        sizes = [row[0].offset.size for row in self._rows.values()]
        index = list(self._rows).index(name)
        return sum(sizes[:index]) + np.arange(sizes[index]).reshape(self._rows[name][0].shape)

    def _point(self, solution: Solution, unit: float) -> Point:
        duals = _flat([solution.duals[name] for name in (*self._rows, *self._cones)])
        return Point(solution.x, -duals / unit)

    def _curved(self, program: Program) -> CurvedProgram:
        curves = [
            Curve(self.places(name).ravel(), given.widened(self._width), given.offset, function)
            for name, (given, function) in self._curves.items()
        ]
        return CurvedProgram(program, curves)

    def _assemble(self, unit: float = 1.0) -> tuple[Program, float]:
        width = self._width
        gradient, constant = np.zeros(width), 0.0
        for term in self._linear:
            gradient += np.bincount(term.matrix.indices, term.matrix.data, width)
            constant += term.offset.sum()
        # All squares in one product, since small products cost mostly their checks.
        terms = [(term.widened(width), term.offset.ravel(), own) for term, own in self._quadratic]
        pulls = [weights @ offset for _, offset, weights in terms]
        turned = stack([matrix for matrix, _, _ in terms], width).T
        hessian = turned.tocsr() @ stack([weights @ matrix for matrix, _, weights in terms], width)
        hessian.data /= unit
        gradient += turned @ _flat(pulls)
        constant += float(_flat([offset for _, offset, _ in terms]) @ _flat(pulls)) / 2
        rows, cones = self._rows.values(), self._cones.values()
        matrices = [term.matrix for term in (*(row[0] for row in rows), *cones)]
        program = Program(
            hessian=sparse.csc_matrix(hessian),
            gradient=gradient / unit,
            matrix=sparse.csc_matrix(stack(matrices, width)),
            lower=_flat([row[1] for row in rows]),
            upper=_flat([row[2] for row in rows]),
            cone_offset=_flat([cone.offset for cone in cones]),
            cone_sizes=[c.shape[-1] for c in cones for _ in range(c.offset.size // c.shape[-1])],
        )
        return program, float(constant)

    def _guess(self, start: Solution) -> Point:
        x = np.zeros(self._width)
        for name, columns in self._columns.items():
            known = start.x[start.columns.get(name, slice(0))]
            if len(known) == columns.stop - columns.start:
                x[columns] = known
        duals = [
            start.duals[name]
            if name in start.duals and start.duals[name].shape == expression.shape
            else np.zeros(expression.shape)
            for name, (expression, _, _) in self._rows.items()
        ]
        return Point(x, -_flat(duals) / self.price_unit)


def _flat(arrays: list[Reals]) -> Reals:
    return np.concatenate([np.zeros(0), *(array.ravel() for array in arrays)])


def _require_new(name: str, *taken: Mapping[str, object]) -> None:
    if any(name in names for names in taken):
        raise ValueError(f"the problem already has {name!r}")
