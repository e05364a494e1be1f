"""The grid's curvature, made convex, at only those injections that need it."""

import numpy as np
from scipy import linalg, sparse

from dlmp.common.arrays import Integers, Mask, Reals
from dlmp.grid.model import OperatingPoint, PartialCurvature, Quantities

_SECANTS = 6
# One step may soften the curvature along it to no less than this share.
_SOFTEST = 0.2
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


class StepControl:
    """Holds each period's steps to where its quadratic model of the Lagrangian is borne out.

    A step shows the true curvature along it. Powell's damped BFGS updates put that in the model,
    which is too stiff where it was made convex. Where a step gains less than half of what the model
    promised, a Levenberg-Marquardt weight shortens the next, and fades once steps are sound again.
    """

    def __init__(self, periods: int) -> None:
        self.damping = np.zeros(periods)
        self._secants: tuple[tuple[Reals, Reals], ...] = ()

    def learn(self, step: Reals, expected: Reals, found: Reals) -> None:
        """All are (periods, variables). The Lagrangian's gradient changed by `found`."""
        length = np.maximum((step**2).sum(axis=1), _LEAST_STEP_MW**2)
        model, true = ((step * change).sum(axis=1) for change in (expected, found))
        overshot = (true > 1.5 * abs(model)) & (length > _LEAST_STEP_MW**2)
        needed = np.maximum(2 * self.damping, 0.1 * (true - model) / length)
        self.damping = np.where(overshot, needed, self.damping / 3)
        self._secants = (*self._secants, (step, found))[-_SECANTS:]

    def corrected(self, hessian: Reals, period: int, chosen: Mask) -> Reals:
        """A convex Hessian among the chosen variables, which stays convex."""
        for steps, changes in self._secants:
            step, change = steps[period, chosen], changes[period, chosen]
            expected = hessian @ step
            model, true = step @ expected, step @ change
            if abs(step).max(initial=0) < _LEAST_STEP_MW or model <= 0:
                continue
            if true < _SOFTEST * model:
                change = expected + (change - expected) * (1 - _SOFTEST) * model / (model - true)
            added = np.outer(change, change) / (step @ change)
            hessian = hessian + added - np.outer(expected, expected) / model
        return hessian
