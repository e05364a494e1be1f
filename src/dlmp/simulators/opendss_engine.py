"""The process in which OpenDSS solves a simulated feeder. It answers pickled requests in turn."""

import os
import pickle
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dlmp.common.arrays import Complexes, Reals
from dlmp.common.errors import InputError, ModelError
from dlmp.files.networks.opendss_circuit import Solved, copy_circuit, enabled
from dlmp.files.networks.opendss_commands import Interpreter
from dlmp.files.networks.opendss_engine import start_engine

# A switch of 1e-7 ohm leaves rounding errors that the first of these cannot get under.
_TOLERANCES_PU = (1e-10, 1e-8, 1e-6)
# OpenDSS divides by the power factor, which must not be zero.
_TRACE_KW = 1e-12


class Span(NamedTuple):
    """A line, or a switch."""

    name: str
    from_bus: str
    phases: int
    length: float
    switch: bool
    closed: bool


class Customer(NamedTuple):
    """A load."""

    name: str
    terminals: str
    """As `671.1`."""
    kva: complex


class Regulator(NamedTuple):
    transformer: str
    winding: int
    tap: float
    step: float
    lowest: float
    highest: float


class Inventory(NamedTuple):
    """What a solved script holds."""

    solved: Solved
    lines: list[Span]
    loads: list[Customer]
    regulators: list[Regulator]
    capacitors: dict[str, list[int]]
    """The state of each one's steps."""


class Bench(NamedTuple):
    """What is put on a script's network, and what is measured. Conductors are named as `671.1`."""

    loads: tuple[tuple[str, float], ...]
    """The terminals and kV of the constant powers that replace its loads and generators."""
    conductors: tuple[str, ...]
    terminals: tuple[tuple[str, str], ...]
    """Each an element and a conductor."""


