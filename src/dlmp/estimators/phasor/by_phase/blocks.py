"""`Z` by phase in few parameters: a symmetric block for each edge of a tree of devices.

`Z = U B U'`, where `U` sums over each node's path, so `B` gives the edges' drops from their flows.
Two edges that meet have a block too: they share a stretch of line if a junction has no device.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import linalg

from dlmp.common.arrays import Complexes, Integers, Reals
from dlmp.estimators.phasing import STEP, coupling
from dlmp.estimators.phasor import prior
from dlmp.estimators.phasor.bands import Bands
from dlmp.estimators.phasor.impedance_basis import from_parts, real_form, to_parts
from dlmp.estimators.phasor.line_likelihood import Gaussian, Likelihood
from dlmp.estimators.phasor.noise import VoltageNoise
from dlmp.estimators.phasor.products import gram
from dlmp.estimators.phasor.tree import Tree
from dlmp.estimators.phasor.voltage_offset import Belief

# An edge may share a stretch with so many of its siblings, the nearest.
SIBLINGS = 3
# A block is as it was if its entries' squared standard scores average less than this.
AGREEMENT = 2.0


@dataclass(frozen=True, eq=False)
class Blocks:
    """The entries of `B` that may differ from zero. An edge has its own device's phases."""

    tree: Tree
    device: Integers
    """Of each node, as the tree numbers them."""
    clock: Integers
    pairs: Integers
    """(blocks, 2): the edges of each block. Each edge's own come first."""
    entries: Integers
    """(3, entries): the block, the row and the column of each."""

    @classmethod
    def of(cls, tree: Tree, device: Integers, clock: Integers) -> "Blocks":
        count, points = len(tree.parent), tree.points[1:]
        met = {(int(up), edge) for edge, up in enumerate(tree.parent) if up >= 0}
        for edge, up in enumerate(tree.parent):
            others = np.flatnonzero(tree.parent == up)
            others = others[others != edge]
            apart = np.linalg.norm(points[others] - points[edge], axis=1)
            for other in others[np.argsort(apart)[:SIBLINGS]]:
                met |= set(combinations(sorted((edge, int(other))), 2))
        pairs = [*((edge, edge) for edge in range(count)), *sorted(met)]
        nodes = [np.flatnonzero(device == edge) for edge in range(count)]
        entries = [
            (block, a, b)
            for block, (one, other) in enumerate(pairs)
            for a in nodes[one]
            for b in nodes[other]
            if one != other or a <= b
        ]
        return cls(tree, device, clock, np.array(pairs), np.array(entries).T)

    @cached_property
    def below(self) -> Reals:
        """(nodes, nodes): `U`, in the phasors as they are read."""
        on_path = self.tree.paths[np.ix_(self.device, self.device)]
        return np.asarray(on_path * coupling(self.clock, self.clock))

    @cached_property
    def paths(self) -> Complexes:
        """`U` for unshifted phasors."""
        return np.asarray(self.below * np.exp(-1j * STEP * self.clock)[:, None])

    @cached_property
    def mutual(self) -> Reals:
        """(entries,): how each changes with the impedance between phases."""
        _, a, b = self.entries
        alike = (self.clock[a] - self.clock[b]) % 2 == 0
        return np.asarray(alike - coupling(self.clock, self.clock)[a, b])

    @cached_property
    def pattern(self) -> Reals:
        """(entries,): a typical line's, whose own impedance on a phase is one."""
        _, a, b = self.entries
        return np.asarray(coupling(self.clock, self.clock)[a, b] + prior.MUTUAL * self.mutual)

    def typical(self, lengths: Complexes | Reals) -> Complexes:
        """The entries of typical lines of these impedances, which share nothing."""
        own = np.pad(lengths, (0, len(self.pairs) - len(lengths)))
        return np.asarray(own[self.entries[0]] * self.pattern + 0j)

    def between_edges(self, values: Complexes) -> Complexes:
        """`B`, from its entries."""
        _, a, b = self.entries
        whole = np.zeros(self.below.shape, complex)
        whole[a, b] = whole[b, a] = values
        return whole

    def matrix(self, values: Complexes) -> Complexes:
        return np.asarray(self.paths @ self.between_edges(values) @ self.paths.conj().T)

    def slopes(self, current: Complexes) -> Complexes:
        """(nodes, entries): how `Z @ current` depends on them."""
        (_, a, b), flow = self.entries, current @ self.paths.conj()
        return np.asarray(self.paths[:, a] * flow[b] + self.paths[:, b] * flow[a] * (a != b))

    def likelihood(
        self, current: Complexes, residual: Complexes, bands: Bands, noise: VoltageNoise
    ) -> Likelihood:
        """The likelihood of a change in the entries."""
        (_, a, b), paths = self.entries, self.paths
        once = np.where(a == b, 0.5, 1.0)
        sums = np.zeros((2, len(a), len(a)), complex)
        pulls = np.zeros(paths.shape, complex)
        for index, band in enumerate(bands.slices):
            flows = current[band] @ paths.conj()
            even, odd = _precision(noise, index)
            products = (paths.conj().T @ even @ paths, paths.T @ odd @ paths)
            for total, space, time in zip(
                sums, products, (gram(flows), flows.T @ flows), strict=True
            ):
                rows = (space[a], time[b]), (space[b], time[a])
                for one, other in rows:
                    total += one.take(a, 1) * other.take(b, 1) + one.take(b, 1) * other.take(a, 1)
            pulls += (noise.weighed(index, residual[band]) @ paths.conj()).T @ flows.conj()
        normal = real_form(*sums * np.outer(once, once))
        return Likelihood(normal, to_parts((pulls + pulls.T)[a, b] * once), 0.0)


