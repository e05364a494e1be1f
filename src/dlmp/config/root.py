"""The whole configuration, and the checks that span its tables."""

from collections import Counter
from collections.abc import Iterable
from typing import Literal, Self

from pydantic import model_validator

from dlmp.common.errors import InputError
from dlmp.config.checks import validate
from dlmp.config.field import DeviceTable, GatewayTable, OpenAdrTable, RecordingTable
from dlmp.config.hierarchy import ChildTable, HierarchyTable, ParentTable, require_distinct
from dlmp.config.letter_case import in_lower_case
from dlmp.config.market import BusTable, EstimatorTable, LineTable, MarketTable, SubstationTable
from dlmp.config.meters import Meter
from dlmp.config.network import NetworkTable, PolicyTables
from dlmp.config.plugins import (
    check_policy,
    load_plugin,
    make_policy,
    needs_network,
    require_planned,
)
from dlmp.config.service import BidsTable, MetricsTable, MqttTable, StoreTable
from dlmp.config.streams import StreamsTable
from dlmp.config.table import Table
from dlmp.grid.limits import Limit, current_limit, ranged
from dlmp.grid.nodes import PHASES, Node
from dlmp.grid.participants import KINDS, FlexibleLoad, Generator, Participant, Storage
from dlmp.market.policy import Policy

