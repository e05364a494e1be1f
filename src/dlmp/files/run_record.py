"""`run.json`: what a run's tables leave unsaid."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from typing import TYPE_CHECKING, Literal, Self

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, model_validator

from dlmp.common.events import Event
from dlmp.common.fields import omitted
from dlmp.config import Config
from dlmp.grid.nodes import Node, phased
from dlmp.grid.participants import Participant

if TYPE_CHECKING:
    from dlmp.config.study import StudyConfig

VERSION = 1


class _Entry(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False, use_attribute_docstrings=True)


class ParticipantEntry(_Entry):
    kind: str
    """`generator`, `storage` or `flexible_load`."""
    bus: str
    """Where it is."""
    legs: list[str] = omitted([])
    """Only by phase: the phases that share its power, such as `a` or `ab`."""

    @classmethod
    def of(cls, unit: Participant, by_phase: bool = False) -> Self:
        return cls(kind=unit.table, bus=unit.bus, legs=list(unit.legs) if by_phase else [])


class DeviceFault(_Entry):
    cleared_at: AwareDatetime
    """The clearing."""
    device: str
    """A device that was not sound then."""
    reason: str
    """Why not."""


class EventEntry(_Entry):
    time: AwareDatetime
    """When it happened, which may be well before it was noticed."""
    kind: str
    """A short name for programs to match, such as `device_lost`."""
    message: str
    """What happened."""


class RunRecord(_Entry):
    version: Literal[1] = 1
    """The version of this file's format, and of the tables' beside it."""
    market: str = ""
    """The market's name."""
    model: str = ""
    """The grid model."""
    policy: str = ""
    """The clearing policy."""
    period_minutes: float | None = Field(default=None, ge=0.001, le=1440)
    """The length of a period."""
    buses: list[str] = []
    """The bus of each node, priced or not."""
    phases: list[str] = omitted([])
    """Only by phase: the phase of each node."""
    participants: dict[str, ParticipantEntry] = {}
    """The configured participants, by name."""
    devices: dict[str, str] = {}
    """The place of each device, such as `bus 7`."""
    faults: list[DeviceFault] = []
    """Each unsound device at each clearing."""
    events: list[EventEntry] = []
    """What an operator should hear of."""
    shadow: list[AwareDatetime] = omitted([])
    """The clearings in shadow mode, whose setpoints were not sent."""
    what_if: list[str] = omitted([])
    """Only in a what-if: how it differs from the market that ran."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.phases) not in (0, len(self.buses)):
            raise ValueError("phases must be as long as buses")
        return self

    @classmethod
    def of(cls, config: "Config | StudyConfig", nodes: Sequence[Node] = ()) -> Self:
        """`nodes` are all that may be priced. By default, those that the configuration lists."""
        market, by_phase = config.market, any(node.phase for node in nodes)
        if isinstance(config, Config) and not nodes:
            by_phase, metered = config.by_phase, (m.node for m in config.meters if not m.on_line)
            nodes = () if config.network and config.whole_network else tuple(metered)
        record = cls(
            market=market.name,
            model=market.model,
            policy=market.policy,
            period_minutes=market.period_minutes,
            participants={u.id: ParticipantEntry.of(u, by_phase) for u in config.participants},
        )
        if by_phase or isinstance(config, Config):
            record.buses = [node.bus for node in nodes]
            record.phases = [node.phase for node in nodes if by_phase]
        if isinstance(config, Config):
            record.devices = {bus.device: f"bus {bus.id}" for bus in config.buses}
            record.devices |= {line.device: f"line {line.id}" for line in config.lines}
        return record

    def include(self, later: "RunRecord") -> None:
        """Take a later configuration's names, and keep those that it has lost."""
        nodes = dict.fromkeys(n for r in (self, later) for n in phased(r.buses, r.phases))
        self.buses = [node.bus for node in nodes]
        self.phases = [node.phase for node in nodes] if later.phases else []
        self.participants |= later.participants
        self.devices |= later.devices
        self.market, self.model, self.policy = later.market, later.model, later.policy

    def add_faults(self, at: datetime, faults: Mapping[str, str]) -> None:
        self.faults += [DeviceFault(cleared_at=at, device=d, reason=r) for d, r in faults.items()]

    def add_events(self, events: Iterable[Event]) -> None:
        self.events += [EventEntry(time=e.time, kind=e.kind, message=e.message) for e in events]
