"""A first estimate of `Z`: a tree with one angle for all edges, and evenly spread load."""

import numpy as np

from dlmp.common.arrays import Complexes, Reals
from dlmp.common.errors import ModelError
from dlmp.estimators.phasor.noise import VoltageNoise
from dlmp.estimators.phasor.products import side_by_side
from dlmp.estimators.phasor.samples import Samples
from dlmp.estimators.phasor.tree import Tree, VoltagePatterns

# In standard deviations: how surely the voltages must follow the currents.
FOLLOWING = 4.0


class InitialEstimate:
    """A rough tree and its edges' impedances, from which the fit starts."""

    def __init__(self, samples: Samples, noise: VoltageNoise) -> None:
        moves, self._noise = samples.moves, noise
        if not abs(moves.current).max() > 1e-9 or not abs(moves.drop).max() > 1e-12:
            raise ModelError("too little excitation: the currents or the voltages do not move")
        weight, self._count = samples.bands.weights(moves.drop.real)
        self._drop, self._weight = moves.drop * weight, weight
        self._unmetered = moves.unmetered[:, None] * weight * samples.partly_metered
        # By columns, as the tree's sums take and give them.
        current = moves.current * weight + self._unmetered / (samples.nodes + 1)
        self._current, self._seen = np.asfortranarray(current), _pairs(self._drop)
        self._voltages = VoltagePatterns.of(
            noise.evened(self._drop), 2 * self._count, noise.channels[0]
        )

    def tree(self, earlier: Tree | None) -> Tree:
        return Tree.of(self._voltages, earlier)

    def impedances(self, tree: Tree) -> Complexes:
        """The edges' impedances. Raises `ModelError` if no passive network fits."""
        flow, nodes = tree.below(self._current), len(tree.parent)
        share = tree.paths.sum(axis=0) / (nodes + 1)
        unseen = 0.3 * share * (1 - share) * np.sum(abs(self._unmetered) ** 2)
        variance = (np.einsum("ij,ij->i", *[side_by_side(flow.T)] * 2) + unseen) / self._count
        lengths = tree.lengths(variance)
        return np.asarray(self.factor(tree.above(flow * lengths)) * lengths)

    def factor(self, expected: Complexes) -> complex:
        """What the drops are of those expected. Raises `ModelError` if no passive network fits."""
        # Each part of the drops has its own weight, and its own way to follow the factor's two.
        weights = np.array([1, self._noise.angle_weight**2])
        ways, causes = np.array([[[1, 0], [0, -1]], [[0, 1], [1, 0]]]), _pairs(expected)
        own = np.tensordot(weights, ways @ (causes.T @ causes) @ ways, 1)
        right = np.einsum("p,pij,jp->i", weights, ways, causes.T @ self._seen)
        # With magnitudes alone, loads of one power factor leave the angle open: take 45 degrees.
        normal = own + 1e-3 * np.trace(own) * np.array([[1, -1], [-1, 1]])
        parts = np.linalg.solve(normal + 1e-300 * np.eye(2), right)
        fitted, whole = parts @ own @ parts, weights @ (self._seen.T @ self._seen).diagonal()
        explained = np.sqrt(fitted / max(whole - 2 * parts @ right + fitted, 1e-15 * whole))
        if not explained * np.sqrt(self._count * min(expected.shape[1], 4)) > FOLLOWING:
            raise ModelError("too little excitation: the voltages do not follow the currents")
        if parts.sum() < 0:
            raise ModelError("voltages rise with the load: check the currents' direction and phase")
        return complex(*parts)


def _pairs(drop: Complexes) -> Reals:
    """(entries, 2): the real and imaginary parts, column after column."""
    return drop.ravel("F").view(float).reshape(-1, 2)