UNMETERED = "unmetered"
MAX_NAME = 200
# Smart meters may come a day late, and are of most use beside the samples of their own time.
LATE_METERS_MINUTES = 2160.0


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
        metered = (bus for bus in self.bus if bus.device)
        return tuple(sorted(metered, key=lambda bus: bus.id != self.substation.bus))

    @property
    def lines(self) -> tuple[LineTable, ...]:
        """The metered lines."""
        return tuple(line for line in self.line if line.device)

    @property
    def meters(self) -> tuple[Meter, ...]:
        """The columns of the samples: the substation's, the other buses', and then the lines'."""
        tables: list[tuple[BusTable | LineTable, bool, float]] = []
        tables += [(bus, False, bus.nominal_kv) for bus in self.buses]
        tables += [(line, True, self.line_kv(line)) for line in self.lines]
        by_phase = self.by_phase
        return tuple(
            Meter(table.device, phase, table.id, on_line, kv)
            for table, on_line, kv in tables
            for phase in (sorted(table.phases) if by_phase else [""])
        )

    @property
    def on_opendss(self) -> bool:
        """Whether the model is made from an OpenDSS network."""
        return self._names_opendss and needs_network(self.market.model)

    @property
    def by_phase(self) -> bool:
        return self.market.per_phase or self.on_opendss

    @property
    def whole_network(self) -> bool:
        """Whether every node of a network file is priced, and not only those with a device."""
        model = load_plugin("model", self.market.model)
        return self.on_opendss or bool(getattr(model, "calibrates", False))

    @property
    def _names_opendss(self) -> bool:
        file = self.network.file if self.network else None
        return file is not None and file.suffix.lower() == ".dss"

    @property
    def participants(self) -> tuple[Participant, ...]:
        return tuple(unit for kind in KINDS for unit in getattr(self, kind.table))

    @property
    def limits(self) -> tuple[Limit, ...]:
        """An OpenDSS network's model places those of its own buses and lines."""
        head, by_phase = self.substation, self.by_phase
        limits = head.limits(head.bus, self.buses[0].nominal_kv, by_phase)
        if self.on_opendss:
            return tuple(limits)
        # No dispatch moves the substation's own voltage.
        for bus in (bus for bus in self.bus if bus.id != head.bus):
            for phase in sorted(bus.phases) if by_phase else [""]:
                limits += ranged("voltage", bus.id, bus.v_min_pu, bus.v_max_pu, phase)
        for line in self.line:
            if line.p_max_mw is not None:
                limits += ranged("line_p", line.id, -line.p_max_mw, line.p_max_mw)
            if line.q_max_mvar is not None:
                limits += ranged("line_q", line.id, -line.q_max_mvar, line.q_max_mvar)
            limits += ranged("line_s", line.id, None, line.s_max_mva)
        currents = [
            current_limit(line.id, line.i_max_a, self.line_kv(line), phase)
            for line in self.line
            for phase in (sorted(line.phases) if by_phase else [""])
            if line.i_max_a
        ]
        return (*limits, *currents)

    @property
    def devices(self) -> tuple[str, ...]:
        """Every device, the substation's first."""
        return (*(bus.device for bus in self.buses), *(line.device for line in self.lines))

    def overridden(self, *, model: str | None = None, policy: str | None = None) -> "Config":
        """A copy with another grid model or policy, where one is given, and the policy's units."""
        given = {"model": model, "policy": policy}
        names = {key: name for key, name in given.items() if name is not None}
        config = self.model_copy(update={"market": self.market.model_copy(update=names)})
        if config.whole_network and "window_minutes" not in config.estimator.model_fields_set:
            table = config.estimator.model_copy(update={"window_minutes": LATE_METERS_MINUTES})
            config = config.model_copy(update={"estimator": table})
        return _enrolled(in_lower_case(config) if config.on_opendss else config)

    def line_kv(self, line: LineTable) -> float:
        """The nominal voltage at a line's metered end."""
        if line.nominal_kv is not None:
            return line.nominal_kv
        stated = [bus for bus in self.bus if bus.nominal_kv]
        levels = {bus.nominal_kv for bus in stated if bus.id == line.from_bus}
        levels = levels or {bus.nominal_kv for bus in stated}
        if len(levels) > 1:
            raise ValueError(
                f"line {line.id!r} starts at {line.from_bus!r}, which is no [[bus]]: "
                "give the line a nominal_kv"
            )
        return levels.pop()

    @model_validator(mode="after")
    def _check(self) -> Self:
        fold = str.lower if self._names_opendss else str
        buses = [fold(bus.id) for bus in self.bus]
        require_unique("market", [self.market.name])
        require_unique("bus", buses)
        require_unique("line", (line.id for line in self.line))
        require_unique("participant", (unit.id for unit in self.participants))
        require_unique("device", self.devices)
        require_unique(
            f"bus, flexible load, solar generator or {UNMETERED!r} (forecasts name them all)",
            [*buses, *(unit.id for unit in self.participants if unit.is_forecast), UNMETERED],
        )
        if fold(self.substation.bus) not in (fold(bus.id) for bus in self.buses):
            raise ValueError(
                f"the substation's bus {self.substation.bus!r} needs a [[bus]] table with a device"
            )
        # With a network file, that waits for the model, which `--model` may choose.
        if not (self.network and self.network.file):
            self.require_all_metered()
        for line in self.lines:
            self.line_kv(line)
        if self.parent or self.child:
            self._check_ties([bus.id for bus in self.buses])
        if self.market.per_phase or self._names_opendss:
            self._check_phases()
        self.substation.limits(self.substation.bus, 1, self.market.per_phase)
        return self

    def require_all_metered(self) -> None:
        """Raise `InputError` for a participant or a limit where no device measures."""
        for kind, tables in (("bus", self.bus), ("line", self.line)):
            if bare := [table.id for table in tables if not table.device]:
                raise InputError(f"[[{kind}]] {bare[0]!r}: device is missing: name its device")
        metered = {bus.id: bus for bus in self.bus}
        for unit in self.participants:
            if unit.bus not in metered:
                raise InputError(f"{unit.id!r} is at bus {unit.bus!r}, which needs a [[bus]] table")
            if self.market.per_phase and not set(unit.phases) <= set(metered[unit.bus].phases):
                raise InputError(
                    f'{unit.id!r} has phases = "{unit.phases}", and bus {unit.bus} has only '
                    f'"{metered[unit.bus].phases}": give it those, or some of them'
                )

    def _check_phases(self) -> None:
        if self.market.per_phase and (self.parent or self.child):
            raise ValueError("a hierarchy takes only balanced markets: remove [market] per_phase")
        # Frames and readings are named by these, so `a.b` cannot also be phase b of `a`.
        for what, names in (("device", self.devices), ("bus", [bus.id for bus in self.bus])):
            require_unique(what, [*names, *(Node(n, p).label for n in names for p in PHASES)])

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
    """The market's policy, checked against its buses, unless a network file has them."""
    policy = make_policy(config.market.policy, config.market.model, config.policy)
    if not config.whole_network:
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