@dataclass(frozen=True, eq=False)
class FormerBlocks:
    """What each edge's own block was before a switching. Most edges are still so."""

    blocks: Blocks
    values: Complexes
    variance: Reals
    """Of either part of each entry."""

    @classmethod
    def of(cls, blocks: Blocks, matrix: Complexes, draws: list[Complexes]) -> "FormerBlocks":
        """From `Z` as it was, and draws of its errors."""
        across, (_, a, b) = np.linalg.inv(blocks.paths), blocks.entries
        whole, *errors = (across @ each @ across.conj().T for each in (matrix, *draws))
        size = np.sqrt(abs(whole[a, a] * whole[b, b]))
        variance = np.mean([abs(each[a, b]) ** 2 for each in errors], axis=0)
        return cls(blocks, whole[a, b], variance + (prior.UNSWITCHED_EDGE * size) ** 2 / 2)

    def weighed(self, found: Gaussian, start: Complexes) -> Gaussian:
        """The posterior of the entries less `start`, given also the blocks that it agrees with."""
        block, mean, root = np.tile(self.blocks.entries[0], 2), found.mean, found.root
        values, variance = to_parts(self.values - start), np.tile(self.variance, 2)
        apart = (values - mean) ** 2 / (variance + np.sum(root**2, axis=1))
        agreed = np.bincount(block, apart) < AGREEMENT * np.bincount(block)
        own = agreed[block] & (block < len(self.blocks.tree.parent))
        effects = root[own] / np.sqrt(variance[own, None])
        belief = Belief(root.shape[1])
        belief.settle(belief.weigh(effects, (values - mean)[own] / np.sqrt(variance[own]))[2], 1)
        return replace(found, mean=mean + root @ belief.mean, root=belief.effects(root))


@dataclass(frozen=True, eq=False)
class BlockPrior:
    """Each block is near a typical line's pattern times a length, with heavy tails."""

    blocks: Blocks
    rough: Complexes
    """Each edge's impedance on one phase."""
    tails: Reals
    """By what factor each block's variance exceeds the usual."""
    former: FormerBlocks | None = None

    @property
    def mean(self) -> Complexes:
        return self.blocks.typical(self.rough)

    def posterior(self, seen: Likelihood) -> tuple[Complexes, Complexes, "BlockPrior"]:
        """The entries, a root of their covariance, and the next prior: one step of EM."""
        lengths, others = self._causes()
        lower = np.asarray(np.linalg.cholesky(lengths @ lengths.T + others), float)
        found = seen.given(np.zeros(len(lower)), lower)
        if self.former is not None:
            found = self.former.weighed(found, self.mean)
        # Each block's length as a standard normal cause, in the posterior.
        back = linalg.cho_solve((lower, True), lengths)
        squares = (found.mean @ back) ** 2 + np.sum((found.root.T @ back) ** 2, axis=0)
        away = self.tails * np.add(*np.split(squares + 1 - np.sum(lengths * back, axis=0), 2))
        tails = (prior.EDGE_TAILS + away) / (prior.EDGE_TAILS + 2)
        following = replace(self, tails=tails)
        return self.mean + from_parts(found.mean), from_parts(found.root), following

    def _causes(self) -> tuple[Reals, Reals]:
        """A root of the covariance that the blocks' lengths give, and the rest of it."""
        blocks, edges = self.blocks, len(self.rough)
        one, other = self.rough[blocks.pairs.T]
        size = np.where(abs(one) < abs(other), one, other) * np.sqrt(self.tails)
        size[edges:] *= prior.JUNCTION / prior.EDGE_LENGTH
        own = np.eye(len(size))[blocks.entries[0]] * size
        along = own * blocks.pattern[:, None]
        lengths = np.hstack([prior.EDGE_LENGTH * along, 1j * prior.EDGE_ANGLE * along])
        together, apart = prior.MUTUAL_RANGES
        all_mutual = np.pad(self.rough, (0, len(size) - edges))[blocks.entries[0]] * blocks.mutual
        rest = np.column_stack(
            [
                prior.ALL_EDGES * self.mean,
                together * all_mutual,
                apart * own * blocks.mutual[:, None],
            ]
        )
        covariance = rest @ rest.conj().T + np.diag(abs(prior.UNTRANSPOSED * own.sum(axis=1)) ** 2)
        return to_parts(lengths), real_form(covariance, 0 * covariance)


def _precision(noise: VoltageNoise, band: int) -> tuple[Complexes, Complexes]:
    """The Hermitian and the symmetric part of the drops' inverse covariance."""
    own, shared = noise.precisions[band]
    size, angle = (part[1:] for part in np.split(own, 2))
    real, imaginary = (part[1:] for part in np.split(shared, 2))
    both: Complexes = np.asarray(real + 1j * imaginary, complex)
    even = np.diag(size + angle) - both @ both.conj().T
    odd = np.diag(size - angle) - (both @ both.T).conj()
    return np.asarray(even / 2, complex), np.asarray(odd / 2, complex)
