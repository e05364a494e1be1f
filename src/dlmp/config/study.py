"""The file that `dlmp clear` reads: a market on a known network, with no devices."""

from datetime import timedelta
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import AwareDatetime, Field, field_validator, model_validator

from dlmp.config.checks import validate
from dlmp.config.field import RecordingTable
from dlmp.config.files import VERSION, anchored, read_toml
from dlmp.config.hierarchy import RoundsTable, StudyChildTable, TiesTable, require_distinct
from dlmp.config.market import ImportKeys
from dlmp.config.network import NetworkTable, PolicyTables
from dlmp.config.root import UNMETERED, require_unique
from dlmp.config.table import Table
from dlmp.grid.participants import (
    KINDS,
    FlexibleLoad,
    Generator,
    Participant,
    Storage,
    require_order,
)
from dlmp.market.case import MOST_MONEY, SCARCITY_PRICE


class StudyMarketTable(Table):
    """`[market]`"""

    name: str = "market"
    """Its name."""
    start: AwareDatetime | None = None
    """When the first period starts. By default the first time in `forecast_file`, or in
    `price_file`, or else the start of 1970."""
    period_minutes: float = Field(default=15, ge=0.001, le=1440)
    """Length of a period. It must divide a day."""
    horizon_periods: int = Field(default=1, ge=1, le=2016)
    """How many periods are cleared."""
    forecast_file: Path | None = None
    """CSV of `time,name,p_mw,q_mvar`. Whatever it lacks is as the tables give it."""
    model: str = "ac"
    """The grid model."""
    policy: str = "deterministic"
    """The clearing policy."""
    scarcity_price: float = Field(default=SCARCITY_PRICE, gt=0, le=MOST_MONEY)
    """What it costs to break a grid limit, per MWh. Where prices are clearly not in dollars, the
    default moves with them by a power of ten."""

    @property
    def period(self) -> timedelta:
        return timedelta(minutes=self.period_minutes)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if timedelta(days=1) % self.period:
            raise ValueError("period_minutes must divide a day evenly")
        return self


class StudySubstationTable(ImportKeys):
    """`[substation]`. A price here replaces a network file's generators at its slack buses."""

    bus: str | None = None
    """The slack bus. A network file has its own."""
    voltage_pu: float | None = Field(default=None, ge=0.5, le=2)
    """Its voltage. By default the file's setpoint, or 1."""
    price: float | None = None
    """A fixed wholesale price per MWh. With no price, nothing is traded upstream."""
    price_q: float = 0.0
    """The wholesale price per MVArh."""

    @property
    def trades(self) -> bool:
        return self.price is not None or self.price_file is not None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.price is not None and self.price_file is not None:
            raise ValueError("give either price or price_file")
        if not self.trades and (idle := self.model_fields_set - {"bus", "voltage_pu"}):
            raise ValueError(f"{min(idle)} needs a price or a price_file")
        return self


class StudyNetworkTable(NetworkTable):
    """`[network]`"""

    base_mva: float = Field(default=1, gt=0)
    """The base of `r_pu`, `x_pu` and `b_pu`. It must be given where they amend a `file`."""
    generators: bool = True
    """Whether the file's generators bid their costs. If not, they keep their setpoints."""


