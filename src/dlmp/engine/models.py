"""The estimator or the known network that a configuration names."""

from collections.abc import Iterable
from dataclasses import astuple, fields, replace

from dlmp.common.errors import InputError
from dlmp.common.text import suggestion
from dlmp.config import Config
from dlmp.config.market import BusTable, LineTable
from dlmp.config.network import NetworkTable
from dlmp.config.plugins import load_plugin, needs_network
from dlmp.config.study import StudyBusTable, StudyLineTable
from dlmp.estimators.estimate import Estimator
from dlmp.estimators.known import KnownNetwork
from dlmp.files.networks.listed import band_limits
from dlmp.files.networks.read import read_network
from dlmp.grid.limits import overlaid, ranged
from dlmp.grid.multiphase_model import MultiphaseModel
from dlmp.grid.multiphase_nodes import Band, LineLimits, NetworkNodes
from dlmp.grid.network import Network
from dlmp.grid.network_model import NetworkModel

_KV_TOLERANCE = 0.005


def make_estimator(config: Config) -> Estimator:
    name, table = config.market.model, config.network
    if not config.whole_network:
        config.require_all_metered()
    if not needs_network(name):
        options = [config.estimator.pls_regression] if name == "pls" else []
        estimator: Estimator = load_plugin("model", name)(*options)
        return estimator
    if table is None or table.file is None:
        raise InputError(f"model {name!r} needs a known network: give [network] a file")
    network = read_network(table.file)
    band = band_limits(table, network.buses, (unit.bus for unit in config.participants))
    limits = overlaid(network.limits * table.limits, band)
    model = replace(network_model(name, network, table), limits=limits)
    try:
        _require_meters_fit(network, config)
        ends = {line.id: _metered_end(network, line) for line in config.line}
    except InputError as error:
        raise InputError(f"{table.file}: {error}") from None
    return KnownNetwork(model, ends, table.voltage_tolerance_pu)


def network_model(name: str, network: Network, table: NetworkTable) -> NetworkModel:
    """A model of every bus and line, with those of the table's options that it has."""
    if not needs_network(name):
        raise InputError(
            f"model {name!r} is fitted to measurements, and there are none here: "
            "choose ac, socp or lindistflow"
        )
    kind = load_plugin("model", name)
    own = {field.name for field in fields(kind)} - {field.name for field in fields(NetworkModel)}
    model: NetworkModel = kind(
        network=network,
        buses=network.priced,
        lines=tuple(branch.id for branch in network.closed),
        **{key: value for key, value in table if key in own},
    )
    return model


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
        kv = network.buses[network.index[bus.id]].nominal_kv
        if kv is not None and abs(bus.nominal_kv / kv - 1) > _KV_TOLERANCE:
            raise InputError(
                f"bus {bus.id} is at {kv:g} kV here and {bus.nominal_kv:g} kV in the "
                "configuration: correct one"
            )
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
