"""Whether a local optimum of the exact equations is surely as cheap as any other.

With its multipliers held, the Lagrangian is a Hermitian form in the buses' voltage phasors, which
is stationary at the optimum. Where that form has no negative eigenvalue, no dispatch costs less.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dlmp.common.arrays import Reals
from dlmp.grid.branch_flow import Physics


def may_save(physics: Physics, state: Reals, worth: Reals, saving: float) -> bool:
    """Whether another optimum may cost this much less in some period, if its flows differ from
    these by no more than their own size.

    `worth` is what the Lagrangian gains from `l` and from `delta`, and last from the limits on
    each branch's angle: (3, periods, branches).
    """
    local, z, n, periods = physics.local(state), abs(physics.impedance), physics.buses, len(state)
    lost = (z * (local[..., :2] ** 2).sum(axis=-1)).sum(axis=1, keepdims=True)
    on_current = worth[0] + saving * z / np.maximum(lost, 1e-12)
    stiffness = (
        on_current * abs(physics.received(local)) ** 2 / local[..., 2] / np.where(z, z, 1) ** 2
    )
    # A branch with no impedance makes one bus of its ends.
    stiffness[:, z == 0] = 1e3 * abs(stiffness).max()
    link = stiffness + 0.5j * (worth[1] - worth[2])
    start, end = (each + n * np.arange(periods)[:, None] for each in (physics.start, physics.end))
    places = np.ravel([start, end, start, end]), np.ravel([start, end, end, start])
    values = np.ravel([link.real, link.real, -link, -link.conj()])
    form = sparse.csc_array((values, places), (n * periods,) * 2)
    free = np.flatnonzero(np.arange(n * periods) % n >= physics.slacks)
    try:
        factors = splu(sparse.csc_array(form[free][:, free]), "MMD_AT_PLUS_A", diag_pivot_thresh=0)
    except RuntimeError:
        return True
    return bool((factors.U.diagonal().real <= 0).any())
