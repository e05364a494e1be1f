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
    return _ranked(np.abs(moves), _USUAL_SHARE) / _GAUSSIAN_QUANTILE


def zeroed(values: Values) -> Values:
    """A copy with zero in the holes."""
    return np.where(np.isnan(values), 0, values)


def mean(values: Reals) -> Reals:
    """The mean of each column's known values, or NaN."""
    if len(values) and np.isfinite(total := values.sum(axis=0)).all():
        return np.asarray(total / len(values))
    count = np.isfinite(values).sum(axis=0)
    return np.asarray(np.nansum(values, axis=0) / np.where(count, count, np.nan))


def median(values: Reals) -> Reals:
    """The lower median of each column's known values, or NaN."""
    return _ranked(values, 0.5)


def _ranked(values: Reals, share: float) -> Reals:
    """The known value of each column that has this share of the others below it, or just less."""
    # Columns are sorted far sooner as rows.
    columns = values.reshape(len(values), -1).T.copy()
    columns.sort()
    rank = (share * (np.isfinite(columns).sum(axis=1) - 1)).astype(int)
    return np.asarray(columns[np.arange(len(columns)), rank]).reshape(values.shape[1:])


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
    if known.all():
        return values
    holed, values = np.flatnonzero(~known.all(axis=0)), values.copy()
    values[:, holed] = values[last_known(known[:, holed]), holed]
    return values


def spikes(values: Values, spread: Reals) -> Mask:
    """The samples that lie unusually far from their known neighbours, while those agree."""
    found = np.zeros(values.shape, bool)
    # Only a column with a hole or a long move can have any.
    far = np.broadcast_to(UNUSUAL * spread, values.shape[1:])
    open_ = ~(abs(values[1:] - values[:-1]) <= far).all(axis=0) & np.isfinite(far)
    if not open_.any():
        return found
    values = values[:, open_]
    edge = np.full((1, values.shape[1]), np.nan)
    before = np.vstack([edge, held(values)[:-1]])
    after = np.vstack([held(values[::-1])[::-1][1:], edge])
    # The first sample has both neighbours on one side. The last may be a step, so it stays.
    first, columns = np.isfinite(values).argmax(axis=0), np.arange(values.shape[1])
    second = (np.isfinite(values) & np.isfinite(before)).argmax(axis=0)
    before[first, columns] = np.where(second > first, after[second, columns], np.nan)
    away = np.minimum(abs(values - before), abs(values - after))
    found[:, open_] = (away > far[open_]) & (abs(before - after) < away)
    return found
