"""A network that TOML tables list, or amend."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import TypeVar

from dlmp.common.errors import InputError
from dlmp.common.text import suggestion
from dlmp.config.network import NetworkTable
from dlmp.config.study import StudyBusTable, StudyConfig, StudyLineTable
from dlmp.files.location import located
from dlmp.grid.limits import Limit, current_limit, overlaid, ranged, rating
from dlmp.grid.network import Branch, Bus, Network

T = TypeVar("T")


def listed_network(config: StudyConfig, base: Network | None) -> Network:
    base = base or Network(buses=(), branches=())
    buses = {bus.id: bus for bus in base.buses}
    for table in config.bus:
        buses[table.id] = _bus(table, buses.get(table.id, Bus(id=table.id)))
    branches = {branch.id: branch for branch in base.branches}
    limits = list(_voltage_limits(config))
    for line in config.line:
        with located(f"[[line]] {line.id!r}"):
            if base.buses:
                _require_base(line, config)
            branch = branches[line.id] = _branch(line, branches, buses, config.network.base_mva)
            limits += _line_limits(line, branch, buses)
    joined = {bus for branch in branches.values() for bus in (branch.from_bus, branch.to_bus)}
    for table in config.bus:
        if table.id not in joined and table.id not in base.index and len(buses) > 1:
            hint = suggestion(table.id, joined, "add a [[line]] to it")
            raise InputError(f"[[bus]] {table.id!r} is on no line: {hint}")

    head = _substation(config, buses, base)
    _mark_ties(config, buses, head)
    del buses[head.id]
    kept = base.limits + base.open_limits if config.network.limits else ()
    limits += ranged("voltage", head.id, config.substation.voltage_pu, config.substation.voltage_pu)
    hosts = [unit.bus for unit in config.participants] + [u.generator.bus for u in base.units]
    return Network.assemble(
        [head, *buses.values()],
        branches.values(),
        base.units,
        overlaid(overlaid(kept, band_limits(config.network, buses.values(), hosts)), limits),
        base.dead_buses,
    )


def band_limits(table: NetworkTable, buses: Iterable[Bus], hosts: Iterable[str]) -> list[Limit]:
    """The table's voltage band, at each bus that has a load or is one of the `hosts`."""
    hosting = set(hosts)
    banded = [bus.id for bus in buses if (bus.load or bus.id in hosting) and not bus.slack]
    return [n for bus in banded for n in ranged("voltage", bus, table.v_min_pu, table.v_max_pu)]


def _or(value: T | None, otherwise: T) -> T:
    return otherwise if value is None else value


def _substation(config: StudyConfig, buses: Mapping[str, Bus], base: Network) -> Bus:
    name = config.substation.bus or base.buses[0].id
    if name not in buses:
        raise InputError(f"the substation's bus {name!r} needs a [[bus]] table")
    if base.buses and not buses[name].slack:
        raise InputError(
            f"[substation] bus is {name!r}, but the network's slack bus is {base.buses[0].id!r}: "
            "name that one"
        )
    held = _or(config.substation.voltage_pu, buses[name].v_set_pu)
    return replace(buses[name], slack=True, v_set_pu=held)


def _mark_ties(config: StudyConfig, buses: dict[str, Bus], head: Bus) -> None:
    """Every bus at a tie to the parent feeds the network, as its substation does."""
    ties = config.parent.buses if config.parent else ()
    for name in ties:
        if name not in buses:
            hint = suggestion(name, buses, "give it a [[bus]] table")
            raise InputError(f"[parent] buses names {name!r}, which is no bus: {hint}")
        buses[name] = replace(
            buses[name], slack=True, v_set_pu=buses[name].v_set_pu or head.v_set_pu
        )
    for bus in (head, *buses.values()):
        if ties and bus.slack and bus.id not in ties:
            raise InputError(f"[parent] buses lacks the slack bus {bus.id!r}: add it")


