"""The nodes, the point of purchase and the limits of a market on an unbalanced network."""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from dlmp.common.arrays import Complexes, Integers, Mask, Reals
from dlmp.common.errors import InputError
from dlmp.common.text import suggestion
from dlmp.grid.limits import Limit, current_limit
from dlmp.grid.multiphase import GROUND, MultiphaseNetwork
from dlmp.grid.multiphase_model import MultiphaseModel
from dlmp.grid.nodal import nodal_equations
from dlmp.grid.nodes import BETWEEN_PHASES, PHASES, Node
from dlmp.grid.participants import Connected

_LETTERS = dict(enumerate((*PHASES, "n"), 1))
_NUMBERS = {letter: number for number, letter in _LETTERS.items()}
# A grounded conductor with less of its bus's nominal voltage than this, at no load, is a neutral.
_NEUTRAL_PU = 0.3
# No taps or capacitors set a voltage at no load this many times above or below its own level.
_LEVEL_RATIO = 1.35


@dataclass(frozen=True)
class Band:
    """What must hold at the terminals of every load and participant."""

    v_min_pu: float = -np.inf
    v_max_pu: float = np.inf
    unbalance_percent: float = np.inf


@dataclass(frozen=True, kw_only=True)
class LineLimits:
    """A line or a transformer of the file, seen from one end, and its limits there."""

    id: str
    from_bus: str | None = None
    p_max_mw: float | None = None
    q_max_mvar: float | None = None
    s_max_mva: float | None = None
    i_max_a: float | None = None


