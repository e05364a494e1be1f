"""The slopes of margins in a known network's state, which includes its slack buses' voltages."""

import numpy as np

from dlmp.common.arrays import Complexes, Integers, Reals
from dlmp.grid.network_model import NetworkModel
from dlmp.grid.power_flow import Jacobian
from dlmp.market.margin_slopes import NUDGE_SHARE, Differentiate
from dlmp.market.network.limited import LimitedQuantities


def in_state(model: NetworkModel, quantities: LimitedQuantities, point: Reals) -> Differentiate:
    """The change along the error in the gradient of `quantity - adjoint @ equations`.

    `point` is the extended state. Each row stands in for a period, so no power flow is solved.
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
        held = (physics.equations.T @ jacobian.adjoint(on_extended(here)[:, None])[..., 0].T).T
        up, down = (
            physics.tangent(at[:, : physics.size]).T @ (on_extended(at) - held).ravel()
            for at in (here + step, here - step)
        )
        return np.asarray((up - down).reshape(move.shape) / (2 * NUDGE_SHARE))

    return differentiate
