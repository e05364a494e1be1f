"""The nodes downstream of a line, if the feeder is radial there.

Three kinds of evidence add up. Voltages fall only beyond it. Neighbours lie on one side, unless
the line parts them. And the line carries the currents of the nodes beyond it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import expit, softmax

from dlmp.common.arrays import Integers, Mask, Reals
from dlmp.estimators.phasor.prior import PARTING_LOG_ODDS
from dlmp.estimators.phasor.tree import Tree

MOST_MOVES = 200
# Units that step together can stand in for one another. So many are each tried on the other side.
RIVALS = 6
# A node is as likely as not to be clear of the end at this many times the noise's variance.
CLEAR = 8.0
# The three kinds of evidence share errors. With log odds scaled by this, doubts come true as often
# as they should in simulation.
CAUTION = 0.75
_CERTAIN = 1e4


@dataclass(frozen=True, eq=False)
class DownstreamPrior:
    """Log odds that each node is downstream, from the voltages and from its neighbours."""

    tree: Tree
    odds: Reals
    parting: Reals

    @classmethod
    def of(cls, tree: Tree, odds: Reals, end: int, end_beyond: bool) -> "DownstreamPrior":
        odds = odds.copy()
        if end >= 0:
            odds[end] = _CERTAIN if end_beyond else -_CERTAIN
        # Seen from the line, the ends of an edge that passes through it are not in one direction.
        points = tree.points - tree.points[end + 1]
        points /= np.linalg.norm(points, axis=1, keepdims=True) + 1e-300
        cosine = np.sum(points[1:] * points[tree.parent + 1], axis=1)
        # A node that noise cannot tell from the end has no direction, and few patterns give few.
        signal, blur = tree.voltages.signal, tree.voltages.blur
        apart = np.sum((signal - signal[end + 1]) ** 2, axis=1)
        clear = apart / (apart + CLEAR * (blur + blur[end + 1]) + 1e-300)
        clear = np.minimum(clear[1:], clear[tree.parent + 1]) * (1 - 2 / (signal.shape[1] + 1))
        least, most = PARTING_LOG_ODDS
        return cls(tree, odds, least + (most - least) * cosine.clip(0) * clear)

    def score(self, beyond: Reals) -> float:
        """The log odds of a set of downstream nodes: zero if it agrees with all evidence."""
        to_parts = abs(self.tree.across(beyond)) @ self.parting
        return float(beyond @ self.odds - to_parts - self.odds.clip(0).sum())


@dataclass(frozen=True, eq=False)
class Mode:
    """A set of downstream nodes that no move of one node or subtree across the line improves."""

    beyond: Reals
    """One for the nodes beyond the line, else zero."""
    score: float
    gains: Reals
    """(2, nodes): the log odds of moving each node, and of moving its subtree."""

    @classmethod
    def near(
        cls, prior: DownstreamPrior, start: Reals, normal: Reals, right: Reals, held: int = -1
    ) -> "Mode":
        """The nearest mode, for a log likelihood of `right @ x - x @ normal @ x / 2`."""
        tree, beyond = prior.tree, start.copy()
        inner = tree.parent >= 0
        leaf = np.bincount(tree.parent[inner], minlength=len(beyond)) == 0
        for _ in range(MOST_MOVES):
            way = 1 - 2 * beyond
            pull = way * (right + prior.odds - normal @ beyond)
            cut = prior.parting * (2 * abs(tree.across(beyond)) - 1)
            below = np.bincount(tree.parent[inner], cut[inner], len(beyond))
            bend = np.einsum("ne,ne->e", tree.below(normal * way), tree.paths * way[:, None])
            single = pull - normal.diagonal() / 2 + cut + below
            gains = np.array([single, np.where(leaf, -np.inf, tree.below(pull) - bend / 2 + cut)])
            if held >= 0:
                gains[0, held], gains[1, tree.paths[held] > 0] = -np.inf, -np.inf
            kind, node = divmod(int(gains.argmax()), len(beyond))
            if gains[kind, node] <= 1e-9:
                break
            beyond += way * (tree.paths[:, node] if kind else np.arange(len(beyond)) == node)
        score = right @ beyond - beyond @ normal @ beyond / 2 + prior.score(beyond)
        return cls(beyond, float(score), gains.clip(max=0))


@dataclass(frozen=True, eq=False)
class DownstreamNodes:
    """The posterior: a few modes, the likeliest first, and the moves that each leaves open."""

    modes: list[Mode]
    chances: Reals
    subtrees: sparse.csr_array

    @classmethod
    def of(
        cls, prior: DownstreamPrior, starts: list[Mask], normal: Reals, right: Reals
    ) -> "DownstreamNodes":
        found = [Mode.near(prior, start.astype(float), normal, right) for start in starts]
        best = max(found, key=lambda mode: mode.score)
        for node in np.argsort(-normal.diagonal())[:RIVALS].tolist():
            other = np.where(np.arange(len(right)) == node, 1 - best.beyond, best.beyond)
            rival = Mode.near(prior, other, normal, right, node)
            if rival.score > best.score:
                found.append(best := Mode.near(prior, rival.beyond, normal, right))
            elif not np.array_equal(rival.beyond, other):
                found.append(rival)
        distinct = {mode.beyond.tobytes(): mode for mode in reversed(found)}
        modes = sorted(distinct.values(), key=lambda mode: -mode.score)
        chances = softmax([CAUTION * mode.score for mode in modes])
        return cls(modes, chances, sparse.csr_array(prior.tree.paths))

    @property
    def beyond(self) -> Reals:
        return self.modes[0].beyond

    def draws(self, random: np.random.Generator, count: int) -> Reals:
        """(count, nodes): one where a node is downstream in a draw."""
        modes = [self.modes[index] for index in chosen(random, self.chances, count)]
        chances = expit(CAUTION * np.array([mode.gains for mode in modes]))
        single, whole = (_strata(random, chances.shape) < chances).transpose(1, 0, 2)
        moved = single + whole.astype(float) @ self.subtrees.T
        return np.asarray((np.array([mode.beyond for mode in modes]) + moved) % 2)


def chosen(random: np.random.Generator, chances: Reals, count: int) -> Integers:
    """Which alternative each draw takes. The least likely come first, so none is lost in a sum."""
    order = np.argsort(chances)
    return np.asarray(order[np.searchsorted(chances[order].cumsum(), _strata(random, (count,)))])


def _strata(random: np.random.Generator, shape: tuple[int, ...]) -> Reals:
    """Stratified uniform draws along the first axis, so that a doubt shows in a few of them."""
    return np.asarray((random.random(shape).argsort(axis=0) + 0.5) / shape[0])
