"""`Z` in few parameters: a tree's impedances, and a departure from a tree.

`Z = tree.shared(edges) + U B U'`. The second term is symmetric and of low rank, as the effect of
a few loops is. Each parameter is complex, and a real vector holds all real parts first.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from dlmp.common.arrays import Complexes, Integers, Reals
from dlmp.estimators.phasor.bands import Bands
from dlmp.estimators.phasor.noise import VoltageNoise
from dlmp.estimators.phasor.products import mixed, products, side_by_side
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
        i, j = _pairs(len(values))
        return cls(tree, basis @ turn, np.sqrt(abs(values[i] * values[j]) / (1 + (i == j))))

    def matrix(self, parameters: Reals) -> Complexes:
        nodes, rank = self.directions.shape
        values, half = from_parts(parameters), np.zeros((rank, rank), complex)
        half[_pairs(rank)] = values[nodes:] * self.sizes
        departure = mixed(self.directions, mixed(self.directions, half + half.T).T)
        return np.asarray(self.tree.shared(values[:nodes]) + departure)

    def slopes(self, current: Complexes) -> Complexes:
        """(nodes, real parameters): how `Z @ current` depends on them."""
        basis, along = self.directions, current @ self.directions
        i, j = _pairs(len(along))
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
        i, j = _pairs(rank)
        ways = np.hstack([self.tree.paths, self.directions])
        own = [(ways.T / spread[1:] ** 2) @ ways for spread in noise.channels]
        hermitian, symmetric = _Products(nodes, rank), _Products(nodes, rank)
        pull = np.zeros((nodes, nodes), complex)
        for index, band in enumerate(bands.slices):
            size, angle = (
                part / factor
                for part, factor in zip(own, noise.meter_noise_factor[index], strict=True)
            )
            real, imaginary = np.split(noise.precisions[index][1], 2)
            shared = products(mixed(ways.T, (real + 1j * imaginary)[1:]).T)
            flows = [mixed(ways.T, mixed(ways.T, each.T).T) for each in products(current[band])]
            hermitian.add((size + angle - shared[0].conj()) / 2, flows[0])
            symmetric.add((size - angle - shared[1].conj()) / 2, flows[1])
            # Weighing is linear in each part, so the rows are summed first.
            sums = noise.weighed(index, mixed(side_by_side(current[band]).T, residual[band]))
            pull += sums[::2] - 1j * sums[1::2]
        pull = mixed(ways.T, mixed(ways.T, pull).T).T
        on_edges, on_pairs = pull.diagonal()[:nodes], pull[nodes:, nodes:]
        first, second = hermitian.whole(self.sizes, np.conj), symmetric.whole(self.sizes, np.copy)
        right = np.append(on_edges, (on_pairs[i, j] + on_pairs[j, i]) * self.sizes)
        return real_form(first, second), to_parts(right)


@cache
def _pairs(rank: int) -> tuple[Integers, Integers]:
    first, second = np.triu_indices(rank)
    return first, second


def real_form(hermitian: Complexes, symmetric: Complexes) -> Reals:
    """The matrix of `x^H @ hermitian @ x + Re(x @ symmetric @ x)`, in the parts of `x`."""
    size = len(hermitian)
    found = np.empty((2 * size, 2 * size))
    np.add(hermitian.real, symmetric.real, out=found[:size, :size])
    np.subtract(hermitian.real, symmetric.real, out=found[size:, size:])
    np.subtract(hermitian.imag, symmetric.imag, out=found[size:, :size])
    np.subtract(-hermitian.imag, symmetric.imag, out=found[:size, size:])
    return found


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
        i, j = _pairs(rank)
        space, time = (np.array(part) for part in zip(*self._parts, strict=True))
        crossed = space[:, :nodes].transpose(1, 2, 0) @ time[:, :nodes].transpose(1, 0, 2)
        pairs = np.tensordot(space[:, nodes:], time[:, nodes:], (0, 0)).transpose(0, 2, 1, 3)
        half = pairs[i, j] + pairs[j, i]
        square = (half[:, i, j] + half[:, j, i]) * np.outer(sizes, sizes)
        beside = (crossed[:, i, j] + crossed[:, j, i]) * sizes
        return np.block([[self._edges, beside], [mirrored(beside.T), square]])
