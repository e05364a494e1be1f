"""The estimator or the known network that a configuration names."""

from collections.abc import Iterable
from dataclasses import astuple, fields, replace
from pathlib import Path

import numpy as np

from dlmp.common.errors import InputError
from dlmp.common.text import suggestion
from dlmp.config import Config
from dlmp.config.market import BusTable, LineTable
from dlmp.config.network import NetworkTable
from dlmp.config.plugins import load_plugin, needs_network
from dlmp.config.study import StudyBusTable, StudyLineTable
from dlmp.estimators.calibrated import Calibrator
from dlmp.estimators.calibrated.feeder import Feeder
from dlmp.estimators.calibrated.sites import Sites
from dlmp.estimators.estimate import Estimator, NetworkEstimator
from dlmp.estimators.known import KnownNetwork
from dlmp.estimators.phasor.summary import RunningSummary
from dlmp.files.location import located
from dlmp.files.networks.listed import band_limits
from dlmp.files.networks.opendss import read_opendss
from dlmp.files.networks.read import is_unbalanced, read_network
from dlmp.grid.limits import Limit, overlaid, ranged
from dlmp.grid.multiphase_model import MultiphaseModel
from dlmp.grid.multiphase_nodes import Band, LineLimits, NetworkNodes
from dlmp.grid.network import Network
from dlmp.grid.network_model import NetworkModel
from dlmp.grid.one_conductor import one_conductor, one_conductor_model
from dlmp.grid.participants import Participant

_KV_TOLERANCE = 0.005


def make_estimator(config: Config) -> Estimator | NetworkEstimator:
    name, table = config.market.model, config.network
    if not config.whole_network:
        config.require_all_metered()
    if not needs_network(name):
        options = [config.estimator.pls_regression] if name == "pls" else []
        estimator: Estimator = load_plugin("model", name)(*options)
        return estimator
    if table is None or table.file is None:
        raise InputError(f"model {name!r} needs a known network: give [network] a file")
    if config.whole_network:
        calibrates = getattr(load_plugin("model", name), "calibrates", False)
        return Calibrator(
            market_sites(config), calibrates, table.voltage_tolerance_pu, RunningSummary()
        )
    network = _balanced(config, table.file)
    model = replace(
        network_model(name, network, table), limits=_file_limits(config, network, table)
    )
    with located(table.file):
        _require_meters_fit(network, config)
        ends = {line.id: _metered_end(network, line) for line in config.line}
    return KnownNetwork(model, ends, table.voltage_tolerance_pu)


def market_sites(config: Config) -> Sites:
    """The market on its whole network. Raises `InputError` if it does not fit that."""
    assert config.network is not None and config.network.file is not None
    table, file = config.network, config.network.file
    if config.parent or config.child:
        raise InputError("a hierarchy prices only metered buses: choose another [market] model")
    if not config.on_opendss:
        network = _balanced(config, file)
        with located(file):
            return _balanced_sites(config, network, table)
    feeder = Feeder(read_opendss(file))
    with located(file):
        nodes = NetworkNodes(feeder.network, config.participants, config.substation.bus)
        model = multiphase_model(config.market.model, nodes, table, config.bus, config.line)
        ends = {
            n.id: nodes.line_end(LineLimits(id=n.id, from_bus=n.from_bus)) for n in config.lines
        }
        sites = Sites(
            feeder=feeder,
            model=model,
            load=nodes.load,
            generation=nodes.generation,
            units=config.participants,
            line_terminals=ends,
        )
        _require_devices_fit(sites, config)
    return sites


def _balanced_sites(config: Config, network: Network, table: NetworkTable) -> Sites:
    _require_meters_fit(network, config)
    require_live_buses(network, config.participants)
    feeder = Feeder(one_conductor(network, {bus.id: bus.nominal_kv for bus in config.buses}))
    ends = {line.id: _metered_end(network, line) for line in config.line}
    limits = _file_limits(config, network, table, network.open_limits)
    model, terminals = one_conductor_model(network, feeder.network, ends, limits)
    generation, own = np.zeros(len(network.buses), complex), {u.id for u in config.participants}
    for each in network.units:
        if (at := network.index[each.generator.bus]) and each.generator.id not in own:
            generation[at] += each.setpoint
    return Sites(
        feeder=feeder,
        model=model,
        load=np.array([bus.load for bus in network.buses], complex),
        generation=generation,
        units=config.participants,
        line_terminals={line: np.array([terminals[line]]) for line in ends},
    )


def require_live_buses(network: Network, units: Iterable[Participant]) -> None:
    for unit in units:
        if unit.bus not in network.priced:
            hint = suggestion(unit.bus, network.index, "name one of its buses")
            raise InputError(f"{unit.id!r} is at {unit.bus!r}, no live bus of the network: {hint}")


def _file_limits(
    config: Config, network: Network, table: NetworkTable, more: tuple[Limit, ...] = ()
) -> tuple[Limit, ...]:
    band = band_limits(table, network.buses, (unit.bus for unit in config.participants))
    return overlaid((network.limits + more) * table.limits, band)


