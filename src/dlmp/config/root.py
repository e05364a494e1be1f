"""The whole configuration, and the checks that span its tables."""

from collections import Counter
from collections.abc import Iterable
from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from dlmp.config.checks import validate
from dlmp.config.field import DeviceTable, GatewayTable, OpenAdrTable, RecordingTable
from dlmp.config.hierarchy import ChildTable, HierarchyTable, ParentTable, require_distinct
from dlmp.config.market import BusTable, EstimatorTable, LineTable, MarketTable, SubstationTable
from dlmp.config.network import NetworkTable, PolicyTables
from dlmp.config.plugins import check_policy, make_policy, require_planned
from dlmp.config.service import BidsTable, MetricsTable, MqttTable, StoreTable
from dlmp.config.streams import StreamsTable
from dlmp.config.table import Table
from dlmp.grid.limits import Limit, LimitKind, current_limit
from dlmp.grid.participants import KINDS, FlexibleLoad, Generator, Participant, Storage
from dlmp.market.policy import Policy

UNMETERED = "unmetered"
MAX_NAME = 200


class Config(Table):
    """One market."""

    version: Literal[1] = 1
    """The version of the file's format."""
    market: MarketTable
    substation: SubstationTable
    bus: tuple[BusTable, ...]
    line: tuple[LineTable, ...] = ()
    generator: tuple[Generator, ...] = ()
    storage: tuple[Storage, ...] = ()
    flexible_load: tuple[FlexibleLoad, ...] = ()
    estimator: EstimatorTable = EstimatorTable()
    streams: StreamsTable = StreamsTable()
    mqtt: MqttTable = MqttTable()
    metrics: MetricsTable = MetricsTable()
    bids: BidsTable = BidsTable()
    store: StoreTable = StoreTable()
    network: NetworkTable | None = None
    policy: PolicyTables = PolicyTables()
    device: tuple[DeviceTable, ...] = ()
    recording: RecordingTable = RecordingTable()
    gateway: GatewayTable | None = None
    openadr: OpenAdrTable | None = None
    parent: ParentTable | None = None
    child: tuple[ChildTable, ...] = ()
    hierarchy: HierarchyTable = HierarchyTable()

    @property
    def buses(self) -> tuple[BusTable, ...]:
        """The metered buses, the substation first."""
        return tuple(sorted(self.bus, key=lambda bus: bus.id != self.substation.bus))

    @property
    def participants(self) -> tuple[Participant, ...]:
        return tuple(unit for kind in KINDS for unit in getattr(self, kind.table))

    @property
    def limits(self) -> tuple[Limit, ...]:
        head = self.substation
        ranges: list[tuple[LimitKind, str, float | None, float | None]] = [
            ("substation_p", head.bus, head.p_min_mw, head.p_max_mw),
            ("substation_q", head.bus, head.q_min_mvar, head.q_max_mvar),
        ]
        # No dispatch moves the substation's own voltage.
        ranges += [("voltage", bus.id, bus.v_min_pu, bus.v_max_pu) for bus in self.buses[1:]]
        for line in self.line:
            if line.p_max_mw is not None:
                ranges.append(("line_p", line.id, -line.p_max_mw, line.p_max_mw))
            if line.q_max_mvar is not None:
                ranges.append(("line_q", line.id, -line.q_max_mvar, line.q_max_mvar))
        currents = [current_limit(n.id, n.i_max_a, self.line_kv(n)) for n in self.line if n.i_max_a]
        return tuple(
            Limit(kind, name, -np.inf if low is None else low, np.inf if high is None else high)
            for kind, name, low, high in ranges
            if low is not None or high is not None
        ) + tuple(currents)

    @property
    def devices(self) -> tuple[str, ...]:
        """Every device, the substation's first."""
        return (*(bus.device for bus in self.buses), *(line.device for line in self.line))

    def overridden(self, *, model: str | None = None, policy: str | None = None) -> "Config":
        """A copy with another grid model or policy, where one is given, and the policy's units."""
        given = {"model": model, "policy": policy}
        names = {key: name for key, name in given.items() if name is not None}
        return _enrolled(self.model_copy(update={"market": self.market.model_copy(update=names)}))

    def line_kv(self, line: LineTable) -> float:
        """The nominal voltage at a line's metered end."""
        if line.nominal_kv is not None:
            return line.nominal_kv
        levels = {bus.nominal_kv for bus in self.bus if bus.id == line.from_bus}
        levels = levels or {bus.nominal_kv for bus in self.bus}
        if len(levels) > 1:
            raise ValueError(
                f"line {line.id!r} starts at {line.from_bus!r}, which is no [[bus]]: "
                "give the line a nominal_kv"
            )
        return levels.pop()

    @model_validator(mode="after")
    def _check(self) -> Self:
        buses = [bus.id for bus in self.bus]
        require_unique("market", [self.market.name])
        require_unique("bus", buses)
        require_unique("line", (line.id for line in self.line))
        require_unique("participant", (unit.id for unit in self.participants))
        require_unique("device", [b.device for b in self.bus] + [n.device for n in self.line])
        require_unique(
            f"bus, flexible load or {UNMETERED!r} (forecasts name them all)",
            [*buses, *(load.id for load in self.flexible_load), UNMETERED],
        )
        if self.substation.bus not in buses:
            raise ValueError(f"the substation's bus {self.substation.bus!r} needs a [[bus]] table")
        for unit in self.participants:
            if unit.bus not in buses:
                raise ValueError(f"{unit.id!r} is at bus {unit.bus!r}, which needs a [[bus]] table")
        for line in self.line:
            self.line_kv(line)
        self._check_ties(buses)
        return self

    def _check_ties(self, buses: list[str]) -> None:
        others = [table for table in (self.parent, *self.child) if table is not None]
        require_unique("operator", [self.market.name, *(table.name for table in others)])
        above = (self.parent.buses if self.parent else ()) or (self.substation.bus,)
        if above[0] != self.substation.bus:
            raise ValueError(
                f"[parent] buses must start with {self.substation.bus!r}: list it first"
            )
        ties = [*above, *(bus for child in self.child for bus in child.buses)]
        # A meter cannot tell two neighbours at one bus apart.
        require_distinct("[substation], [parent] or [[child]]", ties)
        for bus in ties:
            if bus not in buses:
                raise ValueError(f"the tie at bus {bus!r} must be metered: add a [[bus]] table")


