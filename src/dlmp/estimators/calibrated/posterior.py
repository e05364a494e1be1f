"""A linear Gaussian posterior in which any unknown may also be far out, at stated odds.

A far one is admitted, or taken back, or exchanged for another, while that raises the evidence by
more than its odds cost. This is after the method of Tipping and Faul (2003).
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from dlmp.common.arrays import Integers, Mask, Reals

_MOST_CHOICES, _WORTH = 200, 1e-3
# A position is taken as whole once its neighbour is this many times less likely, in logarithms.
_SURE = 5.0


@dataclass(frozen=True, eq=False)
class Prior:
    """Each is (unknowns,)."""

    mean: Reals
    variance: Reals
    far: Reals
    """The further variance of one that is far out."""
    odds: Reals
    """The logarithm of the odds of that, or of a choice."""
    choice: Integers
    """If not -1, the unknown is 0 or 1, and at most one of those with its number is 1."""
    whole: Mask
    """Whether it takes whole values."""


class Posterior:
    """Of a likelihood `exp(pull @ x - x @ information @ x / 2)`."""

    def __init__(self, information: Reals, pull: Reals, prior: Prior) -> None:
        self._information, self._pull, self._prior = information, pull, prior
        self._centre, self.variance = prior.mean.copy(), prior.variance.copy()
        """The prior's, with what has been admitted and rounded."""
        self.admitted: dict[int, float] = {}
        """The far and the chosen unknowns, each with the logarithm of its Bayes factor."""
        self._solve()

    @property
    def mean(self) -> Reals:
        return np.asarray(self._centre + self.variance * self._score)

    @property
    def learnt(self) -> Reals:
        """The share of each prior variance that the data has taken away."""
        return np.asarray(self.variance * np.diag(self._left)).clip(0, 1)

    @property
    def error(self) -> Reals:
        return np.asarray(np.sqrt(self.variance * (1 - self.learnt)))

    def select(self) -> None:
        """Admit the far unknowns and the choices that the evidence bears out."""
        for _ in range(_MOST_CHOICES):
            gain, worth = self._worth(self._score, np.diag(self._left), self.admitted)
            best = int(worth.argmax())
            if not (changes := [best] if worth[best] > _WORTH else self._exchange(worth)):
                break
            for k in changes:
                self._change(k, *self._toggle(k))
                if self.admitted.pop(k, None) is None:
                    self.admitted[k] = 0.0
        # Each one's evidence is that for taking it back, with all the others in.
        self.admitted = {k: max(-gain[k], 0) for k in self.admitted}
        self._solve()

    def _worth(self, score: Reals, own: Reals, admitted: Collection[int]) -> tuple[Reals, Reals]:
        """What admitting each, or taking it back, adds to the evidence, and that with its odds."""
        prior, is_choice = self._prior, self._prior.choice >= 0
        sign = np.ones(len(prior.far))
        sign[list(admitted)] = -1
        own, added = own.clip(0), sign * prior.far
        shrunk = np.maximum(1 + own * added, 1e-12)
        gain = (score**2 * added / shrunk - np.log(shrunk)) / 2
        gain[is_choice] = (sign * score - own / 2)[is_choice]
        taken = is_choice & np.isin(prior.choice, prior.choice[list(admitted)]) & (sign > 0)
        barred = taken | (~is_choice & (prior.far == 0))
        return gain, np.where(barred, -np.inf, gain + sign * prior.odds)

    def margin(self, k: int) -> float:
        """The logarithm of the odds against changing one unknown, alone or with any other."""
        alone = self._worth(self._score, np.diag(self._left), self.admitted)[1][k]
        return -float(alone + max(self.worth_after(k).max(), 0))

    def _exchange(self, worth: Reals) -> list[int]:
        """One to take back and one to admit, where a wrong one stands in for the right one."""
        best, pair = _WORTH, []
        for k in self.admitted:
            if worth[k] + (then := self.worth_after(k)).max() > best:
                best, pair = worth[k] + then.max(), [k, int(then.argmax())]
        return pair

    def worth_after(self, k: int) -> Reals:
        """The worth of changing each other unknown, once this one is changed."""
        (variance, shift), column = self._toggle(k), self._left[k]
        weight = variance / max(1 + column[k] * variance, 1e-12)
        score = self._score - (weight * (self._score[k] - shift * column[k]) + shift) * column
        own = np.diag(self._left) - weight * column**2
        worth = self._worth(score, own, self.admitted.keys() ^ {k})[1]
        worth[k] = -np.inf
        return worth

    def _toggle(self, k: int) -> tuple[float, float]:
        """The change in its prior's variance and mean that admits it, or takes it back."""
        sign = -1 if k in self.admitted else 1
        return sign * self._prior.far[k], sign * float(self._prior.choice[k] >= 0)

    def round(self) -> None:
        """Fix the whole unknowns that are beyond doubt, the surest first."""
        while len(free := np.flatnonzero(self._prior.whole & (self.variance > 0))):
            mean, spread = self.mean[free], self.error[free] + 1e-9
            off = abs(mean - mean.round())
            # A tap that moved within an interval stood between two positions, on average.
            sure = np.where(off < np.maximum(4 * spread, 0.15), (0.5 - off) / spread**2, 0)
            if sure.max() < _SURE:
                break
            k = int(free[sure.argmax()])
            self._change(k, -self.variance[k], round(self.mean[k]) - self._centre[k])
        self._solve()

    def draws(self, random: np.random.Generator, count: int) -> Reals:
        """(count, unknowns): departures from the mean, in opposite pairs."""
        active, own = self._active, random.standard_normal((len(self._active), (count + 1) // 2))
        half = np.zeros((own.shape[1], len(self.variance)))
        half[:, active] = solve_triangular(self._root, own, lower=True, trans="T").T
        half *= np.sqrt(self.variance)
        return np.vstack([half, -half])[:count]

    def evidence(self) -> float:
        """The logarithm of the marginal likelihood, less that at no unknowns at all."""
        centre, pull = self._centre, self._pull - self._information @ self._centre
        fit = centre @ (self._pull + pull) + pull @ (self.variance * self._score)
        odds = self._prior.odds[list(self.admitted)].sum()
        return float(fit / 2 - np.log(np.diag(self._root)).sum() + odds)

    def gain(self, cross: Reals, information: float, pull: float) -> float:
        """What one more column, at a coefficient of one, would add to the `evidence`."""
        through = solve_triangular(
            self._root, (np.sqrt(self.variance) * cross)[self._active], lower=True
        )
        return float(pull - cross @ self.mean - (information - through @ through) / 2)

    def _solve(self) -> None:
        self._active = active = np.flatnonzero(self.variance > 0)
        spread = np.sqrt(self.variance[active])
        scaled = spread[:, None] * self._information[active]
        self._root = cholesky(np.eye(len(active)) + scaled[:, active] * spread, lower=True)
        through = solve_triangular(self._root, scaled, lower=True)
        pull = self._pull - self._information @ self._centre
        own = solve_triangular(self._root, spread * pull[active], lower=True)
        self._left = self._information - through.T @ through
        """The information that is left once the prior's unknowns have explained what they can."""
        self._score = pull - through.T @ own

    def _change(self, k: int, variance: float, shift: float) -> None:
        """Add to one unknown's prior variance, and then to its mean."""
        column = self._left[k].copy()
        weight = variance / max(1 + column[k] * variance, 1e-12)
        self._left -= np.outer(weight * column, column)
        self._score -= weight * self._score[k] * column + shift * self._left[k]
        self.variance[k] = max(self.variance[k] + variance, 0)
        self.variance[k] *= self.variance[k] > 1e-12 * abs(variance)
        self._centre[k] += shift
