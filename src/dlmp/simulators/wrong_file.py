"""How a true network differs from the operator's file: everyday errors, and planted faults."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from dlmp.common.errors import InputError, ModelError
from dlmp.common.text import quoted, suggestion
from dlmp.grid.nodes import PHASES, Node
from dlmp.simulators.noise import random_stream
from dlmp.simulators.opendss import inventory, network_of
from dlmp.simulators.opendss_engine import Regulator
from dlmp.simulators.phased import PhasedFeeder, amended, phased_feeder, switched, tapped

Plant: TypeAlias = Literal["tap", "switch", "capacitor", "phase"]
PLANTS: tuple[Plant, ...] = get_args(Plant)
_PLANTED_STEPS = (2, 3)


@dataclass(frozen=True, kw_only=True)
class FileErrors:
    """How far the truth is from the file."""

    length: float = 0.2
    """Standard deviation of the logarithm of each line's length."""
    load: float = 0.3
    tap_steps: int = 1
    """The most by which a regulator is out."""
    planted: tuple[Plant, ...] = ()
    wrong_phase_share: float = 0.05
    """Of all customers, if `phase` is planted."""

    def __post_init__(self) -> None:
        for kind in self.planted:
            if kind not in PLANTS:
                mend = suggestion(kind, PLANTS, f"choose from {', '.join(PLANTS)}")
                raise InputError(f"{quoted(kind)} is no fault of a file: {mend}")


class Difference(NamedTuple):
    """One way in which the file is wrong. A tap is in steps from neutral."""

    kind: str
    element: str
    in_file: str | int
    true: str | int
    planted: bool = True

    def describe(self) -> str:
        at = "at " if self.kind in ("tap", "phase") else ""
        return f"{self.element} is {at}{self.true}, not {self.in_file}"


def frozen(script: str) -> str:
    """The script with its taps and capacitors held where its controls leave them."""
    found = inventory(script)
    commands = [tapped(r.transformer, r.winding, r.tap) for r in found.regulators]
    commands += [f'Edit "{name}" states={steps}' for name, steps in found.capacitors.items()]
    return amended(script, ["Set ControlMode=Off", *commands])


def true_feeder(
    script: str, errors: FileErrors, seed: int
) -> tuple[PhasedFeeder, tuple[Difference, ...]]:
    """A feeder of which the script is a wrong file, and the states that differ in it."""
    filed, found = frozen(script), inventory(script)
    commands, differences = ["! The truth differs from the file as follows."], []
    random = random_stream(seed, "true lengths")
    for line in found.lines if errors.length else ():
        if not line.switch:
            length = line.length * random.lognormal(0, errors.length)
            commands.append(f'Edit "{line.name}" length={length:.6g}')
    random = random_stream(seed, "true loads")
    for load in found.loads if errors.load else ():
        kva = load.kva * random.lognormal(-(errors.load**2) / 2, errors.load)
        commands.append(f'Edit "{load.name}" kw={kva.real:.6g} kvar={kva.imag:.6g}')
    for regulator, steps, planted in _taps(found.regulators, errors, seed):
        name, tap = regulator.transformer, regulator.tap + steps * regulator.step
        commands.append(tapped(name, regulator.winding, tap))
        place = round((regulator.tap - 1) / regulator.step)
        differences.append(Difference("tap", name, place, place + steps, planted))
    if "switch" in errors.planted:
        opened, tie = _transfer(filed, seed)
        commands += [switched(opened, False), switched(tie, True)]
        differences.append(Difference("switch", opened, "closed", "open"))
        differences.append(Difference("switch", tie, "open", "closed"))
    if "capacitor" in errors.planted:
        if not (live := [name for name, steps in found.capacitors.items() if any(steps)]):
            raise InputError("--plant capacitor: the feeder has none that is on: leave it out")
        name = str(random_stream(seed, "planted capacitor").choice(live))
        commands.append(switched(name, False))
        differences.append(Difference("capacitor", name, "on", "off"))
    misfiled = {}
    for name, node, true in _rephased(filed, errors, seed) if "phase" in errors.planted else ():
        commands.append(f'Edit "{name}" bus1="{node.bus}.{PHASES.index(true) + 1}"')
        differences.append(Difference("phase", name, node.label, Node(node.bus, true).label))
        misfiled[Node(node.bus, true)] = node.phase
    feeder = phased_feeder(amended(filed, commands), seed, filed)
    return replace(feeder, misfiled=misfiled), tuple(differences)


def _taps(
    regulators: Sequence[Regulator], errors: FileErrors, seed: int
) -> list[tuple[Regulator, int, bool]]:
    random, chosen = random_stream(seed, "true taps"), -1
    steps = random.integers(-errors.tap_steps, errors.tap_steps + 1, len(regulators)).tolist()
    if "tap" in errors.planted:
        if not regulators:
            raise InputError("--plant tap: the feeder has no regulator: leave it out")
        chosen = int(random.integers(len(regulators)))
        steps[chosen] = int(random.choice(_PLANTED_STEPS) * random.choice([-1, 1]))
    return [
        (own, out if within_range(own, out) else -out, k == chosen)
        for k, (own, out) in enumerate(zip(regulators, steps, strict=True))
        if out
    ]


def within_range(regulator: Regulator, steps: int) -> bool:
    tap = regulator.tap + steps * regulator.step
    return regulator.lowest - 1e-9 <= tap <= regulator.highest + 1e-9


def _transfer(script: str, seed: int) -> tuple[str, str]:
    """A closed switch and an open tie that can change places, with every conductor still fed."""
    lines, random = inventory(script).lines, random_stream(seed, "planted switch")
    pairs = [
        (s.name, t.name) for t in lines if not t.closed for s in lines if s.closed and s.switch
    ]
    count = len(network_of(script).conductors.bus)
    for opened, tie in (pairs[k] for k in random.permutation(len(pairs))):
        try:
            after = network_of(amended(script, [switched(opened, False), switched(tie, True)]))
        except (InputError, ModelError):
            continue
        if len(after.conductors.bus) == count:
            return opened, tie
    raise InputError(
        "--plant switch: the feeder has no open line that could feed what a switch does: add a tie"
    )


def _rephased(script: str, errors: FileErrors, seed: int) -> list[tuple[str, Node, str]]:
    """Customers that are alone on one phase of a bus with more, and the phase that each is on."""
    network, random = network_of(script), random_stream(seed, "planted phases")
    buses, numbers, legs = network.conductors.bus, network.conductors.number.tolist(), network.legs
    phases: dict[str, list[str]] = {}
    for bus, number in zip(buses, numbers, strict=True):
        phases.setdefault(bus, []).extend(PHASES[number - 1 : number])
    legs_at, moves = Counter(buses[k] for k in legs.conductors[:, 0]), []
    for name, (first, second) in zip(legs.names, legs.conductors.tolist(), strict=True):
        bus = buses[first]
        if name.startswith("load.") and second < 0 and legs_at[bus] == 1 and len(phases[bus]) > 1:
            node = Node(bus, PHASES[numbers[first] - 1])
            others = [phase for phase in phases[bus] if phase != node.phase]
            moves.append((name, node, str(random.choice(others))))
    if not moves:
        raise InputError("--plant phase: no customer has another phase to be on: leave it out")
    count = max(1, round(errors.wrong_phase_share * len(inventory(script).loads)))
    return [moves[k] for k in np.sort(random.permutation(len(moves))[:count])]
