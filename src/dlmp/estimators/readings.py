"""Smart meters' readings: means over intervals, which come late, out of order and with gaps."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from dlmp.common.arrays import Complexes, Integers, Reals
from dlmp.grid.nodes import Node


@dataclass(frozen=True)
class Reading:
    """One meter's means over one interval."""

    start_ns: int
    end_ns: int
    power: complex
    """Consumption in MW + j MVAr. The reactive part is NaN if it is not measured."""
    volts: float
    """To ground, or NaN."""


@dataclass(frozen=True, eq=False)
class Means:
    """(intervals, meters): NaN where a meter's readings do not cover an interval."""

    meters: tuple[Node, ...]
    power: Complexes
    volts: Reals
    exact: Reals
    """The share of its readings' time that lies in the interval: less than 1 if they overhang."""


@dataclass(eq=False)
class MeterLog:
    """The readings so far. A meter is a bus's loads or a participant, and a phase or the total."""

    rows: dict[Node, dict[int, Reading]] = field(default_factory=dict)

    def add(self, meter: Node, reading: Reading) -> None:
        """It replaces any with the same start."""
        self.rows.setdefault(meter, {})[reading.start_ns] = reading

    def forget(self, before_ns: int) -> None:
        for meter, own in self.rows.items():
            self.rows[meter] = {ns: row for ns, row in own.items() if row.end_ns > before_ns}

    def reach(self, now_ns: int) -> tuple[int, int]:
        """The usual length of the readings that have ended by now, and how far most have come."""
        ended = [
            [row for row in own.values() if row.end_ns <= now_ns] for own in self.rows.values()
        ]
        last = [max(own, key=lambda row: row.end_ns) for own in ended if own]
        if not last:
            return 0, 0
        spans = [(row.end_ns - row.start_ns, row.end_ns) for row in last]
        length_ns, end_ns = (sorted(each)[len(last) // 2] for each in zip(*spans, strict=True))
        return length_ns, end_ns

    def totals(self, wired: Mapping[str, str], only: bool = False) -> "MeterLog":
        """Each name's readings, or `only` those of the `wired`, with its phases added up.

        A name needs all the phases that it is `wired` to, and else all that it has readings of.
        """
        phases: dict[str, list[dict[int, Reading]]] = {}
        for meter, own in self.rows.items():
            if meter.phase and (meter.bus in wired or not only):
                phases.setdefault(meter.bus, []).append(own)
        found = MeterLog()
        for name, parts in phases.items():
            if len(parts) < len(wired.get(name, "")):
                continue
            for start_ns in set(parts[0]).intersection(*parts[1:]):
                rows = [part[start_ns] for part in parts]
                volts = sum(row.volts for row in rows) / len(rows)
                power = sum(row.power for row in rows)
                found.add(Node(name), replace(rows[0], power=power, volts=volts))
        for meter, own in self.rows.items():
            if not meter.phase and (meter.bus in wired or not only):
                found.rows[meter] = found.rows.get(meter, {}) | own
        return found

    def power(self, wired: Mapping[str, str], time_ns: Integers, now_ns: int) -> Complexes:
        """(times, names): the mean consumption over the interval that holds each instant."""
        names, power = list(wired), np.full((len(time_ns), len(wired)), complex(np.nan, np.nan))
        for meter, own in self.totals(wired, only=True).rows.items():
            for row in (row for row in own.values() if row.end_ns <= now_ns):
                during = slice(*time_ns.searchsorted([row.start_ns, row.end_ns]))
                power[during, names.index(meter.bus)] = row.power
        return power

    def means(self, starts_ns: Integers, ends_ns: Integers, now_ns: int) -> Means:
        """Each meter's means over some intervals, from its readings that have ended by now."""
        shape = len(starts_ns), len(self.rows)
        values, exact = np.full((3, *shape), np.nan), np.zeros(shape)
        first_ns = int(starts_ns.min())
        for column, own in enumerate(self.rows.values()):
            rows = [row for row in own.values() if first_ns < row.end_ns <= now_ns]
            if not rows:
                continue
            start, end = np.array([(row.start_ns, row.end_ns) for row in rows]).T
            table = np.array([(row.power.real, row.power.imag, row.volts) for row in rows])
            shared = np.minimum(ends_ns[:, None], end) - np.maximum(starts_ns[:, None], start)
            shared = shared.clip(0) / (ends_ns - starts_ns)[:, None]
            covered = shared @ np.isfinite(table)
            mean = shared @ np.nan_to_num(table) / np.maximum(covered, 1e-9)
            values[:, :, column] = np.where(covered > 0.999, mean, np.nan).T
            exact[:, column] = (ends_ns - starts_ns) / np.maximum((shared > 0) @ (end - start), 1)
        power = values[0].astype(complex)
        power.imag = values[1]
        return Means(tuple(self.rows), power, values[2], exact.clip(0, 1))
