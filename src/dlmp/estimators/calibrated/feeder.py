"""A network file with all that may stand otherwise in the field: lengths, taps and switches."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, depth_first_order

from dlmp.common.arrays import Complexes, Integers, Mask, Reals
from dlmp.grid.multiphase import GROUND, Elements, MultiphaseNetwork
from dlmp.grid.nodal import NodalEquations

# Beyond so many, neighbours share one unknown, which bounds the work on a large feeder.
MOST_SECTIONS, MOST_TRANSFORMERS = 250, 32
_TRACE = " (open)"


@dataclass(frozen=True, eq=False)
class Setting:
    """One way in which the network may stand."""

    stretch: Reals
    """(sections,): the logarithm of the factor on each one's impedance."""
    controls: Reals
    """How far each tap, in steps, and then each capacitor stands from the file's."""
    flipped: frozenset[int] = frozenset()
    """The lines that are open where the file has them closed, or the reverse."""
    source: complex = 0j
    """Impedance added to the first source, in p.u. of 1 MVA on each conductor."""


class Feeder:
    """`network` is the file's, with its open lines and idle capacitors among the elements."""

    def __init__(self, network: MultiphaseNetwork) -> None:
        own = network.adjustables
        self.elements = elements = _with_spares(network.elements, own.spare)
        self._file = replace(network, elements=elements)
        self.closed: Reals = np.zeros(len(elements.names))
        self.closed[: len(network.elements.names)] = 1
        self._is_trace = np.array([name.endswith(_TRACE) for name in elements.names])
        self._all_closed = equations = NodalEquations(self._file)
        self.bus = equations.bus
        self.index = index = {name: k for k, name in enumerate(elements.names)}
        fixed = [tap for tap in own.taps if not tap.control]
        self.taps = [tap for tap in own.taps if tap.control]
        self.taps += fixed if len(fixed) <= MOST_TRANSFORMERS else []
        charged = np.bincount(elements.element, abs(elements.admittance).sum(axis=1)) > 1e-9
        self.capacitors: Integers = np.flatnonzero(equations.of_class("capacitor") & charged)
        self.ties: Integers = np.flatnonzero(equations.of_class("line") & (self.closed == 0))
        self.switches = np.array([index[name] for name in own.switches], np.int64)
        self.windings = _columns(
            [(elements.element == index[t.element]) & (elements.end == t.end) for t in self.taps],
            len(elements.end),
        )
        """(terminals, taps)"""
        self._source = np.flatnonzero(elements.element == elements.element[elements.emf != 0][0])
        regulators = [index[tap.element] for tap in self.taps if tap.control]
        lines = np.isin(elements.names, list(own.lengths)) & charged
        wound = equations.of_class("transformer")
        wound[regulators] = False
        self.section = np.full(len(elements.names), -1)
        """(elements,): which stretch each has, or -1."""
        self.line_sections = self._chunked(lines, MOST_SECTIONS)
        self.sections = self.line_sections + self._chunked(wound, MOST_TRANSFORMERS)
        self._shunts = _charging(elements, lines)
        self.network = self.network_at(self.file_setting)

    @property
    def file_setting(self) -> Setting:
        return Setting(np.zeros(self.sections), np.zeros(len(self.taps) + len(self.capacitors)))

    @cached_property
    def rank(self) -> Integers:
        """(conductors,): an order of the buses in which neighbours are near each other."""
        graph = self.graph(self.joining(frozenset()))
        root = self.bus[self.elements.conductor[self._source[0]]]
        order = depth_first_order(graph, int(root), directed=False, return_predecessors=False)
        rank = np.zeros(graph.shape[0], np.int64)
        rank[order] = np.arange(len(order))
        return np.asarray(rank[self.bus])

    def joining(self, flipped: frozenset[int]) -> Mask:
        """(elements,): those that join their buses."""
        closed = (self.closed > 0) ^ np.isin(np.arange(len(self.closed)), list(flipped))
        return np.asarray(closed & ~self._is_trace)

    def graph(self, joining: Mask) -> sparse.csr_array:
        """Its vertices are the buses, and then the elements."""
        elements, buses = self.elements, int(self.bus.max()) + 1
        used = (elements.conductor != GROUND) & joining[elements.element]
        ends = self.bus[elements.conductor[used]], buses + elements.element[used]
        return sparse.csr_array((np.ones(used.sum()), ends), (buses + len(joining),) * 2)

    def path(self, joining: Mask, line: int) -> set[int]:
        """The elements on a shortest way between a line's two ends."""
        elements, buses = self.elements, int(self.bus.max()) + 1
        own = self.bus[
            elements.conductor[(elements.conductor != GROUND) & (elements.element == line)]
        ]
        before = breadth_first_order(self.graph(joining), int(own[0]), directed=False)[1]
        path, at = set(), before[own[-1]]
        while at >= 0:
            path.add(int(at) - buses)
            at = before[at]
        return {element for element in path if element >= 0}

    def ratios(self, setting: Setting) -> Reals:
        steps = np.array([tap.step for tap in self.taps])
        stated: Reals = np.array([tap.ratio for tap in self.taps])
        return stated + np.asarray(steps * setting.controls[: len(steps)], np.float64)

    def states(self, setting: Setting) -> Reals:
        """(elements,): the share of each one's admittance that is in service."""
        closed, flipped = self.closed.copy(), list(setting.flipped)
        closed[flipped] = 1 - closed[flipped]
        closed[self.capacitors] += setting.controls[len(self.taps) :]
        return closed

    def network_at(self, setting: Setting) -> MultiphaseNetwork:
        elements = self.elements
        scale, state = self._scales(setting), self.states(setting)[elements.element]
        admittance = sparse.diags_array(state / scale) @ (elements.admittance - self._shunts)
        admittance += sparse.diags_array(state * scale) @ self._shunts
        turns = np.array([tap.ratio for tap in self.taps]) / self.ratios(setting)
        wound = sparse.diags_array(1 + self.windings @ (turns - 1))
        admittance = sparse.csr_array(wound @ admittance @ wound + self._behind(setting.source))
        admittance.eliminate_zeros()
        return replace(self._file, elements=replace(elements, admittance=admittance))

    def effects(
        self, setting: Setting, equations: NodalEquations, volts: Complexes
    ) -> sparse.csc_array:
        """(terminals, unknowns): how the currents change while the terminals' voltages stand.

        The unknowns are the stretches, the source's resistance and reactance, and the controls.
        """
        elements, primitive = self.elements, equations.primitive
        current = np.asarray(primitive @ volts)
        kv, scale = equations.terminal_kv, self._scales(setting)
        charging = (
            self.states(setting)[elements.element] * scale * kv * (self._shunts @ (kv * volts))
        )
        source = np.zeros_like(current)
        live = self._source[elements.emf[self._source] != 0]
        source[live] = current[live]
        source = -(primitive @ source)
        wound = self.windings * (np.array([t.step for t in self.taps]) / self.ratios(setting))
        parts = [
            self._in_section * (2 * charging - current)[:, None],
            sparse.csr_array(np.column_stack([source, 1j * source])),
            -(wound * current[:, None] + primitive @ (wound * volts[:, None])),
            self._in_capacitor * np.asarray(self._all_closed.primitive @ volts)[:, None],
        ]
        return sparse.csc_array(sparse.hstack(parts, format="csc"))

    @cached_property
    def _in_section(self) -> sparse.csr_array:
        own = self.section[self.elements.element]
        return _columns([own == k for k in range(self.sections)], len(own))

    @cached_property
    def _in_capacitor(self) -> sparse.csr_array:
        own = self.elements.element
        return _columns([own == k for k in self.capacitors], len(own))

    def _scales(self, setting: Setting) -> Reals:
        """(terminals,)"""
        return np.asarray(
            np.exp(np.append(setting.stretch, 0)[self.section])[self.elements.element]
        )

    def _chunked(self, chosen: Mask, most: int) -> int:
        """Give these elements the next sections, and say how many."""
        elements, rank = self.elements, np.zeros(len(chosen), np.int64)
        live = elements.conductor != GROUND
        np.maximum.at(rank, elements.element[live], self.rank[elements.conductor[live]])
        own = np.flatnonzero(chosen)
        count = min(len(own), most)
        chunks = np.arange(len(own)) * count // max(len(own), 1)
        self.section[own[rank[own].argsort(kind="stable")]] = self.section.max() + 1 + chunks
        return count

    def _behind(self, impedance: complex) -> sparse.csr_array:
        """The change in the source's admittance for more impedance in each of its phases."""
        own, whole = self._source, self.elements.admittance
        block, live = whole[own][:, own].toarray(), self.elements.emf[own] != 0
        ohms = impedance * self._all_closed.terminal_kv[own][live][0] ** 2
        inner = np.eye(live.sum()) + ohms * block[np.ix_(live, live)]
        change = -ohms * block[:, live] @ np.linalg.solve(inner, block[live])
        places = np.repeat(own, len(own)), np.tile(own, len(own))
        return sparse.csr_array((change.ravel(), places), whole.shape)


