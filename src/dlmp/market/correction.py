"""The least change in generators' setpoints that keeps some room inside the limits."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from dlmp.common.arrays import Complexes, Reals
from dlmp.grid.model import GridModel
from dlmp.grid.nodes import Connections
from dlmp.grid.participants import Generator
from dlmp.market.affine import Affine
from dlmp.market.limits import LimitSet
from dlmp.market.problem import Problem
from dlmp.market.solver.program import POWER_TOLERANCE

# Room that is not won costs this many times a move of the same size. So no unit moves more than
# five times as far as one at the best bus would have to.
_SHORTFALL_WEIGHT = 100.0
_MOST_ROUNDS = 4
_TOLERANCE = 1e-4


def setpoint_corrections(
    model: GridModel,
    limits: LimitSet,
    room: Reals,
    injection: Complexes,
    unmetered: complex,
    setpoints: Mapping[Generator, complex],
) -> dict[str, complex]:
    """What to add to the setpoints, which are part of `injection`, to keep each limit's `room`.

    No limit is broken for it, nor one that is already broken made worse.
    """
    load = np.array([unmetered])
    point = model.solve(injection[None], load)
    value = limits.read(point.values)[0]
    watched = (room > 0) & (limits.excess(value) + room > _TOLERANCE)
    if not watched.any() or not setpoints:
        return {}
    units, power = list(setpoints), np.array(list(setpoints.values()))
    connections = Connections.of(units, model)
    for _ in range(_MOST_ROUNDS):
        rows = np.flatnonzero(watched)
        gradient = point.gradient(limits.unit_weights(rows[None]))[0]
        # Each row is in MW at the bus that moves it most.
        scale = 1 / np.maximum(abs(gradient).max(axis=1), 1e-12)
        bounds = (np.array([limits.lower, limits.upper]) - value)[:, rows] * scale
        move = _least_move(
            units, power, connections.seen(gradient) * scale[:, None], bounds, room[rows] * scale
        )
        moved = connections.injected(move, injection.copy())
        after = limits.read(model.solve(moved[None], load).values)[0]
        worse = limits.excess(after) + room > (limits.excess(value) + room).clip(0) + _TOLERANCE
        if not (worse & ~watched).any():
            return {
                unit.id: complex(step)
                for unit, step in zip(units, move, strict=True)
                if abs(step) > 10 * POWER_TOLERANCE
            }
        watched |= worse
    return {}


def _least_move(
    units: Sequence[Generator], power: Complexes, gradient: Complexes, bounds: Reals, room: Reals
) -> Complexes:
    """`bounds` are how far each row may fall and rise."""
    ranges = np.array([unit.ranges for unit in units]).T
    p_low, p_high, q_low, q_high = ranges - np.repeat([power.real, power.imag], 2, axis=0)
    problem = Problem()
    p = problem.variables("active", power.shape, p_low.clip(max=0), p_high.clip(0))
    q = problem.variables("reactive", power.shape, q_low.clip(max=0), q_high.clip(0))
    ratio = np.array([unit.mvar_per_mw for unit in units], float)
    if (tied := np.flatnonzero(np.isfinite(ratio))).size:
        problem.equate("power factor", q[tied] - ratio[tied] * p[tied])
    if (rated := np.flatnonzero([unit.rating_can_bind for unit in units])).size:
        moved = [(p + power.real)[rated, None], (q + power.imag)[rated, None]]
        most = np.fmax(np.array([unit.s_max_mva for unit in units], float), abs(power))
        problem.cone("rating", Affine.join(moved), most[rated])
    shortfall = problem.variables("shortfall", room.shape)
    slopes = sparse.csr_array(np.hstack([gradient.real, gradient.imag]))
    change = Affine.join([p, q]).mapped(slopes, room.shape)
    problem.require("limits", change, bounds[0].clip(max=0), bounds[1].clip(0))
    problem.require("room", change + shortfall, bounds[0] + room, bounds[1] - room)
    problem.cost_squares(1, p)
    problem.cost_squares(1, q)
    problem.cost_squares(_SHORTFALL_WEIGHT, shortfall)
    solution = problem.solve()
    return np.asarray(solution[p] + 1j * solution[q])
