"""Generators that take no part in the market, and hold their buses' voltages while they can."""

import numpy as np

from dlmp.common.arrays import Reals
from dlmp.common.flags import Cause, Flag
from dlmp.common.text import first_few
from dlmp.grid.network_model import NetworkModel
from dlmp.market.affine import Affine
from dlmp.market.problem import Problem, Solution
from dlmp.market.solver.program import POWER_TOLERANCE

# A bus that has changed sides so often stays at its reactive limit.
_MOST_SWITCHES = 5


class Regulation:
    """A power flow's PV buses. One that reaches a reactive limit stays there, and is a PQ bus."""

    def __init__(self, model: NetworkModel, periods: int) -> None:
        self._physics, units = model.physics, model.regulators
        self.buses = np.array([model.network.index[unit.bus] for unit in units], np.int64)
        self._wanted = np.array([unit.voltage_pu for unit in units], float) ** 2
        self._low = np.array([unit.q_min_mvar for unit in units], float)
        self._high = np.array([unit.q_max_mvar for unit in units], float)
        self._side = np.zeros((periods, len(units)), np.int64)
        """One at the upper limit, and minus one at the lower."""
        self._switches = np.zeros_like(self._side)

    def add_to(self, problem: Problem, w: Affine) -> Affine:
        """(periods, all buses): their reactive power, given the squared voltages."""
        self._q = problem.variables("regulating q", self._side.shape)
        self._error = (w[:, self.buses] - self._wanted) * self._physics.stiffness
        free = self._side == 0
        limit = np.select([self._side > 0, self._side < 0], [self._high, self._low], 0)
        problem.equate("regulation", self._error * free + self._q * ~free, limit)
        return self._q.grouped(self.buses, self._physics.buses)

    def refine(self, solution: Solution) -> bool:
        """True if any bus must change sides."""
        q, error = solution[self._q], solution[self._error]
        beyond = (q > self._high + POWER_TOLERANCE) * 1 - (q < self._low - POWER_TOLERANCE)
        released = (self._side * error > POWER_TOLERANCE) & (self._switches < _MOST_SWITCHES)
        side = np.where(released, 0, self._side + beyond)
        changed = side != self._side
        self._side, self._switches = side, self._switches + changed
        return bool(changed.any())

    def flags(self) -> tuple[Flag, ...]:
        names = np.array(list(self._physics.network.index))[self.buses]
        return tuple(
            Cause.SETPOINT_NOT_HELD.flag(t, buses=first_few(names[sides != 0].tolist()))
            for t, sides in enumerate(self._side)
            if sides.any()
        )

    def weights(self, solution: Solution) -> Reals:
        """(periods, extended): what holding the voltages costs, for each unit of the state."""
        weights = np.zeros((len(self._side), self._physics.extended_size))
        price = -solution.duals["regulation"] * (self._side == 0) * self._physics.stiffness
        weights[:, self._physics.w[self.buses]] = price
        return weights
