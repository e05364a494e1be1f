"""`Z` in few parameters: a tree's impedances, and a departure from a tree.

`Z = tree.shared(edges) + U B U'`. The second term is symmetric and of low rank, as the effect of
a few loops is. Each parameter is complex, and a real vector holds all real parts first.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dlmp.common.arrays import Complexes, Reals
from dlmp.estimators.phasor.bands import Bands
from dlmp.estimators.phasor.noise import VoltageNoise
from dlmp.estimators.phasor.products import gram
from dlmp.estimators.phasor.tree import Tree


@dataclass(frozen=True, eq=False)
class ImpedanceBasis:
    """The parameters of `Z`: one for each edge, then one for each pair of directions."""

    tree: Tree
    directions: Reals
    sizes: Reals
    """For each pair, what a departure of 100 % would be."""

    @classmethod
    def of(cls, tree: Tree, lengths: Reals, basis: Reals) -> "ImpedanceBasis":
        """A basis whose departure lies in the span of orthonormal (nodes, directions) columns."""
        flows = tree.below(basis.T)
        values, turn = np.linalg.eigh((flows * lengths) @ flows.T)
        i, j = np.triu_indices(len(values))
        return cls(tree, basis @ turn, np.sqrt(abs(values[i] * values[j]) / (1 + (i == j))))

    def matrix(self, parameters: Reals) -> Complexes:
        nodes, rank = self.directions.shape
        values, half = from_parts(parameters), np.zeros((rank, rank), complex)
        half[np.triu_indices(rank)] = values[nodes:] * self.sizes
        departure = self.directions @ (half + half.T) @ self.directions.T
        return np.asarray(self.tree.shared(values[:nodes]) + departure)

    def slopes(self, current: Complexes) -> Complexes:
        """(nodes, real parameters): how `Z @ current` depends on them."""
        basis, along = self.directions, current @ self.directions
        i, j = np.triu_indices(len(along))
        pairs = (basis[:, i] * along[j] + basis[:, j] * along[i]) * self.sizes
        slopes = np.hstack([self.tree.paths * self.tree.below(current), pairs])
        return np.hstack([slopes, 1j * slopes])

    def normal_equations(
        self, current: Complexes, residual: Complexes, bands: Bands, noise: VoltageNoise
    ) -> tuple[Reals, Reals]:
        """The normal equations, which factor as each effect is an outer product.

        Magnitudes and angles weigh differently, so the misfit has a Hermitian and a symmetric part.
        """
        nodes, rank = self.directions.shape
        i, j = np.triu_indices(rank)
        space = np.pad(np.hstack([self.tree.paths, self.directions]), ((1, 0), (0, 0)))
        own = [(space.T / spread**2) @ space for spread in noise.channels]
        hermitian, symmetric = _Products(nodes, rank), _Products(nodes, rank)
        on_edges, on_pairs = np.zeros(nodes, complex), np.zeros((rank, rank), complex)
        for index, band in enumerate(bands.slices):
            size, angle = (
                part / factor
                for part, factor in zip(own, noise.meter_noise_factor[index], strict=True)
            )
            real, imaginary = np.split(noise.precision(index)[1], 2)
            shared = self._along((real + 1j * imaginary)[1:].T)
            flows = self._along(current[band])
            hermitian.add((size + angle - shared.T @ shared.conj()) / 2, gram(flows))
            symmetric.add((size - angle - (shared.T @ shared).conj()) / 2, flows.T @ flows)
            pull = self._along(noise.weighed(index, residual[band]))
            on_edges += np.einsum("re,re->e", flows[:, :nodes].conj(), pull[:, :nodes])
            on_pairs += flows[:, nodes:].conj().T @ pull[:, nodes:]
        first, second = hermitian.whole(self.sizes, np.conj), symmetric.whole(self.sizes, np.copy)
        right = np.append(on_edges, (on_pairs[i, j] + on_pairs[j, i]) * self.sizes)
        return real_form(first, second), to_parts(right)

    def _along(self, rows: Complexes) -> Complexes:
        return np.hstack([self.tree.below(rows), rows @ self.directions])


def real_form(hermitian: Complexes, symmetric: Complexes) -> Reals:
    """The matrix of `x^H @ hermitian @ x + Re(x @ symmetric @ x)`, in the parts of `x`."""
    plus, minus = hermitian + symmetric, hermitian - symmetric
    return np.block([[plus.real, -plus.imag], [minus.imag, minus.real]])


def to_parts(values: Complexes) -> Reals:
    return np.concatenate([values.real, values.imag])


def from_parts(parts: Reals) -> Complexes:
    """Complex values from all real parts and then all imaginary ones, along the first axis."""
    real, imaginary = np.split(parts, 2)
    return np.asarray(real + 1j * imaginary)


class _Products:
    """Sums over bands of a matrix in space times one in time, between any two parameters."""

    def __init__(self, nodes: int, rank: int) -> None:
        self._nodes, self._rank = nodes, rank
        self._edges = np.zeros((nodes, nodes), complex)
        self._parts: list[tuple[Complexes, Complexes]] = []

    def add(self, space: Complexes, time: Complexes) -> None:
        nodes = self._nodes
        self._edges += space[:nodes, :nodes] * time[:nodes, :nodes]
        self._parts.append((space[:, nodes:].copy(), time[:, nodes:].copy()))

    def whole(self, sizes: Reals, mirrored: Callable[[Complexes], Complexes]) -> Complexes:
        nodes, rank = self._nodes, self._rank
        i, j = np.triu_indices(rank)
        space, time = (np.array(part) for part in zip(*self._parts, strict=True))
        mixed = space[:, :nodes].transpose(1, 2, 0) @ time[:, :nodes].transpose(1, 0, 2)
        pairs = np.tensordot(space[:, nodes:], time[:, nodes:], (0, 0)).transpose(0, 2, 1, 3)
        half = pairs[i, j] + pairs[j, i]
        square = (half[:, i, j] + half[:, j, i]) * np.outer(sizes, sizes)
        beside = (mixed[:, i, j] + mixed[:, j, i]) * sizes
        return np.block([[self._edges, beside], [mirrored(beside.T), square]])
