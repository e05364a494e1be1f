"""The likeliest tree of devices, each fed by one that has its phases, and its edges' lengths."""

import numpy as np

from dlmp.common.arrays import Integers, Reals
from dlmp.common.errors import ModelError
from dlmp.estimators.phasing import turned_coupling
from dlmp.estimators.phasor.by_phase.blocks import BlockPrior, Blocks
from dlmp.estimators.phasor.by_phase.referral import even_shares, totals
from dlmp.estimators.phasor.initial_estimate import InitialEstimate
from dlmp.estimators.phasor.noise import VoltageNoise
from dlmp.estimators.phasor.samples import Samples
from dlmp.estimators.phasor.tree import Tree, VoltagePatterns


class InitialBlocks(InitialEstimate):
    """A rough tree with typical lines, from which the fit by phase starts."""

    def __init__(self, samples: Samples, noise: VoltageNoise) -> None:
        super().__init__(samples, noise)
        self._layout = layout = samples.layout
        buses = list(dict.fromkeys(node.bus for node in layout.names))
        self._device = np.array([buses.index(node.bus) for node in layout.names])
        self._members = np.eye(len(buses))[self._device]
        self._coupling = turned_coupling(layout.clock, layout.clock).real
        self._unfed = abs(self._coupling @ self._members - 1) > 0.01
        for node in np.flatnonzero(self._unfed[:, 0]):
            raise ModelError(
                f"the angle at bus {layout.names[node]} is that of none of the substation's phases"
            )
        heads = layout.heads
        unmetered = totals(layout, samples.moves.columns) @ layout.fed[heads:].T
        self._unmetered = unmetered * self._weight * samples.partly_metered
        self._even = even_shares(layout)[heads:]
        self._current = samples.moves.current * self._weight + self._unmetered * self._even

    def prior(self) -> BlockPrior:
        """Raises `ModelError` if no passive network fits."""
        heads = self._layout.heads
        signal = self._voltages.signal
        signal = np.pad(signal[1:] - signal[0], ((heads, 0), (0, 0)))
        directions, sizes, _ = np.linalg.svd(signal, full_matrices=False)
        points = directions * np.sqrt(sizes)
        parent, paths = self._spanning(points)
        blur = np.append(np.full(heads, self._voltages.blur[0]), self._voltages.blur[1:])
        voltages = VoltagePatterns(self._filled(signal, parent, paths), blur @ self._members)
        tree = Tree(parent[1:] - 1, paths[1:, 1:], self._filled(points, parent, paths), voltages)
        blocks = Blocks.of(tree, self._device[heads:] - 1, self._layout.clock[heads:])
        unit = blocks.between_edges(blocks.typical(np.ones(len(tree.parent))))
        flow = self._current @ blocks.paths.conj() @ unit
        share = (self._even @ blocks.below**2).clip(0, 1)
        unseen = 0.3 * share * (1 - share) * np.sum(abs(self._unmetered) ** 2, axis=0)
        variance = (np.sum(abs(flow) ** 2, axis=0) + unseen) / self._count
        lengths = tree.lengths(variance @ self._members[heads:, 1:])
        factor = self.factor(self._current @ blocks.matrix(blocks.typical(lengths)).T)
        rough = np.asarray(factor * lengths, complex)
        return BlockPrior(blocks, rough, np.ones(len(blocks.pairs)))

    def _across(self, values: Reals, device: int) -> Reals:
        """Each node's row less what it would be if this device fed it with no drop."""
        own = self._device == device
        return np.asarray(values - self._coupling[:, own] @ values[own])

    def _spanning(self, points: Reals) -> tuple[Integers, Reals]:
        """Each device's parent and path, by Prim's method. Those with more phases join first."""
        members, count = self._members, self._members.shape[1]
        apart = np.column_stack([np.sum(self._across(points, k) ** 2, 1) for k in range(count)])
        phases = members.sum(axis=0)
        lengths = np.where(members.T @ self._unfed, np.inf, members.T @ apart)
        lengths /= phases[:, None]
        parent, paths = np.zeros(count, np.int64), np.eye(count)
        joined = np.arange(count) == 0
        while not joined.all():
            due = np.flatnonzero(~joined & (phases == phases[~joined].max()))
            open_ = np.where(joined, lengths[due], np.inf)
            child, up = np.unravel_index(open_.argmin(), open_.shape)
            parent[due[child]], joined[due[child]] = up, True
            paths[due[child]] += paths[up]
        return parent, paths

    def _filled(self, values: Reals, parent: Integers, paths: Reals) -> Reals:
        """One row for each device, with its parent's values for the phases that it lacks."""
        steps = np.zeros((len(parent), 3, values.shape[1]))
        for device, up in enumerate(parent.tolist()):
            own = self._device == device
            slots = (self._layout.clock[own] + 1) // 4 % 3
            np.add.at(steps[device], slots, self._across(values, up)[own])
        return np.asarray(paths @ steps.reshape(len(parent), -1))
