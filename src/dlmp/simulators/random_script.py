"""Seeded random unbalanced feeders, as OpenDSS scripts.

A trunk forks into two arms, whose ends a normally open tie joins. Laterals of one and two phases
branch off them all.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dlmp.common.errors import InputError
from dlmp.common.text import quoted, suggestion
from dlmp.simulators.noise import random_stream
from dlmp.simulators.phased import PhasedFlow, phased_feeder
from dlmp.simulators.wrong_file import frozen

_FEWEST_BUSES = 16
_FITTING_ROUNDS = 4
_TRUNK_SHARE = 0.3


@dataclass(frozen=True, kw_only=True)
class Kind:
    grid_kv: float
    kv: float
    load_kw: float
    span_km: float
    """A first guess at a span."""
    trunk_ohm: complex
    """A conductor's own impedance per km. A lateral has twice the resistance."""
    lowest_pu: float
    """The lowest voltage at nominal load, to which the lengths are fitted."""
    regulated: tuple[float, ...] = ()
    """How far along the trunk each bank of regulators stands."""
    capacitors: int = 0


KINDS: Mapping[str, Kind] = {
    "suburban": Kind(
        grid_kv=69, kv=12.47, load_kw=5000, span_km=0.6, trunk_ohm=0.29 + 0.66j, lowest_pu=0.965,
        regulated=(0,), capacitors=1,
    ),
    "rural": Kind(
        grid_kv=69, kv=24.9, load_kw=2000, span_km=6, trunk_ohm=0.8 + 0.83j, lowest_pu=0.9,
        regulated=(0, 0.6), capacitors=2,
    ),
    "low-voltage": Kind(
        grid_kv=11, kv=0.4, load_kw=180, span_km=0.03, trunk_ohm=0.3 + 0.16j, lowest_pu=0.95
    ),
}  # fmt: skip


def random_script(seed: int, kind: str, buses: int = 40) -> str:
    """A feeder of one of the `KINDS`, with about so many buses."""
    if kind not in KINDS:
        mend = suggestion(kind, KINDS, f"choose from {', '.join(KINDS)}")
        raise InputError(f"{quoted(kind)} is no kind of feeder: {mend}")
    if buses < _FEWEST_BUSES:
        raise InputError(f"an unbalanced feeder needs {_FEWEST_BUSES} buses or more")
    own, stretch = KINDS[kind], 20 / buses
    for _ in range(_FITTING_ROUNDS):
        feeder = phased_feeder(frozen(_script(seed, kind, buses, stretch)))
        load = np.array([[bus.load_mva for bus in feeder.buses]])
        lowest = abs(PhasedFlow(feeder).solve(-load).voltage[load != 0]).min()
        stretch *= float(np.clip((1.03 - own.lowest_pu) / max(1.03 - lowest, 1e-3), 0.5, 1.6))
    return _script(seed, kind, buses, stretch)


