"""Roughly what share of the load has a device, with no word on which device meters what."""

import numpy as np

from dlmp.estimators.window import Window

# Moves count for no more than this many times the median, so that steps in dispatch do not rule.
_LARGEST_MOVE = 4.0
_SIGNIFICANCE = 3.0
# Transformers' errors may leave the substation supplying this share less than the loads take.
_SURPLUS = 0.05


def metered_share(window: Window) -> float | None:
    """The metered share of the load, or None if the powers do not add up as a feeder's.

    The substation moves most. The loads move with it, all with one sign, and a line with the other.
    """
    power = window.injection.real
    moves = np.diff(power, axis=0)
    if not np.isfinite(moves).any(axis=0).all():
        return None
    usual = np.nanmedian(abs(moves), axis=0)
    moves = np.nan_to_num(moves / (usual + 1e-12)).clip(-_LARGEST_MOVE, _LARGEST_MOVE)
    head = int(usual.argmax())
    products = moves * moves[:, [head]]
    score = products.sum(axis=0) / (np.linalg.norm(products, axis=0) + 1e-300)
    signs = np.delete(np.sign(score) * (abs(score) > _SIGNIFICANCE), head)
    if not (outward := np.sign(signs.sum())):
        return None
    mean = np.nanmean(power, axis=0)
    taken = outward * np.delete(mean, head)[signs != -outward]
    metered, unmetered = taken.clip(0).sum(), mean[head] - taken.sum()
    if not metered or unmetered < -_SURPLUS * metered:
        return None
    return float(metered / (metered + max(unmetered, 0)))
