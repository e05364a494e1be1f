"""What `[[device]]` and `[openadr]` say of the market's devices and buses."""

from collections.abc import Sequence

from dlmp.common.errors import InputError
from dlmp.common.text import quoted, suggestion
from dlmp.config.field import EVERY_DEVICE, DeviceTable, plain_target
from dlmp.config.root import Config
from dlmp.grid.nodes import Node

_MAX_TARGET = 128


def device_tables(config: Config) -> list[DeviceTable]:
    """Every device's settings, with the defaults of `*` filled in."""
    given: dict[str, dict[str, object]] = {}
    known = {EVERY_DEVICE, *config.devices}
    for table in config.device:
        if table.id in given:
            raise InputError(f"two [[device]] tables have the id {table.id!r}: merge them")
        if table.id not in known:
            hint = suggestion(table.id, config.devices, "mend its id")
            raise InputError(f"[[device]] {table.id!r} is no [[bus]] or [[line]]'s device: {hint}")
        given[table.id] = table.model_dump(exclude_none=True)
    shared = given.get(EVERY_DEVICE, {})
    return [
        DeviceTable.model_validate(shared | given.get(name, {}) | {"id": name})
        for name in config.devices
    ]


def node_targets(config: Config, nodes: Sequence[Node]) -> dict[Node, str]:
    """Each node's OpenADR target: its own, or else its bus's with the phase added."""
    if (table := config.openadr) is None:
        return {}
    fold = str.lower if config.on_opendss else str
    given = {fold(name): target for name, target in table.targets.items()}
    names = {
        node: given.get(node.label, Node(given.get(node.bus, node.bus), node.phase).label)
        for node in nodes
    }
    return {n: plain_target(name) if table.plain_targets else name for n, name in names.items()}


def check_targets(config: Config, nodes: Sequence[Node] | None = None) -> None:
    """Without the `nodes`, a market with a network file is left until that has been read."""
    if config.openadr is None or (nodes is None and config.network and config.network.file):
        return
    nodes = nodes or [meter.node for meter in config.meters if not meter.on_line]
    known = dict.fromkeys(name for node in nodes for name in (node.bus, node.label))
    fold = str.lower if config.on_opendss else str
    spelt: dict[str, str] = {}
    for name, target in config.openadr.targets.items():
        if fold(name) not in known:
            what = "priced bus or node" if config.by_phase or config.whole_network else "[[bus]]"
            hint = suggestion(name, known, "remove it")
            raise InputError(f"[openadr] targets: {quoted(name)} is no {what}: {hint}")
        if (other := spelt.setdefault(fold(name), name)) != name:
            raise InputError(f"[openadr] targets: {other!r} and {name!r} are one name: remove one")
        _require_length(name, target)
    owners: dict[str, Node] = {}
    for node, target in node_targets(config, nodes).items():
        _require_length(node.label, target)
        if (owner := owners.setdefault(target, node)) != node:
            raise InputError(
                f"[openadr] targets: buses {owner.label!r} and {node.label!r} would both price "
                f"{quoted(target)}: give each its own"
            )


def _require_length(name: str, target: str) -> None:
    if not 0 < len(target) <= _MAX_TARGET:
        raise InputError(
            f"[openadr] targets: give bus {quoted(name)} one of 1 to {_MAX_TARGET} letters"
        )
