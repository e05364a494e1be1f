"""Which nodes lie beyond a line, if the feeder is radial there.

Three kinds of evidence add up. When load moves from elsewhere to beyond the line, voltages fall
below its metered end's only beyond it. Neighbours lie on one side, unless the line parts them.
And the line carries the currents of the nodes beyond it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import expit

from dlmp.estimators.arrays import Reals
from dlmp.estimators.phasor.bands import Bands, unbounded
from dlmp.estimators.phasor.impedance import Impedance
from dlmp.estimators.phasor.noise import patterns
from dlmp.estimators.phasor.prior import PARTING_LOG_ODDS
from dlmp.estimators.phasor.samples import Samples
from dlmp.estimators.phasor.tree import Tree

CONTROLS = 8
# Log odds rise by this much with each standard deviation, and more slowly beyond the cap.
ODDS_SLOPE, ODDS_CAP = 1.5, 6.0
# A node level with the metered end lies on that end's side.
LEVEL_MARGIN = 1.5
MOST_MOVES = 200


class Falls:
    """The first kind of evidence."""

    def __init__(self, samples: Samples, fit: Impedance) -> None:
        self._bands, self._moves, self._ends = samples.bands, samples.moves, samples.line_node
        self._turn = np.exp(1j * np.angle(np.trace(fit.matrix)))
        self._movement = self._bands.power(self._moves.current).mean(axis=0)
        noise, drop = fit.noise.channels[0], self._moves.drop
        weight, count = self._bands.evening(drop.real)
        common = 1 / noise / np.linalg.norm(1 / noise)
        white = fit.noise.evened(drop) / noise
        white -= np.outer(white @ common, common)
        directions = patterns(white * np.vstack([weight, weight]), 2 * count, 1)[0]
        self._scores, self._loadings = np.split(white @ directions, 2), directions * noise[:, None]

    def outward(self, line: int) -> bool:
        """Whether the line's current is measured away from the substation."""
        bought = self._moves.bought
        weight = self._bands.per_row(1 / (self._bands.power(bought) + 1e-300))
        return bool(np.vdot(bought * weight, self._moves.line_current[:, line]).real >= 0)

    def of(self, line: int, sign: int) -> Reals:
        """How surely each node's voltage falls below the metered end's, in standard deviations."""
        moves, movement = self._moves, self._movement
        loadings = self._loadings[1:] - self._loadings[self._ends[line] + 1]
        fall = -sign * self._turn * moves.line_current[:, line]
        most = min(CONTROLS, int(self._bands.freedom.sum()) // 20, len(movement) // 3)
        # Large movers confound the test, but those beyond the line are its best signal.
        for _ in range(2):
            movers = np.argsort(-movement)[: min(most, np.count_nonzero(movement))]
            bands = self._bands.without(
                unbounded(np.column_stack([moves.bought, moves.current[:, movers]]))
            )
            found = [
                _slopes(bands, bands.of(cause), bands.of(scores), loadings)
                for cause, scores in zip((fall.real, fall.imag), self._scores, strict=True)
            ]
            score = np.sum(found, axis=0) / 2**0.5 if self._alike(found) else found[0]
            movement = movement * (score < 1)
        return np.asarray(score)

    @staticmethod
    def _alike(found: list[Reals]) -> bool:
        """Whether the angles add to what the magnitudes tell."""
        size, angle = (np.linalg.norm(each) for each in found)
        return bool(angle > (2**0.5 - 1) * size + 0.5 * np.sqrt(len(found[0])))


def _slopes(bands: Bands, cause: Reals, scores: Reals, loadings: Reals) -> Reals:
    """Of `scores @ loadings.T` on the cause, each over its standard error."""
    weight = np.ones(len(cause))
    for _ in range(2):
        solver = cause * weight / (cause**2 @ weight + 1e-300)
        slopes = solver @ scores
        rest = scores - np.outer(cause, slopes)
        squares = [np.sum(loadings @ (rest[b].T @ rest[b]) * loadings, 1) for b in bands.slices]
        noise = np.maximum(squares, 0) / bands.freedom[:, None]
        weight = bands.per_row(1 / (np.quantile(noise, 0.25, axis=1) + 1e-30))
    starts = [band.start for band in bands.slices]
    return np.asarray(
        loadings @ slopes / (np.sqrt(np.add.reduceat(solver**2, starts) @ noise) + 1e-12)
    )


@dataclass(frozen=True, eq=False)
class Prior:
    """The first two kinds of evidence, as log odds."""

    tree: Tree
    odds: Reals
    parting: Reals

    @classmethod
    def of(cls, tree: Tree, falls: Reals, end: int, end_beyond: bool) -> "Prior":
        odds = ODDS_SLOPE * (falls + (LEVEL_MARGIN if end_beyond else -LEVEL_MARGIN))
        odds = np.sign(odds) * ODDS_CAP * np.log1p(abs(odds) / ODDS_CAP)
        if end >= 0:
            odds[end] = 100.0 if end_beyond else -100.0
        # Seen from the line, the ends of an edge that passes through it are not in one direction.
        points = tree.points - tree.points[end + 1]
        points /= np.linalg.norm(points, axis=1, keepdims=True) + 1e-300
        cosine = np.sum(points[1:] * points[tree.parent + 1], axis=1)
        return cls(tree, odds, PARTING_LOG_ODDS * cosine.clip(0))

    def score(self, beyond: Reals) -> Reals:
        """Zero for sides that agree with all of it."""
        parted = abs(self.tree.across(beyond)) @ self.parting
        return np.asarray(beyond @ self.odds - parted - self.odds.clip(0).sum())


@dataclass(frozen=True, eq=False)
class Sides:
    beyond: Reals
    """One for the nodes beyond the line, else zero."""
    moves: sparse.csr_array
    """Changes to that which the evidence leaves open."""
    chances: Reals

    @classmethod
    def likeliest(cls, prior: Prior, start: Reals, normal: Reals, right: Reals) -> "Sides":
        """Move one node or one subtree at a time, while that makes the sides likelier.

        The currents' log likelihood is `2 right @ beyond - beyond @ normal @ beyond`.
        """
        beyond, subtrees = start, prior.tree.paths.T
        for _ in range(MOST_MOVES):
            moves = np.vstack(
                [np.diag(1 - 2 * beyond), subtrees * (1 - beyond), -subtrees * beyond]
            )
            single = np.arange(len(moves)) < len(beyond)
            moves = moves[single | (np.count_nonzero(moves, axis=1) > 1)]
            thin = sparse.csr_array(moves)
            gain = 2 * moves @ (right - normal @ beyond) - np.sum((thin @ normal) * moves, axis=1)
            gain += prior.score(beyond + moves) - prior.score(beyond)
            if gain.max() <= 1e-9:
                break
            beyond = beyond + moves[gain.argmax()]
        _, distinct = np.unique(gain.round(9), return_index=True)
        return cls(beyond, thin[distinct], expit(gain[distinct].clip(max=0)))

    def draw(self, random: np.random.Generator) -> Reals:
        made = random.random(len(self.chances)) < self.chances
        return np.asarray((self.beyond + made @ self.moves).clip(0, 1))
