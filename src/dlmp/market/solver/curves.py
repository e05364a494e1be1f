"""A program with smooth rows that need not be convex, and its tangent at a point."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from scipy import sparse

from dlmp.common.arrays import Integers, Reals
from dlmp.market.solver.program import POWER_TOLERANCE, Point, Program

Smooth: TypeAlias = Callable[[Reals], tuple[Reals, Reals, Reals]]
"""From (rows, k) arguments to (rows,) values, (rows, k) gradients and (rows, k, k) Hessians."""


@dataclass(frozen=True, eq=False)
class Curve:
    """`function(matrix @ x + offset)`, which is taken from some of a program's rows."""

    rows: Integers
    matrix: sparse.csr_array
    offset: Reals
    """(rows, k)"""
    function: Smooth

    def at(self, x: Reals) -> tuple[Reals, Reals, Reals]:
        return self.function((self.matrix @ x).reshape(self.offset.shape) + self.offset)


class CurvedProgram:
    """Each cone becomes the row `bound - norm(vector) >= 0`, after the others."""

    def __init__(self, program: Program, curves: list[Curve]) -> None:
        ranged, sizes = len(program.lower), np.array(program.cone_sizes, np.int64)
        matrix, heads = sparse.csr_array(program.matrix), np.cumsum(sizes) - sizes
        self._ranged, self._heads, self._entries = ranged, heads, len(program.cone_offset)
        self._cones = []
        for size in np.unique(sizes):
            own = np.flatnonzero(sizes == size)
            entries = heads[own, None] + np.arange(1, size)
            part = matrix[ranged + entries.ravel()], program.cone_offset[entries]
            self._cones.append((Curve(ranged + own, *part, _norm), entries))
        self.curves = [*curves, *(curve for curve, _ in self._cones)]
        self.linear = replace(
            program,
            matrix=sparse.csc_matrix(matrix[np.append(np.arange(ranged), ranged + heads)]),
            lower=np.append(program.lower, -program.cone_offset[heads]),
            upper=np.append(program.upper, np.full(len(heads), np.inf)),
            cone_offset=np.zeros(0),
            cone_sizes=[],
        )

    def values(self, x: Reals) -> Reals:
        values: Reals = self.linear.matrix @ x
        for curve in self.curves:
            values[curve.rows] -= curve.at(x)[0]
        return values

    def tangent(self, point: Point) -> Program:
        """The quadratic program that has the same optimality conditions at the point."""
        linear, x = self.linear, point.x
        matrix, bend = sparse.csr_array(linear.matrix), sparse.csr_array(linear.hessian.shape)
        for curve in self.curves:
            _, slopes, hessians = curve.at(x)
            (count, k), each = slopes.shape, np.arange(slopes.size)
            places = (curve.rows.repeat(k), each)
            gather = sparse.csr_array((slopes.ravel(), places), (len(linear.lower), slopes.size))
            matrix = matrix - gather @ curve.matrix
            blocks = (
                -point.y[curve.rows, None, None] * hessians,
                each[:count],
                np.arange(count + 1),
            )
            weights = sparse.bsr_array(blocks, shape=(slopes.size,) * 2).tocsr()
            bend = bend + curve.matrix.T @ (weights @ curve.matrix)
        shift = np.zeros(len(linear.lower))
        rows = np.concatenate([np.arange(0), *(curve.rows for curve in self.curves)])
        shift[rows] = (matrix @ x - self.values(x))[rows]
        return replace(
            linear,
            hessian=sparse.csc_matrix(linear.hessian + bend),
            gradient=linear.gradient - bend @ x,
            matrix=sparse.csc_matrix(matrix),
            lower=linear.lower + shift,
            upper=linear.upper + shift,
        )

    def with_cones(self, point: Point) -> Point:
        """The point, with a multiplier for every entry of each cone."""
        conic = np.zeros(self._entries)
        conic[self._heads] = point.y[self._ranged :]
        for curve, entries in self._cones:
            conic[entries] = -point.y[curve.rows, None] * curve.at(point.x)[1]
        return Point(point.x, np.append(point.y[: self._ranged], conic))

    def without_cones(self, point: Point) -> Point:
        return Point(
            point.x, np.append(point.y[: self._ranged], point.y[self._ranged + self._heads])
        )


def _norm(vectors: Reals) -> tuple[Reals, Reals, Reals]:
    """Rounded at the apex, by less than the tolerance."""
    size = np.sqrt((vectors**2).sum(axis=1, keepdims=True) + (POWER_TOLERANCE / 2) ** 2)
    along = vectors / size
    across = np.eye(vectors.shape[1]) - along[:, :, None] * along[:, None]
    return size[:, 0], along, across / size[..., None]
