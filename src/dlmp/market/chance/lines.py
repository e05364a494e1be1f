"""What the paper does line by line, on a known network."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dlmp.common.arrays import Reals
from dlmp.grid.limits import Limit, overlaid
from dlmp.grid.model import GridModel
from dlmp.grid.network_model import network_equations
from dlmp.market.case import Case
from dlmp.market.clearing import Prices

_SIDES = 12


def with_polygons(case: Case, model: GridModel) -> tuple[Case, GridModel]:
    """Each limit on apparent power as the sides of a polygon inside it, which are linear."""
    if not (known := network_equations(model)):
        return case, model
    limits = tuple(side for n in overlaid(known.limits, case.limits) for side in _sides(n))
    return replace(case, limits=limits), replace(known, limits=()) if known.limits else model


def _sides(limit: Limit) -> Iterator[Limit]:
    if limit.kind != "line_s":
        yield limit
        return
    reach = limit.upper * math.cos(math.pi / _SIDES)
    for side in range(_SIDES // 2):
        degrees = (side + 0.5) * 360 / _SIDES
        yield replace(limit, kind="line_p", lower=-reach, upper=reach, degrees=degrees)


def parent_columns(model: GridModel, prices: Prices) -> dict[str, Reals]:
    """The paper's (15) on a radial network: each price from that of the bus that feeds it.

    `price_p = parent_price + parent_reactive + parent_line`. The second term is the rise in
    `price_q` times r/x. The third is what the line's own limit adds, and any losses on it.
    """
    if not (known := network_equations(model)) or known.physics.meshed:
        return {}
    physics, count = known.physics, known.physics.buses
    if len(prices.buses) < count:
        return {}
    outward = physics.distance[physics.start] < physics.distance[physics.end]
    child = np.where(outward, physics.end, physics.start)
    parent, ratio = np.arange(count), np.zeros(count)
    parent[child] = np.where(outward, physics.start, physics.end)
    z = physics.impedance
    ratio[child] = np.divide(z.real, z.imag, out=np.zeros(len(z)), where=z.imag != 0)
    parent, ratio = np.argsort(known.places)[parent[known.places]], ratio[known.places]
    above = prices.price_p[:, parent]
    reactive = (prices.price_q - prices.price_q[:, parent]) * ratio
    return {
        "parent_price": above,
        "parent_reactive": reactive,
        "parent_line": prices.price_p - above - reactive,
    }
