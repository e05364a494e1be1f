"""Z. Yuan, M. R. Hesamzadeh and D. R. Biggar, on a convexified ACOPF and hierarchical dispatch

The network is the IEEE 342-node low-voltage networked test system (K. Schneider, P. Phanivong and
J.-S. Lacroix, 2014), balanced. Unless a file gives it whole, its 120/208 V grid is one load and its
primary cables are left out. The paper prints no offers. These are read from its marginal costs, so
that the prices agree is no evidence. Nor does it print the local generators' reactive ranges, so
both extremes are cleared.
"""

import time
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import dlmp
from dlmp.files.networks.read import read_network
from dlmp.grid.limits import rating
from dlmp.grid.network import Branch, Bus, Network
from dlmp.grid.participants import Generator
from dlmp.market.case import Case
from dlmp.market.hierarchy.central import Central
from dlmp.market.hierarchy.operator import Rules
from dlmp.market.hierarchy.together import clear_together
from dlmp.market.network.models import Ac
from tests.support.hierarchies import START, split
from tests.support.matpower import published, write_case

# Tables I and II: the cost by the relaxation and by MATPOWER, and then the seconds of each.
OPTIMA = {
    "case14": (8076.99, 8081.53, 0.10, 0.11),
    "case57": (41673.08, 41737.79, 0.19, 0.12),
    "case118": (129619.60, 129660.70, 0.33, 0.30),
    "case300": (718109.18, 719725.11, 3.10, 0.40),
}
# Each spot network's load in MVA, its transformers, and the rating of each.
SPOTS = (
    (1.462 + 0.648j, 2, 2.0),
    (0.868 + 0.548j, 2, 1.5),
    (2.275 + 1.355j, 3, 2.0),
    (2.704 + 1.473j, 3, 2.5),
    (2.860 + 1.798j, 3, 2.0),
    (2.880 + 1.821j, 3, 2.5),
    (0.426 + 0.262j, 2, 2.0),
    (2.704 + 1.724j, 2, 2.5),
)
GRID_MVA, SPOT_KV, LOAD_FACTOR = 26.032 + 16.075j, 0.48, 4
# By table: the congested spot network and its transformers' MVA. Then, as printed, its generation
# and marginal cost, the distribution operator's two, and Table III's central and hierarchical cost.
CASES = {
    "IV": (None, None, 0.0, np.nan, 58.46, 18.0, 731.67, 732.25),
    "V": (4, 3.0, 5.07, 23.5, 53.44, 18.0, 757.91, 755.09),
    "VI": (5, 3.0, 5.86, 24.0, 52.65, 18.0, 766.93, 762.38),
    "VII": (6, 3.0, 5.97, 24.5, 52.60, 18.0, 769.15, 766.96),
    "VIII": (8, 4.0, 6.13, 27.5, 52.54, 18.0, 769.15, 776.38),
}
_ROWS = ("spot MW", "spot price", "DNO MW", "DNO price", "central cost", "hierarchy's cost")


def optima():
    rows = {}
    with TemporaryDirectory() as folder:
        for name, printed in OPTIMA.items():
            path, row = write_case(published(name), Path(folder, "case.m")), {}
            for k, (model, theirs) in enumerate({"socp": "SOC", "ac": "MATPOWER"}.items()):
                began, clearing = time.process_time(), dlmp.clear(path, model=model)
                row |= {
                    theirs: printed[k],
                    model: clearing.cost * (timedelta(hours=1) / clearing.period),
                }
                row |= {f"{theirs}, s": printed[2 + k], f"{model}, s": time.process_time() - began}
            rows[name] = row
    return pd.DataFrame(rows).T


def lumped():
    buses = [Bus(id="source", nominal_kv=230, slack=True, v_set_pu=1.05)]
    branches = []

    def feed(start, end, kv, mva, percent, load=0j):
        if end not in {bus.id for bus in buses}:
            buses.append(Bus(id=end, nominal_kv=kv, load=load))
        impedance = (0.1 + 1j) * percent / 100 / mva
        branches.append(
            Branch(id=f"{start}-{end}", from_bus=start, to_bus=end, impedance=impedance)
        )

    # Three buses stand for the feeders, so that each of a spot's transformers has its own.
    feed("source", "station", 13.2, 2 * 50, 7.5)
    for feeder in "abc":
        feed("station", feeder, 13.2, 100, 0.1)
        feed(feeder, "grid", 0.208, 48 / 3, 5, GRID_MVA)
    for number, (load, count, mva) in enumerate(SPOTS, 1):
        for feeder in "abc"[:count]:
            feed(feeder, f"spot{number}", SPOT_KV, mva, 7, load)
    return Network.assemble(buses, branches)


