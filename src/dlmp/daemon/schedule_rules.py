"""What prices, forecasts and meter readings must keep to, when they come and after a restart."""

import math
from collections.abc import Iterable
from itertools import pairwise

from dlmp.common.text import Names, quoted, suggestion
from dlmp.common.times import duration_ns, from_ns, iso, to_ns
from dlmp.config import Config
from dlmp.config.root import UNMETERED
from dlmp.daemon.request_rules import Refusal, refusing
from dlmp.daemon.requests import MeterRow
from dlmp.engine.schedule import Schedule, forecast_check, is_plausible, require_phase
from dlmp.estimators.readings import MeterLog, Reading
from dlmp.files.meter_file import MINUTE_NS, message_length_ns, reading
from dlmp.grid.nodes import Node

WHOLESALE = ""
"""The name of the wholesale price in the store's schedule."""
HELD = Node(WHOLESALE, "held")
"""Where an implausible price waits, beside any that counts for the same time."""


class ScheduleRules:
    def __init__(self, config: Config) -> None:
        self._config, self._check = config, forecast_check(config)
        self._any_case = config.on_opendss
        self._names = {UNMETERED, *(bus.id for bus in config.buses)}
        self._names |= {unit.id for unit in config.participants if unit.is_forecast}

    def checked(self, time_ns: int, node: Node, value: complex) -> Node:
        """Where a row of either kind belongs. Raises `Refusal`."""
        if node.bus != WHOLESALE:
            return self.forecast(time_ns, node, value)
        if abs(value) > (most := self._config.market.scarcity_price):
            reason = f"the price at {iso(from_ns(time_ns))} is beyond the scarcity price, {most:g}"
            raise Refusal("price_cap", reason)
        return Node(WHOLESALE) if is_plausible(self._config, value.real) else node

    def forecast(self, time_ns: int, node: Node, power: complex) -> Node:
        if self._any_case and node.bus not in self._names:
            node = node._replace(bus=node.bus.lower())
        if node.bus not in self._names:
            hint = suggestion(node.bus, sorted(self._names), "check its spelling")
            what = "bus with a device" if self._config.whole_network else "bus"
            what += ", generator with an available_mw or flexible load"
            raise Refusal("invalid", f"{quoted(node.bus)} is no {what}: {hint}")
        if time_ns % duration_ns(self._config.market.period):
            raise Refusal("invalid", f"{iso(from_ns(time_ns))} starts no period")
        with refusing("invalid"):
            require_phase(self._config, node)
            self._check(node.bus, power)
        return node


class MeterRules:
    def __init__(self, config: Config, nodes: Iterable[Node], schedule: Schedule) -> None:
        """`nodes` are those that may be priced. Only a whole network has a use for meters."""
        self._market, self._schedule = config.market, schedule
        names = {*(node.bus for node in nodes), *(unit.id for unit in config.participants)}
        self.names = names if config.whole_network else set()
        self._finder = Names(self.names)

    def meter(self, label: str, phase: str) -> Node:
        """Raises `Refusal` if there can be no such meter."""
        meter = Node(self._finder.find(label) or label, phase)
        with refusing("invalid"):
            self._schedule.require_meter(meter)
        return meter

    def readings(self, label: str, rows: Iterable[MeterRow]) -> MeterLog:
        """One message's. They may replace those that are known, but not overlap them."""
        market, new = self._market, MeterLog()
        length_ns = message_length_ns(market)
        starts: dict[tuple[Node, int], tuple[float | None, ...]] = {}
        for row in rows:
            meter = self.meter(label, row.phase or "")
            if row.name is not None and self._finder.find(row.name) != meter.bus:
                reason = f"a reading of {quoted(row.name)} is on the topic of {meter.bus}"
                raise Refusal("invalid", f"{reason}: send it on its own")
            values, time_ns = (row.p_kw, row.q_kvar, row.v_mag), to_ns(row.time)
            if starts.setdefault((meter, time_ns), values) != values:
                raise Refusal("invalid", f"two rows of {meter} at {iso(row.time)} disagree")
            p_kw, q_kvar, volts = (math.nan if value is None else value for value in values)
            power = complex(p_kw * 1e-3, q_kvar * 1e-3)
            new.add(
                meter, reading(time_ns, length_ns, market.meter_stamp, power, volts, [False] * 2)
            )
        for meter, own in new.rows.items():
            _require_apart(meter, own, self._schedule.readings.rows.get(meter, {}))
        return new


def _require_apart(meter: Node, new: dict[int, Reading], old: dict[int, Reading]) -> None:
    for (first_ns, first), (next_ns, _) in pairwise(sorted((old | new).items())):
        if first.end_ns > next_ns and (first_ns in new or next_ns in new):
            raise Refusal(
                "invalid",
                f"readings of {meter} are {(next_ns - first_ns) / MINUTE_NS:g} minutes apart at "
                f"{iso(from_ns(next_ns))}, and would overlap: check [market] meter_minutes",
            )


def plan(schedule: Schedule, time_ns: int, node: Node, value: complex) -> None:
    """Put one of the operator's rows into the schedule."""
    if node == HELD:
        schedule.held[time_ns] = value.real
    elif node.bus == WHOLESALE:
        schedule.set_prices({from_ns(time_ns): value.real})
    else:
        schedule.set_node(node, time_ns, value)
