"""Exact grid models of a simulated feeder, and small cases made by hand."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np

from dlmp.grid.circuit import Circuit
from dlmp.grid.network import Branch, Bus, Network
from dlmp.market.case import Case
from dlmp.market.deterministic import Deterministic
from dlmp.market.network.models import Ac, LinDistFlow, Socp
from dlmp.simulators import feeder as simulated
from tests.support.opf import admittances

START = datetime(2026, 6, 1, 15, tzinfo=UTC)
KNOWN = {"ac": Ac, "socp": Socp, "lindistflow": LinDistFlow}


def exact_circuit(feeder, buses, lines=()):
    """What a perfect estimator would find with every bus metered."""
    # Opposite shifts on parallel paths aside, turning each bus back is removing every shift.
    unshifted = tuple(replace(t, shift_degrees=0) for t in feeder.transformers)
    matrix, from_rows = admittances(replace(feeder, transformers=unshifted))
    order = [feeder.index[bus] for bus in buses]
    matrix, count = matrix.toarray()[np.ix_(order, order)], len(buses)
    impedance = np.zeros((count, count), complex)
    impedance[1:, 1:] = np.linalg.inv(matrix[1:, 1:])
    no_load = feeder.source_pu * np.append(1, -impedance[1:, 1:] @ matrix[1:, 0])
    rows, starts = np.zeros((len(lines), count), complex), []
    for row, line in zip(rows, lines, strict=True):
        a, b, own, other = from_rows[line]
        row[[order.index(a), order.index(b)]] = own, other
        starts.append(order.index(a))
    fixed = np.zeros(count + len(lines), complex)
    fixed[0] = no_load[0] * np.conj(matrix[0] @ no_load)
    assert abs(rows @ no_load).max(initial=0) < 1e-9, "a circuit has no current at no load"
    return Circuit(
        buses=tuple(buses),
        lines=tuple(lines),
        no_load=np.append(no_load, no_load[starts]),
        impedance=np.vstack([impedance, impedance[starts]]),
        transfer=rows @ impedance,
        share=np.zeros_like(fixed),
        fixed=fixed,
    )


def network_of(feeder):
    kv = {bus.id: bus.nominal_kv for bus in feeder.buses}
    buses = [
        Bus(
            id=bus.id,
            nominal_kv=bus.nominal_kv,
            load=bus.load_mva,
            shunt=sum(1j * c.q_mvar * c.closed for c in feeder.capacitors if c.bus == bus.id),
        )
        for bus in feeder.buses
    ]
    buses[0] = replace(buses[0], slack=True, v_set_pu=feeder.source_pu)
    branches = []
    for branch in feeder.branches:
        half = 0.5j * getattr(branch, "charging_siemens", 0) * kv[branch.to_bus] ** 2
        branches.append(
            Branch(
                id=branch.id,
                from_bus=branch.from_bus,
                to_bus=branch.to_bus,
                impedance=branch.impedance_ohm / kv[branch.to_bus] ** 2,
                shunt_from=half,
                shunt_to=half,
                tap=getattr(branch, "tap", 1.0),
                shift=np.radians(getattr(branch, "shift_degrees", 0)),
                closed=branch.closed,
            )
        )
    return Network.assemble(buses, branches)


def model_of(name, feeder, case, **options):
    """`circuit` is the measured models' path, and the rest are known networks."""
    lines = tuple(dict.fromkeys(n.element for n in case.limits if n.kind.startswith("line")))
    if name == "circuit":
        return exact_circuit(feeder, case.buses, lines)
    return KNOWN[name](network=network_of(feeder), buses=case.buses, lines=lines, **options)


def clear(case, model):
    return Deterministic().clear(case, model)


def small_case(prices, units=(), load=(0, 0.5 + 0.1j, 0.5 + 0.1j), **fields):
    """Buses a, b and c in a row, for one hour at each price."""
    count = len(prices)
    fields = {"period": timedelta(hours=1), **fields}
    return Case(
        start=START,
        buses=("a", "b", "c"),
        price=np.array(prices, complex),
        load=np.broadcast_to(np.array(load, complex), (count, 3)).copy(),
        unmetered=np.zeros(count, complex),
        participants=(tuple(units),) * count,
        **fields,
    )


def small_feeder(ohm=1 + 1j):
    return simulated.Feeder(
        buses=tuple(simulated.Bus(name, 10.0) for name in "abc"),
        lines=(simulated.Line("ab", "a", "b", ohm), simulated.Line("bc", "b", "c", ohm)),
    )


def uncharged(scenario):
    """Without the currents at no load that an exact `Circuit` cannot hold."""
    feeder = scenario.feeder
    lines = tuple(replace(line, charging_siemens=0) for line in feeder.lines)
    transformers = tuple(replace(t, tap=1.0) for t in feeder.transformers)
    plain = replace(feeder, lines=lines, transformers=transformers, capacitors=())
    return replace(scenario, feeder=plain)


def both_prices(clearing):
    return clearing.prices.price_p + 1j * clearing.prices.price_q


def injections(case, clearing):
    """(periods, buses): net, at the dispatch."""
    net, buses = -case.load, {unit.id: unit.bus for unit in case.participants[0]}
    for name, power in zip(clearing.dispatch.participants, clearing.dispatch.power.T, strict=True):
        net[:, case.buses.index(buses[name])] += power
    return net
