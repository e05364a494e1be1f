"""The grid's curvature, made convex, at only those injections that need it."""

import numpy as np
from scipy import linalg, sparse

from dlmp.common.arrays import Integers, Mask, Reals
from dlmp.grid.model import OperatingPoint, PartialCurvature, Quantities

# The stiffness across binding limits, as a multiple of the negative curvature.
_ACROSS = 30.0
# A shorter step shows only the solver's rounding.
_LEAST_STEP_MW = 1e-7


def hessian_blocks(
    point: OperatingPoint, weights: Quantities, buses: Integers, chosen: Mask
) -> list[Reals] | None:
    """Each period's Hessian among its chosen `[p, q]` at the buses. None for a linear model."""
    if isinstance(point, PartialCurvature):
        return list(point.curvature_among(weights, buses, chosen))
    if (hessians := point.curvature(weights, buses)) is None:
        return None
    return [whole[np.ix_(own, own)] for whole, own in zip(hessians, chosen, strict=True)]


def spread_out(blocks: list[Reals], chosen: Mask, diagonal: Reals) -> sparse.csr_array:
    """One matrix for all periods: the blocks where `chosen` says, plus a diagonal."""
    places = [np.flatnonzero(own) + t * len(own) for t, own in enumerate(chosen)]
    counts = (chosen * chosen.sum(axis=1, keepdims=True)).ravel()
    entries = (
        np.concatenate([block.ravel() for block in blocks]),
        np.concatenate([np.tile(own, len(own)) for own in places]),
        np.append(0, counts.cumsum()),
    )
    matrix = sparse.csr_array(entries, shape=(chosen.size, chosen.size))
    return sparse.csr_array(matrix + sparse.diags_array(diagonal.ravel(), format="csr"))


def convex(hessian: Reals, roughly: bool = False) -> Reals:
    """Without its negative eigenvalues. A factorisation shows sooner that it has none.

    `roughly` is to six digits, in half the time.
    """
    if not hessian.any():
        return hessian
    rounding = 1e-12 * abs(hessian).max() * np.eye(len(hessian))
    if not linalg.lapack.dpotrf(hessian + rounding)[1]:
        return hessian
    values, vectors = linalg.eigh(
        hessian.astype(np.float32 if roughly else float), driver="evd", check_finite=False
    )
    lacking = vectors[:, values < 0] * np.sqrt(-values[values < 0], dtype=float)
    return np.asarray(hessian + lacking @ lacking.T)


def convex_along(hessian: Reals, normals: Reals) -> Reals:
    """Convex, and nearly unchanged for steps at right angles to the (rows, variables) `normals`.

    Negative curvature mostly lies across the limits that bind, where no step goes. To take it out
    as it stands would stiffen the steps along them, and the rounds would creep.
    """
    if (plain := convex(hessian)) is hessian:
        return plain
    normals = normals / (np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300)
    sizes, across = np.linalg.eigh(normals.T @ normals)
    across = across[:, sizes > 1e-10]
    return convex(hessian + _ACROSS * np.linalg.norm(plain - hessian) * across @ across.T)


class StepControl:
    """A trust region for each period, which follows how well the last step bore out its model.

    After a step that gained under half of its promise, a Levenberg-Marquardt weight shortens the
    next. After one that found the model far too stiff, the model is softened along it.
    """

    def __init__(self, periods: int) -> None:
        self.damping, self._kept = np.zeros(periods), np.ones(periods)

    def learn(self, step: Reals, expected: Reals, found: Reals) -> None:
        """Changes in the Lagrangian's gradient over a step. All are (periods, variables)."""
        length = np.maximum((step**2).sum(axis=1), _LEAST_STEP_MW**2)
        model, true = ((step * change).sum(axis=1) for change in (expected, found))
        moved = length > _LEAST_STEP_MW**2
        needed = np.maximum(2 * self.damping, 0.3 * (true - model) / length)
        self.damping = np.where(moved & (true > 1.5 * abs(model)), needed, self.damping / 3)
        stiff = moved & (true < model / 4)
        self._kept, self._step = np.where(stiff, np.maximum(self._kept / 4, 1e-6), 1), step

    def softened(self, hessian: Reals, period: int, chosen: Mask) -> Reals:
        """A convex Hessian among the chosen variables, which stays convex."""
        if self._kept[period] == 1:
            return hessian
        pull = hessian @ (step := self._step[period, chosen])
        if (along := step @ pull) <= 0:
            return hessian
        return np.asarray(hessian - (1 - self._kept[period]) / along * np.outer(pull, pull))
