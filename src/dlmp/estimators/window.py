"""Aligned samples: one row for each instant, one column for each metered bus or line."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from dlmp.common.arrays import Complexes, Integers, Mask

_BY_ROW = ("time_ns", "voltage", "current", "line_voltage", "line_current")


@dataclass(frozen=True, eq=False)
class Window:
    """Phasors in per unit of 1 MVA and each bus's nominal voltage, so `v * conj(i)` is in MVA.

    Bus 0 is the substation, and every row is rotated so that its voltage has angle zero.
    Where it is silent, the other devices keep their last angles on average.
    Currents are positive into the feeder. A sample that is missing is NaN.
    """

    buses: tuple[str, ...]
    lines: tuple[str, ...]
    line_from: tuple[str, ...]
    time_ns: Integers
    """The start of each row's interval, rising, in Unix nanoseconds."""
    voltage: Complexes
    current: Complexes
    line_voltage: Complexes
    line_current: Complexes

    def __len__(self) -> int:
        return len(self.time_ns)

    @property
    def injection(self) -> Complexes:
        """Net power into the feeder at each bus, in MW + j MVAr."""
        return self.voltage * self.current.conj()

    @property
    def flow(self) -> Complexes:
        """Power into each line at its `from_bus`, in MW + j MVAr."""
        return self.line_voltage * self.line_current.conj()

    def rows(self, which: slice | Mask | Integers) -> Self:
        return replace(self, **{name: getattr(self, name)[which] for name in _BY_ROW})

    def since(self, time_ns: int) -> Self:
        return self.rows(slice(int(np.searchsorted(self.time_ns, time_ns)), None))

    def columns(self, buses: Mask, lines: Mask) -> Self:
        return replace(
            self,
            buses=tuple(bus for bus, kept in zip(self.buses, buses, strict=True) if kept),
            lines=tuple(line for line, kept in zip(self.lines, lines, strict=True) if kept),
            line_from=tuple(bus for bus, kept in zip(self.line_from, lines, strict=True) if kept),
            voltage=self.voltage[:, buses],
            current=self.current[:, buses],
            line_voltage=self.line_voltage[:, lines],
            line_current=self.line_current[:, lines],
        )

    def followed_by(self, *later: Self) -> Self:
        parts = {name: [getattr(part, name) for part in (self, *later)] for name in _BY_ROW}
        joined: dict[str, Any] = {name: np.concatenate(own) for name, own in parts.items()}
        return replace(self, **joined)

    def unshifted(self) -> Self:
        """The window with each device's transformer shift, a multiple of 30 degrees, undone."""
        at_bus, at_line = unshift(self.voltage), unshift(self.line_voltage)
        return replace(
            self,
            voltage=self.voltage * at_bus,
            current=self.current * at_bus,
            line_voltage=self.line_voltage * at_line,
            line_current=self.line_current * at_line,
        )


def unshift(voltage: Complexes) -> Complexes:
    clock = np.round(np.angle(np.nansum(voltage, axis=0)) / (np.pi / 6))
    return np.asarray(np.exp(-1j * np.pi / 6 * clock))
