"""Smart meters' readings: means over intervals, which come late, out of order and with gaps."""

from dataclasses import dataclass, field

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
