"""A balanced network as one with a single conductor at each bus, which carries all its power."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
from scipy import sparse

from dlmp.common.errors import InputError
from dlmp.grid.limits import Limit, on_line
from dlmp.grid.multiphase import (
    GROUND,
    Adjustables,
    Conductors,
    Elements,
    Legs,
    MultiphaseNetwork,
    Tap,
)
from dlmp.grid.multiphase_model import MultiphaseModel
from dlmp.grid.network import Branch, Network

# In p.u.: what stands for no impedance, at the source and in a switch.
_SLIGHT = 1e-6j
# These formats give no positions, so a tap is counted in the usual step.
_TAP_STEP = 0.00625
_KEPT = ("voltage", "line_p", "line_q", "line_i", "line_s")


def element_name(branch: Branch, network: Network) -> str:
    ends = [
        network.buses[network.index[bus]].nominal_kv for bus in (branch.from_bus, branch.to_bus)
    ]
    wound = branch.tap != 1 or branch.shift or (None not in ends and ends[0] != ends[1])
    return f"{'transformer' if wound else 'line'}.{branch.id}"


def one_conductor(network: Network, line_kv: dict[str, float]) -> MultiphaseNetwork:
    """`line_kv` stands in where the network gives a bus no voltage. Any line may be a switch."""
    if network.slacks > 1:
        raise InputError("it has several slack buses: calibrate each one's feeder by itself")
    usual = float(np.median(list(line_kv.values())))
    kv = np.array([bus.nominal_kv or line_kv.get(bus.id, usual) for bus in network.buses]) / 3**0.5
    head = network.buses[0]
    source = ("vsource.source", [0], np.array([[1 / _SLIGHT]]))
    shunts = [
        (
            f"{'capacitor' if bus.shunt.imag > 0 else 'reactor'}.{bus.id}",
            [k],
            np.array([[bus.shunt]]),
        )
        for k, bus in enumerate(network.buses)
        if bus.shunt
    ]
    closed, opened = (
        [
            (element_name(b, network), [network.index[b.from_bus], network.index[b.to_bus]], _pi(b))
            for b in network.branches
            if b.closed == state
        ]
        for state in (True, False)
    )
    elements = _elements([source, *closed, *shunts], kv)
    elements.emf[0] = 1e3 * kv[0] * (head.v_set_pu or 1)
    loads = [(f"load.{bus.id}", k, bus.load) for k, bus in enumerate(network.buses) if bus.load]
    loads += [
        (f"generator.{unit.generator.id}", k, -unit.setpoint)
        for unit in network.units
        if (k := network.index[unit.generator.bus])
    ]
    at = np.array([k for _, k, _ in loads], np.int64)
    lines = tuple(name for name, _, _ in closed if name.startswith("line."))
    return MultiphaseNetwork(
        conductors=Conductors(
            bus=tuple(network.index), number=np.ones(len(kv), np.int64), nominal_kv=kv
        ),
        elements=elements,
        legs=Legs(
            names=tuple(name for name, _, _ in loads),
            conductors=np.column_stack([at, np.full(len(at), GROUND)]),
            load=np.array([load for _, _, load in loads], complex),
            rated_kv=kv[at],
        ),
        dead_buses=network.dead_buses,
        adjustables=Adjustables(
            taps=tuple(
                Tap(element=name, end=0, ratio=b.tap, step=_TAP_STEP, control=b.id)
                for b in network.closed
                if (name := element_name(b, network)) not in lines
            ),
            switches=lines,
            lengths=dict.fromkeys(lines, 1.0),
            spare=_elements(opened, kv) if opened else None,
        ),
    )


def _pi(branch: Branch) -> np.ndarray:
    series, turns = 1 / (branch.impedance or _SLIGHT), branch.tap * np.exp(1j * branch.shift)
    return np.array(
        [
            [(series + branch.shunt_from) / abs(turns) ** 2, -series / turns.conjugate()],
            [-series / turns, series + branch.shunt_to],
        ]
    )


def _elements(parts: list[tuple[str, list[int], np.ndarray]], kv: np.ndarray) -> Elements:
    sizes = [len(ends) for _, ends, _ in parts]
    siemens = [matrix / np.outer(kv[ends], kv[ends]) for _, ends, matrix in parts]
    return Elements(
        names=tuple(name for name, _, _ in parts),
        rated_a=np.full(len(parts), np.nan),
        element=np.repeat(np.arange(len(parts)), sizes),
        end=np.concatenate([np.arange(size) for size in sizes]),
        conductor=np.concatenate([ends for _, ends, _ in parts]),
        admittance=sparse.csr_array(sparse.block_diag(siemens), dtype=complex),
        emf=np.zeros(sum(sizes), complex),
    )


def one_conductor_model(
    network: Network,
    phased: MultiphaseNetwork,
    ends: Mapping[str, tuple[str, bool]],
    limits: Iterable[Limit],
) -> tuple[MultiphaseModel, dict[str, int]]:
    """The model on `phased`, and the terminal at each line's end.

    `ends` has some lines' branches, and whether each is seen from `to_bus`. Of the `limits`, a
    rating in MVA holds as a current at nominal voltage, and those on angles and supply do not.
    """
    elements, count = phased.elements, len(network.buses)
    first = {
        name: int(k)
        for name, k in zip(
            elements.names, elements.element.searchsorted(range(len(elements.names))), strict=True
        )
    }
    starts = {b.id: first[element_name(b, network)] for b in network.branches}
    kept = [
        replace(limit, kind="line_i") if limit.kind == "line_s" else limit
        for limit in limits
        if limit.kind in _KEPT and not (limit.far_end or limit.degrees)
    ]
    terminals = {limit.element: starts[limit.element] for limit in kept if on_line(limit)}
    terminals |= {line: starts[branch] + far for line, (branch, far) in ends.items()}
    at = np.array(list(terminals.values()), np.int64)
    places = np.arange(1 + len(at)), np.append(0, at)
    model = MultiphaseModel(
        network=phased,
        buses=tuple(network.index),
        phases=(),
        priced=np.array([bus.priced for bus in network.buses]),
        pairs=np.column_stack([np.arange(count), np.full(count, GROUND)]),
        nominal=np.ones(count),
        fixed=np.zeros(count, complex),
        share=np.zeros(count, complex),
        emf=elements.emf,
        lines=tuple(terminals),
        sums=sparse.csr_array(
            (np.append(-1.0, np.ones(len(at))), places), (1 + len(at), len(elements.end))
        ),
        currents=at,
        three_phase=np.zeros((0, 3), np.int64),
        extras=tuple(("line_i", line, "") for line in terminals),
        limits=tuple(n for n in kept if n.element != network.buses[0].id or on_line(n)),
    )
    return model, terminals
