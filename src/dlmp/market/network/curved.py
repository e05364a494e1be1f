"""The branch flow equations and the ratings as they are, for the interior-point method."""

import numpy as np

from dlmp.common.arrays import Reals
from dlmp.grid.branch_flow import Physics, current_terms, each_period
from dlmp.market.affine import Affine
from dlmp.market.network.limited import LimitedQuantities
from dlmp.market.problem import Problem
from dlmp.market.solver.program import POWER_TOLERANCE


def curved_branches(problem: Problem, physics: Physics, state: Affine) -> Affine:
    """The extended state. Its variables are `|z| l` and `stiffness * delta`, both in MVA."""
    sending = state[:, physics.w[physics.start]] * physics.turns
    parts = state[:, physics.p], state[:, physics.q], sending
    local, size = Affine.join([part[..., None] for part in parts]), abs(physics.impedance)

    def loss(given: Reals) -> tuple[Reals, Reals, Reals]:
        return _times(np.tile(size, len(local.offset)), *current_terms(given))

    def angle(given: Reals) -> tuple[Reals, Reals, Reals]:
        value, slope, bend = physics.angle_terms(given.reshape(local.shape))
        flat = value.ravel(), slope.reshape(-1, 3), bend.reshape(-1, 3, 3)
        return _times(np.full(len(given), physics.stiffness), *flat)

    current = problem.curve("branch loss", local, loss) / np.where(size, size, np.inf)
    delta = problem.curve("branch angle", local, angle) / physics.stiffness
    return Affine.join([state, current, delta])


def curved_limits(problem: Problem, quantities: LimitedQuantities, extended: Affine) -> Affine:
    """(periods, limits). Below half its rating a flow is rounded, so that it is smooth at zero."""
    shape, which = (
        (len(extended.offset), len(quantities.limits)),
        np.flatnonzero(quantities.is_round),
    )
    first, second, squared = (
        extended.mapped(each_period(matrix, shape[0]), shape)
        for matrix in (quantities.first, quantities.second, quantities.squared)
    )
    if not len(which):
        return first
    parts = first, second, squared + ~quantities.is_current
    knee = np.tile(np.clip(quantities.upper[which] / 2, POWER_TOLERANCE, 1e9), shape[0])

    def flow(given: Reals) -> tuple[Reals, Reals, Reals]:
        square, slope, bend = current_terms(given)
        root = np.sqrt(np.maximum(square, knee**2))
        outer = slope[:, :, None] * slope[:, None] * ((root > knee) / 2 / root**2)[:, None, None]
        return _times(0.5 / root, square + root**2, slope, bend - outer)

    sizes = problem.curve("apparent power", Affine.join([p[:, which, None] for p in parts]), flow)
    return first * ~quantities.is_round + sizes.grouped(which, shape[1])


def _times(factor: Reals, value: Reals, slope: Reals, bend: Reals) -> tuple[Reals, Reals, Reals]:
    return factor * value, factor[:, None] * slope, factor[:, None, None] * bend
