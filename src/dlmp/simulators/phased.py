"""An unbalanced feeder: an OpenDSS script, with a `Bus` for each of its nodes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np
from scipy import sparse

from dlmp.common.arrays import Complexes, Reals
from dlmp.common.errors import InputError
from dlmp.config.meters import Meter
from dlmp.files.networks.opendss import read_opendss
from dlmp.grid.multiphase import GROUND, MultiphaseNetwork
from dlmp.grid.multiphase_nodes import NetworkNodes
from dlmp.grid.nodes import PHASES, Node
from dlmp.simulators import opendss
from dlmp.simulators.feeder import Bus, Event, Feeder
from dlmp.simulators.noise import random_stream
from dlmp.simulators.opendss_engine import Bench, Regulator
from dlmp.simulators.powerflow import MEGA, Flows

_LAG_HOURS = 1.0


@dataclass(frozen=True, eq=False)
class Wiring:
    """Which conductors the nodes lie between, and through which terminals power is bought."""

    conductors: tuple[str, ...]
    """As `671.1`."""
    phases: Mapping[Node, int]
    """The conductor of each bus's a, b and c."""
    across: sparse.csr_array
    """(nodes, conductors): plus one at each node's first, and minus one at any second."""
    terminals: tuple[str, ...]
    """(nodes,): as `671.1.2`."""
    nominal_volts: Reals
    bought: tuple[tuple[str, int], ...]
    """Elements, each with a conductor."""

    def node_volts(self, volts: Complexes) -> Complexes:
        """(rows, nodes), from (rows, conductors)."""
        return np.asarray(volts @ self.across.T)

    def into_phases(self, power: Complexes, volts: Complexes) -> Complexes:
        """(rows, conductors): the amperes that (rows, nodes) of MVA inject."""
        return np.asarray(np.conj(power * MEGA / self.node_volts(volts)) @ self.across)


@dataclass(frozen=True, kw_only=True)
class PhasedFeeder(Feeder):
    """Its `buses` are nodes, the substation's first. Its branches are in the `script` alone.

    Events name elements with their class, as `line.sw1` or `transformer.reg1a`.
    """

    script: str
    """The true network."""
    filed: str
    """The network as the operator's file has it."""
    wiring: Wiring
    regulators: tuple[Regulator, ...] = ()
    misfiled: Mapping[Node, str] = field(default_factory=dict)
    """The phase that the file and the meter's label give a customer, where that is wrong."""

    def after(self, event: Event) -> Self:
        found, winding = opendss.inventory(self.script), {r[0]: r[1] for r in self.regulators}
        unknown = (
            {*event.opens, *event.closes} - {n.name for n in found.lines} - {*found.capacitors}
        )
        if unknown := unknown | event.taps.keys() - winding.keys():
            raise InputError(f"an event changes {min(unknown)!r}, which the feeder does not have")
        commands = [switched(name, False) for name in event.opens]
        commands += [switched(name, True) for name in event.closes]
        commands += [tapped(name, winding[name], tap) for name, tap in event.taps.items()]
        source_pu = self.source_pu if event.source_pu is None else event.source_pu
        return replace(self, script=amended(self.script, commands), source_pu=source_pu)

    @cached_property
    def from_buses(self) -> Mapping[str, str]:
        lines = opendss.inventory(self.script).lines
        return {line.name.removeprefix("line."): line.from_bus for line in lines}

    def own_power(self, power: Complexes) -> tuple[list[Node], Complexes]:
        phases = self.wiring.phases
        return list(phases), np.asarray(power @ self._to_ground)[:, list(phases.values())]

    @cached_property
    def _to_ground(self) -> sparse.csr_array:
        """(nodes, conductors): each node's power as its phases' own, at nominal load."""
        load = np.array([[bus.load_mva for bus in self.buses]], complex)
        volts, across = PhasedFlow(self).solve(-load).volts[0], self.wiring.across
        return sparse.csr_array(across.multiply(volts).multiply(1 / (across @ volts)[:, None]))


def redirected(path: Path) -> str:
    """A script that runs a user's file. The reader, which bounds time and memory, goes first."""
    read_opendss(path)
    if '"' in (name := str(path.resolve())) or not name.isprintable():
        raise InputError(f"{path}: a script cannot name this path: move or rename the file")
    return f'Redirect "{name}"\n'


def amended(script: str, commands: Sequence[str]) -> str:
    return script + "".join(f"{command}\n" for command in commands)


def tapped(transformer: str, winding: int, tap: float) -> str:
    return f'Edit "{transformer}" wdg={winding} tap={tap:.10g}'


def switched(name: str, closed: bool) -> str:
    if name.startswith("capacitor."):
        return f'Edit "{name}" enabled={"yes" if closed else "no"}'
    if not closed:
        return f'Open "{name}" term=1'
    return f'Edit "{name}" enabled=yes\nClose "{name}" term=1\nClose "{name}" term=2'


