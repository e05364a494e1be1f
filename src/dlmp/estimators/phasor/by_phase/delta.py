"""Loads between phases, which draw no current of the zero sequence."""

import numpy as np

from dlmp.common.arrays import Complexes, Reals
from dlmp.estimators.phasing import STEP
from dlmp.estimators.phasor.samples import Samples
from dlmp.grid.nodes import BETWEEN_PHASES, Node

# A load is as likely delta as not if the zero sequence has this share of the negative one's moves.
EVEN_SHARE = 0.3
# A load whose phases move as one shows nothing, so it is delta with at least this chance.
LEAST_CHANCE = 0.1


class BetweenPhases:
    """The nodes between each two phases of a device, and the current that its load draws there."""

    def __init__(self, samples: Samples, current: Complexes) -> None:
        """`current` is each bus's mean, as it was read."""
        layout = samples.layout
        place = {node: index for index, node in enumerate(layout.names[: layout.buses])}
        turn = np.exp(1j * STEP * layout.clock)
        turned = np.diag(turn)
        rows = {
            Node(bus, pair): turned[place[Node(bus, pair[0])]] - turned[place[Node(bus, pair[1])]]
            for bus in dict.fromkeys(node.bus for node in place)
            for pair in BETWEEN_PHASES
            if all(Node(bus, phase) in place for phase in pair)
        }
        # Two conductors on one phase have no voltage between them.
        rows = {node: row / row.sum() for node, row in rows.items() if abs(row.sum()) > 0.5}
        self.nodes = tuple(rows)
        self.rows: Complexes = np.reshape(list(rows.values()), (len(rows), len(turn))) + 0j
        """Their voltages from the others'."""
        buses, self._bus = np.unique([node.bus for node in rows], return_inverse=True)
        self._current, self._chance = np.zeros(len(rows), complex), np.zeros(len(buses))
        fine = layout.split(samples.moves.columns[samples.bands.slices[0]])[1]
        for index, bus in enumerate(buses):
            own, legs = [k for node, k in place.items() if node.bus == bus], self._bus == index
            if own[0] < layout.heads or current[own].real.sum() >= 0:
                continue
            zero, other = fine[:, own] @ turn[own], fine[:, own] @ turn[own].conj()
            other = other if len(own) > 2 else fine[:, own] @ (turn[own] * [1, -1])
            share = np.sum(abs(zero) ** 2) / (np.sum(abs(other) ** 2) + 1e-300)
            self._chance[index] = max(1 / (1 + (share / EVEN_SHARE) ** 2), LEAST_CHANCE)
            self._current[legs] = _legs(self.rows[np.ix_(legs, own)].conj().T, current[own])

    def current(self, random: np.random.Generator | None) -> Complexes:
        """The expected current injected at each, or a draw."""
        chance: Reals = self._chance
        if random:
            chance = (random.random(len(chance)) < chance).astype(float)
        return np.asarray(self._current * chance[self._bus])


def _legs(spread: Complexes, current: Complexes) -> Complexes:
    """The least currents between phases that give these. Any may circulate in a delta."""
    count = spread.shape[1]
    # With all three, or with one of them idle.
    tried = 1 - np.eye(4, 3) if count == 3 else np.ones((1, count))
    found = [np.linalg.lstsq(spread * kept, current, 1e-9)[0] for kept in tried]
    return np.asarray(min(found, key=lambda legs: abs(legs).sum()))