def _require_devices_fit(sites: Sites, config: Config) -> None:
    kv, starts = sites.feeder.network.conductors.nominal_kv, {n.id: n.from_bus for n in config.line}
    for meter in config.meters:
        bus = starts[meter.element] if meter.on_line else meter.element
        own = sites.conductors.get(bus, {})
        if meter.on_line:
            ends = sites.line_terminals[meter.element]
            own = {phase: k for phase, k in own.items() if len(sites.terminals(k, ends))}
        if meter.phase not in own:
            there = "".join(sorted(own))
            raise InputError(
                f'{meter.place} has no phase {meter.phase}: give it phases = "{there}"'
            )
        _require_kv(bus, 3**0.5 * kv[own[meter.phase]], meter.nominal_kv)
    if len(sites.conductors[config.substation.bus]) > len(config.buses[0].phases):
        raise InputError("the substation's device must measure all its phases: mend its `phases`")


def _require_kv(bus: str, file_kv: float | None, stated_kv: float) -> None:
    if file_kv is not None and stated_kv and abs(stated_kv / file_kv - 1) > _KV_TOLERANCE:
        raise InputError(
            f"bus {bus} is at {file_kv:.4g} kV here and {stated_kv:g} kV in the "
            "configuration: correct one"
        )


def _balanced(config: Config, file: Path) -> Network:
    if is_unbalanced(file):
        raise InputError(f"{file}: give an OpenDSS network's file a name that ends in .dss")
    if config.market.per_phase:
        raise InputError(f"{file}: this network is balanced: remove [market] per_phase")
    return read_network(file)


def network_model(name: str, network: Network, table: NetworkTable) -> NetworkModel:
    """A model of every bus and line, with those of the table's options that it has."""
    if not needs_network(name):
        raise InputError(
            f"model {name!r} is fitted to measurements, and there are none here: "
            "choose ac, socp or lindistflow"
        )
    kind = load_plugin("model", name)
    _require_unmeasured(name)
    own = {field.name for field in fields(kind)} - {field.name for field in fields(NetworkModel)}
    model: NetworkModel = kind(
        network=network,
        buses=network.priced,
        lines=tuple(branch.id for branch in network.closed),
        **{key: value for key, value in table if key in own},
    )
    return model


def _require_unmeasured(name: str) -> None:
    if getattr(load_plugin("model", name), "calibrates", False):
        raise InputError(f"model {name!r} needs measurements, and there are none here: choose ac")


def multiphase_model(
    name: str,
    nodes: NetworkNodes,
    table: NetworkTable,
    buses: Iterable[BusTable | StudyBusTable],
    lines: Iterable[LineTable | StudyLineTable],
) -> MultiphaseModel:
    """The model of an unbalanced network, with the file's limits and the configuration's."""
    if not getattr(load_plugin("model", name), "by_phase", False):
        raise InputError(f"model {name!r} cannot price an unbalanced network's phases: choose ac")
    sides = (table.v_min_pu, table.v_max_pu, table.unbalance_max_percent)
    band = Band(
        *(
            own if own is not None else wide
            for own, wide in zip(sides, astuple(Band()), strict=True)
        )
    )
    keys = {field.name for field in fields(LineLimits)}
    limited = [LineLimits(**line.model_dump(include=keys)) for line in lines]
    model = nodes.model(limited, band, ratings=table.limits)
    stated = {bus.id: bus for bus in buses}
    for bus in stated:
        nodes.require_bus(bus, "a [[bus]] table")
    # No dispatch moves the substation's own voltage much.
    banded = {(n.element, n.phase) for n in model.limits if n.kind == "voltage"}
    own = [
        replace(limit, phase=node.phase)
        for node, priced in zip(nodes.nodes, nodes.priced, strict=True)
        if (priced or node in banded) and node.bus in stated and node.bus != nodes.buses[0]
        for limit in ranged(
            "voltage", node.bus, stated[node.bus].v_min_pu, stated[node.bus].v_max_pu
        )
    ]
    return replace(model, limits=overlaid(model.limits, own))


def _require_meters_fit(network: Network, config: Config) -> None:
    for bus in config.bus:
        if bus.id not in network.index:
            hint = suggestion(bus.id, network.index, "use the network's names")
            raise InputError(f"[[bus]] {bus.id!r} is no live bus of the network: {hint}")
        _require_kv(bus.id, network.buses[network.index[bus.id]].nominal_kv, bus.nominal_kv)
    slacks = tuple(network.index)[: network.slacks]
    if config.substation.bus not in slacks:
        raise InputError(f"the slack bus is {slacks[0]!r}: make it the [substation] bus")
    if unseen := set(slacks) - {bus.id for bus in config.bus}:
        raise InputError(f"the slack bus {min(unseen)!r} needs a device: give it a [[bus]] table")


def _metered_end(network: Network, line: LineTable) -> tuple[str, bool]:
    """The branch of that name, or else the only one between the buses that the name gives."""
    found = [branch for branch in network.branches if branch.id == line.id] or [
        branch
        for branch in network.closed
        if line.id in (f"{branch.from_bus}-{branch.to_bus}", f"{branch.to_bus}-{branch.from_bus}")
    ]
    if len(found) != 1:
        near = [b.id for b in network.closed if line.from_bus in (b.from_bus, b.to_bus)]
        mend = f"name it as one of {', '.join(near)}" if near else "check its from_bus"
        raise InputError(f"[[line]] {line.id!r} is no one branch of the network: {mend}")
    (branch,) = found
    if not branch.closed:
        raise InputError(
            f"[[line]] {line.id!r} is open in the network: close it, or drop its meter"
        )
    if line.from_bus not in (branch.from_bus, branch.to_bus):
        raise InputError(
            f"[[line]] {line.id!r} joins {branch.from_bus} and {branch.to_bus} in the network: "
            "make one of them its from_bus"
        )
    return branch.id, line.from_bus == branch.to_bus
