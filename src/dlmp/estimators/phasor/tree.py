"""The likeliest radial layout: buses whose voltages move alike are neighbours."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import distance

from dlmp.common.arrays import Complexes, Integers, Reals
from dlmp.estimators.phasor.noise import patterns
from dlmp.estimators.phasor.products import side_by_side

# Neighbours before a switching count as this much nearer after it.
FORMER_NEIGHBOURS = 0.5
# A new edge must be this much shorter to take the place of one of the tree.
OWN_EDGES = 0.9
# With up to so many nodes, a dense product beats a sparse one.
_MOST_DENSE = 200


@dataclass(frozen=True, eq=False)
class VoltagePatterns:
    """The voltages' moves without their noise."""

    signal: Reals
    """(1 + nodes, patterns): a root of their covariance."""
    blur: Reals
    """(1 + nodes,): the variance that noise leaves in each node's row."""

    @classmethod
    def of(cls, rows: Reals, count: float, noise: Reals) -> "VoltagePatterns":
        """From rows that stand for `count` independent ones, and each node's noise."""
        common = 1 / noise / np.linalg.norm(1 / noise)
        white = rows / noise
        white -= np.outer(white @ common, common)
        directions, variance = patterns(white, count)
        signal = directions * np.sqrt((variance - 1 - len(noise) / count).clip(0)) * noise[:, None]
        signal = np.pad(signal, ((0, 0), (0, 1)))
        return cls(signal - signal.mean(axis=0), noise**2 * max(len(variance), 1) / count)


@dataclass(frozen=True, eq=False)
class Tree:
    """A radial layout, which the fit may correct. Each node has one edge, to its parent."""

    parent: Integers
    """-1 for the substation."""
    paths: Reals
    """(nodes, edges): one where the edge lies between the node and the substation."""
    points: Reals
    """(1 + nodes, patterns): squared distances between them are like impedances."""
    voltages: VoltagePatterns

    @classmethod
    def of(cls, voltages: VoltagePatterns, earlier: "Tree | None") -> "Tree":
        """The spanning tree. Voltages' covariance is like `Z @ Z`, and its root like `Z`."""
        directions, sizes, _ = np.linalg.svd(voltages.signal, full_matrices=False)
        points = directions * np.sqrt(sizes)
        lengths = distance.squareform(distance.pdist(points))
        if earlier is not None:
            # A switching parts few neighbours, and those it parts by far.
            lengths[np.arange(1, len(lengths)), earlier.parent + 1] *= FORMER_NEIGHBOURS
        return cls._spanning(lengths, points, voltages)

    @classmethod
    def _spanning(cls, lengths: Reals, points: Reals, voltages: VoltagePatterns) -> "Tree":
        # A length of zero would read as no edge.
        links = csgraph.minimum_spanning_tree(lengths / (lengths.max() + 1e-300) + 1)
        order, parent = csgraph.breadth_first_order(links, 0, directed=False)
        paths = np.eye(len(order))
        for node in order[1:]:
            paths[node] += paths[parent[node]]
        return cls(parent[1:].astype(np.int64) - 1, paths[1:, 1:].copy(), points, voltages)

    def fitted_to(self, impedance: Complexes) -> "Tree":
        """The tree of the least impedances between nodes. Its own edges win a near tie."""
        whole = np.pad(impedance, ((1, 0), (1, 0)))
        lengths: Reals = np.abs(whole.diagonal()[:, None] + whole.diagonal() - 2 * whole)
        lengths[np.arange(1, len(lengths)), self.parent + 1] *= OWN_EDGES
        return self._spanning(lengths, self.points, self.voltages)

    @cached_property
    def _feeding(self) -> Reals | sparse.csr_array:
        """`paths`, as whichever kind of matrix is quicker to multiply."""
        return sparse.csr_array(self.paths) if len(self.parent) > _MOST_DENSE else self.paths

    def across(self, values: NDArray[Any]) -> NDArray[Any]:
        """Each node's value less its parent's, along the last axis."""
        return np.asarray(values - np.where(self.parent >= 0, values[..., self.parent], 0))

    def below(self, values: NDArray[Any]) -> NDArray[Any]:
        """For each edge, the sum over the nodes that it feeds, along the last axis."""
        return np.asarray(_times(self._feeding.T, values.T).T)

    def above(self, values: NDArray[Any]) -> NDArray[Any]:
        """For each node, the sum over the edges on its path, along the last axis."""
        return np.asarray(_times(self._feeding, values.T).T)

    def shared(self, lengths: NDArray[Any]) -> NDArray[Any]:
        """(nodes, nodes): the length of each pair's common path. Of impedances, that is `Z`."""
        return np.asarray(_times(self._feeding, self.paths.T * lengths[:, None]))

    def lengths(self, of_flow: Reals) -> Reals:
        """Rough impedances: how far each edge's drop moves, over how far its flow does.

        `of_flow` is each flow's variance. An edge whose drop is lost in noise gets the usual one.
        """
        voltages, ends = self.voltages, self.parent + 1
        signal = voltages.signal
        of_drop = np.sum((signal[1:] - signal[ends]) ** 2, axis=1)
        noise, of_flow = voltages.blur[1:] + voltages.blur[ends], of_flow + 1e-300
        clear = (of_drop > 4 * noise) & (of_flow > 1e-12 * of_flow.max())
        usual = (of_drop.sum() + noise.mean()) / of_flow.sum()
        if clear.sum() > 2:
            usual = np.median(of_drop[clear] / of_flow[clear])
        still = 1e-3 * np.median(of_flow) + 1e-10 * of_flow.max()
        ratio = (np.maximum(of_drop, noise) + usual * still) / (of_flow + noise / usual + still)
        return np.asarray(np.sqrt(ratio))


def _times(matrix: Any, values: NDArray[Any]) -> NDArray[Any]:
    """`matrix @ values` for a real matrix, dense or sparse."""
    if not np.iscomplexobj(values):
        return np.asarray(matrix @ values)
    return np.ascontiguousarray(matrix @ side_by_side(values)).view(complex).reshape(values.shape)
