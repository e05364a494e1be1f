"""What the OpenDSS engine holds once a script is solved, copied out as plain data."""

import math
from array import array
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from dlmp.common.errors import InputError

PLACE, PLACE_BYTES = "place", 4096
_UNMODELLED = "isource vccs fault upfc indmach012 gicsource gicline gictransformer vsconverter"
_GENERATING = ("generator", "pvsystem", "storage")
WOUND = ("transformer", "autotrans")


class Part(NamedTuple):
    """A source, line, transformer, capacitor or reactor."""

    name: str
    phases: int
    ends: int
    nodes: list[int]
    """By terminal, counted from 1 in `Solved.nodes`. Ground is 0."""
    rated_a: float
    kv: tuple[float, ...] = ()
    """The rated voltage of a source, or of each winding."""


class Leg(NamedTuple):
    name: str
    first: int
    second: int
    mva: complex
    kv: float


@dataclass
class Solved:
    nodes: list[str]
    """As `bus.1`."""
    base_kv: dict[str, float] = field(default_factory=dict)
    parts: list[Part] = field(default_factory=list)
    admittances: "array[float]" = field(default_factory=lambda: array("d"))
    """Each part's matrix by columns, as pairs of real and imaginary."""
    emf: dict[int, list[complex]] = field(default_factory=dict)
    """The phases' volts of each part that is a source."""
    legs: list[Leg] = field(default_factory=list)
    buses: list[str] = field(default_factory=list)
    """With those that only disabled elements reach."""
    taps: list[tuple[str, int, float, float, str]] = field(default_factory=list)
    """The fields of each `Tap`."""
    switches: list[str] = field(default_factory=list)
    lengths: dict[str, float] = field(default_factory=dict)
    spare: "Solved | None" = None
    """The open lines and idle capacitors, once closed."""


Outcome: TypeAlias = tuple[Solved, dict[str, str], list[Path]] | str
"""The circuit, where each element is made and the files read, or else what is wrong."""
IsRated: TypeAlias = Callable[[str, float], bool]


class ElementError(InputError):
    """A fault of one element, which the caller knows where to find."""

    def __init__(self, name: str, why: str) -> None:
        super().__init__(f"{name} {why}")
        self.name = name


def copy_circuit(dss: Any, is_rated: IsRated, has_bases: bool) -> Solved:
    solved = Solved([name.lower() for name in dss.Circuit.YNodeOrder()])
    solved.buses = dss.Circuit.AllBusNames()
    if has_bases:
        for index, bus in enumerate(solved.buses):
            dss.Circuit.SetActiveBusi(index)
            solved.base_kv[bus] = dss.Bus.kVBase()
    solved.buses += _unused_buses(dss)
    _copy_sources(dss, solved)
    _copy_branches(dss, solved, is_rated)
    _copy_loads(dss, solved)
    _copy_generation(dss, solved)
    return solved


def refuse_unmodelled(dss: Any) -> None:
    for kind in _UNMODELLED.split():
        for name in enabled(dss, kind):
            raise ElementError(
                name, "is of a class that cannot be priced: remove it, or give it enabled=no"
            )


def enabled(dss: Any, kind: str) -> Iterator[str]:
    """Make each enabled element of a class the active one."""
    dss.Circuit.SetActiveClass(kind)
    more = dss.ActiveClass.First()
    while more:
        if dss.CktElement.Enabled():
            yield dss.CktElement.Name().lower()
        more = dss.ActiveClass.Next()


def _unused_buses(dss: Any) -> Iterator[str]:
    """The ends of disabled branches, which OpenDSS does not count as buses."""
    for kind in ("line", "reactor", *WOUND):
        dss.Circuit.SetActiveClass(kind)
        more = dss.ActiveClass.First()
        while more:
            if not dss.CktElement.Enabled():
                yield from (bus.partition(".")[0].lower() for bus in dss.CktElement.BusNames())
            more = dss.ActiveClass.Next()


def add_part(dss: Any, solved: Solved, name: str, amperes: float, kv: tuple[float, ...]) -> None:
    element = dss.CktElement
    nodes, matrix = element.NodeRef(), element.YPrim()
    if len(matrix) != 2 * len(nodes) ** 2:
        raise ElementError(name, "has no admittance: check its phases and its impedance")
    solved.admittances.frombytes(matrix.tobytes())
    solved.parts.append(
        Part(name, element.NumPhases(), element.NumTerminals(), nodes.tolist(), amperes, kv)
    )


