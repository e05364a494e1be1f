"""A known network as plain data, in per unit of 1 MVA and each bus's nominal voltage."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dlmp.common.errors import InputError
from dlmp.grid.limits import Limit, on_line
from dlmp.grid.participants import Generator


@dataclass(frozen=True, kw_only=True)
class Bus:
    id: str
    nominal_kv: float | None = None
    load: complex = 0j
    """Inflexible consumption, MW + j MVAr."""
    shunt: complex = 0j
    """Admittance to earth."""
    slack: bool = False
    v_set_pu: float | None = None
    """The voltage at which a power flow holds it. One p.u. at a slack bus that gives none."""
    angle: float = 0.0
    """Of a slack bus, in radians."""
    priced: bool = True
    """False for a point inside an element, such as a transformer's star point."""


@dataclass(frozen=True, kw_only=True)
class Branch:
    """An ideal transformer at `from_bus`, then a pi section."""

    id: str
    from_bus: str
    to_bus: str
    impedance: complex
    shunt_from: complex = 0j
    shunt_to: complex = 0j
    tap: float = 1.0
    """The off-nominal ratio. Above one it lowers the voltage at `to_bus`."""
    shift: float = 0.0
    """How far `to_bus` lags, in radians."""
    closed: bool = True


@dataclass(frozen=True, kw_only=True)
class Unit:
    """A generator that a network file lists."""

    generator: Generator
    setpoint: complex = 0j
    """What it injects in a power flow."""
    cost_fixed: float | None = 0.0
    """Cost per hour at no output. None where the file gives the unit no cost at all."""
    regulates: bool = True
    """False if it keeps its reactive power even at a bus whose voltage is held."""
    fused_to: str | None = None
    """The bus that has the voltage setpoint of its own, where closed switches join several."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Network:
    """The slack buses come first, and every bus is connected to one. Make one with `assemble`."""

    buses: tuple[Bus, ...]
    branches: tuple[Branch, ...]
    units: tuple[Unit, ...] = ()
    limits: tuple[Limit, ...] = ()
    open_limits: tuple[Limit, ...] = ()
    """Those of open branches, which hold once they are closed."""
    dead_buses: tuple[str, ...] = ()
    """Buses that are out of service or cut off, and so have no price."""

    @classmethod
    def assemble(
        cls,
        buses: Iterable[Bus],
        branches: Iterable[Branch],
        units: Iterable[Unit] = (),
        limits: Iterable[Limit] = (),
        dead_buses: Iterable[str] = (),
    ) -> Self:
        """Check the parts, put the slack buses first, and set aside idle buses that are cut off."""
        whole = cls(
            buses=tuple(sorted(buses, key=lambda bus: not bus.slack)),
            branches=tuple(branches),
            units=tuple(units),
        )
        whole._check()
        cut = whole._cut_off()
        busy = {bus.id for bus in whole.buses if bus.load} | {u.generator.bus for u in whole.units}
        if stranded := [name for name in cut if name in busy]:
            more = f" (and {len(stranded) - 1} more)" if len(stranded) > 1 else ""
            raise InputError(
                f"bus {stranded[0]}{more} has load or generation but no path to a slack bus: "
                "close a branch to it, or take it out of service"
            )
        live = whole.index.keys() - set(cut)
        kept = tuple(b for b in whole.branches if b.from_bus in live and b.to_bus in live)
        lines = {branch.id for branch in kept if branch.closed}
        limits = tuple(limits)
        return replace(
            whole,
            buses=tuple(bus for bus in whole.buses if bus.id in live),
            branches=kept,
            limits=tuple(
                limit for limit in limits if limit.element in (lines if on_line(limit) else live)
            ),
            open_limits=tuple(n for n in limits if on_line(n) and n.element not in lines),
            dead_buses=(*dead_buses, *cut),
        )

    @cached_property
    def index(self) -> Mapping[str, int]:
        """Each bus's position."""
        return {bus.id: position for position, bus in enumerate(self.buses)}

    @cached_property
    def priced(self) -> tuple[str, ...]:
        return tuple(bus.id for bus in self.buses if bus.priced)

    @cached_property
    def closed(self) -> tuple[Branch, ...]:
        return tuple(branch for branch in self.branches if branch.closed)

    @cached_property
    def slacks(self) -> int:
        return sum(bus.slack for bus in self.buses)

    def _check(self) -> None:
        for what, names in (
            ("bus", [bus.id for bus in self.buses]),
            ("line", [branch.id for branch in self.branches]),
            ("generator", [unit.generator.id for unit in self.units]),
        ):
            for name, count in Counter(names).items():
                if count > 1:
                    raise InputError(f"{name!r} names more than one {what}: rename one")
        if not self.slacks:
            raise InputError("the network has no slack bus: name the bus that feeds it")
        ends = [(f"line {b.id}", bus) for b in self.branches for bus in (b.from_bus, b.to_bus)]
        ends += [(f"generator {u.generator.id}", u.generator.bus) for u in self.units]
        for name, bus in ends:
            if bus not in self.index:
                raise InputError(f"{name} is connected to bus {bus}, which is not listed: add it")
        for branch in self.branches:
            if branch.from_bus == branch.to_bus:
                raise InputError(f"line {branch.id} ends where it starts: correct one of its buses")

    def _cut_off(self) -> list[str]:
        ends = np.array([[self.index[b.from_bus], self.index[b.to_bus]] for b in self.closed], int)
        start, end = ends.reshape(-1, 2).T
        graph = sparse.csr_array((np.ones(len(start)), (start, end)), (len(self.buses),) * 2)
        _, island = connected_components(graph, directed=False)
        fed = np.isin(island, island[: self.slacks])
        return [bus.id for bus, live in zip(self.buses, fed, strict=True) if not live]