def configured_policy(config: Config) -> Policy:
    """The market's policy, checked against its buses and participants."""
    policy = make_policy(config.market.policy, config.market.model, config.policy)
    check_policy(policy, [bus.id for bus in config.bus], config.participants)
    return policy


def _enrolled(config: Config) -> Config:
    """The configuration with its policy's `units` among the storage.

    Their energy is then carried, reported, published and settled like any battery's.
    """
    if not config.policy.model_extra:
        return config
    require_planned(config.market.policy, config.policy)
    units: tuple[Storage, ...] = getattr(configured_policy(config), "units", ())
    if not (new := tuple(unit for unit in units if unit not in config.storage)):
        return config
    tables = dict(config) | {"storage": (*config.storage, *new)}
    return validate(Config, tables, f"[policy.{config.market.policy}]")


def require_unique(what: str, names: Iterable[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise ValueError(f"{name!r} names more than one {what}: rename one")
        if not name.strip() or not name.isprintable():
            raise ValueError(f"the {what} name {name!r} must be printable and not blank")
        # Cells are trimmed when read, so such a name would never match its rows.
        if name != name.strip():
            raise ValueError(f"the {what} name {name!r} has a space at one end: remove it")
        if len(name) > MAX_NAME:
            raise ValueError(f"the {what} name {name[:40]!r}... must be cut to {MAX_NAME} letters")
