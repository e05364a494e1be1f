"""Which buses a grid model joins, and by what impedance: from its file, or as it was learnt."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dlmp.common.arrays import Complexes, Integers
from dlmp.grid.circuit import Circuit
from dlmp.grid.model import GridModel
from dlmp.grid.multiphase import GROUND, MultiphaseNetwork
from dlmp.grid.network import Network
from dlmp.grid.nodes import PHASES, nodes_of

# A metered line carries all of a current that is injected below it, and none of one above.
_CARRIED = 0.5


class Edge(NamedTuple):
    from_bus: str
    to_bus: str
    names: tuple[str, ...] = ()
    """By which limits may know it, in lower case."""


def is_learnt(model: GridModel) -> bool:
    return isinstance(model, Circuit)


def edges_of(model: GridModel) -> list[Edge]:
    """Empty if the model does not show them. A learnt tree joins only metered buses."""
    network = getattr(model, "network", None)
    if isinstance(model, Circuit):
        return _learnt_edges(model)
    if isinstance(network, MultiphaseNetwork):
        return list(_element_edges(network))
    if not isinstance(network, Network):
        return []
    metered = zip(model.lines, getattr(model, "line_ends", ()), strict=False)
    aliases = {branch: line for line, (branch, _) in metered}
    return [
        Edge(b.from_bus, b.to_bus, (b.id.lower(), aliases.get(b.id, b.id).lower()))
        for b in network.closed
    ]


def series_ohms(
    model: GridModel, edges: Sequence[Edge], line_kv: dict[str, float]
) -> dict[tuple[Edge, str], complex]:
    """Each edge's impedance on each phase, at the voltage of its `to_bus`.

    By phase it is the self impedance, and a network file's transformers have none.
    """
    network = getattr(model, "network", None)
    if isinstance(model, Circuit):
        apart = _apart(model)
        index = {(node.bus, node.phase): k for k, node in enumerate(nodes_of(model))}
        return {
            (edge, phase): complex(apart[index[edge.from_bus, phase], index[edge.to_bus, phase]])
            * line_kv[edge.to_bus] ** 2
            / (3 if phase else 1)
            for edge in edges
            for phase in ("", *PHASES)
            if index.keys() >= {(edge.from_bus, phase), (edge.to_bus, phase)}
        }
    if isinstance(network, MultiphaseNetwork):
        return dict(_line_ohms(network, edges, bool(getattr(model, "phases", ()))))
    if not isinstance(network, Network):
        return {}
    kv = {bus.id: bus.nominal_kv or line_kv.get(bus.id, np.nan) for bus in network.buses}
    pairs = zip(edges, network.closed, strict=True)
    return {(edge, ""): branch.impedance * kv[branch.to_bus] ** 2 for edge, branch in pairs}


def _element_edges(network: MultiphaseNetwork) -> Iterator[Edge]:
    elements, joined = network.elements, dict[int, dict[str, None]]()
    for own, conductor in zip(elements.element.tolist(), elements.conductor.tolist(), strict=True):
        if conductor != GROUND:
            joined.setdefault(own, {})[network.conductors.bus[conductor]] = None
    for own, (first, *others) in joined.items():
        name = elements.names[own].lower()
        yield from (Edge(first, other, (name, name.partition(".")[2])) for other in others)


def _line_ohms(
    network: MultiphaseNetwork, edges: Sequence[Edge], by_phase: bool
) -> Iterator[tuple[tuple[Edge, str], complex]]:
    elements = network.elements
    number = {name.lower(): k for k, name in enumerate(elements.names)}
    for edge in (edge for edge in edges if edge.names[0].startswith("line.")):
        own = np.flatnonzero(elements.element == number[edge.names[0]])
        near, far = (own[elements.end[own] == end] for end in (0, 1))
        ohms = -np.linalg.pinv(elements.admittance[near][:, far].toarray()).diagonal()
        for conductor, each in zip(elements.conductor[near], ohms.tolist(), strict=True):
            if not by_phase:
                # One conductor carries all three phases' power.
                yield (edge, ""), 3 * each
            elif conductor != GROUND and (k := network.conductors.number[conductor]) <= 3:
                yield (edge, PHASES[k - 1]), each


def _apart(circuit: Circuit) -> Complexes:
    """(nodes, nodes): the impedance of the path between each two on one phase."""
    among = circuit.impedance[: len(circuit.buses)]
    return np.asarray(among.diagonal()[:, None] + among.diagonal() - among - among.T)


def _learnt_edges(circuit: Circuit) -> list[Edge]:
    nodes = nodes_of(circuit)
    metered = np.arange(len(nodes)) if circuit.priced is None else np.flatnonzero(circuit.priced)
    buses = list(dict.fromkeys(nodes[k].bus for k in metered))
    phases = list(dict.fromkeys(nodes[k].phase for k in metered))
    at = np.full((len(phases), len(buses)), -1)
    for k in metered:
        at[phases.index(nodes[k].phase), buses.index(nodes[k].bus)] = k
    has, apart = at >= 0, abs(_apart(circuit))
    shared = has[:, :, None] & has[:, None]
    length = (apart[at[:, :, None], at[:, None]] * shared).sum(axis=0) / shared.sum(axis=0).clip(1)
    # A bus is fed from one that has all its phases.
    length += (1 + length.max()) * (~has[:, :, None] & has[:, None]).any(axis=0)
    parent = _shortest_tree(length)
    names: list[tuple[str, ...]] = [()] * len(buses)
    for line, name in enumerate(circuit.lines):
        carried = abs(circuit.transfer[circuit.line_of == line]).max(axis=0)
        below = (carried[at] * has).max(axis=0)
        if (step := below - below[parent]).max() > _CARRIED:
            names[step.argmax()] += (name.lower(),)
    return [Edge(buses[parent[k]], buses[k], names[k]) for k in range(1, len(buses))]


def _shortest_tree(length: np.ndarray) -> Integers:
    """Each bus's parent, by Prim's method from the substation. `length` is (parent, child)."""
    parent, nearest = np.zeros(len(length), np.int64), length[0].copy()
    waiting = np.arange(len(length)) > 0
    while waiting.any():
        waiting[bus := np.where(waiting, nearest, np.inf).argmin()] = False
        nearer = waiting & (length[bus] < nearest)
        parent[nearer], nearest[nearer] = bus, length[bus, nearer]
    return parent
