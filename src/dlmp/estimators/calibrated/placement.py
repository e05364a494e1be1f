"""Where one more device would cut the prices' error most."""

from collections.abc import Collection, Sequence

import numpy as np

from dlmp.common.arrays import Complexes, Reals
from dlmp.estimators.calibrated.unknowns import KINDS
from dlmp.grid.multiphase_model import MultiphaseModel

# In MW: what a device cannot tell of its bus's load.
_POWER_ERROR_MW = 1e-4


def placements(
    model: MultiphaseModel,
    draws: Sequence[MultiphaseModel],
    injection: Complexes,
    misses: Reals,
    metered: Collection[str],
) -> list[tuple[str, float]]:
    """Each other bus with the share of the mean standard error that it would take away, best first.

    `misses` are (draws, nodes) of relative errors in the prices. They are regressed on what a
    device would read in each draw, with its own errors as the noise.
    """
    voltage = np.array(
        [each.solve(injection[None], np.zeros(1, complex)).voltage[0] for each in (model, *draws)]
    )
    voltage = np.log(voltage[1:] / voltage[0])
    voltage -= voltage[:, :1]
    load = np.array([each.fixed for each in draws])
    errors = KINDS["voltage ratio"].spread, KINDS["voltage angle"].spread, _POWER_ERROR_MW
    readings = np.stack([voltage.real, voltage.imag, load.real], axis=-1) / errors
    nodes: dict[str, list[int]] = {}
    for node in np.flatnonzero(model.priced).tolist():
        nodes.setdefault(model.buses[node], []).append(node)
    # A few hundred prices stand for all, since neighbours' errors are alike.
    misses = misses[:, model.priced][:, :: max(int(model.priced.sum()) // 300, 1)]
    variance, count = np.mean(misses**2, axis=0), len(draws)
    gains = []
    for bus in nodes.keys() - set(metered):
        own = readings[:, nodes[bus]].reshape(count, -1)
        spread, cross = own.T @ own / count, own.T @ misses / count
        inverse = np.linalg.inv(spread + np.eye(len(spread)))
        # Draws come in opposite pairs, so half of them are independent: so much is chance.
        chance = np.trace(inverse @ spread) / (count / 2)
        explained = ((inverse @ cross) * cross).sum(axis=0)
        left = ((variance - explained) / (1 - chance)).clip(0)
        gains.append((bus, max(1 - np.sqrt(left).sum() / (np.sqrt(variance).sum() + 1e-300), 0.0)))
    return sorted(gains, key=lambda pair: (-pair[1], pair[0]))