def phased_feeder(script: str, seed: int = 0, filed: str | None = None) -> PhasedFeeder:
    """The feeder of a script whose controls are off. Its generators become negative load."""
    network = opendss.network_of(script)
    nodes = NetworkNodes(network, head=_head(network))
    model, conductors, elements = nodes.model(), network.conductors, network.elements
    numbers = conductors.number.tolist()
    names = tuple(f"{bus}.{number}" for bus, number in zip(conductors.bus, numbers, strict=True))
    kv = conductors.nominal_kv[model.pairs[:, 0]]
    wiring = Wiring(
        conductors=names,
        phases={
            Node(bus, PHASES[number - 1]): k
            for k, (bus, number) in enumerate(zip(conductors.bus, numbers, strict=True))
            if number <= len(PHASES)
        },
        across=sparse.csr_array(model.across.real),
        terminals=tuple(
            f"{names[first]}.{0 if second == GROUND else numbers[second]}"
            for first, second in model.pairs.tolist()
        ),
        nominal_volts=1e3 * kv * model.nominal,
        bought=tuple(
            (elements.names[elements.element[k]], int(elements.conductor[k]))
            for k in model.sums[[0]].indices
        ),
    )
    lags = random_stream(seed, "lags").uniform(-_LAG_HOURS, _LAG_HOURS, len(model.buses))
    lag = dict(zip(model.buses, lags.tolist(), strict=True))
    loads = (nodes.load - nodes.generation).tolist()
    return PhasedFeeder(
        buses=tuple(
            Bus(bus, float(f"{3**0.5 * own:.9g}"), load, lag[bus], phase=phase)
            for (bus, phase), own, load in zip(nodes.nodes, kv, loads, strict=True)
        ),
        lines=(),
        script=script,
        filed=script if filed is None else filed,
        wiring=wiring,
        regulators=tuple(opendss.inventory(script).regulators),
    )


def _head(network: MultiphaseNetwork) -> str | None:
    """The far side of the substation's transformer, if nothing else is at the source's bus."""
    elements, conductors = network.elements, network.conductors
    kv = dict(zip(conductors.bus, conductors.nominal_kv.tolist(), strict=True))
    buses: dict[str, set[str]] = {name: set() for name in elements.names}
    for element, conductor in zip(elements.element, elements.conductor, strict=True):
        if conductor != GROUND:
            buses[elements.names[element]].add(conductors.bus[conductor])
    source = {bus for name, own in buses.items() if name.startswith("vsource.") for bus in own}
    beyond = {bus for own in buses.values() if own & source for bus in own} - source
    loaded = {conductors.bus[k] for k in network.legs.conductors[:, 0]}
    if len(source) != 1 or len(beyond) != 1 or source & loaded or len(kv) < 3:
        return None
    return min(beyond) if kv[min(beyond)] < 0.9 * kv[min(source)] else None


class PhasedFlow:
    """One state of an unbalanced feeder, ready to solve for any injections at its nodes."""

    def __init__(self, feeder: PhasedFeeder, meters: Sequence[Meter] = ()) -> None:
        self.feeder, wiring, ends = feeder, feeder.wiring, feeder.from_buses
        places = [Node(ends[m.element], m.phase) if m.on_line else m.node for m in meters]
        self._at = [wiring.phases[node] for node in places]
        self._on_line = [k for k, meter in enumerate(meters) if meter.on_line]
        lines = [(f"line.{meters[k].element}", self._at[k]) for k in self._on_line]
        self._terminals = tuple((n, wiring.conductors[k]) for n, k in (*wiring.bought, *lines))
        self._used = np.zeros(len(feeder.buses), bool)

    def solve(self, injection: Complexes, source_pu: Reals | None = None) -> Flows:
        """Solve for (rows, nodes) net injections in MVA. `source_pu` scales the script's own."""
        feeder, wiring = self.feeder, self.feeder.wiring
        if source_pu is None:
            source_pu = np.full(len(injection), feeder.source_pu)
        self._used |= injection.any(axis=0)
        used = np.flatnonzero(self._used)
        loads = tuple((wiring.terminals[k], wiring.nominal_volts[k] / 1e3) for k in used)
        bench = Bench(loads, wiring.conductors, self._terminals)
        volts, amperes = opendss.solve(feeder.script, bench, -1e3 * injection[:, used], source_pu)
        fed, along = np.split(amperes, [len(wiring.bought)], axis=1)
        heads = [conductor for _, conductor in wiring.bought]
        injected = wiring.into_phases(injection, volts)
        np.subtract.at(injected.T, heads, fed.T)
        current = injected[:, self._at]
        current[:, self._on_line] = along
        return Flows(
            voltage=wiring.node_volts(volts) / wiring.nominal_volts,
            flow=volts[:, self._at][:, self._on_line] * along.conj() / MEGA,
            substation=-(volts[:, heads] * fed.conj()).sum(axis=1) / MEGA,
            angle=np.zeros(len(volts)),
            volts=volts,
            metered=(volts[:, self._at], current),
        )
