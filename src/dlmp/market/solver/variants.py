"""Many small quadratic programs that differ only in their costs and limits, solved together.

The method is OSQP's (alternating directions), on dense matrices, so that one product serves every
variant. It serves standard errors, which need three digits, and never a published price.
"""

import numpy as np
from scipy import linalg

from dlmp.common.arrays import Reals

_STEPS, _MOST_STAGES = 16, 40
_RELAXATION = 1.6
# How far a stage may still move a price, as a share of the variants' usual effect on prices.
_TOLERANCE = 2e-3
_SOFTEST, _STIFFEST = 0.05, 1e5
_NO_ROOM = 1e-9
_FEWEST_ADDED = 64


def solve_variants(
    hessian: Reals,
    costs: Reals,
    room: tuple[Reals, Reals],
    slopes: Reals,
    bounds: tuple[Reals, Reals],
    penalty: Reals,
    duals: Reals,
) -> tuple[Reals, Reals]:
    """For each row of `costs`, the best `x` within `room`, and the multipliers of the limits.

    The limits hold `slopes @ x` within `bounds`, or are broken at a `penalty`. The first variant
    should be solved, nearly, by no move at all with these `duals`.
    """

    def pull(gradient: Reals) -> Reals:
        """The most that any variant gains by moving each `x` from zero, where it has room."""
        down = np.where(room[0] < -_NO_ROOM, gradient.max(axis=0), -np.inf)
        return np.maximum(down, np.where(room[1] > _NO_ROOM, -gradient.min(axis=0), -np.inf))

    # Most stay at a bound in every variant, so each is left out until it would move.
    moves, taken = np.zeros_like(costs), pull(costs + duals @ slopes) >= 0
    while True:
        own, within = np.flatnonzero(taken), (room[0][taken], room[1][taken])
        moves[:, own], found = _solve(
            hessian[np.ix_(own, own)], costs[:, own], within, slopes[:, own], bounds, penalty, duals
        )
        gains = pull(costs + moves[:, own] @ hessian[own] + found @ slopes)
        rest = np.flatnonzero(~taken)
        if not (gains[rest] > 0).any():
            return moves, found
        taken[rest[np.argsort(-gains[rest])[: max(len(own), _FEWEST_ADDED)]]] = True


def _solve(
    hessian: Reals,
    costs: Reals,
    room: tuple[Reals, Reals],
    slopes: Reals,
    bounds: tuple[Reals, Reals],
    penalty: Reals,
    duals: Reals,
) -> tuple[Reals, Reals]:
    (rows, size), count = slopes.shape, len(costs)
    if not size:
        broken = [bounds[0] > 1e-7, bounds[1] < -1e-7]
        return np.zeros((count, 0)), np.select(broken, [-penalty, penalty], duals)
    lower, upper = (
        np.hstack([np.broadcast_to(own, costs.shape), bound])
        for own, bound in zip(room, bounds, strict=True)
    )
    own = hessian.diagonal()
    usual = np.append(own, 1 / (slopes**2 @ (1 / own) + 1e-9))
    stiffness = usual * np.repeat([1.0, 30.0], [size, rows])
    values = np.zeros((count, size + rows))
    multipliers = values + np.append(-costs[0] - duals @ slopes, duals)
    shifts, left = abs(costs - costs[0]).max(axis=1), np.arange(count)
    for stage in range(_MOST_STAGES):
        z, y = _stage(
            hessian,
            slopes,
            stiffness,
            penalty,
            *(each[left] for each in (costs, lower, upper, values, multipliers)),
        )
        dz, dy = z - values[left], y - multipliers[left]
        values[left], multipliers[left] = z, y
        priced = np.hstack([dz[:, :size] @ hessian + dy[:, size:] @ slopes, dy[:, size:]])
        effects = np.maximum(shifts, abs(multipliers[:, size:] - duals).max(axis=1, initial=0))
        moving = abs(priced).max(axis=1) > _TOLERANCE * np.sqrt(np.mean(effects**2)) + 1e-9
        if not moving.any():
            break
        left = left[moving]
        # Stiff where the multiplier still moves, and soft where the value does. Adapting less
        # and less keeps the method convergent.
        ratio = (abs(dy[moving]).sum(axis=0) + 1e-14 * stiffness) / (
            abs(dz[moving]).sum(axis=0) + 1e-14
        )
        ratio = ratio.clip(_SOFTEST * usual, _STIFFEST * usual)
        stiffness *= (ratio / stiffness) ** (0.5 * 0.9**stage)
    return values[:, :size], multipliers[:, size:]


def _stage(
    hessian: Reals,
    slopes: Reals,
    stiffness: Reals,
    penalty: Reals,
    costs: Reals,
    lower: Reals,
    upper: Reals,
    z: Reals,
    y: Reals,
) -> tuple[Reals, Reals]:
    """Steps on one factorisation. `z` is `x` and then `slopes @ x`, with multipliers `y`."""
    size = len(hessian)
    on_rows = stiffness[size:]
    inverse = _inverse(hessian + np.diag(stiffness[:size]) + (slopes.T * on_rows) @ slopes)
    through = _RELAXATION * np.hstack([inverse, inverse @ slopes.T])
    gain = np.vstack([through, slopes @ through]) * stiffness[:, None]
    pulled, most, u = costs @ through, penalty / on_rows, y / stiffness
    for _ in range(_STEPS):
        free = (z - u) @ gain - pulled + (1 - _RELAXATION) * z + u
        u = free - np.minimum(np.maximum(free, lower), upper)
        u[:, size:] = np.minimum(np.maximum(u[:, size:], -most), most)
        z = free - u
    return z, u * stiffness


def _inverse(matrix: Reals) -> Reals:
    """Of a positive definite matrix, in a third of the time."""
    root, failed = linalg.lapack.dpotrf(matrix)
    if failed:
        return np.asarray(np.linalg.pinv(matrix, hermitian=True))
    root = linalg.lapack.dtrtri(root)[0]
    return np.asarray(root @ root.T)
