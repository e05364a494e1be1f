"""`K`: how much of each node's current flows in a metered line.

On a radial feeder it is all or none, which few samples can tell. In a loop it changes smoothly
along the loop and not at all along a lateral. Each line's data chooses between the two.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.special import expit

from dlmp.estimators.arrays import Complexes, Reals
from dlmp.estimators.phasor.bands import unbounded
from dlmp.estimators.phasor.impedance import Impedance
from dlmp.estimators.phasor.level import Levels
from dlmp.estimators.phasor.noise import PRECISION, denoised, normal
from dlmp.estimators.phasor.noise import gram as gram_of
from dlmp.estimators.phasor.prior import (
    CURRENT_ERROR_RATIO,
    FAR_VARIANCE,
    JUMP_VARIANCE,
    LOOP_LOG_ODDS,
    LOOP_REACH,
    LOOP_SHARE,
    LOOP_SHARE_VARIANCE,
    NEAR_VARIANCE,
    SHUNT_VARIANCES,
)
from dlmp.estimators.phasor.samples import Samples
from dlmp.estimators.phasor.sides import Falls, Prior, Sides

# Loads move mostly in one direction of the complex plane, so a row is worth half a complex one.
TEMPER = 2.0
LOOP_PASSES, PRIOR_WEIGHT = 5, 0.5
# Taps and shunts blur the level by this share, and unmetered load by this share of its variance.
LEVEL_ERROR, UNMETERED_ERROR = 0.02, 0.4
DECISIVE = 20.0
# Below this chance of a loop, a second fit of it is not worth its time.
SECOND_OPINION = 0.05


@dataclass(frozen=True, eq=False)
class Transfer:
    """One line's row of `K`."""

    scale: Reals
    """The line's direction, and the ratio of the taps between it and each node."""
    sides: Sides
    shunts: Complexes
    """What a radial row has beyond all or none."""
    shunts_root: Reals
    loop_chance: float
    loop: Complexes
    loop_root: Complexes
    reversed: bool = False

    def best(self) -> Complexes:
        row = self.loop if self.loop_chance > 0.5 else self.shunts - self.sides.beyond
        return self.scale * row

    def draw(self, random: np.random.Generator) -> Complexes:
        if random.random() < self.loop_chance:
            row = self.loop + self.loop_root @ normal(random, self.loop_root.shape[1])
            return self.scale * row
        shunts = self.shunts + self.shunts_root @ normal(random, len(self.shunts))
        return self.scale * (shunts - self.sides.draw(random))


