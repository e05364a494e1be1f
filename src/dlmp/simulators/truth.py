"""The true AC prices: by finite differences, or by phase on exact equations that OpenDSS checks."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property

import numpy as np

from dlmp.common.arrays import Complexes, Integers, Reals
from dlmp.common.errors import InputError, ModelError
from dlmp.config import Config
from dlmp.config.network import NetworkTable
from dlmp.engine.models import multiphase_model
from dlmp.grid.model import Quantities
from dlmp.grid.multiphase_nodes import NetworkNodes
from dlmp.grid.nodes import nodes_of
from dlmp.market.case import Case
from dlmp.market.clearing import Clearing
from dlmp.market.deterministic import Deterministic
from dlmp.simulators.opendss import network_of
from dlmp.simulators.phased import PhasedFeeder, PhasedFlow
from dlmp.simulators.powerflow import PowerFlow
from dlmp.simulators.scenario import Scenario

_NUDGE_MVA = 1e-5
# In p.u. of voltage, and as a share of the load.
_AGREEMENT = 1e-4


def true_clearing(
    scenario: Scenario,
    start: datetime,
    energy_mwh: Mapping[str, float] | None = None,
    periods: int | None = None,
) -> Clearing:
    """The market at `start`, cleared with exact forecasts on the network as it then stands.

    If it is balanced, each round solves two power flows for every metered bus and period.
    """
    case = scenario.case(start, periods, energy_mwh)
    if isinstance(feeder := scenario.feeder_at(start), PhasedFeeder):
        return _by_phase(scenario.config, feeder, case)
    return Deterministic().clear(case, TrueModel(scenario, start, case.periods))


def _by_phase(config: Config, feeder: PhasedFeeder, case: Case) -> Clearing:
    """Raises `ModelError` unless OpenDSS finds the same voltages and purchase at the optimum."""
    nodes = NetworkNodes(network_of(feeder.script), config.participants, config.substation.bus)
    if nodes.nodes != nodes_of(case):
        raise InputError("an event or a participant changes the feeder's nodes: leave it out")
    table = config.network or NetworkTable(limits=False)
    model = multiphase_model("ac", nodes, table, config.bus, config.line)
    priced = model.priced
    if not config.network:
        metered = {meter.node for meter in config.meters if not meter.on_line}
        priced = np.array([node in metered for node in nodes.nodes])
    model = replace(model, priced=priced, fixed=0 * model.fixed, emf=model.emf * feeder.source_pu)
    clearing = Deterministic().clear(replace(case, priced=priced), model)
    injection = -case.load
    units = {unit.id: unit for unit in config.participants}
    dispatch = clearing.dispatch
    feeder.injected([units[name] for name in dispatch.participants], dispatch.power, injection)
    ours, theirs = (
        model.solve(injection, case.unmetered).values,
        PhasedFlow(feeder).solve(injection),
    )
    gaps = (
        abs(ours.voltage - abs(theirs.voltage)).max(),
        abs(ours.substation - theirs.substation).max() / abs(case.load).sum(axis=1).max(),
    )
    if not max(gaps) < _AGREEMENT:
        raise ModelError(f"the true prices' power flow differs from OpenDSS's by {max(gaps):.1e}")
    return replace(clearing, prices=clearing.prices.at(priced))


class TrueModel:
    """A `GridModel` for one horizon. Unmetered load lies where the scenario expects it."""

    def __init__(self, scenario: Scenario, start: datetime, periods: int) -> None:
        self.buses = tuple(bus.id for bus in scenario.config.buses)
        self.lines = tuple(line.id for line in scenario.config.line)
        self._metered = scenario.metered
        self._network = PowerFlow(scenario.feeder_at(start), self.lines)
        load = scenario.expected_load(scenario.period_starts(start, periods))
        load[:, self._metered] = 0
        total = load.sum(axis=1, keepdims=True)
        self._share = load / np.where(total == 0, 1, total)

    def solve(self, injection: Complexes, unmetered: Complexes) -> "_Point":
        everywhere = -self._share * unmetered[:, None]
        everywhere[:, self._metered] = injection
        return _Point(self, everywhere, self.quantities(everywhere))

    def quantities(self, everywhere: Complexes) -> Quantities:
        state = self._network.solve(everywhere)
        return Quantities(state.substation, np.abs(state.voltage[:, self._metered]), state.flow)

    def slopes(self, everywhere: Complexes) -> Complexes:
        """(metered buses, stacked quantities): `d/dp + j d/dq` in one period."""
        count = len(self._metered)
        nudged = np.tile(everywhere, (1 + 2 * count, 1))
        nudges = _NUDGE_MVA * np.repeat([1, 1j], count)
        nudged[np.arange(1, len(nudged)), np.tile(self._metered, 2)] += nudges
        stacked = self.quantities(nudged).stack()
        by_p, by_q = np.split((stacked[1:] - stacked[0]) / _NUDGE_MVA, 2)
        return np.asarray(by_p + 1j * by_q)


@dataclass(frozen=True, eq=False)
class _Point:
    model: TrueModel
    everywhere: Complexes
    values: Quantities

    @cached_property
    def _slopes(self) -> Complexes:
        return np.array([self.model.slopes(period) for period in self.everywhere])

    def gradient(self, weights: Quantities) -> Complexes:
        return np.asarray(weights.stack() @ self._slopes.transpose(0, 2, 1))

    def curvature(self, weights: Quantities, buses: Integers) -> Reals:
        """The losses' curvature alone: twice the resistance, about d voltage / dp."""
        resistance = self._slopes[:, buses][:, :, 2 + buses].real
        both = resistance + resistance.transpose(0, 2, 1)
        return np.asarray(weights.substation.real[:, None, None] * np.kron(np.eye(2), both))
