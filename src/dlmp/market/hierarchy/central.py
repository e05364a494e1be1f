"""A hierarchy of known networks as one network, to compare the rounds with."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dlmp.common.arrays import Complexes
from dlmp.common.errors import InputError
from dlmp.grid.limits import Limit, on_line, overlaid
from dlmp.grid.network import Branch, Bus, Network
from dlmp.grid.network_model import NetworkModel, network_equations
from dlmp.market.case import Case
from dlmp.market.clearing import Clearing
from dlmp.market.deterministic import Deterministic
from dlmp.market.hierarchy.operator import Operator, Outcome


@dataclass(frozen=True)
class Difference:
    """Of the hierarchy from the central clearing."""

    cost_share: float
    price_p: float
    """The largest at any bus, in any period."""
    price_q: float


class Central:
    """What one operator with everyone's data would clear. Parents come before their children."""

    def __init__(self, operators: Sequence[Operator]) -> None:
        self._operators = {operator.name: operator for operator in operators}
        top = operators[0]
        self._buses: dict[str, Bus] = {}
        self._branches: list[Branch] = []
        self._limits: list[Limit] = []
        for operator in operators:
            self._add(operator)
        network = Network.assemble(self._buses.values(), self._branches)
        held = tuple(
            unit._replace(bus=self.bus(operator.name, unit.bus))
            for operator in operators
            for unit in _known(operator).regulators
        )
        self.model = replace(
            _known(top), network=network, buses=network.priced, lines=(), limits=(), regulators=held
        )
        if any(len(operator.parent_buses) > 1 for operator in operators):
            # As the operators at such ties do: free angles would miss the loop's congestion.
            self.model = self.model.with_loops()
        self.case = self._case(top.case, network.priced)
        self.clearing: Clearing = Deterministic().clear(self.case, self.model)

    def prices(self, name: str) -> Complexes:
        """(periods, buses): at one operator's buses."""
        prices = self.clearing.prices
        return (prices.price_p + 1j * prices.price_q)[:, self._places(name, prices.buses)]

    def difference(self, outcomes: Mapping[str, Outcome]) -> Difference:
        cost = sum(outcome.clearing.cost for outcome in outcomes.values())
        prices = {name: outcome.clearing.prices for name, outcome in outcomes.items()}
        apart = np.hstack([p.price_p + 1j * p.price_q - self.prices(n) for n, p in prices.items()])
        return Difference(
            (cost - self.clearing.cost) / max(abs(self.clearing.cost), 1e-9),
            float(abs(apart.real).max()),
            float(abs(apart.imag).max()),
        )

    def bus(self, name: str, bus: str) -> str:
        """The name of an operator's bus in the one network. A tie's is the parent's."""
        own = self._operators[name]
        if own.parent is None or bus not in own.parent_buses:
            return f"{name}/{bus}"
        theirs = self._operators[own.parent].children[name]
        return self.bus(own.parent, theirs[own.parent_buses.index(bus)])

    def _places(self, name: str, buses: tuple[str, ...]) -> list[int]:
        index = {bus: place for place, bus in enumerate(buses)}
        return [index[self.bus(name, bus)] for bus in self._operators[name].case.buses]

    def _add(self, operator: Operator) -> None:
        if not isinstance(operator.policy, Deterministic):
            raise InputError(
                f"one network would pool the errors and risks that {operator.name} keeps to "
                "itself: choose the policy deterministic, or leave out --compare"
            )
        name, network = operator.name, _known(operator).network
        named: Callable[[str], str] = partial(self.bus, name)
        for bus in network.buses:
            if shared := self._buses.get(named(bus.id)):
                self._buses[shared.id] = replace(shared, shunt=shared.shunt + bus.shunt)
            else:
                self._buses[named(bus.id)] = replace(bus, id=named(bus.id))
        self._branches += [
            replace(b, id=f"{name}/{b.id}", from_bus=named(b.from_bus), to_bus=named(b.to_bus))
            for b in network.closed
        ]
        for limit in overlaid(_known(operator).limits, operator.case.limits):
            if on_line(limit):
                self._limits.append(replace(limit, element=f"{name}/{limit.element}"))
            elif operator.parent is None or limit.element not in operator.parent_buses:
                self._limits.append(replace(limit, element=named(limit.element)))
            elif limit.kind != "voltage":
                raise InputError(
                    f"one network has no place for {name}'s limit on its [substation]: "
                    "put it on the tie's [[line]], or leave out --compare"
                )

    def _case(self, top: Case, buses: tuple[str, ...]) -> Case:
        load = np.zeros((top.periods, len(buses)), complex)
        for name, operator in self._operators.items():
            np.add.at(load.T, self._places(name, buses), operator.case.load.T)
        participants = tuple(
            tuple(
                replace(unit, id=f"{name}/{unit.id}", bus=self.bus(name, unit.bus))
                for name, operator in self._operators.items()
                for unit in operator.case.participants[period]
            )
            for period in range(top.periods)
        )
        limits = tuple(self._limits)
        return replace(top, buses=buses, load=load, participants=participants, limits=limits)


def _known(operator: Operator) -> NetworkModel:
    known = network_equations(operator.model)
    assert known is not None
    return known
