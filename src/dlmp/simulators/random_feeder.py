"""Seeded random networks with the proportions of real feeders."""

from dataclasses import replace
from datetime import datetime
from typing import Literal, TypeAlias

import numpy as np

from dlmp.common.arrays import Complexes, Reals
from dlmp.common.errors import InputError, ModelError
from dlmp.simulators.feeder import Bus, Capacitor, Event, Feeder, Line, Transformer
from dlmp.simulators.noise import random_stream
from dlmp.simulators.powerflow import PowerFlow

Change: TypeAlias = Literal["switching", "substation_tap", "transformer_tap", "capacitor"]

# Typical ohms per km, from trunks to laterals: overhead, then cable.
_CONDUCTORS = (
    (0.12 + 0.36j, 0.10 + 0.11j),
    (0.31 + 0.39j, 0.25 + 0.12j),
    (0.55 + 0.42j, 0.52 + 0.13j),
    (1.10 + 0.45j, 0.87 + 0.14j),
)
_CONDUCTOR_LOAD_SHARES = (0.3, 0.1, 0.03)
_LEVELS_KV = (12.47, 4.16, 0.48)
_SPARE_TIES = 2
_TAP_STEP = 0.00625
_ATTEMPTS = 20
_LOWEST_PU = 0.9


def random_feeder(seed: int, buses: int, *, loops: int = 0, levels: int = 1) -> Feeder:
    """A feeder whose voltage drops by 4 to 6.5 % at nominal load, with two open ties to spare."""
    if buses < 20 or not 0 <= loops <= buses // 4 or not 1 <= levels <= len(_LEVELS_KV):
        raise InputError(
            "a random feeder needs 20 buses or more, at most one loop for every four, "
            "and 1 to 3 voltage levels"
        )
    random = random_stream(seed, "feeder")
    parent = _tree(random, buses)
    load = _loads(random, buses)
    carried = _below(parent, np.abs(load))
    zone, level = _zones(random_stream(seed, "levels"), parent, levels)
    kv = [_LEVELS_KV[k] for k in level]
    # Lower levels have shorter lines, but more impedance in per unit.
    scale = [(kv[b] / kv[0]) ** 2 * 2.0 ** level[b] for b in range(buses)]
    lines, transformers = [], []
    for bus in range(1, buses):
        ends = _names(parent[bus], bus)
        size = sum(carried[bus] / carried[0] < share for share in _CONDUCTOR_LOAD_SHARES)
        ohm = _CONDUCTORS[size][int(random.random() < 0.3)] * random.lognormal(0, 0.6)
        per_unit = complex(random.uniform(0.006, 0.012), random.uniform(0.04, 0.06))
        if zone[bus] == bus:
            rating_mva = max(3 * float(carried[bus]), 0.3)
            transformers.append(Transformer(*ends, per_unit * kv[bus] ** 2 / rating_mva, 30.0))
        else:
            lines.append(Line(*ends, ohm * scale[bus]))
    for k, (a, b) in enumerate(
        _ties(random_stream(seed, "ties"), parent, zone, loops + _SPARE_TIES)
    ):
        ohm = _CONDUCTORS[1][0] * random.uniform(1, 3) * scale[a]
        lines.append(Line(*_names(a, b), ohm, closed=k >= _SPARE_TIES))
    lags = random_stream(seed, "lags").normal(0, 0.7, buses)
    sites = random_stream(seed, "capacitors").choice(
        [b for b in range(1, buses) if not level[b]], 2
    )
    feeder = Feeder(
        buses=tuple(Bus(str(b + 1), kv[b], complex(load[b]), float(lags[b])) for b in range(buses)),
        lines=tuple(lines),
        transformers=tuple(transformers),
        capacitors=tuple(
            Capacitor(f"capacitor{k + 1}", str(bus + 1), 0.1 * load.imag.sum(), closed=k == 0)
            for k, bus in enumerate(sites)
        ),
        source_pu=1.02,
    )
    return _with_drop(feeder, load, random_stream(seed, "drop").uniform(0.04, 0.065))


def random_event(seed: int, feeder: Feeder, change: Change, time: datetime) -> Event:
    """One change of this kind that leaves every bus supplied, at a workable voltage."""
    random = random_stream(seed, f"{change} {time.timestamp()}")
    step = _TAP_STEP * float(random.choice([-2, -1, 1, 2]))
    if change == "substation_tap":
        return Event(time, source_pu=feeder.source_pu + step)
    if change == "transformer_tap" and feeder.transformers:
        transformer = feeder.transformers[random.integers(len(feeder.transformers))]
        return Event(time, taps={transformer.id: transformer.tap + step})
    if change == "capacitor" and feeder.capacitors:
        bank = feeder.capacitors[random.integers(len(feeder.capacitors))]
        return Event(time, opens=(bank.id,)) if bank.closed else Event(time, closes=(bank.id,))
    ties = [line for line in feeder.lines if not line.closed]
    for attempt in range(_ATTEMPTS if change == "switching" and ties else 0):
        tie = ties[random.integers(len(ties))]
        loop = _route(feeder, tie.from_bus, tie.to_bus)[:: -1 if attempt % 2 else 1]
        # Opening near the tie moves a few buses, as an operator would, and not half the feeder.
        event = Event(time, opens=(str(random.choice(loop[:2])),), closes=(tie.id,))
        if _carries_its_load(feeder.after(event)):
            return event
    raise InputError(f"this feeder has nothing that can make a change of the kind {change!r}")


