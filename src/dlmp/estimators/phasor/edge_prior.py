"""The prior of a tree's edges: near their rough impedances, or near what they were before."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from dlmp.common.arrays import Complexes, Reals
from dlmp.estimators.phasor import prior
from dlmp.estimators.phasor.impedance_basis import ImpedanceBasis, from_parts
from dlmp.estimators.phasor.tree import Tree


@dataclass(frozen=True, eq=False)
class EdgePrior:
    """A heavy-tailed prior for each edge's impedance."""

    rough: Complexes
    tails: Reals
    """By what factor each edge's variance exceeds the usual."""
    former: Complexes
    """The impedance between each edge's ends before a switching."""
    former_variance: Reals
    """Of either of its parts."""
    unswitched: Reals
    """The chance that it still holds."""

    @classmethod
    def of(cls, rough: Complexes) -> "EdgePrior":
        ones = np.ones(len(rough))
        return cls(rough, ones, rough, np.abs(rough) ** 2, 0 * ones)

    def after(
        self, tree: Tree, basis: ImpedanceBasis, matrix: Complexes, root: Reals
    ) -> "EdgePrior":
        """The prior after a switching, given the posterior of the network before it."""
        former = tree.across(tree.across(matrix).T).diagonal()
        along = tree.across(np.hstack([basis.tree.paths, basis.directions]).T).T
        nodes, (i, j) = len(former), np.triu_indices(basis.directions.shape[1])
        pairs = 2 * along[:, nodes + i] * along[:, nodes + j] * basis.sizes
        slopes = np.hstack([along[:, :nodes] ** 2, pairs])
        variance = sum(np.sum((slopes @ part) ** 2, axis=1) for part in np.split(root, 2)) / 2
        variance = variance + (prior.UNSWITCHED_EDGE * abs(former)) ** 2
        edges = replace(self, former=former, former_variance=variance)
        return replace(edges, unswitched=edges._chances(self.rough, np.abs(self.rough) ** 2))

    @property
    def mean(self) -> Complexes:
        own, former = self._weights()
        return np.asarray((own * self.rough + former * self.former) / (own + former))

    def precision(self) -> Reals:
        """The inverse covariance, of the real parts and then the imaginary ones."""
        own, former = self._weights()
        along, across = own + former, own * (prior.EDGE_LENGTH / prior.EDGE_ANGLE) ** 2 + former
        turn = self.mean / abs(self.mean)
        mixed = np.diag((along - across) * turn.real * turn.imag)
        apart = np.block(
            [
                [np.diag(along * turn.real**2 + across * turn.imag**2), mixed],
                [mixed, np.diag(along * turn.imag**2 + across * turn.real**2)],
            ]
        )
        # The rough lengths may all be out by one complex factor.
        moved = self.rough * own / (own + former)
        common = np.column_stack([np.append(each.real, each.imag) for each in (moved, 1j * moved)])
        pull = apart @ common
        inner = np.eye(2) / prior.ALL_EDGES**2 + common.T @ pull
        return np.asarray(apart - pull @ np.linalg.solve(inner, pull.T))

    def refined(self, change: Reals, root: Reals) -> tuple[Complexes, "EdgePrior"]:
        """The edges that a pass found, and the prior for the next: one step of EM."""
        nodes = len(self.rough)
        found = self.mean + from_parts(change)[:nodes]
        variance = np.sum(root.reshape(2, -1, root.shape[1])[:, :nodes] ** 2, axis=(0, 2))
        size = abs(self.rough) ** 2
        # No edge is active, so a negative part is noise and no sign of a long tail.
        passive = found.real.clip(0) + 1j * found.imag.clip(0)
        weight = 1 / (variance + prior.EDGE_LENGTH**2 * size * self.tails)
        factor = np.vdot(self.rough * weight, passive) / (size @ weight)
        away = (abs(passive - factor * self.rough) ** 2 + variance) / size
        away /= (prior.EDGE_LENGTH**2 + prior.EDGE_ANGLE**2) / 2
        tails = (prior.EDGE_TAILS + away) / (prior.EDGE_TAILS + 2)
        chances = self._chances(found, variance) * self.unswitched.any()
        return found, replace(self, tails=tails, unswitched=chances)

    def _weights(self) -> tuple[Reals, Reals]:
        own = 1 / (self.tails * (prior.EDGE_LENGTH * abs(self.rough)) ** 2 + 1e-300)
        # An edge that may have changed is known no better than that chance allows.
        doubt = (1 - self.unswitched) * abs(self.former - self.rough) ** 2
        return own, self.unswitched / (self.former_variance + doubt + 1e-300)

    def _chances(self, found: Complexes, variance: Reals) -> Reals:
        """The chance that each edge is as it was, given what it is now found to be."""
        same = 2 * self.former_variance + variance + 1e-300
        other = same + abs(self.rough) ** 2 + abs(self.former) ** 2 / 4
        apart = abs(found - self.former) ** 2
        odds = np.log(prior.UNSWITCHED_CHANCE / (1 - prior.UNSWITCHED_CHANCE) * other / same)
        return np.asarray(expit(odds - apart / same + apart / other))
