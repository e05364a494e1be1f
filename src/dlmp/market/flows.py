"""One period's power flow, for any powers of its participants."""

from dataclasses import dataclass

import numpy as np

from dlmp.common.arrays import Complexes, Reals
from dlmp.grid.circuit import CircuitPoint
from dlmp.grid.limits import Limit, overlaid
from dlmp.grid.model import GridModel, OperatingPoint
from dlmp.grid.multiphase_model import MultiphasePoint
from dlmp.grid.network_model import NetworkPoint, network_equations
from dlmp.market.case import Case
from dlmp.market.limits import LimitSet
from dlmp.market.network.limited import LimitedQuantities
from dlmp.market.ratings import with_ratings

# A market holds a flow at its limit, so a smaller excess is only the forecast's error.
OVER_SHARE, OVER_PU = 0.02, 0.002


@dataclass(frozen=True, eq=False)
class Flows:
    """Arrays have a row for each set of powers."""

    bought: Complexes
    loss_mw: Reals
    """NaN on a model that cannot tell losses from load."""
    values: Reals
    """(rows, limits)"""


class PeriodFeeder:
    """A model with the load of a case's first period, and the limits as they were stated."""

    def __init__(self, case: Case, model: GridModel) -> None:
        self.case, self._model, self._known = case, model, network_equations(model)
        limits = overlaid(getattr(model, "limits", ()), case.limits)
        if self._known:
            network = self._known.network
            slacks = tuple(network.index)[: network.slacks]
            limits = tuple(n for n in limits if n.kind != "voltage" or n.element not in slacks)
        self.limits = limits
        self.lower, self.upper = np.reshape([(n.lower, n.upper) for n in limits], (-1, 2)).T
        self.tolerance = np.array(list(map(_tolerance, limits)))
        """How far over each must be to count."""
        self.is_flow = np.array([n.kind.startswith(("line", "substation")) for n in limits], bool)
        self._rated = model if self._known else with_ratings(model, limits)

    def solve(self, power: Complexes) -> Flows:
        """For (rows, participants) injections. Raises `ModelError` if one has no solution."""
        rows, case = len(power), self.case
        injection = case.connections.injected(power, np.tile(-case.load[0], (rows, 1)))
        return self._flows(injection, np.full(rows, case.unmetered[0]))

    def unloaded(self) -> Reals:
        """(limits,): the limited quantities with no load and no participant."""
        return np.asarray(self._flows(0 * self.case.load[:1], np.zeros(1, complex)).values[0])

    def excess(self, values: Reals) -> Reals:
        return np.asarray(np.maximum(self.lower - values, values - self.upper))

    def _flows(self, injection: Complexes, unmetered: Complexes) -> Flows:
        point = self._rated.solve(injection, unmetered)
        if self._known and isinstance(point, NetworkPoint):
            physics = self._known.physics
            quantities = LimitedQuantities(physics, self.limits, self._known.ends)
            scaled = quantities.read(physics.extend(point.state))[0]
            values = quantities.in_own_units(scaled, 0 * scaled)[0]
        else:
            values = LimitSet(self.limits, self._rated).read(point.values)
        bought = point.values.substation
        given = _injected(getattr(point, "inner", point), injection, unmetered)
        return Flows(bought, (bought + given).real, values)


def _injected(point: OperatingPoint, injection: Complexes, unmetered: Complexes) -> Complexes:
    """All that enters the feeder but the purchase. A model may have power of its own."""
    if isinstance(point, CircuitPoint):
        power = point.voltage[:, : injection.shape[1]] * point.current.conj()
    elif isinstance(point, MultiphasePoint):
        power = point.power
    elif isinstance(point, NetworkPoint):
        power = point.model.spread(injection, unmetered)
    else:
        power = injection * np.nan
    return np.asarray(power.sum(axis=1))


def _tolerance(limit: Limit) -> float:
    if limit.kind == "voltage":
        return OVER_PU
    ends = [abs(end) for end in (limit.lower, limit.upper) if np.isfinite(end)]
    return max(OVER_SHARE * max(ends, default=0), 1e-4)
