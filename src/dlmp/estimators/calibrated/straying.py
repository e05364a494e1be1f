"""How the loads that smart meters read stray from their usual shares, from period to period."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dlmp.common.arrays import Complexes, Mask, Reals
from dlmp.estimators.calibrated.fit import Problem

# So much of a departure lasts into the next period, until the readings show otherwise.
LASTING = 0.8
# The first guesses count as so many periods that have been seen.
_PRIOR_PERIODS = 1.0


@dataclass(frozen=True, eq=False)
class Straying:
    """A first-order autoregression. A cloud's shadow is soon gone, and falls on many roofs."""

    read: Mask
    """(intervals, customers): the loads that a smart meter reads over the very interval."""
    lasting: float
    surprises: Complexes
    """(periods, customers): what was new in each, scaled so that its square adds to a variance."""
    unseen: Reals
    """(customers,): the standard deviation that those do not give, as a share of the load."""

    @classmethod
    def of(cls, problem: Problem) -> Self:
        demand, customers, intervals = problem.demand, problem.customers, problem.intervals
        is_load = np.arange(customers.count) < customers.loads
        read = (demand.open.real == 0) & is_load & ~customers.at_device
        both = read[1:] & read[:-1] & (intervals.start_ns[1:] == intervals.end_ns[:-1])[:, None]
        seen = both.any(axis=1)
        departure = demand.mean - demand.usual
        before, after = ((own * both)[seen] for own in (departure[:-1], departure[1:]))
        periods, squares = len(before), (abs(before) ** 2).sum()
        shown = (before.conj() * after).real.sum() / squares if squares else 0.0
        lasting = (periods * np.clip(shown, 0, 1) + _PRIOR_PERIODS * LASTING) / (
            periods + _PRIOR_PERIODS
        )
        weight = 1 / np.sqrt(both.sum(axis=0) + _PRIOR_PERIODS)
        unseen = demand.straying * np.sqrt((1 - LASTING**2) * _PRIOR_PERIODS) * weight
        return cls(read, float(lasting), (after - lasting * before) * weight, unseen)

    def draw(self, random: np.random.Generator, usual: Complexes) -> Complexes:
        """(customers,): what may be new in the next period."""
        own = self.unseen * usual * random.standard_normal(len(usual))
        return np.asarray(own + random.standard_normal(len(self.surprises)) @ self.surprises)
