"""A solved OpenDSS circuit as a `MultiphaseNetwork`: what is live, and at what nominal voltage."""

import math
from collections import defaultdict, deque

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from dlmp.common.arrays import Complexes, Integers, Reals
from dlmp.common.errors import InputError
from dlmp.files.networks.opendss_circuit import WOUND, ElementError, Part, Solved
from dlmp.grid.multiphase import (
    GROUND,
    Adjustables,
    Conductors,
    Elements,
    Legs,
    MultiphaseNetwork,
    Tap,
)

Mask = NDArray[np.bool_]
# OpenDSS gives each bus the nearest listed base, however far that is.
_BASE_TOLERANCE = 0.1
# A leg with less of its bus's nominal voltage than this, at no load, is not fed.
_LEAST_PU = 0.3


class _Terminals:
    """Every part's terminals in one list, and the admittances between them. Node 0 is ground."""

    def __init__(self, solved: Solved) -> None:
        parts = solved.parts
        self.sizes = sizes = np.array([len(part.nodes) for part in parts])
        self.starts = np.cumsum(sizes) - sizes
        self.node = np.array([node for part in parts for node in part.nodes])
        self.part = np.repeat(np.arange(len(parts)), sizes)
        width = (sizes // [part.ends for part in parts])[self.part]
        self.end, self.place = np.divmod(np.arange(len(self.node)) - self.starts[self.part], width)
        kinds = np.array([part.name.partition(".")[0] for part in parts])
        self.wound, self.line = np.isin(kinds, WOUND)[self.part], (kinds == "line")[self.part]
        phases = np.array([part.phases for part in parts])[self.part]
        self.star = self.wound & (phases > 1) & (self.place >= phases)
        self.one_ended = (width == sizes[self.part]) | (kinds == "vsource")[self.part]

        self.offsets = np.cumsum(sizes**2) - sizes**2
        owner = np.repeat(np.arange(len(parts)), sizes**2)
        column, row = np.divmod(np.arange(len(owner)) - self.offsets[owner], sizes[owner])
        self.row, self.column = row + self.starts[owner], column + self.starts[owner]
        self.values: Complexes = np.frombuffer(solved.admittances, complex).copy()
        if len(bad := owner[~np.isfinite(self.values)]):
            raise ElementError(
                parts[bad[0]].name, "has no finite admittance: check its impedance and its rating"
            )
        self.emf = np.zeros(len(self.node), complex)
        for index, volts in solved.emf.items():
            self.emf[self.starts[index] : self.starts[index] + len(volts)] = volts
        # OpenDSS empties the row of an open conductor, but for a trace on the diagonal.
        self.coupled = (self.row != self.column) & (self.values != 0)
        self.closed = np.zeros(len(self.node), bool)
        self.closed[self.row[self.coupled]] = True

    def leave_open(self, dead: Mask) -> None:
        """Let no current into the dead terminals of parts that also have live ones."""
        for index in np.intersect1d(self.part[dead], self.part[~dead & (self.node > 0)]):
            size, start, offset = self.sizes[index], self.starts[index], self.offsets[index]
            block = self.values[offset : offset + size**2].reshape(size, size).T
            out = dead[start : start + size]
            inner = block[np.ix_(out, out)]
            through = np.linalg.lstsq(inner, block[np.ix_(out, ~out)], rcond=1e-13)[0]
            block[np.ix_(~out, ~out)] -= block[np.ix_(~out, out)] @ through


def assemble(solved: Solved) -> MultiphaseNetwork:
    if not solved.emf:
        raise InputError("the circuit has no source: enable a Vsource")
    named = [("", "", "0"), *(name.rpartition(".") for name in solved.nodes)]
    buses = list(dict.fromkeys(name[0] for name in named))
    position = {name: index for index, name in enumerate(buses)}
    bus = np.array([position[name[0]] for name in named])
    number = np.array([int(name[2]) for name in named])
    terminals = _Terminals(solved)
    live = _live(terminals, bus, number)
    if not live.any():
        raise InputError("no source has a voltage: close it, and check its BasekV and pu")
    conductor = np.where(live, np.cumsum(live) - 1, GROUND)
    elements = _elements(solved, terminals, live, conductor)
    volts = np.zeros(len(live), complex)
    volts[live] = _unloaded_volts(elements, int(live.sum()))
    nominal = _nominal_kv(solved, terminals, buses, bus, np.abs(volts))
    conductors = Conductors(
        bus=tuple(buses[index] for index in bus[live]),
        number=number[live],
        nominal_kv=nominal[bus[live]],
    )
    alive, present = set(conductors.bus), set(elements.names)
    return MultiphaseNetwork(
        conductors=conductors,
        elements=elements,
        legs=_legs(solved, conductor, volts, nominal[bus]),
        dead_buses=tuple(name for name in dict.fromkeys(solved.buses) if name not in alive),
        adjustables=Adjustables(
            taps=tuple(
                Tap(element=name, end=end, ratio=ratio, step=step, control=control)
                for name, end, ratio, step, control in solved.taps
                if name in present
            ),
            switches=tuple(name for name in solved.switches if name in present),
            lengths=solved.lengths,
            spare=_spare(solved, conductor),
        ),
    )


def _spare(solved: Solved, conductor: Integers) -> Elements | None:
    """Those of the open elements that would join only live conductors."""
    if (spare := solved.spare) is None:
        return None
    try:
        terminals = _Terminals(spare)
    except ElementError:
        return None
    known = dict(zip(solved.nodes, conductor[1:].tolist(), strict=True))
    own = np.array([GROUND, *(known.get(name, GROUND) for name in spare.nodes)])
    cut = (own[terminals.node] == GROUND) & (terminals.node > 0)
    terminals.node[np.isin(terminals.part, terminals.part[cut])] = 0
    return _elements(spare, terminals, own != GROUND, own) if terminals.node.any() else None


def _groups(first: Integers, second: Integers, count: int) -> Integers:
    graph = sparse.coo_array((np.ones(len(first)), (first, second)), shape=(count, count))
    return np.asarray(connected_components(graph, directed=False)[1], dtype=np.int64)


def _live(t: _Terminals, bus: Integers, number: Integers) -> Mask:
    """The nodes that a source feeds, and their neutrals. Mutual coupling feeds nothing."""
    row, column = t.row[t.coupled], t.column[t.coupled]
    joins = np.where(
        t.wound[row],
        ~t.star[row] & ~t.star[column],
        (t.place[row] == t.place[column]) | (t.one_ended[row] & (t.end[row] == 1)),
    )
    row, column = row[joins], column[joins]
    first, second = t.node[row], t.node[column]
    apart = (first > 0) & (second > 0)
    group = _groups(first[apart], second[apart], len(bus))
    fed = np.isin(group, group[t.node[(t.emf != 0) & t.closed & (t.node > 0)]])
    in_use = np.isin(t.part, t.part[fed[t.node] & t.closed])
    earthed = first[(second == 0) & (t.line[row] | (number[first] > 3))]
    neutral = np.isin(group, group[np.r_[earthed, t.node[t.star & t.closed & in_use]]])
    on_live_bus = np.isin(bus, bus[fed])
    live: Mask = fed | np.isin(group, group[neutral & on_live_bus])
    live[0] = False
    return live


def _elements(solved: Solved, t: _Terminals, live: Mask, conductor: Integers) -> Elements:
    dead = ~live[t.node] & (t.node > 0)
    t.leave_open(dead)
    used = np.zeros(len(solved.parts), bool)
    used[t.part[live[t.node]]] = True
    kept = used[t.part] & ~dead
    index = np.cumsum(kept) - 1
    entries = kept[t.row] & kept[t.column] & (t.values != 0)
    count = int(kept.sum())
    rated = np.array([part.rated_a for part in solved.parts])[used]
    return Elements(
        names=tuple(part.name for part, use in zip(solved.parts, used, strict=True) if use),
        rated_a=np.where(rated > 0, rated, np.nan),
        element=(np.cumsum(used) - 1)[t.part[kept]],
        end=t.end[kept],
        conductor=conductor[t.node[kept]],
        admittance=sparse.csr_array(
            (t.values[entries], (index[t.row[entries]], index[t.column[entries]])),
            shape=(count, count),
        ),
        emf=t.emf[kept],
    )


def _winding_kv(part: Part, end: int, hot: list[bool]) -> float:
    """The voltage to neutral of the bus that a winding is rated for."""
    width = len(part.nodes) // part.ends
    across = part.nodes[end * width : end * width + 2]
    between_phases = part.phases > 1 or all(hot[node] for node in across)
    return part.kv[end] / math.sqrt(3) if between_phases else part.kv[end]


def _nominal_kv(
    solved: Solved, t: _Terminals, buses: list[str], bus: Integers, volts: Reals
) -> Reals:
    """Each bus's stated base, or else the rating of the source or winding that feeds it."""
    highest = np.zeros(len(buses))
    np.maximum.at(highest, bus, volts)
    # A neutral may join two levels, and only its voltage tells it from a phase.
    hot = volts > _LEAST_PU * highest[bus]
    wires = t.coupled & ~t.wound[t.row] & hot[t.node[t.row]] & hot[t.node[t.column]]
    level = _groups(bus[t.node[t.row[wires]]], bus[t.node[t.column[wires]]], len(buses))
    level_of, is_hot = level[bus].tolist(), hot.tolist()
    found: dict[int, float] = {}
    windings: dict[int, list[tuple[float, list[tuple[int, float]]]]] = defaultdict(list)
    for part in solved.parts:
        if not part.kv:
            continue
        width = len(part.nodes) // part.ends
        sides = [
            (level_of[nodes[0]], _winding_kv(part, end, is_hot) if len(part.kv) > 1 else 0.0)
            for end in range(len(part.kv))
            if (nodes := [n for n in part.nodes[end * width : (end + 1) * width] if is_hot[n]])
        ]
        for side, kv in sides:
            if len(part.kv) == 1:
                found.setdefault(side, part.kv[0])
            else:
                windings[side].append((kv, sides))
    queue = deque(found)
    while queue:
        here = queue.popleft()
        for own, sides in windings[here]:
            for side, kv in sides:
                if side not in found:
                    # A regulator's nameplate is rounded, and it changes no nominal voltage.
                    found[side] = found[here] if math.isclose(kv, own, rel_tol=1e-3) else kv
                    queue.append(side)
    rated = np.array([found.get(index, np.nan) for index in level.tolist()])
    stated = np.array([solved.base_kv.get(name, 0.0) for name in buses])
    nominal = np.where(np.abs(stated - rated) <= _BASE_TOLERANCE * rated, stated, rated)
    # No winding feeds a bus that has only a neutral.
    lacking = np.isnan(nominal)
    nominal[lacking] = np.maximum(highest[lacking] / 1e3, np.nanmin(nominal))
    return nominal


def _unloaded_volts(elements: Elements, count: int) -> Complexes:
    joined = np.flatnonzero(elements.conductor != GROUND)
    incidence = sparse.csr_array(
        (np.ones(len(joined)), (elements.conductor[joined], joined)),
        shape=(count, len(elements.conductor)),
    )
    driven = incidence @ elements.admittance
    try:
        factors = splu(sparse.csc_array(driven @ incidence.T))
    except RuntimeError:
        raise InputError(
            "a part of the network has no reference to ground: leave ppm_Antifloat above 0"
        ) from None
    return np.asarray(factors.solve(driven @ elements.emf), dtype=complex)


def _legs(solved: Solved, conductor: Integers, volts: Complexes, nominal_kv: Reals) -> Legs:
    legs = solved.legs
    nodes = np.array([(leg.first, leg.second) for leg in legs], dtype=np.int64).reshape(-1, 2)
    load = np.array([leg.mva for leg in legs], dtype=complex)
    if len(bad := np.flatnonzero(~np.isfinite(load))):
        raise ElementError(legs[bad[0]].name, "has no finite power: check its kW and its pf")
    across = np.abs(volts[nodes[:, 0]] - volts[nodes[:, 1]])
    fed = ((conductor[nodes] != GROUND) | (nodes == 0)).all(axis=1)
    fed &= across > _LEAST_PU * 1e3 * nominal_kv[nodes[:, 0]]
    # The power of a generator that is cut off reads as zero, so only a load can be idle.
    idle = (load == 0) & np.array([leg.name.startswith("load.") for leg in legs], dtype=bool)
    if stranded := [legs[index] for index in np.flatnonzero(~fed & ~idle)]:
        leg, others = stranded[0], len({leg.name for leg in stranded}) - 1
        ends = " and ".join(solved.nodes[n - 1] if n else "ground" for n in (leg.first, leg.second))
        raise ElementError(
            leg.name,
            f"{f'(and {others} more) ' if others else ''}has no path to a source between {ends}: "
            "check its bus and phases, close a switch to it, or give it enabled=no",
        )
    return Legs(
        names=tuple(leg.name for leg, keep in zip(legs, fed, strict=True) if keep),
        conductors=conductor[nodes[fed]],
        load=load[fed],
        rated_kv=np.array([leg.kv for leg in legs])[fed],
    )
