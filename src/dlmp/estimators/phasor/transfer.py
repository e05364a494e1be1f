"""`K`: how much of each node's current flows in a metered line.

On a radial feeder it is all or none, which few samples can tell. In a loop it changes smoothly
along the loop and not at all along a lateral. Each line's data chooses between the two.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.special import softmax

from dlmp.estimators.arrays import Complexes, Reals
from dlmp.estimators.phasor import prior
from dlmp.estimators.phasor.currents import following_moves, unmetered_moves
from dlmp.estimators.phasor.falls import Falls
from dlmp.estimators.phasor.impedance import Impedance
from dlmp.estimators.phasor.level import Level, Levels
from dlmp.estimators.phasor.noise import PRECISION, gram
from dlmp.estimators.phasor.samples import Samples
from dlmp.estimators.phasor.shape import joined, parted, real_form
from dlmp.estimators.phasor.sides import Prior, Sides

# Edges' variances in a loop are refined so many times, with the prior at this weight.
LOOP_PASSES, PRIOR_WEIGHT = 4, 0.5
# Rows are not quite independent, and filled holes add nothing: so many are worth one.
TEMPER = 1.3
# Before it is known, a line's noise is taken as this share of the unmetered load's moves.
LINE_NOISE = 0.2
# In log odds. What is this much less likely than its rival is not worked out further.
DECISIVE = 12.0


@dataclass(frozen=True, eq=False)
class _Gaussian:
    """The posterior of a row's real and then imaginary parts."""

    mean: Reals
    root: Reals
    evidence: float


@dataclass(frozen=True, eq=False)
class _Likelihood:
    """Its logarithm is `right @ row - row @ normal @ row / 2 + constant`."""

    normal: Reals
    right: Reals
    constant: float

    def given(self, mean: Reals, root: Reals) -> _Gaussian:
        """With a prior of that mean, and that root of its covariance."""
        inner = root.T @ self.normal @ root
        inner[np.diag_indices(len(inner))] += 1 + 1e-14 * np.trace(inner)
        lower = np.linalg.cholesky(inner)
        root = linalg.solve_triangular(lower, root.T, lower=True, check_finite=False).T
        seen = (self.right - self.normal @ mean) @ root
        evidence = (self.right - self.normal @ mean / 2) @ mean + seen @ seen / 2 + self.constant
        return _Gaussian(mean + root @ seen, root, evidence - np.log(lower.diagonal()).sum())

    def blurred(self, variance: float) -> "_Likelihood":
        """If each entry may seem to be out by so much."""
        inner = np.eye(len(self.right)) + variance * self.normal
        lower = linalg.cho_factor(inner, check_finite=False)
        both = linalg.cho_solve(lower, np.column_stack([self.normal, self.right]))
        gained = variance * self.right @ both[:, -1] / 2 - np.log(lower[0].diagonal()).sum()
        return _Likelihood(both[:, :-1], both[:, -1], self.constant + gained)


@dataclass(frozen=True, eq=False)
class Transfer:
    """The posterior of one line's row of `K`."""

    scale: Reals
    """The line's direction, and the ratio of the taps between it and each node."""
    sides: Sides
    shunts: _Gaussian
    """The likeliest radial row, with what it has beyond all or none."""
    loops: list[_Gaussian]
    chances: Reals
    """Of the radial rows, and of each loop."""
    evidence: float
    reversed: bool = False

    def best(self) -> Complexes:
        if self.chances[0] > 0.5:
            return self.scale * joined(self.shunts.mean)
        mean = self.chances[1:] @ np.array([loop.mean for loop in self.loops])
        return self.scale * joined(mean / self.chances[1:].sum())

    def draw(self, random: np.random.Generator) -> Complexes:
        kind = random.choice(len(self.chances), p=self.chances)
        found = [self.shunts, *self.loops][kind]
        row = joined(found.mean + found.root @ random.standard_normal(found.root.shape[1]))
        return self.scale * (row if kind else row + self.sides.beyond - self.sides.draw(random))


