"""A study's network, balanced or not, as its market sees it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dlmp.common.arrays import Complexes
from dlmp.common.errors import InputError
from dlmp.config.plugins import load_plugin
from dlmp.config.study import StudyBusTable, StudyConfig, StudyLineTable
from dlmp.engine.models import multiphase_model, network_model, require_live_buses
from dlmp.grid import multiphase_flow, power_flow
from dlmp.grid.limits import Limit
from dlmp.grid.model import GridModel
from dlmp.grid.multiphase import MultiphaseNetwork
from dlmp.grid.multiphase_nodes import NetworkNodes
from dlmp.grid.network import Network, Unit
from dlmp.grid.network_model import Regulator
from dlmp.grid.nodes import Node
from dlmp.grid.participants import Participant

# All that `[[bus]]` and `[[line]]` may say of an unbalanced network.
_LINE_KEYS = {"from_bus", "p_max_mw", "q_max_mvar", "s_max_mva", "i_max_a"}
_LIMIT_KEYS = {"id", "v_min_pu", "v_max_pu", *_LINE_KEYS}


class BalancedGrid:
    """A MATPOWER, pandapower or listed network, whose generators may bid."""

    def __init__(self, config: StudyConfig, network: Network) -> None:
        self._config, self.network = config, network
        self.buses, self.limits = network.priced, network.limits
        self.nodes = tuple(map(Node, self.buses))
        self.load = np.array([bus.load for bus in network.buses if bus.priced], complex)
        self.generation: Complexes = np.zeros_like(self.load)
        """Of the file's generators that keep their setpoints."""
        self.bidders: list[Unit] = []
        """The file's generators that take part. The configuration's replace namesakes."""
        own = {unit.id for unit in config.participants}
        kept: dict[str, list[Unit]] = {}
        for unit in (unit for unit in network.units if unit.generator.id not in own):
            bus = (not config.network.generators and unit.fused_to) or unit.generator.bus
            at_slack = network.index[bus] < network.slacks
            if not (config.network.generators or (at_slack and unit.regulates)):
                kept.setdefault(bus, []).append(unit)
            elif not (at_slack and config.substation.trades):
                self.bidders.append(unit)
        self._regulators = tuple(filter(None, (self._keep(*each) for each in kept.items())))
        if not config.network.generators:
            # With no range of its own, a slack bus is held at its setpoint.
            slacks = tuple(network.index)[: network.slacks]
            # A regulator's voltage, which pandapower gives as a limit, must be able to give way.
            pinned = {
                Limit("voltage", unit.generator.bus, held.voltage_pu, held.voltage_pu)
                for held in self._regulators
                for unit in kept[held.bus]
            }
            self.limits = tuple(
                n
                for n in self.limits
                if n not in pinned and (n.kind != "voltage" or n.element not in slacks)
            )

    def _keep(self, bus: str, units: list[Unit]) -> Regulator | None:
        """Count the setpoints of a bus's generators. Where one is a voltage, they regulate it."""
        voltage = self.network.buses[self.network.index[bus]].v_set_pu
        own = [unit for unit in units if voltage and unit.regulates]
        power = sum(unit.setpoint.real if unit in own else unit.setpoint for unit in units)
        self.generation[self.buses.index(bus)] = power
        low = sum(unit.generator.q_min_mvar for unit in own)
        high = sum(unit.generator.q_max_mvar for unit in own)
        return Regulator(bus, voltage, low, high) if voltage and own else None

    def import_limits(self) -> list[Limit]:
        head, network = self._config.substation, self.network
        if head.i_max_a and network.slacks > 1:
            raise InputError("[substation] i_max_a needs a network with one slack bus: remove it")
        return head.limits(self.buses[0], network.buses[0].nominal_kv, by_phase=False)

    def model(self) -> GridModel:
        model = network_model(self._config.market.model, self.network, self._config.network)
        return replace(model, regulators=self._regulators) if self._regulators else model

    def describe(self) -> str:
        return power_flow.describe(self.network)

    def check(self) -> None:
        """Raise `InputError` for a generator with no cost, or a participant with no bus."""
        network = self.network
        if unpriced := [unit.generator for unit in self.bidders if unit.cost_fixed is None]:
            mend = "give [substation] a price"
            if any(network.index[unit.bus] >= network.slacks for unit in unpriced):
                mend += " and set [network] generators = false"
            raise InputError(
                f"generator {unpriced[0].id} has no cost, so there are no prices: add costs to "
                f"the network, or name it as [network] file in a TOML file, {mend}"
            )
        require_live_buses(network, self._config.participants)


class PhasedGrid:
    """An OpenDSS network. Its generators have no costs, so they keep their setpoints."""

    def __init__(
        self, config: StudyConfig, network: MultiphaseNetwork, units: Sequence[Participant]
    ) -> None:
        self._config, self.network = config, network
        self._refuse_amendments()
        self._nodes = nodes = NetworkNodes(network, units, config.substation.bus)
        self.buses, self.nodes, self.load = nodes.buses, nodes.nodes, nodes.load
        self.generation = np.zeros_like(self.load)
        self.bidders: list[Unit] = []
        self.limits: tuple[Limit, ...] = ()

    def import_limits(self) -> list[Limit]:
        return self._config.substation.limits(self.buses[0], None, by_phase=True)

    def model(self) -> GridModel:
        config = self._config
        if getattr(load_plugin("model", name := config.market.model), "calibrates", False):
            raise InputError(
                f"model {name!r} needs measurements, and there are none here: choose ac"
            )
        return multiphase_model(name, self._nodes, config.network, config.bus, config.line)

    def describe(self) -> str:
        return multiphase_flow.describe(self.network)

    def check(self) -> None:
        """Raise `InputError` if there is nothing to clear."""
        if not self._config.substation.trades:
            raise InputError("power is bought at the source: give [substation] a price")

    def _refuse_amendments(self) -> None:
        """The file's own script makes them better."""
        config = self._config
        kinds: dict[str, Sequence[StudyBusTable | StudyLineTable]] = {
            "bus": config.bus,
            "line": config.line,
        }
        for kind, tables in kinds.items():
            names = [table.id.lower().removeprefix("line.") for table in tables]
            for table, name in zip(tables, names, strict=True):
                if names.count(name) > 1:
                    raise InputError(f"two [[{kind}]] tables name {name!r}: join them into one")
                if keys := table.model_fields_set - _LIMIT_KEYS:
                    raise InputError(
                        f"[[{kind}]] {table.id!r}: {min(keys)} cannot amend an OpenDSS network: "
                        "make the change in a .dss file that redirects to it"
                    )
        if config.substation.voltage_pu is not None:
            raise InputError("[substation] voltage_pu: give the source's pu in the .dss file")
        if config.parent or config.child:
            raise InputError(
                "a hierarchy takes only balanced networks: remove [[child]] and [parent]"
            )
