"""Which nodes lie beyond a line, if the feeder is radial there.

Three kinds of evidence add up. When load moves from elsewhere to beyond the line, voltages fall
below its metered end's only beyond it. Neighbours lie on one side, unless the line parts them.
And the line carries the currents of the nodes beyond it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import expit

from dlmp.estimators.arrays import Complexes, Reals
from dlmp.estimators.phasor.noise import gram, patterns
from dlmp.estimators.phasor.samples import Samples
from dlmp.estimators.phasor.tree import Tree

CONTROLS = 8
# Log odds rise by this much with each standard deviation, and more slowly beyond the cap.
ODDS_SLOPE, ODDS_CAP = 1.5, 6.0
# A node level with the metered end lies on that end's side.
LEVEL_MARGIN = 1.5
# The log odds against parting neighbours that are far from the line.
PARTING = 6.0
MOST_MOVES = 200


class Voltages:
    """The first kind of evidence."""

    def __init__(self, samples: Samples, impedance: Complexes) -> None:
        self._bands = bands = samples.bands()
        self._drop = bands.of_spectrum(samples.drop_spectrum)
        self._current = bands.of_spectrum(samples.current_spectrum)
        self._bought, self._lines = bands.of(samples.bought), bands.of(samples.line_current)
        self._ends, self._movement = samples.line_node, bands.power(self._current).mean(axis=0)
        self._turn = np.exp(-1j * np.angle(np.trace(impedance)))

    def outward(self, line: int) -> bool:
        """Whether the line's current is measured away from the substation."""
        weight = self._bands.evening(self._bought[:, None])[:, 0] ** 4
        return bool(np.vdot(self._bought * weight, self._lines[:, line]).real >= 0)

    def falls(self, line: int, sign: int) -> Reals:
        """How surely each node's voltage falls below the metered end's, in standard deviations."""
        end = self._ends[line]
        relative = self._drop - self._drop[:, [end]] if end >= 0 else self._drop
        directions = patterns(relative)[0]
        along, flow = relative @ directions, sign * self._lines[:, line]
        movement = self._movement
        most = min(CONTROLS, len(flow) // 10, len(movement) // 3)
        # Large movers confound the test, but those beyond the line are its best signal.
        for _ in range(2):
            movers = np.argsort(-movement)[: min(most, np.count_nonzero(movement))]
            held = [self._bought, self._bought.conj(), self._current[:, movers]]
            score = self._score(np.column_stack([flow, *held]), along, directions)
            movement = movement * (score < 1)
        return score

    def _score(self, causes: Complexes, along: Complexes, directions: Reals) -> Reals:
        bands, (rows, count) = self._bands, causes.shape
        weight = np.ones(rows)
        for _ in range(2):
            solver = np.linalg.pinv(causes * weight[:, None]) * weight
            slopes = solver @ along
            noise = self._spread(along - causes @ slopes, directions) * rows / (rows - count)
            weight = bands.per_row((np.quantile(noise, 0.25, axis=1) + 1e-30) ** -0.5)
        starts = [band.start for band in bands.slices]
        error = np.sqrt(np.add.reduceat(abs(solver[0]) ** 2, starts) @ noise / 2) + 1e-12
        return np.asarray(-(directions @ slopes[0] * self._turn).real / error)

    def _spread(self, along: Complexes, directions: Reals) -> Reals:
        """`bands.power(along @ directions.T)`, without making those rows."""
        squares = [
            np.sum(directions @ gram(part).real * directions, 1)
            for part in (along[band] for band in self._bands.slices)
        ]
        return np.asarray(np.maximum(squares, 0) / self._bands.freedom[:, None])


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
        return cls(tree, odds, PARTING * cosine.clip(0))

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
