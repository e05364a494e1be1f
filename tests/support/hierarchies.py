"""Hierarchies of operators: one network cut at a voltage level, and seeded random ones."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dlmp.grid.limits import Limit, on_line, rating
from dlmp.grid.network import Branch, Bus, Network
from dlmp.grid.participants import Generator, Storage
from dlmp.market.case import Case
from dlmp.market.chance.policy import Lpv
from dlmp.market.chance.settings import ChanceSettings
from dlmp.market.hierarchy.central import Central
from dlmp.market.hierarchy.operator import Operator, Rules
from dlmp.market.hierarchy.quotes import Gap
from dlmp.market.hierarchy.together import clear_together
from dlmp.market.network.models import Ac

START = datetime(2026, 6, 1, tzinfo=UTC)
FINE = Rules(gap=Gap(1e-5, 2e-4))


def split(case, whole, *kv):
    """Each connected part at these voltages is a child, with the transformers that feed it."""
    network = whole.network
    index, low = network.index, {bus.id for bus in network.buses if bus.nominal_kv in kv}
    inner = [
        (index[b.from_bus], index[b.to_bus])
        for b in network.closed
        if {b.from_bus, b.to_bus} <= low
    ]
    graph = sparse.coo_array(
        (np.ones(len(inner)), np.array(inner, int).reshape(-1, 2).T), (len(index),) * 2
    )
    island = connected_components(graph, directed=False)[1]

    def part(name, own, ties, branches, **place):
        buses = [Bus(id=bus, slack=True) for bus in ties] + [
            b for b in network.buses if b.id in own
        ]
        small, lines = Network.assemble(buses, branches), {branch.id for branch in branches}
        load = case.load[:, [case.buses.index(bus) for bus in small.priced]]
        cut = replace(
            case,
            buses=small.priced,
            price=case.price + (min(u.cost_linear for u in case.participants[0]) if ties else 0),
            load=load * [bus in own for bus in small.priced],
            participants=tuple(tuple(u for u in row if u.bus in own) for row in case.participants),
            limits=tuple(n for n in case.limits if n.element in (lines if on_line(n) else own)),
        )
        model = replace(whole, network=small, buses=small.priced, lines=())
        return Operator(name=name, case=cut, model=model, parent_buses=ties, **place)

    children = []
    for number in sorted({island[index[bus]] for bus in low}):
        own = {bus for bus in low if island[index[bus]] == number}
        branches = [b for b in network.closed if {b.from_bus, b.to_bus} & own]
        ties = tuple(sorted({bus for b in branches for bus in (b.from_bus, b.to_bus)} - own))
        children.append(part(f"spot{len(children) + 1}", own, ties, branches, parent="top"))
    rest = [b for b in network.closed if not {b.from_bus, b.to_bus} & low]
    ties = {child.name: child.parent_buses for child in children}
    return [part("top", index.keys() - low, (), rest, children=ties), *children]


def scaled(operators, factor):
    return [replace(o, case=replace(o.case, load=o.case.load * factor)) for o in operators]


def random_hierarchy(seed, periods=1, congested=True):
    """Three levels, with loops, one or two ties, linear and quadratic costs, and storage."""
    rng = np.random.default_rng(seed)
    price = rng.uniform(20, 45, periods) + 0j
    operators = []

    def grow(name, level, parent, ties):
        size, count = (20.0, 4.0, 0.8)[level], int(rng.integers(4, 8)) + ties
        names = [f"b{i}" for i in range(count)]
        pairs = [(i, ties + i) for i in range(ties)] + [(ties, ties + 1)] * (ties > 1)
        pairs += [(int(rng.integers(ties, i)), i) for i in range(2 * ties, count)]
        pairs += [tuple(rng.choice(np.arange(ties, count), 2, False))] * int(rng.integers(2))
        branches = [
            Branch(
                id=f"l{k}",
                from_bus=names[a],
                to_bus=names[b],
                impedance=complex(*rng.uniform(0.003, 0.012, 2)) / size,
            )
            for k, (a, b) in enumerate(pairs)
        ]
        network = Network.assemble(
            [Bus(id=n, slack=i < ties) for i, n in enumerate(names)], branches
        )
        load = rng.uniform(0.3, 1, (periods, count)) * size / count * (1 + 0.3j)
        load[:, :ties] = 0
        units = [
            Generator(
                id=f"g{k}",
                bus=str(rng.choice(names[ties:])),
                p_max_mw=size * rng.uniform(0.2, 0.5),
                q_min_mvar=-0.05 * size * k,
                q_max_mvar=0.05 * size * k,
                cost_linear=rng.uniform(25, 70),
                cost_quadratic=rng.choice([0, 20 / size]),
            )
            for k in range(2)
        ]
        if periods > 1 and level:
            rate = 0.15 * size
            units.append(
                Storage(
                    id="battery",
                    bus=names[-1],
                    charge_max_mw=rate,
                    discharge_max_mw=rate,
                    energy_max_mwh=2 * rate,
                    energy_initial_mwh=rate,
                    charge_efficiency=0.93,
                )
            )
        case = Case(
            start=START,
            period=timedelta(hours=1),
            buses=network.priced,
            price=price,
            load=load,
            unmetered=np.zeros(periods, complex),
            participants=(tuple(units),) * periods,
            limits=tuple(Limit("voltage", bus, 0.9, 1.1) for bus in names),
        )
        children = {
            f"{name}.{k}": tuple(map(str, rng.choice(names[ties:], rng.integers(1, 3), False)))
            for k in range(int(rng.integers(1, 3)) if level < 2 else 0)
        }
        operators.append(
            Operator(
                name=name,
                case=case,
                model=Ac(network=network, buses=network.priced),
                parent=parent,
                parent_buses=tuple(names[:ties]) if parent else (),
                children=children,
            )
        )
        for child, buses in children.items():
            grow(child, level + 1, name, len(buses))

    grow("top", 0, None, 1)
    return _congested(operators, rng) if congested else operators


def _congested(operators, rng):
    """Each first line is rated between its free flow and its flow with dear energy upstream."""

    def rated(operator, mva, price):
        limits = (*operator.case.limits, *rating("l0", mva))
        return replace(operator, case=replace(operator.case, limits=limits, price=price))

    flows = []
    for factor in (1, 5):
        loose = [rated(o, 1e3, o.case.price * factor) for o in operators]
        grid = Central(loose).clearing.grid
        most = {}
        for limit, value in zip(grid.limits, grid.value.max(axis=0), strict=True):
            most[limit.element] = max(most.get(limit.element, 0), value)
        flows.append(np.array([most[f"{o.name}/l0"] for o in operators]))
    free, least = flows
    ratings = np.maximum(least + rng.uniform(0.4, 1.2, len(free)) * (free - least), 1.02 * least)
    return [rated(o, mva, o.case.price) for o, mva in zip(operators, ratings, strict=True)]


def with_errors(operator, **changes):
    """Under `lpv`, with errors of 3 % of each load, and of as much as the largest at each tie."""
    load = abs(operator.case.load[0].real)
    sigma = dict(zip(operator.case.buses, 0.03 * load, strict=True))
    sigma |= {bus: 0.03 * load.max() for buses in operator.children.values() for bus in buses}
    keys = {"participation": "optimised", "substation_balancing_cost": 200 / load.sum()}
    return replace(operator, policy=Lpv(ChanceSettings(**keys | {"sigma_mw": sigma} | changes)))


def with_voltage_floor(operators):
    """The last one's lowest voltage must rise by 0.0015 p.u."""
    *upper, last = operators
    free = clear_together(operators, Rules())[last.name].clearing.grid
    voltages = np.where([n.kind == "voltage" for n in free.limits], free.value[0], np.inf)
    floor = Limit("voltage", free.limits[voltages.argmin()].element, voltages.min() + 1.5e-3, 1.1)
    return [*upper, replace(last, case=replace(last.case, limits=(*last.case.limits, floor)))]


def slopes(operators, place, mw=1e-4):
    """Of all operators' cost, in the load and then the sigma of one operator's last bus."""
    own = operators[place]
    case, sigma, bus = own.case, own.policy.settings.sigma_mw, own.case.buses[-1]

    def loaded(step):
        return replace(own, case=replace(case, load=case.load + step * np.equal(case.buses, bus)))

    def wider(step):
        return with_errors(own, sigma_mw=sigma | {bus: sigma[bus] + step})

    def cost(changed):
        outcomes = clear_together([changed if o is own else o for o in operators], FINE)
        return sum(outcome.clearing.cost for outcome in outcomes.values())

    return [(cost(change(mw)) - cost(change(-mw))) / (2 * mw) for change in (loaded, wider)]