class Transfers:
    def __init__(
        self, samples: Samples, fit: Impedance, levels: Levels, level: Level, source: complex
    ) -> None:
        self._samples, self._tree = samples, fit.shape.tree
        self._falls, moves = Falls(samples, fit), samples.moves
        # The unmetered load may be anywhere, and what all metered loads do, it does too.
        hiss = samples.bands.spread(moves.hidden)[:, None] * LINE_NOISE + 1e-12
        following = prior.LOAD_EXPONENT * following_moves(
            samples, fit.currents.clean, fit.matrix, source
        )
        unmetered = np.hstack([unmetered_moves(samples), following]) / hiss
        self._bands = bands = samples.bands.without(np.hstack([unmetered, fit.currents.answers]))
        # Currents are referred to the substation's side of any tap, where they add up.
        self._ratios = 1 + level.taps / level.source
        self._current = bands.of(fit.currents.clean * self._ratios)
        self._lines = bands.of(moves.line_current)
        parts = [self._current[band] for band in bands.slices]
        self._grams = np.array([gram(part) for part in parts])
        self._products = np.array([part.T @ part for part in parts])
        self._lengths = fit.lengths / (self._tree.paths @ fit.lengths).mean()
        # Transformers' errors, and unmetered loads that follow the voltage, blur each entry.
        self._blur = np.hypot(
            prior.CURRENT_ERROR_RATIO * levels.meter_error, prior.FOLLOWED_STEP * samples.partial
        )
        # The level is one more sample, and the only one for a large unit that has not yet moved.
        self._level = (samples.level.current + level.unmetered) * self._ratios
        self._level_noise = (prior.SHUNT_SHARE * np.linalg.norm(self._level)) ** 2 + 1e-20
        self._level_noise += samples.nodes * levels.spread**2 / 4

    def fit(self, line: int) -> Transfer:
        end = int(self._samples.line_node[line])
        ratio = self._ratios[end] if end >= 0 else 1.0
        flow, level = self._flow(line)
        nodes = self._samples.nodes
        # The noise is what a row with hardly any prior leaves.
        wide = _complex(np.hstack([np.eye(nodes), self._tree.paths * np.sqrt(self._lengths)]) / 2)
        free = _Gaussian(np.zeros(2 * nodes), wide[:, :0], 0)
        for _ in range(3):
            seen = self._likelihood(flow, level, free)
            free = seen.given(np.zeros(2 * nodes), wide)
        seen = seen.blurred(self._blur**2)
        sure = abs(free.mean[:nodes]) - 3 * np.linalg.norm(free.root[:nodes], axis=1) > 0.2
        signs = [1 if self._falls.outward(line) else -1]
        if (signs[0] * free.mean[:nodes][sure] > 0).any():
            signs.append(-signs[0])
        found = [
            self._directed(line, sign, seen, sign * free.mean[:nodes], sure, ratio)
            for sign in signs
        ]
        return (
            found[-1]
            if found[-1].evidence + prior.REVERSED_LOG_ODDS > found[0].evidence
            else found[0]
        )

    def _flow(self, line: int) -> tuple[Complexes, Complexes]:
        end = int(self._samples.line_node[line])
        ratio = self._ratios[end] if end >= 0 else 1.0
        return ratio * self._lines[:, line], ratio * self._samples.level.line_current[line]

    def _directed(
        self, line: int, sign: int, seen: _Likelihood, free: Reals, sure: Reals, ratio: float
    ) -> Transfer:
        end, nodes = int(self._samples.line_node[line]), len(free)
        seen = _Likelihood(seen.normal, sign * seen.right, seen.constant)
        odds = self._falls.odds(line, sign, sure & (free < 0))
        # A current towards the substation is metered at the far end, or by a reversed device.
        ends = (False, True) if sign < 0 and end >= 0 else (False,)
        priors = [Prior.of(self._tree, odds[far], end, far) for far in ends]
        normal, right = seen.normal[:nodes, :nodes], -seen.right[:nodes]
        fits = [
            Sides.of(p, [1.0 * (p.odds > 0), 1.0 * (free < -0.5)], normal, right) for p in priors
        ]
        scores = [each.modes[0].score + DECISIVE * far for far, each in enumerate(fits)]
        before, sides = priors[int(np.argmax(scores))], fits[int(np.argmax(scores))]
        # A few slow rows can be fitted by chance, so these sides are judged by their own noise.
        flow, level = (sign * each for each in self._flow(line))
        own = self._likelihood(
            flow, level, _Gaussian(parted(-sides.beyond + 0j), np.zeros((0, 0)), 0)
        )
        shunts = max(
            (self._shunts(each, sides.beyond) for each in (seen, own.blurred(self._blur**2))),
            key=lambda each: each.evidence,
        )
        evidence = [shunts.evidence + before.score(sides.beyond)]
        # In a loop the currents mislead the radial sides, so the voltages' own are tried too.
        alone = Sides.of(before, [1.0 * (before.odds > 0)], 0 * normal, 0 * right).beyond
        loops = []
        for beyond in [sides.beyond, alone][: 1 + (not np.array_equal(sides.beyond, alone))]:
            start = before.score(beyond) + prior.LOOP_LOG_ODDS
            loops.append(self._loop(seen, beyond, end, evidence[0] - start))
            evidence.append(loops[-1].evidence + start)
        chances = softmax(evidence)
        turned = sign < 0 and before is priors[0] and sides.beyond.any() and chances[0] > 0.5
        scale = sign * self._ratios / ratio
        return Transfer(scale, sides, shunts, loops, chances, max(evidence), bool(turned))

    def _shunts(self, seen: _Likelihood, beyond: Reals) -> _Gaussian:
        """Shunts and taps change a radial row a little, if at all."""
        mean, along = parted(-beyond + 0j), self._tree.paths * np.sqrt(self._lengths)
        along = linalg.block_diag(along, along)
        # The line's own transformer errs alike for all nodes, which is no part of the row.
        own = self._blur * np.column_stack([mean, np.roll(mean, len(beyond))])
        none = seen.given(mean, own)
        found = [_Gaussian(mean, along * self._blur / 10 * abs(mean[:, None]), none.evidence)]
        for variance in prior.SHUNT_VARIANCES:
            some = seen.given(mean, np.hstack([along * np.sqrt(variance), own]))
            found.append(_Gaussian(some.mean, some.root, some.evidence - 2))
        return max(found, key=lambda each: each.evidence)

    def _loop(self, seen: _Likelihood, beyond: Reals, end: int, rival: float) -> _Gaussian:
        """A share of the radial row, and changes along edges whose variances the data refines."""
        tree, nodes = self._tree, len(beyond)
        apart = np.sum((tree.points[1:] - tree.points[end + 1]) ** 2, axis=1)
        near = np.exp(-apart / (prior.LOOP_REACH * apart.mean() + 1e-300))
        edges = (prior.FAR_VARIANCE + prior.NEAR_VARIANCE * near) * self._lengths
        variance = start = edges + prior.JUMP_VARIANCE * abs(tree.across(beyond))
        common = prior.LOOP_SHARE_VARIANCE * np.outer(
            beyond, beyond
        ) + prior.MISPLACED_VARIANCE * np.diag(near + 0.01)
        mean = parted(-prior.LOOP_SHARE * beyond + 0j)
        evidence = -np.inf
        for index in range(1 + LOOP_PASSES):
            root = np.linalg.cholesky(tree.shared(variance) + common)
            found = seen.given(mean, _complex(root))
            # Refined variances would flatter the loop, so the choice is made before them.
            evidence = evidence if index else found.evidence
            if evidence < rival - DECISIVE:
                break
            steps = tree.across((found.mean - mean)[:nodes]) ** 2
            steps += np.sum(tree.across(found.root[:nodes].T) ** 2, axis=0)
            variance = (
                (steps + PRIOR_WEIGHT * start) / (1 + PRIOR_WEIGHT)
                if index < LOOP_PASSES
                else variance
            )
        return _Gaussian(found.mean, found.root, evidence)

    def _likelihood(self, flow: Complexes, level: Complexes, last: _Gaussian) -> _Likelihood:
        """With the noise that the last row leaves. Loads move in one direction most."""
        bands, miss = self._bands, flow - self._current @ joined(last.mean)
        unsure = (
            np.sum(abs(self._current @ joined(last.root)) ** 2, axis=1) if last.root.size else 0
        )
        floor = PRECISION**2 * np.mean(abs(flow) ** 2) + 1e-20
        power = bands.power(np.sqrt(abs(miss) ** 2 + unsure)) + floor
        skew = np.array([np.sum(miss[band] ** 2) for band in bands.slices]) / (bands.freedom + 4)
        weight = 2 / (TEMPER * (power**2 - abs(skew) ** 2))
        even, odd = weight * power, -weight * skew.conj()
        weighed = bands.per_row(even) * flow + (bands.per_row(odd) * flow).conj()
        first = np.tensordot(even, self._grams, 1)
        first += np.outer(self._level.conj(), self._level) * 2 / self._level_noise
        right = (
            self._current.conj().T @ weighed + self._level.conj() * level * 2 / self._level_noise
        )
        misfit = np.vdot(flow, weighed).real + 2 * abs(level) ** 2 / self._level_noise
        misfit += bands.freedom @ np.log(power**2 - abs(skew) ** 2) / TEMPER
        normal = real_form(first, np.tensordot(odd, self._products, 1))
        return _Likelihood(normal, parted(right), -misfit / 2)


def _complex(root: Reals) -> Reals:
    """Lines of unlike angles give the shares in a loop small imaginary parts."""
    return np.asarray(linalg.block_diag(root, prior.LOOP_ANGLE * root))