class Engine:
    def __init__(self) -> None:
        self._dss = start_engine()
        self._rigged: tuple[str, Bench] | None = None

    def inventory(self, path: Path, _script: str) -> Inventory:
        dss, script = self._dss, self._compile(path)
        loads = [
            Customer(name, dss.CktElement.BusNames()[0], complex(dss.Loads.kW(), dss.Loads.kvar()))
            for name in self._each("load", dss.Loads)
        ]
        steps = {
            n: list(map(int, dss.Capacitors.States()))
            for n in self._each("capacitor", dss.Capacitors)
        }
        lines, regulators = list(self._lines()), list(self._regulators())
        solved = copy_circuit(dss, script.is_rated, script.has_bases)
        return Inventory(solved, lines, loads, regulators, steps)

    def solve(
        self, path: Path, script: str, bench: Bench, load_kva: Complexes, source: Reals
    ) -> tuple[Complexes, Complexes]:
        """Each row's volts at the conductors, and amperes into the terminals.

        `source` scales the source's voltage.
        """
        dss = self._dss
        if self._rigged != (script, bench):
            self._rig(path, bench)
            self._rigged = script, bench
        select, kw, kvar = dss.Loads.Idx, dss.Loads.kW, dss.Loads.kvar
        volts, amperes, before = [], [], np.full(len(bench.loads), np.nan, complex)
        for row, scale in zip(load_kva + _TRACE_KW, source.tolist(), strict=True):
            moved = np.flatnonzero(row != before)
            for index, kva in zip((moved + self._first).tolist(), row[moved].tolist(), strict=True):
                select(index)
                kw(kva.real)
                kvar(kva.imag)
            before = row
            dss.Vsources.First()
            dss.Vsources.PU(self._source_pu * scale)
            self._converge()
            volts.append(np.array(dss.Circuit.YNodeVArray()).view(complex)[self._conductors])
            currents = [np.zeros(0)]
            for name in self._elements:
                dss.Circuit.SetActiveElement(name)
                currents.append(dss.CktElement.Currents())
            amperes.append(np.concatenate(currents).view(complex)[self._terminals])
        return np.array(volts), np.array(amperes)

    def _converge(self) -> None:
        solution = self._dss.Solution
        solution.SolveSnap()
        while not solution.Converged():
            looser = [each for each in _TOLERANCES_PU if each > solution.Convergence()]
            if not looser:
                self._rigged = None
                raise ModelError("the feeder's power flow has no solution at this load")
            solution.Convergence(looser[0])
            solution.SolveSnap()

    def _compile(self, path: Path) -> Interpreter:
        self._rigged = None
        for command in ("clear", "set defaultbasefrequency=60"):
            self._dss.Text.Command(command)
        script = Interpreter(self._dss, lambda _: None)
        script.run(path)
        return script

    def _rig(self, path: Path, bench: Bench) -> None:
        self._compile(path)
        dss, command = self._dss, self._dss.Text.Command
        for kind in ("load", "generator", "pvsystem", "storage"):
            for name in list(enabled(dss, kind)):
                dss.Circuit.Disable(name)
        self._first = dss.Loads.Count() + 1
        for number, (terminals, kv) in enumerate(bench.loads):
            command(
                f'new load.simulated_{number} phases=1 bus1="{terminals}" kv={kv} kw={_TRACE_KW} '
                "kvar=0 model=1 vminpu=0 vlowpu=0 vmaxpu=100"
            )
        command("set controlmode=off loadmult=1 year=0 loadmodel=powerflow maxiterations=200")
        dss.Solution.Convergence(_TOLERANCES_PU[0])
        self._converge()
        dss.Vsources.First()
        self._source_pu = dss.Vsources.PU()
        place = {name.lower(): k for k, name in enumerate(dss.Circuit.YNodeOrder())}
        self._conductors = [place[name] for name in bench.conductors]
        self._elements = list(dict.fromkeys(name for name, _ in bench.terminals))
        measured: list[tuple[str, int]] = []
        for name in self._elements:
            dss.Circuit.SetActiveElement(name)
            measured += [(name, node - 1) for node in dss.CktElement.NodeRef()]
        self._terminals = [measured.index((name, place[at])) for name, at in bench.terminals]

    def _each(self, kind: str, interface: Any) -> Iterator[str]:
        """Make each enabled element of a class active, in the class's own interface too."""
        for name in list(enabled(self._dss, kind)):
            interface.Name(name.partition(".")[2])
            yield name

    def _lines(self) -> Iterator[Span]:
        dss = self._dss
        for name in dss.Lines.AllNames() if dss.Lines.Count() else ():
            dss.Lines.Name(name)
            element, lines = dss.CktElement, dss.Lines
            closed = element.Enabled() and not (element.IsOpen(1, 0) or element.IsOpen(2, 0))
            bus = lines.Bus1().partition(".")[0].lower()
            yield Span(
                f"line.{name.lower()}",
                bus,
                lines.Phases(),
                lines.Length(),
                lines.IsSwitch(),
                closed,
            )

    def _regulators(self) -> Iterator[Regulator]:
        dss: Any = self._dss
        controls = [
            (dss.RegControls.Transformer().lower(), dss.RegControls.TapWinding())
            for _ in self._each("regcontrol", dss.RegControls)
        ]
        for name, winding in dict.fromkeys(controls):
            own = dss.Transformers
            own.Name(name)
            own.Wdg(winding)
            low, high = own.MinTap(), own.MaxTap()
            step = (high - low) / own.NumTaps()
            yield Regulator(f"transformer.{name}", winding, own.Tap(), step, low, high)


def main() -> None:
    # The engine's own prints must not mix with the answers.
    with os.fdopen(os.dup(1), "wb") as output:
        os.dup2(2, 1)
        engine = Engine()
        while True:
            try:
                method, arguments = pickle.load(sys.stdin.buffer)
            except EOFError:
                break
            try:
                answer = getattr(engine, method)(*arguments)
            except (InputError, ModelError) as error:
                answer = (ModelError if isinstance(error, ModelError) else InputError)(str(error))
            except Exception as error:
                answer = InputError(f"OpenDSS cannot simulate this feeder: {error}")
            pickle.dump(answer, output)
            output.flush()
    os._exit(0)