def _script(seed: int, name: str, buses: int, stretch: float) -> str:
    random, kind = random_stream(seed, f"{name} feeder"), KINDS[name]
    kv, kva = kind.kv, 1.6 * kind.load_kw
    text = [
        f"! A random {name} feeder, of seed {seed}.",
        "Clear",
        f"New Circuit.feeder bus1=grid basekv={kind.grid_kv} pu=1.03 "
        f"MVAsc3={kva / 8:g} MVAsc1={kva / 10:g}",
        f"New Transformer.sub phases=3 windings=2 xhl=5 %loadloss=0.8 buses=[grid station] "
        f"conns=[delta wye] kvs=[{kind.grid_kv} {kv}] kvas=[{kva:g} {kva:g}]",
        *(_line_code(random, kind, phases) for phases in (1, 2, 3)),
    ]
    phases = {"station": "123"}

    def extend(start: str, own: str = "123", switch: bool = False) -> str:
        phases[end := f"n{len(phases)}"] = own
        km = kind.span_km * stretch * random.uniform(0.4, 1.6)
        # Regulators would make up for a long trunk, and then overshoot at light load.
        km *= _TRUNK_SHARE if len(phases) <= buses // 6 + len(kind.regulated) + 1 else 1
        made = "switch=yes r1=0.1 x1=0.1 r0=0.1 x0=0.1 c1=0 c0=0"
        made = made if switch else f"linecode=code{len(own)} length={km:.4g} units=km"
        nodes = ".".join(own)
        text.append(
            f"New Line.{'sw' if switch else 'l'}{end[1:]} phases={len(own)} "
            f"bus1={start}.{nodes} bus2={end}.{nodes} {made}"
        )
        return end

    spans, at, loaded = buses // 6, "station", []
    for place in range(spans):
        if place in [round(share * spans) for share in kind.regulated]:
            phases[end := f"n{len(phases)}"] = "123"
            text += _regulators(at, end, kind)
            at = end
        loaded.append(at := extend(at))
    arms = [[at], [at]]
    for arm in arms:
        for place in range(spans):
            start = extend(arm[-1], switch=True) if place == spans - 1 else arm[-1]
            arm.append(extend(start))
        loaded += arm[1:]
    text += [
        f"New Line.tie phases=3 bus1={arms[0][-1]} bus2={arms[1][-1]} linecode=code3 "
        f"length={kind.span_km * stretch:.4g} units=km",
        "Open Line.tie term=1",
    ]
    main, ones = list(loaded), 0
    while len(phases) < buses:
        start = str(random.choice(loaded))
        own = phases[start]
        if len(own) == 3:
            # In turn, so that no phase is left with all the laterals.
            ones += 1
            own = "123"[ones % 3] if ones % 4 != 1 else "123".replace("123"[ones % 3], "")
        elif random.random() < 0.5:
            own = str(random.choice(list(own)))
        loaded.append(extend(start, own))
    text += _loads(random, kind, {bus: phases[bus] for bus in loaded}, main)
    for bus in random.choice(main[spans // 2 :], kind.capacitors, replace=False):
        text.append(f"New Capacitor.c{bus[1:]} bus1={bus} kv={kv} kvar={0.1 * kind.load_kw:g}")
    bases = f"{kind.grid_kv} {kv}{' 0.48' * (kv > 1)}"
    return "\n".join([*text, f"Set VoltageBases=[{bases}]", "CalcVoltageBases", ""])


def _line_code(random: np.random.Generator, kind: Kind, phases: int) -> str:
    own = kind.trunk_ohm + kind.trunk_ohm.real * (phases < 3)
    mutual = complex(0.25 * kind.trunk_ohm.real, 0.42 * own.imag)
    rows = [[*(mutual * random.uniform(0.85, 1.15, row)), own] for row in range(phases)]

    def matrix(values: list[list[float]]) -> str:
        return " | ".join(" ".join(f"{value:.4g}" for value in row) for row in values)

    return (
        f"New LineCode.code{phases} nphases={phases} units=km "
        f"rmatrix=[{matrix([[z.real for z in row] for row in rows])}] "
        f"xmatrix=[{matrix([[z.imag for z in row] for row in rows])}] "
        f"cmatrix=[{matrix([[-2.0] * row + [9.0] for row in range(phases)])}]"
    )


def _regulators(start: str, end: str, kind: Kind) -> list[str]:
    kv, text = kind.kv / 3**0.5, []
    for number, letter in enumerate("abc", 1):
        name = f"reg{end[1:]}{letter}"
        text += [
            f"New Transformer.{name} phases=1 windings=2 xhl=0.1 %loadloss=0.02 "
            f"buses=[{start}.{number} {end}.{number}] kvs=[{kv:.6g} {kv:.6g}] "
            f"kvas=[{kind.load_kw} {kind.load_kw}]",
            f"New RegControl.{name} transformer={name} winding=2 vreg=123 band=2 "
            f"ptratio={kv * 1e3 / 120:.6g}",
        ]
    return text


def _loads(
    random: np.random.Generator, kind: Kind, phases: Mapping[str, str], main: list[str]
) -> list[str]:
    """Customers on one phase, but for two delta loads, one on three phases, and any service."""
    delta, pair, wye, service = map(str, random.choice(main, 4, replace=False))
    kv, text = kind.kv, []
    loads = [
        (delta, f"{delta} phases=3 conn=delta kv={kv}", 3.0),
        (pair, f"{pair}.{random.choice(['1.2', '2.3', '3.1'])} phases=1 conn=delta kv={kv}", 1.0),
        (wye, f"{wye} phases=3 kv={kv}", 3.0),
    ]
    if kv > 1:
        loads.append(("works", "works phases=3 kv=0.48", 2.0))
        kva = 6 * kind.load_kw / len(phases)
        text.append(
            f"New Transformer.works phases=3 windings=2 xhl=3 %loadloss=1 buses=[{service} works] "
            f"conns=[delta wye] kvs=[{kv} 0.48] kvas=[{kva:.4g} {kva:.4g}]"
        )
    carried = dict.fromkeys("123", 0.0)
    for bus, own in sorted(phases.items(), key=lambda item: len(item[1])):
        if bus not in (delta, pair, wye):
            # Planners put a new customer on a light phase, but not always.
            phase = min(own, key=lambda each: carried[each] + random.uniform(0, 3))
            carried[phase] += (size := random.uniform(0.4, 1.6))
            loads.append((bus, f"{bus}.{phase} phases=1 kv={kv / 3**0.5:.6g}", size))
    scale = kind.load_kw / sum(size for *_, size in loads)
    return text + [
        f"New Load.{name} bus1={made} kw={scale * size:.4g} pf={random.uniform(0.9, 0.98):.2f} "
        "vminpu=0.7"
        for name, made, size in loads
    ]
