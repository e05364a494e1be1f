"""Aligned samples: one row for each instant, one column for each metered bus or line."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress, pairwise
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from dlmp.common.arrays import Complexes, Integers, Mask, Reals


@dataclass(frozen=True, eq=False)
class Window:
    """Phasors in per unit of 1 MVA and each bus's nominal voltage, so `v * conj(i)` is in MVA.

    Bus 0 is the substation, and every row is rotated so that its voltage has angle zero.
    Where it is silent, the other devices keep their last angles on average.
    Currents are positive into the feeder. A sample that is missing is NaN.
    By phase, a bus or a line has a column for each, and `v * conj(i)` is that phase's own power.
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
    phases: tuple[str, ...] = ()
    line_phases: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.time_ns)

    @property
    def heads(self) -> int:
        """How many of the first columns are the substation's."""
        return self.buses.count(self.buses[0])

    @property
    def injection(self) -> Complexes:
        """Net power into the feeder at each bus, in MW + j MVAr."""
        return self.voltage * self.current.conj()

    @property
    def flow(self) -> Complexes:
        """Power into each line at its `from_bus`, in MW + j MVAr."""
        return self.line_voltage * self.line_current.conj()

    def rows(self, which: slice | Mask | Integers) -> Self:
        return self.with_arrays([array[which] for array in self.arrays])

    @property
    def arrays(self) -> tuple[NDArray[Any], ...]:
        """All that has a row for each instant."""
        return self.time_ns, self.voltage, self.current, self.line_voltage, self.line_current

    def with_arrays(self, arrays: Sequence[NDArray[Any]]) -> Self:
        time_ns, voltage, current, line_voltage, line_current = arrays
        return type(self)(
            self.buses,
            self.lines,
            self.line_from,
            time_ns,
            voltage,
            current,
            line_voltage,
            line_current,
            self.phases,
            self.line_phases,
        )

    def since(self, time_ns: int) -> Self:
        return self.rows(slice(int(np.searchsorted(self.time_ns, time_ns)), None))

    def columns(self, buses: Mask, lines: Mask) -> Self:
        return replace(
            self,
            buses=tuple(compress(self.buses, buses)),
            phases=tuple(compress(self.phases, buses)),
            lines=tuple(compress(self.lines, lines)),
            line_from=tuple(compress(self.line_from, lines)),
            line_phases=tuple(compress(self.line_phases, lines)),
            voltage=self.voltage[:, buses],
            current=self.current[:, buses],
            line_voltage=self.line_voltage[:, lines],
            line_current=self.line_current[:, lines],
        )

    def followed_by(self, *later: Self) -> Self:
        parts = zip(*(part.arrays for part in (self, *later)), strict=True)
        return self.with_arrays([np.concatenate(own) for own in parts])

    @property
    def device_of_column(self) -> Integers:
        """For the buses' columns and then the lines', the number of each one's device."""
        names = [*self.buses, *((line,) for line in self.lines)]
        return np.cumsum([0, *(one != other for one, other in pairwise(names))])

    def by_device(self) -> Self:
        """One column for each device: its phases' mean voltage, and their whole power."""
        if not self.phases:
            return self
        voltage, current = _joined(self.buses, self.voltage, self.injection)
        line_voltage, line_current = _joined(self.lines, self.line_voltage, self.flow)
        ends = dict(zip(self.lines, self.line_from, strict=True))
        return type(self)(
            tuple(dict.fromkeys(self.buses)),
            tuple(ends),
            tuple(ends.values()),
            self.time_ns,
            voltage,
            current,
            line_voltage,
            line_current,
        )

    def unshifted(self) -> Self:
        """The window with each device's transformer shift, a multiple of 30 degrees, undone."""
        at_bus, at_line = unshift(self.voltage), unshift(self.line_voltage)
        if (at_bus == 1).all() and (at_line == 1).all():
            return self
        return replace(
            self,
            voltage=self.voltage * at_bus,
            current=self.current * at_bus,
            line_voltage=self.line_voltage * at_line,
            line_current=self.line_current * at_line,
        )


def _joined(
    names: tuple[str, ...], voltage: Complexes, power: Complexes
) -> tuple[Complexes, Complexes]:
    if not names:
        return voltage, power
    starts = [names.index(name) for name in dict.fromkeys(names)]
    mean = np.add.reduceat(voltage * unshift(voltage), starts, axis=1)
    mean /= np.diff([*starts, len(names)])
    with np.errstate(invalid="ignore"):
        current = np.asarray(np.add.reduceat(power, starts, axis=1) / mean, complex).conj()
    return mean, current


def unshift(voltage: Complexes) -> Complexes:
    return np.asarray(np.exp(-1j * np.pi / 6 * shift_steps(voltage)))


def shift_steps(voltage: Complexes) -> Reals:
    """Each column's mean angle, in whole steps of 30 degrees."""
    total = voltage.sum(axis=0)
    if np.isnan(total).any():
        total = np.nansum(voltage, axis=0)
    return np.asarray(np.rint(np.arctan2(total.imag, total.real) / (np.pi / 6)))
