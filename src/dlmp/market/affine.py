"""Arrays of affine expressions in a problem's variables, with numpy's manners."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from dlmp.common.arrays import Integers, Reals

_BLANK = sparse.csr_array((0, 0))


def rows_of(data: Reals, columns: Integers, starts: Integers, width: int) -> sparse.csr_array:
    """A sparse matrix from sound parts, whose checking would cost more than the arithmetic."""
    shape, matrix = (len(starts) - 1, int(width)), sparse.csr_array.__new__(sparse.csr_array)
    columns, starts = np.asarray(columns, np.int64), np.asarray(starts, np.int64)
    vars(matrix).update(vars(_BLANK), data=data, indices=columns, indptr=starts, _shape=shape)
    # Should SciPy come to keep a shape elsewhere, this is only slower.
    if matrix.shape != shape:
        return sparse.csr_array((data, columns, starts), shape=shape)
    return matrix


def stack(matrices: Sequence[sparse.csr_array], width: int) -> sparse.csr_array:
    """A copy of the matrices' rows, one below another."""
    counts = np.concatenate([[0], *(m.indptr[1:] - m.indptr[:-1] for m in matrices)])
    return rows_of(
        np.concatenate([np.zeros(0), *(matrix.data for matrix in matrices)]),
        np.concatenate([np.arange(0), *(matrix.indices for matrix in matrices)]),
        counts.cumsum(),
        width,
    )


@dataclass(frozen=True, eq=False)
class Affine:
    """`(matrix @ x).reshape(shape) + offset`. The matrix may lack columns for later variables."""

    matrix: sparse.csr_array
    offset: Reals

    # Makes `array * expression` call `__rmul__`, not loop over the array.
    __array_ufunc__ = None

    @staticmethod
    def of(value: "Affine | ArrayLike") -> "Affine":
        if isinstance(value, Affine):
            return value
        offset = np.asarray(value, dtype=float)
        return Affine(rows_of(np.zeros(0), np.arange(0), np.zeros(offset.size + 1, int), 0), offset)

    @staticmethod
    def join(parts: Sequence["Affine | ArrayLike"], axis: int = -1) -> "Affine":
        """As `numpy.concatenate`."""
        terms = [Affine.of(part) for part in parts]
        width = max(term.matrix.shape[1] for term in terms)
        stacked = Affine(
            stack([term.matrix for term in terms], width),
            np.concatenate([term.offset.ravel() for term in terms]),
        )
        starts = np.cumsum([0, *(term.offset.size for term in terms[:-1])])
        places = [term._places + start for term, start in zip(terms, starts, strict=True)]
        return stacked._take(np.concatenate(places, axis=axis))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.offset.shape

    def widened(self, width: int) -> sparse.csr_array:
        matrix = self.matrix
        if matrix.shape[1] == width:
            return matrix
        return stack([matrix], width)

    def __getitem__(self, key: Any) -> "Affine":
        return self._take(self._places[key])

    def __add__(self, other: "Affine | ArrayLike") -> "Affine":
        if not isinstance(other, Affine):
            offset = self.offset + np.asarray(other, dtype=float)
            return Affine(self._broadcast(offset.shape).matrix, offset)
        if not len(other.matrix.data):
            return self + other.offset
        offset = self.offset + other.offset
        width = max(self.matrix.shape[1], other.matrix.shape[1])
        left, right = (term._broadcast(offset.shape).widened(width) for term in (self, other))
        return Affine(left + right, offset)

    def __mul__(self, factor: ArrayLike) -> "Affine":
        factors = np.asarray(factor, dtype=float)
        offset = self.offset * factors
        if not factors.ndim:
            own = self.matrix
            entries = own.data * factors, own.indices.astype(np.int64), own.indptr.astype(np.int64)
            return Affine(rows_of(*entries, own.shape[1]), offset)
        matrix = stack([self._broadcast(offset.shape).matrix], self.matrix.shape[1])
        matrix.data *= np.repeat(np.broadcast_to(factors, offset.shape), np.diff(matrix.indptr))
        return Affine(matrix, offset)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Affine":
        return self * -1.0

    def __sub__(self, other: "Affine | ArrayLike") -> "Affine":
        return self + (-other if isinstance(other, Affine) else -np.asarray(other, dtype=float))

    def __rsub__(self, other: ArrayLike) -> "Affine":
        return -self + other

    def __truediv__(self, divisor: ArrayLike) -> "Affine":
        return self.__mul__(1 / np.asarray(divisor, dtype=float))

    def reshape(self, *shape: int) -> "Affine":
        return Affine(self.matrix, self.offset.reshape(shape))

    def previous(self, first: ArrayLike) -> "Affine":
        """The same one period earlier, given its value before the first."""
        return Affine.join([np.asarray(first, dtype=float)[None], self[:-1]], axis=0)

    def grouped(self, groups: Integers, count: int) -> "Affine":
        """Sums along the last axis: entry `i` goes to group `groups[i]`."""
        shape = (*self.shape[:-1], count)
        rows = np.arange(np.prod(shape, dtype=int)).reshape(shape)[..., groups].ravel()
        starts = np.append(0, np.bincount(rows, minlength=np.prod(shape, dtype=int)).cumsum())
        members = np.argsort(rows, kind="stable")
        return self.mapped(rows_of(np.ones(rows.size), members, starts, rows.size), shape)

    def sum(self) -> "Affine":
        """The sum along the last axis."""
        return self.grouped(np.zeros(self.shape[-1], np.int64), 1)[..., 0]

    def dot(self, weights: Reals, periods: Integers) -> "Affine":
        """For each `k`, `weights[k] @ self[periods[k]]`."""
        count, width = weights.shape
        entries = (weights.ravel(), self._places[periods].ravel(), np.arange(count + 1) * width)
        return self.mapped(sparse.csr_array(entries, shape=(count, self.offset.size)), (count,))

    def mapped(self, mapping: sparse.csr_array, shape: tuple[int, ...]) -> "Affine":
        """`(mapping @ self.ravel()).reshape(shape)`"""
        return Affine(mapping @ self.matrix, (mapping @ self.offset.ravel()).reshape(shape))

    @property
    def _places(self) -> Integers:
        return np.arange(self.offset.size).reshape(self.shape)

    def _take(self, places: Integers) -> "Affine":
        whole, rows = self.matrix, np.ravel(places)
        first, starts = whole.indptr[rows], np.zeros(len(rows) + 1, np.int64)
        counts = whole.indptr[rows + 1] - first
        counts.cumsum(out=starts[1:])
        entries = (first - starts[:-1]).repeat(counts) + np.arange(starts[-1])
        matrix = rows_of(whole.data[entries], whole.indices[entries], starts, whole.shape[1])
        return Affine(matrix, np.asarray(self.offset.ravel()[places]))

    def _broadcast(self, shape: tuple[int, ...]) -> "Affine":
        return self if shape == self.shape else self._take(np.broadcast_to(self._places, shape))