def _carries_its_load(feeder: Feeder) -> bool:
    load = np.array([[bus.load_mva for bus in feeder.buses]], complex)
    try:
        return bool(np.abs(PowerFlow(feeder).solve(-load).voltage).min() >= _LOWEST_PU)
    except ModelError:
        return False


def _names(a: int, b: int) -> tuple[str, str, str]:
    return f"{a + 1}-{b + 1}", str(a + 1), str(b + 1)


def _tree(random: np.random.Generator, buses: int) -> list[int]:
    """Each bus's parent, which comes before it: runs of buses that branch off earlier runs."""
    parent = [0, 0]
    for bus in range(2, buses):
        parent.append(bus - 1 if random.random() < 0.72 else int(random.integers(1, bus)))
    return parent


def _loads(random: np.random.Generator, buses: int) -> Complexes:
    active = random.lognormal(0, 0.8, buses) * (random.random(buses) > 0.15)
    active[0] = 0
    active *= random.uniform(3, 5) * (buses / 40) ** 0.3 / active.sum()
    return np.asarray(active * (1 + 1j * np.tan(np.arccos(random.uniform(0.85, 0.99, buses)))))


def _below(parent: list[int], values: Reals) -> Reals:
    """Sums over each bus and all that it feeds."""
    total = values.copy()
    for bus in range(len(parent) - 1, 0, -1):
        total[parent[bus]] += total[bus]
    return total


def _zones(
    random: np.random.Generator, parent: list[int], levels: int
) -> tuple[list[int], list[int]]:
    """For each bus, the first bus behind its nearest transformer, and its voltage level."""
    count = len(parent)
    size = _below(parent, np.ones(count))
    zone, level = [0] * count, [0] * count
    for depth in range(1, levels):
        aim = count / 5**depth
        sites = [b for b in range(2, count) if level[b] == depth - 1 and zone[b] != b]
        sites.sort(key=lambda b: abs(np.log(size[b] / aim)) + random.uniform(0, 0.7))
        heads = set(sites[: 2 + count // 300])
        for bus in range(2, count):
            if level[parent[bus]] == depth:
                zone[bus], level[bus] = zone[parent[bus]], depth
            elif bus in heads:
                zone[bus], level[bus] = bus, depth
    return zone, level


def _ties(
    random: np.random.Generator, parent: list[int], zone: list[int], count: int
) -> list[tuple[int, int]]:
    """Pairs of buses behind the same transformer, a few lines apart."""
    ties: dict[tuple[int, int], None] = {}
    for _ in range(1000 * count):
        a, b = sorted(random.integers(1, len(parent), 2).tolist())
        x, y, steps = a, b, 0
        while x != y:
            x, y, steps = min(x, y), parent[max(x, y)], steps + 1
        if zone[a] == zone[b] and 4 <= steps <= 20:
            ties[a, b] = None
        if len(ties) == count:
            return list(ties)
    raise InputError("this feeder has no room for so many loops: ask for fewer")


def _route(feeder: Feeder, start: str, end: str) -> list[str]:
    """The closed branches on a shortest way between two buses."""
    neighbours: dict[str, list[tuple[str, str]]] = {bus.id: [] for bus in feeder.buses}
    for branch in feeder.branches:
        if branch.closed:
            neighbours[branch.from_bus].append((branch.to_bus, branch.id))
            neighbours[branch.to_bus].append((branch.from_bus, branch.id))
    routes: dict[str, list[str]] = {end: []}
    queue = [end]
    for bus in queue:
        for other, name in neighbours[bus]:
            if other not in routes:
                routes[other] = [name, *routes[bus]]
                queue.append(other)
    return routes[start]


def _with_drop(feeder: Feeder, load: Complexes, drop_pu: float) -> Feeder:
    """Stretch every line alike, until the lowest voltage is about `drop_pu` below the source."""

    def stretched(factor: float) -> Feeder:
        lines = (replace(n, impedance_ohm=n.impedance_ohm * factor) for n in feeder.lines)
        return replace(feeder, lines=tuple(lines))

    factor = 1e-2
    for _ in range(6):
        lowest = abs(PowerFlow(stretched(factor)).solve(-load[None]).voltage).min()
        factor *= drop_pu / float(feeder.source_pu - lowest)
    return stretched(factor)
