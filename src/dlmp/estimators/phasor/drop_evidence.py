"""Evidence from the voltage drops on which nodes are downstream of a line.

When load moves from elsewhere to beyond a line, voltages fall below its metered end's only there.
"""

import numpy as np

from dlmp.common.arrays import Mask, Reals
from dlmp.estimators.phasor import prior
from dlmp.estimators.phasor.bands import Bands, unbounded
from dlmp.estimators.phasor.impedance import Impedance
from dlmp.estimators.phasor.noise import patterns
from dlmp.estimators.phasor.samples import Samples

# So many of the currents that move most are held fixed, with so many rows for each.
MOST_HELD, ROWS_EACH = 16, 16
# Student's tails understate a moderate fall. This weight predicts sides best in simulation.
WEIGHT = 1.4
# A fall or a rise is some share of the impedance between the node and the end.
_SHARES = np.geomspace(0.03, 1.5, 12)[:, None]


class DropEvidence:
    """Regressions of each node's voltage on the metered lines' currents."""

    def __init__(self, samples: Samples, fit: Impedance) -> None:
        self._bands, self._moves, self._ends = samples.bands, samples.moves, samples.line_node
        self._fit = fit
        noise, drop = fit.noise.channels[0], self._moves.drop
        weight, count = self._bands.weights(drop.real)
        common = 1 / noise / np.linalg.norm(1 / noise)
        white = fit.noise.evened(drop) / noise
        shared = np.outer(white @ common, common)
        self._voltages = np.split((white - shared) * noise, 2)
        directions = patterns((white - shared) * np.vstack([weight, weight]), 2 * count)[0]
        # The end's noise would be in every node's fall, so only its patterns are taken.
        ends = (white @ directions) @ (directions * noise[:, None])[self._ends + 1].T
        self._at_ends = np.split(ends, 2)

    def outward(self, line: int) -> bool:
        """Whether the line's current is measured away from the substation."""
        source_current = self._moves.source_current
        weight = self._bands.per_row(1 / (self._bands.power(source_current) + 1e-300))
        return bool(np.vdot(source_current * weight, self._moves.line_current[:, line]).real >= 0)

    def odds(self, line: int, sign: int, beyond: Mask) -> Reals:
        """(2, nodes): log odds that each node is beyond the line, if its end is not and if it is.

        Currents that are known to be `beyond` it are the best signal. Others would confound it.
        """
        moves, matrix, end = self._moves, self._fit.matrix, int(self._ends[line])
        movement = np.linalg.norm(self._fit.currents.clean, axis=0) * ~beyond
        most = min(MOST_HELD, int(self._bands.freedom.sum()) // ROWS_EACH)
        held = np.argsort(-movement)[: min(most, np.count_nonzero(movement))]
        bands = self._bands.without(
            unbounded(np.column_stack([moves.source_current, moves.current[:, held]]))
        )
        cause = bands.of(
            -sign * np.exp(1j * np.angle(np.trace(matrix))) * moves.line_current[:, line]
        )
        angle_weight = self._fit.noise.angle_weight
        sums = sum(
            weighed_slopes(bands, part, bands.of(voltage[:, 1:] - at_end[:, [line]]))
            for part, voltage, at_end in zip(
                (cause.real, angle_weight * cause.imag), self._voltages, self._at_ends, strict=True
            )
        )
        weighed, precision = np.asarray(sums) + 1e-300
        whole = np.pad(matrix, ((1, 0), (1, 0)))
        apart = abs(whole.diagonal() + whole[end + 1, end + 1] - 2 * whole[end + 1])[1:]
        reach = np.maximum(apart, np.median(self._fit.lengths)) * np.sqrt(precision)
        return side_odds(weighed / np.sqrt(precision), reach)


def side_odds(score: Reals, reach: Reals) -> Reals:
    """The log odds from each voltage's fall, and the most it could be, in standard errors."""
    falls, level, rises = (
        np.mean(_student(score - shares * reach), axis=0)
        for shares in (_SHARES, np.array([[-0.01], [0.0]]), -_SHARES)
    )
    odds = np.log([2 * falls / (level + rises), (falls + level) / (2 * rises)])
    return np.asarray(WEIGHT * odds)


def _student(score: Reals) -> Reals:
    return np.asarray((1 + score**2 / prior.SIDE_TAILS) ** -((prior.SIDE_TAILS + 1) / 2) + 1e-300)


def weighed_slopes(bands: Bands, cause: Reals, effects: Reals) -> Reals:
    """(2, columns): each one's slope on the cause times its precision, and the precision."""
    own = np.array([cause[band] @ cause[band] for band in bands.slices])
    crossed = np.array([cause[band] @ effects[band] for band in bands.slices])
    squares, slopes = bands.power(effects), np.zeros(effects.shape[1])
    for _ in range(3):
        explained = (2 * slopes * crossed - np.outer(own, slopes**2)) / bands.freedom[:, None]
        weight = 1 / np.maximum.accumulate(np.maximum(squares - explained, 1e-10 * squares + 1e-30))
        precision = own @ weight
        slopes = np.sum(crossed * weight, axis=0) / (precision + 1e-300)
    return np.array([slopes * precision, precision])
