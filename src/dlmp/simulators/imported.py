"""A feeder to simulate, from any network that the readers load."""

import math
from dataclasses import replace
from datetime import datetime
from pathlib import Path

from dlmp.estimators.model import ModelError
from dlmp.market.errors import InputError
from dlmp.market.network.flow import power_flow
from dlmp.market.network.network import Network
from dlmp.simulators.feeder import Bus, Capacitor, Feeder, Line, Transformer
from dlmp.simulators.random_market import random_market
from dlmp.simulators.scenario import Scenario
from dlmp.streamer.config.network import NetworkTable
from dlmp.streamer.networks.read import read_network

# For files that work in p.u. alone. Any value gives the same prices.
UNSTATED_KV = 100.0
# The simulator solves with admittances, so a closed switch needs some impedance.
LEAST_IMPEDANCE_PU = 1e-7


def imported_scenario(path: Path, seed: int, metered: int | None, start: datetime) -> Scenario:
    """A random market on a network file, which its configuration names for the known models."""
    network = read_network(path)
    count = len(network.buses) if metered is None else metered
    try:
        scenario = random_market(
            seed, imported_feeder(network), metered=count, congested=int(count >= 4), start=start
        )
    except (ModelError, InputError) as error:
        raise InputError(f"{path} cannot be simulated: {error}") from None
    # The market has limits of its own, which are known to be feasible.
    table = NetworkTable(file=path.resolve(), limits=False)
    return replace(scenario, config=scenario.config.model_copy(update={"network": table}))


def imported_feeder(network: Network) -> Feeder:
    """The same voltages and flows at the network's own setpoints.

    Its generators become negative load. Further slack buses are tied to the first, by transformers
    that give them their own voltage and angle.
    """
    solved = power_flow(network)
    supplied = dict(zip(solved.buses, solved.supplied.tolist(), strict=True))
    generating = {unit.generator.bus for unit in network.units}
    kv = {bus.id: bus.nominal_kv or UNSTATED_KV for bus in network.buses}
    shunts = {bus.id: bus.shunt for bus in network.buses}
    lines, transformers = [], []
    for branch in network.branches:
        ends = (branch.id, branch.from_bus, branch.to_bus)
        base_ohm = kv[branch.to_bus] ** 2
        impedance = branch.impedance or LEAST_IMPEDANCE_PU * 1j
        plain = branch.tap == 1 and not branch.shift and kv[branch.from_bus] == kv[branch.to_bus]
        charging = 1j * min(branch.shunt_from.imag, branch.shunt_to.imag) * plain
        if plain:
            siemens = 2 * charging.imag / base_ohm
            lines.append(Line(*ends, impedance * base_ohm, siemens, branch.closed))
        else:
            shift = math.degrees(branch.shift)
            transformers.append(
                Transformer(*ends, impedance * base_ohm, shift, branch.tap, branch.closed)
            )
        if branch.closed:
            shunts[branch.from_bus] += (branch.shunt_from - charging) / branch.tap**2
            shunts[branch.to_bus] += branch.shunt_to - charging

    head = network.buses[0]
    source_pu = head.v_set_pu or 1.0
    transformers += [
        Transformer(
            f"supply{bus.id}",
            head.id,
            bus.id,
            LEAST_IMPEDANCE_PU * 1j * kv[bus.id] ** 2,
            math.degrees(head.angle - bus.angle),
            source_pu / (bus.v_set_pu or 1.0),
        )
        for bus in network.buses[1 : network.slacks]
    ]
    return Feeder(
        buses=tuple(
            Bus(
                bus.id,
                kv[bus.id],
                bus.load - (supplied[bus.id] if bus.id in generating and not bus.slack else 0),
            )
            for bus in network.buses
        ),
        lines=tuple(lines),
        transformers=tuple(transformers),
        capacitors=tuple(
            Capacitor(f"shunt{bus}", bus, shunt.imag, p_mw=shunt.real)
            for bus, shunt in shunts.items()
            if shunt
        ),
        source_pu=source_pu,
    )