def _columns(masks: Sequence[Mask], rows: int) -> sparse.csr_array:
    return sparse.csr_array(np.reshape(masks, (len(masks), rows)).T, dtype=float)


def _with_spares(elements: Elements, spare: Elements | None) -> Elements:
    if spare is None:
        return elements
    # What OpenDSS leaves of an open element is a trace that keeps its matrix regular.
    traces = np.isin(elements.names, spare.names)
    return Elements(
        names=(*(n + _TRACE * (n in spare.names) for n in elements.names), *spare.names),
        rated_a=np.append(np.where(traces, np.nan, elements.rated_a), spare.rated_a),
        element=np.append(elements.element, spare.element + len(elements.names)),
        end=np.append(elements.end, spare.end),
        conductor=np.append(elements.conductor, spare.conductor),
        admittance=sparse.csr_array(sparse.block_diag([elements.admittance, spare.admittance])),
        emf=np.append(elements.emf, spare.emf),
    )


def _charging(elements: Elements, lines: Mask) -> sparse.csr_array:
    """The lines' admittances to ground, which grow with the length while the others shrink."""
    sizes = np.bincount(elements.element)
    even = lines & (np.bincount(elements.element, elements.end) * 2 == sizes)
    own = np.flatnonzero(even[elements.element])
    partner = own + (sizes // 2)[elements.element[own]] * (1 - 2 * elements.end[own])
    both = (np.append(own, partner), np.tile(own, 2))
    together = sparse.csr_array((np.ones(2 * len(own)), both), elements.admittance.shape)
    sums = sparse.coo_array(elements.admittance @ together)
    same = elements.end[sums.row] == elements.end[sums.col]
    return sparse.csr_array((sums.data[same], (sums.row[same], sums.col[same])), sums.shape)