class Transfers:
    def __init__(self, samples: Samples, fit: Impedance, levels: Levels) -> None:
        self._samples, self._tree = samples, fit.shape.tree
        self._falls, moves = Falls(samples, fit), samples.moves
        # The unmetered load may be anywhere, and what all metered loads do, it does too.
        hiss = np.sqrt(samples.bands.power(moves.hidden)[0]) + 1e-12
        nuisances = np.column_stack([10 * moves.hidden / hiss, unbounded(samples.common_moves)])
        self._bands = bands = samples.bands.without(nuisances)
        weight, count = samples.bands.evening(moves.drop.real)
        level = levels.best()
        # Currents are referred to the substation's side of any tap, where they add up.
        self._ratios = 1 + level.taps / level.source
        current = denoised(fit.current * weight, count, fit.current_noise)
        self._current = bands.of(current * (self._ratios / weight))
        self._grams = [gram_of(self._current[band]) for band in bands.slices]
        self._lines = np.vstack([bands.of(moves.line_current), samples.level.line_current])
        self._lengths = fit.lengths / (self._tree.paths @ fit.lengths).mean()
        self._distance = self._tree.shared(self._lengths)
        self._error = CURRENT_ERROR_RATIO * levels.meter_error
        # The level is one more sample, and the only one for a large unit that has not yet moved.
        self._level = (samples.level.current + level.unmetered) * self._ratios
        self._level_noise = LEVEL_ERROR**2 * np.sum(abs(self._level) ** 2) + 1e-20
        self._level_noise += UNMETERED_ERROR * samples.nodes * levels.spread**2

    def fit(self, line: int) -> Transfer:
        sign = 1 if self._falls.outward(line) else -1
        found = self._directed(line, sign)
        # Steps in dispatch can hide the direction, and then only a loop seems to fit.
        row = (found.best() / found.scale).real
        return self._directed(line, -sign) if row.max() > max(0.3, -row.min()) else found

    def _directed(self, line: int, sign: int) -> Transfer:
        end = int(self._samples.line_node[line])
        ratio = self._ratios[end] if end >= 0 else 1.0
        flow = sign * ratio * self._lines[:, line]
        falls = self._falls.of(line, sign)
        # A current towards the substation is metered at the far end, or by a reversed device.
        ends = (False, True) if sign < 0 and end >= 0 else (False,)
        priors = [Prior.of(self._tree, falls, end, far) for far in ends]
        fits = [self._radial(flow, prior) for prior in priors]
        best = int(np.argmax([found[0] for found in fits]))
        evidence, sides, shunts = fits[best]
        loop_evidence, loop, root = self._loop(flow, sides.beyond, end, evidence - LOOP_LOG_ODDS)
        chance = float(expit(loop_evidence - evidence + LOOP_LOG_ODDS))
        if chance > SECOND_OPINION:
            # In a loop the currents mislead the radial sides, so the voltages' own count as much.
            _, other, other_root = self._loop(flow, (priors[best].odds > 0).astype(float), end)
            root = np.column_stack([root, other_root, loop - other]) / 2**0.5
            loop = (loop + other) / 2
        rivals = [loop_evidence, *(found[0] + DECISIVE for found in fits[1:])]
        turned = sign < 0 and sides.beyond.any() and fits[0][0] > max(rivals)
        # Shunts' effects hide among the transformers' errors, and only on the far side.
        hidden = self._error * self._tree.paths * np.sqrt(self._lengths) * sides.beyond[:, None]
        return Transfer(
            sign * self._ratios / ratio, sides, shunts, hidden, chance, loop, root, bool(turned)
        )

    def _radial(self, flow: Complexes, prior: Prior) -> tuple[float, Sides, Complexes]:
        beyond: Reals = (prior.odds > 0).astype(float)
        for _ in range(4):
            gram, right, _ = self._normal(flow, self._noise(flow, -beyond.astype(complex)))
            # Transformers' errors limit what precise currents can tell.
            blurred = linalg.solve(
                np.eye(len(gram)) + 2.5e-5 * gram, np.column_stack([gram, right])
            ).real
            sides = Sides.likeliest(prior, beyond, blurred[:, :-1], -blurred[:, -1])
            if np.array_equal(sides.beyond, beyond):
                break
            beyond = sides.beyond
        errors = self._error**2 * (np.diag(beyond) + np.outer(beyond, beyond))
        found, mean = [], -beyond.astype(complex)
        row = self._update(flow, mean, errors + SHUNT_VARIANCES[-1] * self._distance, mean).mean
        for variance in SHUNT_VARIANCES:
            fit = self._update(flow, mean, errors + variance * self._distance, row)
            found.append((fit.evidence - 2 * (variance > 0), variance * self._distance @ fit.pull))
        evidence, shunts = max(found, key=lambda pair: pair[0])
        return evidence + float(prior.score(beyond)), sides, shunts

    def _loop(
        self, flow: Complexes, beyond: Reals, end: int, rival: float = -np.inf
    ) -> tuple[float, Complexes, Complexes]:
        """A share of the radial row, and changes along edges whose variances the data refines."""
        tree = self._tree
        apart = np.sum((tree.points[1:] - tree.points[end + 1]) ** 2, axis=1)
        near = np.exp(-apart / (LOOP_REACH * apart.mean() + 1e-300))
        edges = (FAR_VARIANCE + NEAR_VARIANCE * near) * self._lengths
        variance = start = edges + JUMP_VARIANCE * abs(tree.across(beyond))
        common = LOOP_SHARE_VARIANCE * np.outer(beyond, beyond)
        row, evidence = -beyond.astype(np.complex128), -np.inf
        mean = np.asarray(LOOP_SHARE * row, complex)
        for index in range(2 + LOOP_PASSES):
            fit = self._update(flow, mean, tree.shared(variance) + common, row)
            row = fit.mean
            if index == 1:
                # Refined variances would flatter the loop, so the choice is made before them.
                evidence = fit.evidence
                if evidence < rival - DECISIVE / 2:
                    break
            if 1 <= index <= LOOP_PASSES:
                known = variance * np.sum(tree.paths * tree.below(fit.precision().real), axis=0)
                moved = abs(variance * tree.below(fit.pull)) ** 2
                variance = (moved + PRIOR_WEIGHT * start) / (known.clip(0, 1) + PRIOR_WEIGHT)
        return evidence, row, fit.root()

    def _noise(self, flow: Complexes, row: Complexes) -> Reals:
        floor = PRECISION**2 * np.mean(abs(flow[:-1]) ** 2) + 1e-20
        return np.asarray(np.maximum(self._bands.power(self._miss(flow, row)[:-1]), floor))

    def _miss(self, flow: Complexes, row: Complexes) -> Complexes:
        """`flow` is a line's rows in bands, and then its level."""
        return np.asarray(flow - np.append(self._current @ row, self._level @ row))

    def _normal(self, flow: Complexes, noise: Reals) -> tuple[Complexes, Complexes, float]:
        weight = 1 / (TEMPER * noise)
        weighted = flow * np.append(self._bands.per_row(weight), 1 / self._level_noise)
        gram = np.outer(self._level.conj(), self._level) / self._level_noise
        gram += sum(w * gram for w, gram in zip(weight, self._grams, strict=True))
        right = (weighted[:-1].conj() @ self._current).conj() + weighted[-1] * self._level.conj()
        return gram, right, float(np.vdot(flow, weighted).real)

    def _update(
        self, flow: Complexes, mean: Complexes, covariance: Reals, last: Complexes
    ) -> "_Gaussian":
        """The posterior of a row, with the noise that the last row leaves."""
        noise = self._noise(flow, last)
        gram, right, misfit = self._normal(self._miss(flow, mean), noise)
        jitter = 1e-10 * covariance.diagonal().max() + 1e-24
        prior = np.linalg.cholesky(covariance + jitter * np.eye(len(gram)))
        # Two real products take half the time of one complex.
        inner = prior.T @ gram.real.copy() @ prior + 1j * (prior.T @ gram.imag.copy() @ prior)
        inner[np.diag_indices(len(gram))] += 1 + 1e-14 * np.trace(inner).real
        lower = np.asarray(np.linalg.cholesky(inner), complex)
        seen = linalg.solve_triangular(lower, prior.T @ right, lower=True)
        inside = linalg.solve_triangular(lower, seen, lower=True, trans="C")
        evidence = np.sum(abs(seen) ** 2) - misfit - 2 * np.log(lower.diagonal().real).sum()
        evidence -= self._bands.freedom @ np.log(noise) / TEMPER
        pull = linalg.solve_triangular(prior, inside, lower=True, trans="T")
        return _Gaussian(
            mean + prior @ inside, np.asarray(pull, complex), float(evidence), prior, lower
        )


@dataclass(frozen=True, eq=False)
class _Gaussian:
    mean: Complexes
    pull: Complexes
    """The mean's shift is the prior covariance times this."""
    evidence: float
    prior: Reals
    lower: Complexes

    def root(self) -> Complexes:
        return np.asarray(linalg.solve_triangular(self.lower, self.prior.T, lower=True).conj().T)

    def precision(self) -> Complexes:
        """Of what the data alone says, with the prior's variance added to its own."""
        inverse = linalg.solve_triangular(self.prior, np.eye(len(self.prior)), lower=True)
        left = linalg.solve_triangular(self.lower, inverse, lower=True)
        return np.asarray(inverse.T @ inverse - left.conj().T @ left)
