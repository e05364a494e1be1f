"""The slopes of margins in a known network's extended state, which has the slacks' voltages too."""

import numpy as np

from dlmp.common.arrays import Complexes, Integers, Reals
from dlmp.grid.network_model import NetworkModel
from dlmp.grid.power_flow import Jacobian
from dlmp.market.case import Case
from dlmp.market.limits import Margins
from dlmp.market.margin_slopes import NUDGE_SHARE, Differentiate, MarginSlopes
from dlmp.market.network.limited import LimitedQuantities


def on_network(margins: Margins | None, case: Case, quantities: LimitedQuantities) -> MarginSlopes:
    physics = quantities.physics
    megawatts = np.ones(physics.extended_size)
    megawatts[physics.w] = physics.stiffness
    return MarginSlopes(margins, case, quantities.scale, megawatts)


def in_state(model: NetworkModel, quantities: LimitedQuantities, point: Reals) -> Differentiate:
    """The change along the error in the gradient of `quantity - adjoint @ equations`.

    Each row stands in for a period, so no power flow is solved.
    """
    physics = model.physics

    def differentiate(periods: Integers, which: Integers, errors: Complexes) -> Reals:
        here, own = point[periods], which[:, None] == np.arange(len(quantities.limits))

        def on_extended(at: Reals) -> Reals:
            gradient = quantities.gradient(quantities.read(at)[1] * own)
            return np.asarray(gradient.T @ own.ravel()).reshape(at.shape)

        def target(injected: Complexes) -> Reals:
            return physics.target(model.spread(injected[:, :-1], -injected[:, -1]))

        jacobian = Jacobian(physics, here[:, : physics.size])
        move = jacobian.step(target(errors) - target(0 * errors))
        step = NUDGE_SHARE * (jacobian.tangent @ move.ravel()).reshape(here.shape)
        worth = on_extended(here)
        worth -= (physics.equations.T @ jacobian.adjoint(worth[:, None])[..., 0].T).T
        # The quantity curves in the extended state, which a relaxation frees from the state.
        change = on_extended(here + step) - on_extended(here - step)
        up, down = (physics.tangent(at[:, : physics.size]) for at in (here + step, here - step))
        change[:, : physics.size] += ((up - down).T @ worth.ravel()).reshape(move.shape)
        return change / (2 * NUDGE_SHARE)

    return differentiate
