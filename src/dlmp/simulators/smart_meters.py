"""Simulated smart meters: means over intervals, with errors, gaps and delays."""

import csv
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dlmp.common.arrays import Complexes, Integers, Reals
from dlmp.common.errors import InputError
from dlmp.common.text import guard_cell
from dlmp.common.text_files import write_whole
from dlmp.common.times import SECOND_NS, from_ns, iso
from dlmp.estimators.readings import Reading
from dlmp.grid.nodes import Node
from dlmp.grid.participants import Participant
from dlmp.simulators.noise import random_stream
from dlmp.simulators.phased import PhasedFeeder

_MINUTE_NS = 60 * SECOND_NS
_FIELDS = ("time", "name", "phase", "p_kw", "q_kvar", "v_mag")


@dataclass(frozen=True, kw_only=True)
class SmartMeters:
    """Settings for the customers' meters. Errors are relative standard deviations."""

    minutes: int = 15
    share: float = 0.9
    """Of the customers, how many have one. Every participant has."""
    gap_share: float = 0.01
    """How many readings are lost."""
    power_error: float = 0.005
    """Drawn once for each meter, as is the voltage's."""
    voltage_error: float = 0.001
    noise: float = 2e-4
    """Drawn for each reading."""
    late_minutes: float = 0.0
    """Each reading arrives from half of this to all of it after its interval."""

    def __post_init__(self) -> None:
        if self.minutes < 5 or 60 % self.minutes:
            raise InputError("a smart meter's interval is 5, 6, 10, 12, 15, 20, 30 or 60 minutes")
        if not (0 <= self.share <= 1 and 0 <= self.gap_share <= 1):
            raise InputError("the shares of smart meters and of their gaps must be from 0 to 1")
        if not 0 <= self.late_minutes <= 10_080:
            raise InputError("smart meters must be from 0 minutes to a week late")


class Report(NamedTuple):
    meter: Node
    reading: Reading

    def fields(self, stamp: str = "start") -> dict[str, str | float | None]:
        """As a file's row or a message has them."""
        reading = self.reading
        values = (1e3 * reading.power.real, 1e3 * reading.power.imag, reading.volts)
        numbers = [None if math.isnan(value) else round(value, 3) for value in values]
        time_ns = reading.end_ns if stamp == "end" else reading.start_ns
        row = [iso(from_ns(time_ns)), self.meter.bus, self.meter.phase or None, *numbers]
        return dict(zip(_FIELDS, row, strict=True))


class MeterReader:
    """Averages what each phase of each customer and participant draws."""

    def __init__(
        self, settings: SmartMeters, feeder: PhasedFeeder, units: Sequence[Participant], seed: int
    ) -> None:
        self._settings, self._wiring, self._seed = settings, feeder.wiring, seed
        wiring, taken = feeder.wiring, {unit.id for unit in units}
        drawing = np.array([bool(bus.load_mva) for bus in feeder.buses]) @ abs(wiring.across)
        loaded = [node for node, k in wiring.phases.items() if drawing[k] and node.bus not in taken]
        buses = sorted({node.bus for node in loaded})
        chosen = random_stream(seed, "smart meters").permutation(buses)
        fitted = set(chosen[: round(settings.share * len(buses))].tolist())
        customers = [node for node in loaded if node.bus in fitted]
        self._customers = [wiring.phases[node] for node in customers]
        self._units = [
            (
                [feeder.index[Node(unit.bus, leg).label] for leg in unit.legs],
                [wiring.phases[Node(unit.bus, phase)] for phase in unit.phases],
            )
            for unit in units
        ]
        self._meters = [Node(n.bus, feeder.misfiled.get(n, n.phase)) for n in customers]
        self._meters += [Node(unit.id, phase) for unit in units for phase in unit.phases]
        errors = random_stream(seed, "smart meter errors").standard_normal((2, len(self._meters)))
        sizes = np.array([settings.power_error, settings.voltage_error])
        self._gain = (1 + sizes[:, None] * errors)[[0, 0, 1]]
        self._length_ns = settings.minutes * _MINUTE_NS
        self._sums: dict[int, tuple[int, Reals]] = {}
        self._first_ns: int | None = None
        self.taken: list[Report] = []
        """Every reading that has been taken and not lost, whether or not it has arrived."""
        self._on_the_way: list[tuple[int, Report]] = []

    def add(self, time_ns: Integers, volts: Complexes, load: Complexes, power: Complexes) -> None:
        """Take the conductors' volts, the nodes' loads and the participants' injections."""
        self._first_ns = int(time_ns[0]) if self._first_ns is None else self._first_ns

        def drawn(mva: Complexes, at: list[int]) -> Complexes:
            return volts[:, at] * self._wiring.into_phases(mva, volts)[:, at].conj() / 1e6

        parts = [drawn(load, self._customers)]
        for own, (legs, at) in zip(power.T, self._units, strict=True):
            mva = np.zeros_like(load)
            mva[:, legs] = -own[:, None] / len(legs)
            parts.append(drawn(mva, at))
        mva = np.hstack(parts)
        magnitude = np.full(mva.shape, np.nan)
        magnitude[:, : len(self._customers)] = abs(volts[:, self._customers])
        values = np.stack([mva.real, mva.imag, magnitude], axis=1)
        starts = time_ns - time_ns % self._length_ns
        for start_ns in np.unique(starts[starts >= self._first_ns]).tolist():
            count, total = self._sums.get(start_ns, (0, np.zeros(values.shape[1:])))
            own = values[starts == start_ns]
            self._sums[start_ns] = count + len(own), total + own.sum(axis=0)

    def arrived(self, until_ns: int) -> list[Report]:
        """The readings that have arrived by then, and were not given before."""
        settings = self._settings
        for start_ns in [ns for ns in self._sums if ns + self._length_ns <= until_ns]:
            (count, total), end_ns = self._sums.pop(start_ns), start_ns + self._length_ns
            random = random_stream(self._seed, f"smart meter readings {start_ns}")
            noise = 1 + settings.noise * random.standard_normal(total.shape)
            lost, delay = random.random((2, len(self._meters)))
            due_ns = end_ns + (settings.late_minutes * _MINUTE_NS * (1 + delay) / 2).astype(int)
            means = (total / count * self._gain * noise).T.tolist()
            for k in np.flatnonzero(lost >= settings.gap_share).tolist():
                p, q, volts = means[k]
                report = Report(self._meters[k], Reading(start_ns, end_ns, complex(p, q), volts))
                self.taken.append(report)
                self._on_the_way.append((int(due_ns[k]), report))
        due = [report for ns, report in self._on_the_way if ns <= until_ns]
        self._on_the_way = [each for each in self._on_the_way if each[0] > until_ns]
        return due


def write_rows(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, object]]) -> None:
    with write_whole(path) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        for row in rows:
            cells = (row[name] for name in columns)
            writer.writerow([guard_cell(c) if isinstance(c, str) else c for c in cells])


def write_reports(path: Path, reports: Iterable[Report]) -> None:
    write_rows(path, _FIELDS, (report.fields() for report in reports))
