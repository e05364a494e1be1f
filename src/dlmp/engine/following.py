"""Whether the meters bear out that participants who do not report follow their setpoints.

Their bus's load is its meter plus their setpoints. If they never saw those, as in a replay or a
shadow market, that sum jumps as a period starts, and is then off by whatever they did not do.
"""

import numpy as np

from dlmp.common.arrays import Complexes, Integers, Mask, Reals

# A load's level is the median over this share of a period, which outlasts a unit's ramp.
STRETCH_SHARE = 1 / 6
# A jump is unusual at this many times the steps between stretches within the periods.
UNUSUAL_STEPS = 3.0


def followed(
    before: Mask | None,
    time_ns: Integers,
    load: Complexes,
    errors: Complexes,
    span_ns: tuple[int, int],
) -> Mask:
    """(loads,): where the level of a period's errors can be put down to the load.

    That is where it is within the load's own movement, and from then on until the load jumps at
    the start of a period. `before` is the last period's answer.
    """
    start_ns, end_ns = span_ns
    stretches = round(1 / STRETCH_SHARE)
    stretch = (time_ns - start_ns) * stretches // (end_ns - start_ns)
    stretch[~np.isfinite(load).all(axis=1)] = stretches
    known = np.intersect1d(stretch, np.arange(-stretches, stretches))
    levels = np.array([np.median(_parts(load[stretch == each]), axis=0) for each in known])
    steps, across = np.diff(levels, axis=0), (known[:-1] < 0) & (known[1:] >= 0)
    steady = np.zeros(levels.shape[1:], bool)
    if before is not None and across.any() and not across.all():
        usual = np.sqrt(np.mean(steps[~across] ** 2, axis=0))
        steady = before & (abs(steps[across][0]) <= UNUSUAL_STEPS * usual)
    small = abs(_parts(errors).mean(axis=0)) <= _parts(errors).std(axis=0)
    return np.asarray((small | steady).all(axis=0))


def _parts(power: Complexes) -> Reals:
    """(rows, 2, loads)"""
    return np.stack([power.real, power.imag], axis=1)