class NetworkNodes:
    """The priced nodes of a network, and those that its loads and some participants lie across.

    A grounded bus is priced from each phase to ground, and an ungrounded one between phases.
    Raises `InputError` if a participant or the substation does not fit the network.
    """

    def __init__(
        self, network: MultiphaseNetwork, units: Sequence[Connected] = (), head: str | None = None
    ) -> None:
        self.network, self._nodal, self._units = network, nodal_equations(network), units
        conductors, legs = network.conductors, network.legs
        self._conductors: dict[str, dict[int, int]] = {}
        for index, (bus, number) in enumerate(
            zip(conductors.bus, conductors.number.tolist(), strict=True)
        ):
            self._conductors.setdefault(bus, {})[number] = index
        self._no_load = np.append(self._nodal.no_load(network.elements.emf), 0)
        self._neutral = self._nodal.grounded & (abs(self._no_load[:-1]) < _NEUTRAL_PU)
        self._neutral[legs.conductors[legs.conductors[:, 1] == GROUND, 0]] = False
        self._require_grounded()
        self._bought, fed, head = self._purchase(head)
        self.buses = tuple(
            sorted(
                (bus for bus, own in self._conductors.items() if fed[next(iter(own.values()))]),
                key=lambda bus: bus != head,
            )
        )
        """Those that the market's power reaches, the substation first."""
        priced = {node: pair for bus in self.buses for node, pair in self._priced(bus)}
        # A participant that is named as one of the file's generators takes its place.
        names = {unit.id.lower() for unit in units}
        self._is_load = np.array([name.startswith("load.") for name in legs.names], bool)
        kept = self._is_load | ~np.isin(
            [name.partition(".")[2] for name in legs.names], [*names, ""]
        )
        self._legs = [self._between(*pair) for pair in legs.conductors.tolist()]
        self._hosts = [pair for unit in units for pair in self._connected(unit)]
        pairs = priced | dict(self._legs) | dict(self._hosts)
        order = {bus: place for place, bus in enumerate(self.buses)}
        self.nodes = tuple(
            sorted(pairs, key=lambda n: (order.get(n.bus, len(order)), len(n.phase), n.phase))
        )
        self.priced: Mask = np.array([node in priced for node in self.nodes])
        self._pairs = np.array([pairs[node] for node in self.nodes], np.int64)
        place = {node: index for index, node in enumerate(self.nodes)}
        self._at = at = np.array([place[node] for node, _ in self._legs], np.int64)
        self.load: Complexes = np.zeros(len(place), complex)
        """The file's loads."""
        self.generation = self.load.copy()
        np.add.at(self.load, at, legs.load * self._is_load)
        np.add.at(self.generation, at, -legs.load * (kept & ~self._is_load))

    def model(
        self, lines: Sequence[LineLimits] = (), band: Band | None = None, ratings: bool = False
    ) -> MultiphaseModel:
        """The model with these limits, and with the file's own `ratings` where they give none."""
        elements, band = self.network.elements, band or Band()
        ends = {line.id: self.line_end(line) for line in lines}
        sums = sparse.lil_array((1 + len(ends), len(elements.end)))
        for row, terminals in enumerate([self._bought, *ends.values()]):
            sums[row, terminals] = 1 if row else -1
        amperes: dict[tuple[str, str], tuple[int, float]] = {}
        stated = {int(elements.element[ends[n.id][0]]) for n in lines if n.i_max_a is not None}
        rated = np.isfinite(elements.rated_a)[elements.element] & (elements.end == 0) & ratings
        for terminal in np.flatnonzero(rated & (elements.conductor != GROUND)).tolist():
            if (own := int(elements.element[terminal])) not in stated:
                name = elements.names[own].removeprefix("line.")
                amperes[name, self._letter(terminal)] = terminal, float(elements.rated_a[own])
        for line in (line for line in lines if line.i_max_a is not None):
            amperes |= {
                (line.id, self._letter(k)): (k, line.i_max_a or 0) for k in ends[line.id].tolist()
            }
        amperes = {key: own for key, own in amperes.items() if key[1]}
        kv = np.sqrt(3) * self._nodal.terminal_kv
        limits = [current_limit(n, most, kv[k], phase) for (n, phase), (k, most) in amperes.items()]
        loaded = [node for (node, _), load in zip(self._legs, self._is_load, strict=True) if load]
        fed = set(self.buses)
        banded = [node for node in dict.fromkeys([*loaded, *dict(self._hosts)]) if node.bus in fed]
        if np.isfinite([band.v_min_pu, band.v_max_pu]).any():
            limits += [
                Limit("voltage", n.bus, band.v_min_pu, band.v_max_pu, phase=n.phase) for n in banded
            ]
        three = [
            bus
            for bus in dict.fromkeys(node.bus for node in banded)
            if np.isfinite(band.unbalance_percent) and self._phases(bus) == PHASES
        ]
        limits += [Limit("unbalance", bus, upper=band.unbalance_percent) for bus in three]
        return MultiphaseModel(
            network=self.network,
            buses=tuple(node.bus for node in self.nodes),
            phases=tuple(node.phase for node in self.nodes),
            priced=self.priced,
            pairs=self._pairs,
            nominal=self._nominal,
            fixed=self.generation,
            share=np.zeros_like(self.load),
            emf=elements.emf,
            lines=tuple(ends),
            sums=sparse.csr_array(sums),
            currents=np.array([terminal for terminal, _ in amperes.values()], np.int64),
            three_phase=np.array(
                [[self._conductors[bus][k] for k in (1, 2, 3)] for bus in three], np.int64
            ).reshape(-1, 3),
            extras=(
                *(("line_i", *key) for key in amperes),
                *(("unbalance", bus, "") for bus in three),
            ),
            limits=(*limits, *(limit for line in lines for limit in _power_limits(line))),
        )

    def require_bus(self, bus: str, what: str) -> dict[int, int]:
        """A priced bus's conductors, by number."""
        if bus not in self._fed:
            why = "lies before the substation" if bus in self._conductors else "is no live bus"
            hint = suggestion(bus, self.buses, "name one of the feeder's")
            raise InputError(f"{what} is at {bus!r}, which {why}: {hint}")
        return self._conductors[bus]

    @cached_property
    def _fed(self) -> Collection[str]:
        return set(self.buses)

    @cached_property
    def _nominal(self) -> Reals:
        """One to ground or to a neutral, two across a centre tap, and root 3 between phases.

        At a bus where that does not fit, as with a high leg, it is the rating of the node's own
        load, or else its voltage at no load.
        """
        voltage, (first, second) = self._no_load, self._pairs.T
        between = (second != GROUND) & ~self._neutral[second]
        opposed = np.cos(np.angle(voltage[first] * voltage[second].conj())) < -0.9
        usual = np.where(between, np.where(opposed & self._nodal.grounded[first], 2, np.sqrt(3)), 1)
        unloaded, bus = abs(voltage[first] - voltage[second]), self._nodal.bus[first]
        highest, lowest = np.ones((2, bus.max() + 1))
        np.maximum.at(highest, bus, unloaded / usual)
        np.minimum.at(lowest, bus, unloaded / usual)
        rated = unloaded.copy()
        rated[self._at] = (
            self.network.legs.rated_kv / self.network.conductors.nominal_kv[first[self._at]]
        )
        fits = np.maximum(rated / unloaded, unloaded / rated) < _LEVEL_RATIO
        mixed = highest[bus] > _LEVEL_RATIO * lowest[bus]
        return np.where(mixed, np.where(fits, rated, unloaded), usual)

    def _require_grounded(self) -> None:
        """Such a load alone would set the system's voltage to ground, and in more ways than one."""
        legs = self.network.legs
        first, second = legs.conductors.T
        for k in np.flatnonzero(
            (second == GROUND) & ~self._nodal.grounded[first] & (legs.load != 0)
        ):
            raise InputError(
                f"{legs.names[k]} lies from a phase to ground at bus "
                f"{self.network.conductors.bus[first[k]]}, which is not grounded: give it "
                "conn=delta, or ground the winding that feeds it"
            )

    def _phases(self, bus: str) -> tuple[str, ...]:
        own = self._conductors[bus]
        return tuple(
            p for p in PHASES if _NUMBERS[p] in own and not self._neutral[own[_NUMBERS[p]]]
        )

    def _purchase(self, head: str | None) -> tuple[Integers, Mask, str]:
        """The terminals through which power is bought, the conductors after them, and their bus."""
        nodal, elements, buses = self._nodal, self.network.elements, self.network.conductors.bus
        live = elements.conductor != GROUND
        sources = nodal.of_class("vsource")[elements.element] & live
        if head is None:
            first = buses[elements.conductor[sources][0]]
            return np.flatnonzero(sources), np.ones(len(buses), bool), first
        if head not in self._conductors:
            hint = suggestion(head, self._conductors, "name one of the network's")
            raise InputError(f"[substation] bus {head!r} is no live bus: {hint}")
        own = int(nodal.bus[next(iter(self._conductors[head].values()))])
        island = nodal.islands(np.ones(len(elements.names), bool), without_bus=own)
        before = np.isin(island, island[elements.conductor[sources]]) & (nodal.bus != own)
        feeding = elements.element[sources | (live & before[elements.conductor])]
        at_head = live & (nodal.bus[elements.conductor] == own)
        terminals = np.flatnonzero(at_head & np.isin(elements.element, feeding))
        if before.any() and not (~before & (nodal.bus != own)).any():
            raise InputError(
                f"[substation] bus {head!r} feeds no other bus by itself: name one that all the "
                "feeder's power passes through, or leave the key out"
            )
        return terminals, ~before, head

    def _priced(self, bus: str) -> Iterator[tuple[Node, tuple[int, int]]]:
        own = self._conductors[bus]
        grounded = self._nodal.grounded[next(iter(own.values()))]
        for phase in PHASES if grounded else BETWEEN_PHASES:
            if (pair := _pair(own, phase)) is not None and not self._neutral[pair[0]]:
                yield Node(bus, phase), pair

    def _connected(self, unit: Connected) -> Iterator[tuple[Node, tuple[int, int]]]:
        own = self.require_bus(unit.bus, repr(unit.id))
        there = "".join(self._phases(unit.bus))
        for phase in unit.legs:
            if (pair := _pair(own, phase)) is None or not set(phase) <= set(there):
                raise InputError(
                    f'{unit.id!r} has phases = "{unit.phases}", and bus {unit.bus} has only '
                    f'"{there}": give it those, or some of them'
                )
            if pair[1] == GROUND and not self._nodal.grounded[pair[0]]:
                raise InputError(
                    f"{unit.id!r} is at bus {unit.bus}, which is not grounded: give it "
                    'connection = "delta"'
                )
            yield Node(unit.bus, phase), pair

    def _between(self, first: int, second: int) -> tuple[Node, tuple[int, int]]:
        """The node between two conductors, with its phases in the usual order."""
        conductors = self.network.conductors
        ends = sorted(
            (k for k in (first, second) if k != GROUND), key=conductors.number.__getitem__
        )
        phase = "".join(_LETTERS.get(n, str(n)) for n in conductors.number[ends].tolist())
        if phase == "ac":
            phase, ends = "ca", ends[::-1]
        return Node(conductors.bus[ends[0]], phase), (ends[0], (*ends, GROUND)[1])

    def _letter(self, terminal: int) -> str:
        """Its conductor's phase, or else its number. A neutral has neither."""
        conductor = self.network.elements.conductor[terminal]
        number = int(self.network.conductors.number[conductor])
        if number > len(PHASES) and abs(self._no_load[conductor]) >= _NEUTRAL_PU:
            return str(number)
        return "" if number > len(PHASES) or self._neutral[conductor] else PHASES[number - 1]

    def line_end(self, line: LineLimits) -> Integers:
        """The live terminals at a line's first end, or at its `from_bus`."""
        elements, name = self.network.elements, line.id.lower()
        known = [n for n in (name, f"line.{name}", f"transformer.{name}") if n in elements.names]
        if not known:
            names = [re.sub(r"^(line|transformer)\.", "", n) for n in elements.names]
            hint = suggestion(name, names, "name one of its lines or transformers")
            raise InputError(f"[[line]] {line.id!r} is no closed line of the network: {hint}")
        own = np.flatnonzero(
            (elements.element == elements.names.index(known[0])) & (elements.conductor != GROUND)
        )
        buses = [self.network.conductors.bus[k] for k in elements.conductor[own]]
        if line.from_bus is not None and line.from_bus not in buses:
            raise InputError(
                f"[[line]] {line.id!r} joins {' and '.join(dict.fromkeys(buses))} in the network: "
                "make one of them its from_bus"
            )
        end = elements.end[own[buses.index(line.from_bus or buses[0])]]
        return np.asarray(own[elements.end[own] == end])


def _pair(conductors: dict[int, int], phase: str) -> tuple[int, int] | None:
    ends = [conductors.get(_NUMBERS[letter]) for letter in phase]
    first, second = (*ends, GROUND)[:2]
    return None if first is None or second is None else (first, second)


def _power_limits(line: LineLimits) -> Iterable[Limit]:
    if line.p_max_mw is not None:
        yield Limit("line_p", line.id, -line.p_max_mw, line.p_max_mw)
    if line.q_max_mvar is not None:
        yield Limit("line_q", line.id, -line.q_max_mvar, line.q_max_mvar)
    if line.s_max_mva is not None:
        yield Limit("line_s", line.id, upper=line.s_max_mva)