class StudyBusTable(Table):
    """`[[bus]]`: a new bus, or changes to the file's bus of that name."""

    id: str
    """Its name."""
    nominal_kv: float | None = Field(default=None, gt=0)
    """Nominal voltage, line to line. Impedances in ohms need it."""
    load_mw: float | None = None
    """Inflexible consumption, in periods for which the forecast gives none."""
    load_mvar: float | None = None
    """Its reactive part."""
    shunt_mw: float | None = None
    """What a shunt consumes at nominal voltage."""
    shunt_mvar: float | None = None
    """What a shunt injects at nominal voltage: positive for a capacitor."""
    v_min_pu: float | None = Field(default=None, ge=0, le=2)
    """Lowest voltage."""
    v_max_pu: float | None = Field(default=None, gt=0, le=2)
    """Highest voltage."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        require_order(self, "v_min_pu", "v_max_pu")
        return self


class StudyLineTable(Table):
    """`[[line]]`: a new line or transformer, or changes to the file's of that name."""

    id: str
    """Its name."""
    from_bus: str | None = None
    """The bus at which it starts, and where `p_max_mw` and `q_max_mvar` hold."""
    to_bus: str | None = None
    """The bus at which it ends."""
    r_ohm: float | None = None
    """Series resistance, referred to `to_bus`."""
    x_ohm: float | None = None
    """Series reactance, referred to `to_bus`."""
    r_pu: float | None = None
    """In place of `r_ohm`."""
    x_pu: float | None = None
    """In place of `x_ohm`."""
    b_pu: float | None = None
    """Total charging susceptance."""
    tap: float | None = Field(default=None, gt=0)
    """The off-nominal ratio at `from_bus`. Above one it lowers the voltage at `to_bus`."""
    shift_degrees: float | None = None
    """How far `to_bus` lags."""
    closed: bool | None = None
    """False for an open switch."""
    p_max_mw: float | None = Field(default=None, ge=0)
    """Highest active flow, in both directions."""
    q_max_mvar: float | None = Field(default=None, ge=0)
    """Highest reactive flow, in both directions."""
    s_max_mva: float | None = Field(default=None, gt=0)
    """Highest apparent power, at both ends, or at `from_bus` in an OpenDSS network."""
    i_max_a: float | None = Field(default=None, gt=0)
    """Highest current of each phase, at `from_bus`."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = self.model_fields_set
        if given & {"r_ohm", "x_ohm"} and given & {"r_pu", "x_pu"}:
            raise ValueError("give the impedance either in ohms or in p.u.")
        for pair in ({"r_ohm", "x_ohm"}, {"r_pu", "x_pu"}):
            if len(missing := pair - given) == 1:
                raise ValueError(f"{missing.pop()} is missing: add it")
        return self


class StudyConfig(Table):
    """One clearing on a known network."""

    version: Literal[1] = 1
    """The version of the file's format."""
    market: StudyMarketTable = StudyMarketTable()
    substation: StudySubstationTable = StudySubstationTable()
    network: StudyNetworkTable = StudyNetworkTable()
    bus: tuple[StudyBusTable, ...] = ()
    line: tuple[StudyLineTable, ...] = ()
    generator: tuple[Generator, ...] = ()
    storage: tuple[Storage, ...] = ()
    flexible_load: tuple[FlexibleLoad, ...] = ()
    recording: RecordingTable = RecordingTable()
    policy: PolicyTables = PolicyTables()
    parent: TiesTable | None = None
    child: tuple[StudyChildTable, ...] = ()
    hierarchy: RoundsTable = RoundsTable()

    @property
    def participants(self) -> tuple[Participant, ...]:
        return tuple(unit for kind in KINDS for unit in getattr(self, kind.table))

    def overridden(self, *, model: str | None = None, policy: str | None = None) -> Self:
        """A copy with another grid model or policy, where one is given."""
        given = {"model": model, "policy": policy}
        names = {key: name for key, name in given.items() if name is not None}
        return self.model_copy(update={"market": self.market.model_copy(update=names)})

    @field_validator("version", mode="before")
    @classmethod
    def _known_version(cls, version: object) -> object:
        if isinstance(version, int) and version > VERSION:
            raise ValueError(f"it is {version}, and this dlmp reads {VERSION}: upgrade dlmp")
        return version

    @model_validator(mode="after")
    def _check(self) -> Self:
        require_unique("bus", (bus.id for bus in self.bus))
        require_unique("line", (line.id for line in self.line))
        require_unique("participant", (unit.id for unit in self.participants))
        require_distinct("[parent]", self.parent.buses if self.parent else ())
        for child in self.child:
            require_distinct(f"[[child]] {child.name!r}", child.buses)
        if UNMETERED in (unit.id for unit in self.participants if unit.is_forecast):
            raise ValueError(f"forecasts reserve the name {UNMETERED!r}: rename the participant")
        if self.network.file is None and not self.bus:
            raise ValueError("there is no network: give [network] a file, or list [[bus]] tables")
        if self.network.file is None and self.substation.bus is None:
            raise ValueError("[substation] needs a bus: name the one that feeds the network")
        return self


def load_study(path: Path) -> StudyConfig:
    """The paths in it come back relative to the working directory."""
    tables: Any = validate(StudyConfig, read_toml(path), str(path))
    placed: Any = anchored(tables, path.parent)
    config: StudyConfig = placed
    children = [c.model_copy(update={"file": path.parent / c.file}) for c in config.child]
    return config.model_copy(update={"child": tuple(children)})
