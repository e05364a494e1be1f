"""One vehicle's cheapest plan within given bounds: exact, and for many vehicles at once."""

import numpy as np

from dlmp.common.arrays import Mask, Reals

_TIE = 1e-9


def binding(cap: Reals, low: Reals, high: Reals) -> tuple[Mask, Mask]:
    """The floors and the ceilings on the running total that no other bound implies."""
    floors, ceilings = low > _TIE, np.cumsum(cap, axis=1) > high + _TIE
    floors[:, :-1] &= (cap[:, 1:] < 10 * _TIE) | (low[:, :-1] > (low - cap)[:, 1:] + _TIE)
    floors[:, 1:] &= np.diff(low) > _TIE
    ceilings[:, :-1] &= np.diff(high) > _TIE
    return floors, ceilings


def cheapest(price: Reals, slope: float, cap: Reals, low: Reals, high: Reals) -> Reals:
    """Row by row, the least `price @ x + slope * x @ x / 2`.

    `0 <= x <= cap`, and `low <= cumsum(x) <= high`, which must be possible. The cheapest way to
    meet a floor exactly is a floor on each entry so far, and likewise for a ceiling, so one pass
    leaves only bounds on single entries.
    """
    least, most = np.zeros_like(cap), cap.copy()
    floors, ceilings = binding(cap, low, high)
    for t in np.flatnonzero((floors | ceilings).any(axis=0)):
        for own, bound, binds in ((least, low, floors), (most, high, ceilings)):
            rows = (np.flatnonzero(binds[:, t]), slice(t + 1))
            own[rows] = _fill(price[rows], slope, least[rows], most[rows], bound[rows[0], t])
    return np.clip(-price / slope, least, most)


def _fill(price: Reals, slope: float, least: Reals, most: Reals, total: Reals) -> Reals:
    """The entries that share one marginal cost and come as near to `total` as their bounds let."""
    knots = np.hstack([price + slope * least, price + slope * most])
    order = np.argsort(knots, axis=1, kind="stable")
    knots = np.take_along_axis(knots, order, axis=1)
    rising = np.cumsum(np.where(order < price.shape[1], 1, -1), axis=1)
    added = np.cumsum(rising[:, :-1] * np.diff(knots), axis=1) / slope
    missing = (total - least.sum(axis=1))[:, None] - np.pad(added, ((0, 0), (1, 0)))
    at = (np.arange(len(price)), np.maximum((missing >= 0).sum(axis=1) - 1, 0))
    level = knots[at] + slope * missing[at] / np.maximum(rising[at], 1)
    return np.asarray(np.clip((level[:, None] - price) / slope, least, most))
