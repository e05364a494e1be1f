"""What the operator's prices and forecasts must keep to, when they come and after a restart."""

from collections.abc import Iterable

from dlmp.common.text import quoted, suggestion
from dlmp.common.times import duration_ns, from_ns, iso
from dlmp.config import Config
from dlmp.config.root import UNMETERED
from dlmp.daemon.request_rules import Refusal, refusing
from dlmp.engine.schedule import Schedule, forecast_check, require_phase
from dlmp.grid.nodes import Node

WHOLESALE = ""
"""The name of the wholesale price in the store's schedule."""


class ScheduleRules:
    def __init__(self, config: Config, nodes: Iterable[Node]) -> None:
        """`nodes` are those that may be priced."""
        self._config, self._check = config, forecast_check(config)
        self._nodes, self._any_case = set(nodes), config.on_opendss
        self._buses = {node.bus for node in self._nodes}
        self._names = {UNMETERED, *(bus.id for bus in config.bus), *self._buses}
        self._names |= {load.id for load in config.flexible_load}

    def checked(self, time_ns: int, node: Node, value: complex) -> Node:
        """Where a row of either kind belongs. Raises `Refusal`."""
        if node.bus != WHOLESALE:
            return self.forecast(time_ns, node, value)
        if abs(value) > (most := self._config.market.scarcity_price):
            reason = f"the price at {iso(from_ns(time_ns))} is beyond the scarcity price, {most:g}"
            raise Refusal("price_cap", reason)
        return node

    def forecast(self, time_ns: int, node: Node, power: complex) -> Node:
        if self._any_case and node.bus not in self._names:
            node = node._replace(bus=node.bus.lower())
        if node.bus not in self._names:
            hint = suggestion(node.bus, sorted(self._names), "check its spelling")
            raise Refusal("invalid", f"{quoted(node.bus)} is no bus or flexible load: {hint}")
        if time_ns % duration_ns(self._config.market.period):
            raise Refusal("invalid", f"{iso(from_ns(time_ns))} starts no period")
        with refusing("invalid"):
            require_phase(self._config, node)
            self._check(node.bus, power)
        if self._any_case and node.phase and node.bus in self._buses and node not in self._nodes:
            raise Refusal("invalid", f"bus {node.bus} is not priced at phase {node.phase}")
        return node


def plan(schedule: Schedule, time_ns: int, node: Node, value: complex) -> None:
    """Put one of the operator's rows into the schedule."""
    if node.bus == WHOLESALE:
        schedule.set_prices({from_ns(time_ns): value.real})
    else:
        schedule.set_node(node, time_ns, value)