def _bus(table: StudyBusTable, bus: Bus) -> Bus:
    return replace(
        bus,
        nominal_kv=_or(table.nominal_kv, bus.nominal_kv),
        load=complex(_or(table.load_mw, bus.load.real), _or(table.load_mvar, bus.load.imag)),
        shunt=complex(_or(table.shunt_mw, bus.shunt.real), _or(table.shunt_mvar, bus.shunt.imag)),
    )


def _require_base(line: StudyLineTable, config: StudyConfig) -> None:
    """Beside a file, per unit may be meant on the file's base or on ours."""
    if (line.r_pu or line.x_pu or line.b_pu) and "base_mva" not in config.network.model_fields_set:
        raise InputError(
            "per-unit values that amend a network file need their base: give [network] base_mva, "
            "such as the file's baseMVA"
        )


def _branch(
    table: StudyLineTable, known: Mapping[str, Branch], buses: Mapping[str, Bus], base_mva: float
) -> Branch:
    branch = known.get(table.id)
    if branch is None:
        if table.from_bus is None or table.to_bus is None or table.r_ohm is table.r_pu is None:
            new = "give a new line its from_bus, to_bus, r_ohm and x_ohm (or r_pu and x_pu)"
            hint = suggestion(table.id, known, "") if table.to_bus is None else ""
            raise InputError(
                f"the network has no such line: {hint} Otherwise, {new}" if hint else new
            )
        branch = Branch(id=table.id, from_bus=table.from_bus, to_bus=table.to_bus, impedance=0j)
    for bus in (table.from_bus, table.to_bus):
        if bus is not None and bus not in buses:
            raise InputError(f"bus {bus!r} needs a [[bus]] table")
        if bus not in (None, branch.from_bus, branch.to_bus):
            raise InputError(f"it joins {branch.from_bus} and {branch.to_bus}, not bus {bus!r}")
    if table.from_bus == branch.to_bus != branch.from_bus and (table.tap or table.shift_degrees):
        raise InputError(f"its tap is at bus {branch.from_bus}: make that its from_bus")
    impedance = branch.impedance
    if table.r_pu is not None and table.x_pu is not None:
        impedance = complex(table.r_pu, table.x_pu) / base_mva
    if table.r_ohm is not None and table.x_ohm is not None:
        if (kv := buses[branch.to_bus].nominal_kv) is None:
            raise InputError(f"ohms need a voltage: give bus {branch.to_bus!r} a nominal_kv")
        impedance = complex(table.r_ohm, table.x_ohm) / kv**2
    if table.b_pu is not None:
        half = 0.5j * table.b_pu * base_mva
        branch = replace(branch, shunt_from=half, shunt_to=half)
    return replace(
        branch,
        impedance=impedance,
        tap=_or(table.tap, branch.tap),
        shift=math.radians(_or(table.shift_degrees, math.degrees(branch.shift))),
        closed=_or(table.closed, branch.closed),
    )


def _voltage_limits(config: StudyConfig) -> Iterator[Limit]:
    for bus in config.bus:
        yield from ranged("voltage", bus.id, bus.v_min_pu, bus.v_max_pu)


def _line_limits(line: StudyLineTable, branch: Branch, buses: Mapping[str, Bus]) -> Iterator[Limit]:
    far_end, bus = line.from_bus == branch.to_bus, buses[line.from_bus or branch.from_bus]
    if line.i_max_a is not None:
        if bus.nominal_kv is None:
            raise InputError(f"amperes need a voltage: give bus {bus.id!r} a nominal_kv")
        yield replace(current_limit(line.id, line.i_max_a, bus.nominal_kv), far_end=far_end)
    if line.p_max_mw is not None:
        yield Limit("line_p", line.id, -line.p_max_mw, line.p_max_mw, far_end)
    if line.q_max_mvar is not None:
        yield Limit("line_q", line.id, -line.q_max_mvar, line.q_max_mvar, far_end)
    if line.s_max_mva is not None:
        yield from rating(line.id, line.s_max_mva)
