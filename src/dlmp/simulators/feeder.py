"""A feeder as plain data, and the changes that can happen to it."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cached_property
from typing import Self, TypeAlias

from dlmp.common.arrays import Complexes
from dlmp.common.errors import InputError
from dlmp.grid.nodes import Node
from dlmp.grid.participants import Connected


@dataclass(frozen=True)
class Bus:
    """A bus, or one phase of one, with its nominal load and rooftop solar."""

    id: str
    nominal_kv: float
    load_mva: complex = 0j
    """Nominal inflexible consumption, MW + j MVAr."""
    lag_hours: float = 0.0
    """How much later than the feeder's daily profile its load rises and falls."""
    solar_mw: float = 0.0
    """Rooftop solar: its expected output at the sun's highest."""
    phase: str = ""

    @property
    def node(self) -> Node:
        return Node(self.id, self.phase)


@dataclass(frozen=True)
class Line:
    """A line, as a pi section."""

    id: str
    from_bus: str
    to_bus: str
    impedance_ohm: complex
    charging_siemens: float = 0.0
    """Total shunt susceptance, half at each end."""
    closed: bool = True


@dataclass(frozen=True)
class Transformer:
    """An ideal transformer at `from_bus`, then a series impedance."""

    id: str
    from_bus: str
    to_bus: str
    impedance_ohm: complex
    """Referred to `to_bus`."""
    shift_degrees: float = 0.0
    """How far `to_bus` lags."""
    tap: float = 1.0
    """The off-nominal ratio. Above one it lowers the voltage at `to_bus`."""
    closed: bool = True


@dataclass(frozen=True)
class Capacitor:
    """A shunt capacitor. It is part of the network, so a device at its bus does not see it."""

    id: str
    bus: str
    q_mvar: float
    """Output at nominal voltage."""
    closed: bool = True
    p_mw: float = 0.0
    """Consumption at nominal voltage."""


Branch: TypeAlias = Line | Transformer


@dataclass(frozen=True)
class Event:
    """A change to the network, in force from `time` on."""

    time: datetime
    opens: tuple[str, ...] = ()
    """Lines, transformers or capacitors."""
    closes: tuple[str, ...] = ()
    taps: Mapping[str, float] = field(default_factory=dict)
    """New ratios, by transformer."""
    source_pu: float | None = None
    """A new voltage at the substation, as after a tap change there."""

    def describe(self) -> str:
        parts = [f"{name} opens" for name in self.opens]
        parts += [f"{name} closes" for name in self.closes]
        parts += [f"the tap of {name} moves to {tap:.4f}" for name, tap in self.taps.items()]
        if self.source_pu is not None:
            parts.append(f"the substation's voltage moves to {self.source_pu:.4f} p.u.")
        return ", ".join(parts)


@dataclass(frozen=True)
class Feeder:
    """A network whose first bus, the substation, is at `source_pu` while it buys `source_mva`."""

    buses: tuple[Bus, ...]
    lines: tuple[Line, ...]
    transformers: tuple[Transformer, ...] = ()
    capacitors: tuple[Capacitor, ...] = ()
    source_pu: float = 1.0
    source_ohm: complex = 0j
    """The grid's impedance behind the substation. With none, its voltage holds at any load."""
    source_mva: complex = 0j

    def __post_init__(self) -> None:
        if self.source_ohm and not self.source_ohm.real >= 0 < self.source_ohm.imag:
            raise InputError("the source needs a positive reactance, and no negative resistance")
        for names in ([bus.node.label for bus in self.buses], self._switchable()):
            for name, count in Counter(names).items():
                if count > 1:
                    raise InputError(f"{name!r} names {count} parts of the feeder: rename one")
        ends = [(b.id, bus) for b in self.branches for bus in (b.from_bus, b.to_bus)]
        for name, bus in ends + [(c.id, c.bus) for c in self.capacitors]:
            if bus not in self.index:
                raise InputError(f"{name!r} is connected to {bus!r}, which is no bus of the feeder")

    @cached_property
    def index(self) -> Mapping[str, int]:
        """Each bus's position, by its label."""
        return {bus.node.label: position for position, bus in enumerate(self.buses)}

    def injected(self, units: Sequence[Connected], power: Complexes, onto: Complexes) -> None:
        """Add the participants' (rows, units) powers `onto` (rows, buses)."""
        for unit, own in zip(units, power.T, strict=True):
            legs = unit.legs if self.buses[0].phase else ("",)
            for leg in legs:
                onto[:, self.index[Node(unit.bus, leg).label]] += own / len(legs)

    @property
    def branches(self) -> tuple[Branch, ...]:
        return (*self.lines, *self.transformers)

    @property
    def from_buses(self) -> Mapping[str, str]:
        """Where each branch starts."""
        return {branch.id: branch.from_bus for branch in self.branches}

    def own_power(self, power: Complexes) -> tuple[list[Node], Complexes]:
        """(rows, buses) powers as meters count them: each phase's own, to ground."""
        return [bus.node for bus in self.buses], power

    def after(self, event: Event) -> Self:
        closed = dict.fromkeys(event.opens, False) | dict.fromkeys(event.closes, True)
        unknown = closed.keys() - set(self._switchable())
        unknown |= event.taps.keys() - {t.id for t in self.transformers}
        if unknown:
            raise InputError(f"an event changes {min(unknown)!r}, which the feeder does not have")
        return replace(
            self,
            lines=tuple(replace(n, closed=closed.get(n.id, n.closed)) for n in self.lines),
            transformers=tuple(
                replace(t, closed=closed.get(t.id, t.closed), tap=event.taps.get(t.id, t.tap))
                for t in self.transformers
            ),
            capacitors=tuple(
                replace(c, closed=closed.get(c.id, c.closed)) for c in self.capacitors
            ),
            source_pu=self.source_pu if event.source_pu is None else event.source_pu,
        )

    def _switchable(self) -> list[str]:
        return [b.id for b in self.branches] + [c.id for c in self.capacitors]