def _copy_sources(dss: Any, solved: Solved) -> None:
    for name in enabled(dss, "vsource"):
        value = dss.Properties.Value
        phases, kv = dss.CktElement.NumPhases(), float(value("basekv"))
        if not math.isclose(float(value("frequency")), dss.Solution.Frequency()):
            raise ElementError(
                name,
                f"is at {value('frequency')} Hz and the solution at {dss.Solution.Frequency():g}: "
                "put `Set DefaultBaseFrequency` before `New Circuit`",
            )
        to_neutral = kv if phases == 1 else kv / (2 * math.sin(math.pi / phases))
        turn = {"n": 1, "z": 0}.get(value("sequence")[:1].lower(), -1) * 2 * math.pi / phases
        volts, angle = 1e3 * to_neutral * float(value("pu")), math.radians(float(value("angle")))
        angles = [angle + turn * phase for phase in range(phases)]
        solved.emf[len(solved.parts)] = [volts * complex(math.cos(a), math.sin(a)) for a in angles]
        add_part(dss, solved, name, math.nan, (to_neutral,))


def _copy_branches(dss: Any, solved: Solved, is_rated: IsRated) -> None:
    for kind in ("line", "reactor", "capacitor"):
        for name in enabled(dss, kind):
            amperes = dss.CktElement.NormalAmps()
            add_part(dss, solved, name, amperes if is_rated(name, amperes) else math.nan, ())
    for kind in WOUND:
        for name in enabled(dss, kind):
            kv = tuple(map(float, dss.Properties.Value("kvs").strip("[], ").split(",")))
            add_part(dss, solved, name, dss.CktElement.NormalAmps(), kv)


def _add_legs(dss: Any, solved: Solved, name: str, kva: complex, kv: float, delta: bool) -> None:
    nodes, phases = dss.CktElement.NodeRef().tolist(), dss.CktElement.NumPhases()
    if dss.CktElement.IsOpen(1, 0):
        raise ElementError(name, "has an open terminal: close it, or give it enabled=no")
    if not delta and phases in (2, 3):
        kv /= math.sqrt(3)
    for phase in range(phases):
        first, second = nodes[phase], nodes[(phase + 1) % len(nodes) if delta else -1]
        if not first:
            first, second = second, first
        solved.legs.append(Leg(name, first, second, kva / phases / 1e3, kv))


def _copy_loads(dss: Any, solved: Solved) -> None:
    loads, year, scale = dss.Loads, dss.Solution.Year(), dss.Solution.LoadMult()
    growth = (1 + dss.Solution.PctGrowth() / 100) ** (year - 1) if year else 1.0
    more = loads.First()
    while more:
        name = f"load.{loads.Name().lower()}"
        if year and loads.Growth():
            raise ElementError(name, "follows a growth shape: state its kW, and `Set Year=0`")
        delta = loads.IsDelta()
        if not delta and loads.Rneut() >= 0 and dss.CktElement.NodeRef()[-1]:
            raise ElementError(
                name, "grounds its neutral through Rneut: state that impedance as a Reactor"
            )
        # Fixed and exempt loads ignore the multiplier.
        factor = growth * (scale if loads.Status() == 0 else 1.0)
        _add_legs(dss, solved, name, factor * complex(loads.kW(), loads.kvar()), loads.kV(), delta)
        more = loads.Next()


def _copy_generation(dss: Any, solved: Solved) -> None:
    if not any(name for kind in _GENERATING for name in enabled(dss, kind)):
        return
    # Powers are measured at the terminals, so they are only as exact as the solution.
    for tolerance in (1e-10, 1e-7, dss.Solution.Convergence()):
        dss.Text.Command(f"set tolerance={tolerance} maxiterations=300 loadmodel=powerflow")
        dss.Solution.SolveNoControl()
        if dss.Solution.Converged():
            break
    else:
        raise InputError("the generators' powers do not settle: check their models and limits")
    for kind in _GENERATING:
        for name in enabled(dss, kind):
            powers, value = dss.CktElement.Powers(), dss.Properties.Value
            if kind != "generator" and value("controlmode").lower() == "gfm":
                raise ElementError(name, "forms the grid: use ControlMode=GFL, or a Vsource")
            kva = complex(powers[::2].sum(), powers[1::2].sum())
            _add_legs(dss, solved, name, kva, float(value("kv")), value("conn").lower() == "delta")
