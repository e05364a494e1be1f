"""The rates of false alarms, and the statistics that the tests of changes and wiring share."""

from typing import TypeVar

import numpy as np
from scipy.special import stdtrit

from dlmp.common.arrays import Complexes, Mask, Reals
from dlmp.estimators.filling import last_known

Values = TypeVar("Values", Reals, Complexes)

WEEK_NS = 7 * 86_400 * 10**9
# For a whole feeder. A false change only costs samples, but false blame takes a bus's price.
FALSE_CHANGES_PER_WEEK = 1.0
FALSE_BLAME_PER_WEEK = 0.1
# The test of shifts has half of the false changes. The two tests of a dispatch share the rest.
STEP_CHANGES_PER_WEEK = FALSE_CHANGES_PER_WEEK / 4
# Fewer moves tell too little of a channel's noise to test it.
FEWEST_MOVES = 12
# Degrees of freedom that no amount of samples exceeds, since noise itself changes over a day.
MOST_FREEDOM = 30
# In standard deviations: what noise seldom reaches. It sorts samples, and raises no alarm.
UNUSUAL = 4.0
# In usual moves: a step, as dispatch makes and loads seldom do.
STEP = 16.0
# In standard deviations: a jump that samples are taken to hold, since a few may have missed it.
UNSEEN_JUMP = 8.0
# The share of moves that sets a usual size. The rest may be steps.
_USUAL_SHARE = 0.9
_GAUSSIAN_QUANTILE = 1.645


def threshold(per_week: float, tests_per_week: float, moves: int) -> float:
    """The alarm threshold in standard deviations, for noise learnt from so many moves."""
    # Neighbouring moves share a sample, so two are worth one.
    freedom = min(max(moves / 2, 1), MOST_FREEDOM)
    return -float(stdtrit(freedom, per_week / max(tests_per_week, 1) / 2))


def usual(moves: Reals | Complexes) -> Reals:
    """Each column's standard deviation, as if it had no steps. NaN if it has no moves."""
    if not len(moves):
        return np.full(moves.shape[1:], np.nan)
    sizes = np.sort(abs(moves), axis=0)
    rank = _USUAL_SHARE * (np.isfinite(sizes).sum(axis=0, keepdims=True) - 1)
    return np.asarray(np.take_along_axis(sizes, rank.astype(int), 0)[0] / _GAUSSIAN_QUANTILE)


def zeroed(values: Values) -> Values:
    """A copy with zero in the holes."""
    return np.where(np.isnan(values), 0, values)


def mean(values: Reals) -> Reals:
    """The mean of each column's known values, or NaN."""
    count = np.isfinite(values).sum(axis=0)
    return np.asarray(np.nansum(values, axis=0) / np.where(count, count, np.nan))


def median(values: Reals) -> Reals:
    """The lower median of each column's known values, or NaN."""
    rank = (np.isfinite(values).sum(axis=0, keepdims=True) - 1) // 2
    return np.asarray(np.take_along_axis(np.sort(values, axis=0), rank, 0)[0])


def jump_variance(squares: Reals, steady: Reals) -> Reals:
    """What one jump adds to the variance, from each column's squared moves.

    Where moves are rare Gaussian jumps, `E x^4 / 3 E x^2` is the variance of a jump, however rare.
    For Gaussian noise it is the noise's own. `steady` is the variance that sizes the unseen jump.
    """
    total = np.nansum(squares, axis=0) + np.finfo(float).tiny
    fourth = np.nansum(squares**2, axis=0) + (UNSEEN_JUMP**2 * steady) ** 2
    return np.asarray(np.maximum(fourth / (3 * total) - mean(squares), 0))


def held(values: Values) -> Values:
    """The values, with each column's last known one in its holes."""
    known = np.isfinite(values)
    return values if known.all() else np.take_along_axis(values, last_known(known), 0)


def spikes(values: Values, spread: Reals) -> Mask:
    """The samples that lie unusually far from their known neighbours, while those agree."""
    edge = np.full((1, values.shape[1]), np.nan)
    before = np.vstack([edge, held(values)[:-1]])
    after = np.vstack([held(values[::-1])[::-1][1:], edge])
    # The first sample has both neighbours on one side. The last may be a step, so it stays.
    following = np.vstack([held(np.where(np.isnan(values), np.nan, after)[::-1])[::-1][1:], edge])
    before = np.where(np.isnan(before), following, before)
    away = np.minimum(abs(values - before), abs(values - after))
    return np.asarray((away > UNUSUAL * spread) & (abs(before - after) < away))
