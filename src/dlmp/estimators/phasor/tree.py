"""The likeliest radial layout: buses whose voltages move alike are neighbours."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import distance

from dlmp.estimators.arrays import Complexes, Integers, Reals
from dlmp.estimators.phasor.noise import patterns


@dataclass(frozen=True, eq=False)
class Tree:
    """Each node has one edge, to its parent. It is a first guess, which the fit may correct."""

    parent: Integers
    """-1 for the substation."""
    paths: Reals
    """(nodes, edges): one where the edge lies between the node and the substation."""
    points: Reals
    """(1 + nodes, patterns): squared distances between them are like impedances."""

    @classmethod
    def of(cls, drop: Complexes) -> "Tree":
        """Voltages' covariance is like `Z @ Z`, so its square root is like `Z`."""
        voltage = np.pad(drop, ((0, 0), (1, 0)))
        directions, variance, hiss = patterns(voltage - voltage.mean(axis=1, keepdims=True))
        signal = variance - hiss * (1 + voltage.shape[1] / (2 * len(voltage)))
        points = directions * np.maximum(signal, 0) ** 0.25
        lengths = distance.squareform(distance.pdist(points))
        # A length of zero would read as no edge.
        links = csgraph.minimum_spanning_tree(lengths / (lengths.max() + 1e-300) + 1)
        order, parent = csgraph.breadth_first_order(links, 0, directed=False)
        paths = np.eye(len(order))
        for node in order[1:]:
            paths[node] += paths[parent[node]]
        return cls(parent[1:].astype(np.int64) - 1, paths[1:, 1:].copy(), points)

    @cached_property
    def _sparse(self) -> sparse.csr_array:
        return sparse.csr_array(self.paths)

    def across(self, values: NDArray[Any]) -> NDArray[Any]:
        """Each node's value less its parent's, along the last axis."""
        return np.asarray(values - np.where(self.parent >= 0, values[..., self.parent], 0))

    def below(self, values: NDArray[Any]) -> NDArray[Any]:
        """For each edge, the sum over the nodes that it feeds, along the last axis."""
        return np.asarray(values @ self._sparse)

    def shared(self, lengths: NDArray[Any]) -> NDArray[Any]:
        """(nodes, nodes): the length of each pair's common path. Of impedances, that is `Z`."""
        return np.asarray(self._sparse @ (self.paths * lengths).T)

    def lengths(self, drop: Complexes, flow: Complexes, unseen: Reals) -> Reals:
        """Rough impedances: how far each edge's drop moves, over how far its flow does.

        `unseen` is the variance of each edge's flow beyond `flow`. An edge whose drop is lost in
        noise gets the usual length.
        """
        directions, _, hiss = patterns(drop)
        of_drop = np.mean(abs(drop @ directions @ self.across(directions.T)) ** 2, axis=0)
        of_flow = np.mean(abs(flow) ** 2, axis=0) + unseen + 1e-300
        noise = 2 * hiss * max(directions.shape[1], 1) / len(directions)
        clear = (of_drop > 4 * noise) & (of_flow > 1e-12 * of_flow.max())
        usual = (of_drop.sum() + noise) / of_flow.sum()
        if clear.sum() > 2:
            usual = np.median(of_drop[clear] / of_flow[clear])
        still = 1e-3 * np.median(of_flow) + 1e-10 * of_flow.max()
        ratio = (np.maximum(of_drop, noise) + usual * still) / (of_flow + noise / usual + still)
        return np.asarray(np.sqrt(ratio))
