"""Which of the substation's phases a conductor is on, as its voltage's angle tells.

A conductor's clock is that angle in steps of 30 degrees, as in a transformer's vector group.
"""

import numpy as np

from dlmp.common.arrays import Complexes, Integers, Reals

STEP = np.pi / 6


def clocks(voltage: Complexes) -> Integers:
    return np.round(np.angle(np.nansum(voltage, axis=0)) / STEP).astype(np.int64) % 12


def coupling(fed: Integers, feeding: Integers) -> Reals:
    """(fed, feeding): how much of each conductor's voltage reaches each other one, at no load.

    Across a delta-wye transformer, a phase has the difference of two, over the root of three.
    """
    apart = fed[:, None] - feeding
    cosine = np.cos(STEP * apart)
    return np.asarray(np.where(apart % 2, 2 / 3 * cosine * (apart % 6 != 3), np.trunc(cosine * 1.1)))


def turned_coupling(fed: Integers, feeding: Integers) -> Complexes:
    """The coupling of unshifted phasors. A row adds up to one if that conductor can be so fed."""
    return np.asarray(coupling(fed, feeding) * np.exp(-1j * STEP * (fed[:, None] - feeding)))
