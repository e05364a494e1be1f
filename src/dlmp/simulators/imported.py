"""A feeder to simulate, from any network that the readers load."""

import cmath
import math
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np
from pydantic import ValidationError

from dlmp.common.errors import InputError, ModelError
from dlmp.config.network import NetworkTable
from dlmp.files.networks.read import read_network
from dlmp.grid.network import Network
from dlmp.grid.power_flow import power_flow
from dlmp.simulators.feeder import Bus, Capacitor, Feeder, Line, Transformer
from dlmp.simulators.powerflow import PowerFlow
from dlmp.simulators.random_market import random_market
from dlmp.simulators.scenario import DAILY_LOAD, Scenario, market_config

# For files that work in p.u. alone. Any value gives the same prices.
UNSTATED_KV = 100.0
# The simulator solves with admittances, so a closed switch needs some impedance.
LEAST_IMPEDANCE_PU = 1e-7
# How far a supporting source's voltage falls, in p.u., at the power of the network's largest bus.
DROOP = 0.05
_SANE_PU = (0.7, 1.3)


def imported_scenario(path: Path, seed: int, metered: int | None, start: datetime) -> Scenario:
    """A random market on a network file, which its configuration names for the known models."""
    network = read_network(path)
    # The market has limits of its own, which are known to be feasible.
    table: NetworkTable | None = NetworkTable(file=path.resolve(), limits=False)
    try:
        feeder = imported_feeder(network)
        if not _voltages_hold(feeder):
            feeder, table = _supported(feeder, network), None
        count = len(feeder.buses) if metered is None else metered
        # The file has no branch for a tie between slack buses, so none may be the limited one.
        scenario = _market(feeder, seed, count, int(count >= 4 and network.slacks == 1), start)
    except (ModelError, InputError) as error:
        raise InputError(f"{path} cannot be simulated: {error}") from None
    return replace(scenario, config=scenario.config.model_copy(update={"network": table}))


def _market(feeder: Feeder, seed: int, metered: int, congested: int, start: datetime) -> Scenario:
    try:
        return random_market(seed, feeder, metered=metered, congested=congested, start=start)
    except (ModelError, ValidationError):
        # Participants sized by the whole load are too much for its weakest buses.
        if not _voltages_hold(feeder):
            raise ModelError("its voltages do not hold over a day's load") from None
        names = list(feeder.index)[:metered]
        config = market_config(f"random{seed}", feeder, names, (), voltage_pu=_SANE_PU)
        return Scenario(feeder=feeder, config=config, start=start, seed=seed)


def _voltages_hold(feeder: Feeder) -> bool:
    """Whether voltages stay sane at a day's lightest and heaviest load."""
    shares = [min(DAILY_LOAD.values), max(DAILY_LOAD.values)]
    try:
        solved = PowerFlow(feeder).solve(-np.outer(shares, [bus.load_mva for bus in feeder.buses]))
    except ModelError:
        return False
    return bool(_SANE_PU[0] < abs(solved.voltage).min() <= abs(solved.voltage).max() < _SANE_PU[1])


def _supported(feeder: Feeder, network: Network) -> Feeder:
    """The feeder with each generator that holds a voltage as a source behind a reactance.

    The simulator has no voltage control, and a transmission network cannot do without.
    """
    solved = power_flow(network)
    phasors = dict(zip(solved.buses, solved.voltage_pu.tolist(), strict=True))
    reactance = DROOP / max(abs(bus.load_mva) for bus in feeder.buses)
    head, held = feeder.buses[0].id, network.buses[network.slacks :]
    ties = tuple(
        _tie(head, feeder.buses[feeder.index[bus.id]], phasors[head] / phasors[bus.id], reactance)
        for bus in held
        if bus.v_set_pu
    )
    return replace(feeder, transformers=feeder.transformers + ties)


def _tie(head: str, bus: Bus, ratio: complex, reactance_pu: float) -> Transformer:
    ohm = 1j * reactance_pu * bus.nominal_kv**2
    shift = math.degrees(cmath.phase(ratio))
    return Transformer(f"supply{bus.id}", head, bus.id, ohm, shift, abs(ratio))


def imported_feeder(network: Network) -> Feeder:
    """A feeder with the network's voltages and flows at its own setpoints.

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
    buses = tuple(
        Bus(
            bus.id,
            kv[bus.id],
            bus.load - (supplied[bus.id] if bus.id in generating and not bus.slack else 0),
        )
        for bus in network.buses
    )
    for bus, slack in zip(buses[1:], network.buses[1 : network.slacks], strict=False):
        ratio = cmath.rect(source_pu / (slack.v_set_pu or 1.0), head.angle - slack.angle)
        transformers.append(_tie(head.id, bus, ratio, LEAST_IMPEDANCE_PU))
    return Feeder(
        buses=buses,
        lines=tuple(lines),
        transformers=tuple(transformers),
        capacitors=tuple(
            Capacitor(f"shunt{bus}", bus, shunt.imag, p_mw=shunt.real)
            for bus, shunt in shunts.items()
            if shunt
        ),
        source_pu=source_pu,
    )
