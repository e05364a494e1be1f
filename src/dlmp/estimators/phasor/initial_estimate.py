"""A first estimate of `Z`: a tree with one angle for all edges, and evenly spread load."""

import numpy as np

from dlmp.common.arrays import Complexes, Reals
from dlmp.common.errors import ModelError
from dlmp.estimators.phasor.noise import VoltageNoise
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
        self._current = moves.current * weight + self._unmetered / (samples.nodes + 1)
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
        variance = (np.sum(abs(flow) ** 2, axis=0) + unseen) / self._count
        lengths = tree.lengths(variance)
        return np.asarray(self.factor(tree.above(flow * lengths)) * lengths)

    def factor(self, expected: Complexes) -> complex:
        """What the drops are of those expected. Raises `ModelError` if no passive network fits."""
        causes = np.column_stack([self._flat(unit * expected) for unit in (1, 1j)])
        seen, normal = self._flat(self._drop), causes.T @ causes
        # With magnitudes alone, loads of one power factor leave the angle open: take 45 degrees.
        normal += 1e-3 * np.trace(normal) * np.array([[1, -1], [-1, 1]])
        parts = np.linalg.solve(normal + 1e-300 * np.eye(2), causes.T @ seen)
        explained = np.linalg.norm(causes @ parts) / np.linalg.norm(seen - causes @ parts)
        if not explained * np.sqrt(self._count * min(expected.shape[1], 4)) > FOLLOWING:
            raise ModelError("too little excitation: the voltages do not follow the currents")
        if parts.sum() < 0:
            raise ModelError("voltages rise with the load: check the currents' direction and phase")
        return complex(*parts)

    def _flat(self, drop: Complexes) -> Reals:
        return np.append(drop.real, self._noise.angle_weight * drop.imag)