def operators(network, congested, mva, mvar):
    """Transmission, distribution and the eight spot networks, with the paper's changes."""
    kv = {bus.id: bus.nominal_kv for bus in network.buses}
    source = network.buses[0].id
    load = [bus.load * (LOAD_FACTOR if kv[bus.id] == SPOT_KV else 1) for bus in network.buses]
    ends = [(line.from_bus, line.to_bus) for line in network.closed]
    heads = [end for start, end in ends if kv[start] == kv[source] != kv[end]]
    spots = [bus.id for bus in network.buses if kv[bus.id] == SPOT_KV and bus.load]

    def unit(name, bus, mw, mvar, cost):
        return Generator(
            id=name, bus=bus, p_max_mw=mw, q_min_mvar=-mvar, q_max_mvar=mvar, cost_linear=cost
        )

    units = [unit("transmission", source, 50, 200, 2)]
    units += [unit(f"feeder{k}", heads[k % len(heads)], 7.5, 0, 4 + 2 * k) for k in range(8)]
    for number, (bus, (_, count, _)) in enumerate(zip(spots, SPOTS, strict=True)):
        offers = 20 + number / 2 + 2 * np.arange(2 * count + 1)
        units += [unit(f"local{number}.{k}", bus, 3, mvar, c) for k, c in enumerate(offers)]
    case = Case(
        start=START,
        period=timedelta(hours=1),
        buses=network.priced,
        price=np.zeros(1, complex),
        load=np.array([load]),
        unmetered=np.zeros(1, complex),
        participants=(tuple(units),),
        upstream=False,
    )
    upper, *local = split(case, Ac(network=network, buses=network.priced), SPOT_KV)
    top, middle = split(upper.case, upper.model, *set(kv.values()) - {kv[source], SPOT_KV})
    top = replace(top, children={"DNO": middle.parent_buses})
    local = [replace(each, parent="DNO") for each in local]
    if congested:
        own = local[congested - 1]
        feeding = [line for line in own.model.network.closed if line.from_bus in own.parent_buses]
        limits = tuple(limit for line in feeding for limit in rating(line.id, mva))
        local[congested - 1] = replace(own, case=replace(own.case, limits=limits))
    return [top, replace(middle, name="DNO", children=upper.children), *local]


def dispatched(network, congested, mva, mvar):
    """The rows that the paper prints, and what it takes to reach them."""
    levels = operators(network, congested, mva, mvar)
    central, outcomes = Central(levels), clear_together(levels, Rules())
    clearings = [outcomes[each.name].published for each in levels]
    middle, local = clearings[1], clearings[2:]
    found = (
        sum(each.dispatch.power.real.sum() for each in local),
        local[congested - 1].prices.price_p.max() if congested else np.nan,
        middle.dispatch.power.real.sum(),
        outcomes["top"].cleared.children["DNO"].quote.power_price.real.mean(),
        central.clearing.cost,
        sum(each.cost for each in clearings),
    )
    return dict(zip(_ROWS, found, strict=True)) | {
        "rounds": outcomes["top"].rounds,
        "prices from central": central.difference(outcomes).price_p,
        "operators flagged": sum(bool(each.flags) for each in clearings),
    }


def tables(path=None):
    yield "Tables I and II, cost per hour and processor time", optima()
    network = read_network(path) if path else lumped()
    for name, (congested, mva, *printed) in CASES.items():
        yield (
            f"Tables III and {name}: the last bids. Congested spot network: {congested}",
            {
                "printed": dict(zip(_ROWS, printed, strict=True)) | {"rounds": 3},
                "dlmp, no local MVAr": dispatched(network, congested, mva, 0),
                "dlmp, 3 MVAr each": dispatched(network, congested, mva, 3),
            },
        )
