"""What each limit adds to each price: its shadow price, times what one more MW of load does to it.

No price rests on this. It is worked out after the clearing, at the published dispatch.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from dlmp.common.arrays import Complexes, Reals
from dlmp.common.errors import ClearingError, InputError, ModelError
from dlmp.grid.limits import Limit
from dlmp.grid.model import GridModel
from dlmp.grid.network_model import NetworkModel, network_equations
from dlmp.grid.nodes import nodes_of, places
from dlmp.grid.power_flow import Jacobian
from dlmp.market.case import Case
from dlmp.market.clearing import Clearing
from dlmp.market.limits import LimitSet
from dlmp.market.network.limited import LimitedQuantities
from dlmp.market.price_errors import net_injection
from dlmp.market.ratings import with_ratings

Key: TypeAlias = tuple[str, str, str]
"""A limited quantity: its kind, its element and its phase."""

# Of each part, so many limits are told apart, and the others are summed.
_MOST_NAMED, _MOST_SOLVED = 8, 200
# A policy's margins move prices too. If the limits' own sum misses more than this share of a part,
# it does not show how that part divides.
_UNEXPLAINED = 0.1


class Addition(NamedTuple):
    limits: tuple[Key, ...]
    """One, or several that count together."""
    per_mwh: Reals
    """(priced nodes,)"""


def key_of(limit: Limit) -> Key:
    """Both ends of a line, and all sides of a polygon, limit one quantity."""
    return "line_s" if limit.degrees else limit.stated_kind, limit.element, limit.phase


@dataclass(frozen=True, eq=False)
class ClearedPeriod:
    """One period of a clearing, with the case and the model that it was cleared on."""

    case: Case
    model: GridModel
    clearing: Clearing
    row: int
    kept_share: float = 1.0

    def additions(self) -> list[Addition]:
        """To the congestion part and then to the voltage part, the largest first."""
        if (grid := self.clearing.grid) is None:
            return []
        prices, shadow = self.clearing.prices, grid.shadow_price[self.row]
        found = []
        for part, of_voltage in ((prices.congestion, False), (prices.voltage, True)):
            binding = [
                k
                for k in np.flatnonzero(abs(shadow) > 1e-6 * self.case.price_unit).tolist()
                if not (kind := grid.limits[k].kind).startswith("supply")
                if (kind in ("voltage", "unbalance")) == of_voltage
            ]
            # Regulators that hold their voltages share in that part, and are no limits.
            if binding and not (of_voltage and getattr(self.model, "regulators", False)):
                limits = tuple(grid.limits[k] for k in binding)
                found += self._divided(part[self.row], limits, shadow[binding])
        return found

    def expected(self) -> dict[Key, float]:
        """The model's voltages and flows at the dispatch. Raises `ModelError`."""
        model = self.model
        values = model.solve(*self._powers).values.at(0)
        nodes = zip(nodes_of(model), values.voltage.tolist(), strict=True)
        found = {("voltage", *node): value for node, value in nodes}
        powers = [("substation", model.buses[0], complex(values.substation))]
        powers += [("line", *each) for each in zip(model.lines, values.flow.tolist(), strict=True)]
        for kind, name, power in powers:
            found |= {(f"{kind}_p", name, ""): power.real, (f"{kind}_q", name, ""): power.imag}
        if values.extra is not None:
            found |= zip(getattr(model, "extras", ()), values.extra.tolist(), strict=False)
        return found

    @cached_property
    def _powers(self) -> tuple[Complexes, Complexes]:
        own = slice(self.row, self.row + 1)
        return net_injection(self.case, self.clearing)[own], self.case.unmetered[own]

    def _divided(self, part: Reals, limits: tuple[Limit, ...], shadow: Reals) -> list[Addition]:
        keys = list(dict.fromkeys(map(key_of, limits)))
        together = [Addition(tuple(keys), part)]
        if len(keys) > _MOST_SOLVED:
            return together
        weights = np.equal.outer(range(len(keys)), [keys.index(key_of(n)) for n in limits]) * shadow
        try:
            slopes = self._slopes(limits, weights)[:, places(self.clearing.prices, self.case)]
        except (ModelError, ClearingError, InputError):
            return together
        each = -self.kept_share * slopes
        if not abs(each.sum(axis=0) - part).max() <= _UNEXPLAINED * abs(part).max():
            return together
        order = np.argsort(-abs(each).max(axis=1), kind="stable").tolist()
        groups = [*([k] for k in order[:_MOST_NAMED]), order[_MOST_NAMED:]]
        return [Addition(tuple(keys[k] for k in g), each[g].sum(axis=0)) for g in groups if g]

    def _slopes(self, limits: tuple[Limit, ...], weights: Reals) -> Reals:
        """(sums, nodes): how an active injection moves (sums, limits) weighted sums."""
        if network := network_equations(self.model):
            return self._network_slopes(network, limits, weights)
        model = with_ratings(self.model, limits)
        point = model.solve(*self._powers)
        return np.asarray(point.gradient(LimitSet(limits, model).weights(weights[None])).real[0])

    def _network_slopes(
        self, model: NetworkModel, limits: tuple[Limit, ...], weights: Reals
    ) -> Reals:
        model = self._at_cleared_slack(model)
        physics, state = model.physics, model.solve(*self._powers).state
        quantities = LimitedQuantities(physics, limits, model.ends)
        values, slopes = quantities.read(physics.extend(state))
        _, per_unit = quantities.in_own_units(values, np.ones_like(values))
        on_state = (weights / per_unit * ~quantities.is_setting) @ quantities.gradient(slopes)
        everywhere = Jacobian(physics, state).gradient(np.asarray(on_state)[None])[0]
        return np.asarray(everywhere.real[:, model.places])

    def _at_cleared_slack(self, model: NetworkModel) -> NetworkModel:
        """With nothing upstream, the clearing chose the slack buses' voltages."""
        grid, network = self.clearing.grid, model.network
        if self.case.upstream or grid is None:
            return model
        values = zip(grid.limits, grid.value[self.row].tolist(), strict=True)
        chosen = {limit.element: value for limit, value in values if limit.kind == "voltage"}
        buses = tuple(
            replace(bus, v_set_pu=chosen[bus.id]) if bus.slack and bus.id in chosen else bus
            for bus in network.buses
        )
        return replace(model, network=replace(network, buses=buses))
