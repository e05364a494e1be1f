"""Which of the substation's phases a conductor is on, as its voltage's angle tells.

A conductor's clock is that angle in steps of 30 degrees, as in a transformer's vector group.
"""

from dataclasses import replace

import numpy as np

from dlmp.common.arrays import Complexes, Integers, Reals
from dlmp.estimators.window import Window, shift_steps

STEP = np.pi / 6


def clocks(voltage: Complexes) -> Integers:
    return np.asarray(shift_steps(voltage) % 12, np.int64)


def coupling(fed: Integers, feeding: Integers) -> Reals:
    """(fed, feeding): how much of each conductor's voltage reaches each other one, at no load.

    Across a delta-wye transformer, a phase has the difference of two, over the root of three.
    """
    apart = fed[:, None] - feeding
    cosine = np.cos(STEP * apart)
    return np.asarray(
        np.where(apart % 2, 2 / 3 * cosine * (apart % 6 != 3), np.trunc(cosine * 1.1))
    )


def turned_coupling(fed: Integers, feeding: Integers) -> Complexes:
    """The coupling of unshifted phasors. A row adds up to one if that conductor can be so fed."""
    return np.asarray(coupling(fed, feeding) * np.exp(-1j * STEP * (fed[:, None] - feeding)))


def each_phase(rows: Window) -> list[Window]:
    """The buses on each of the substation's phases, as a feeder of their own. None if balanced."""
    if not rows.phases:
        return []
    clock, no_lines = clocks(rows.voltage), np.zeros(len(rows.lines), bool)
    heard = np.asarray(np.isfinite(rows.voltage).any(axis=0))
    # A device behind a delta-wye transformer is on two phases, and counts as unmetered load.
    views = [
        rows.columns((clock == clock[head]) & heard, no_lines)
        for head in np.flatnonzero(heard[: rows.heads])
    ]
    return [replace(view, phases=()).unshifted() for view in views]


class Phasing:
    """Puts each device's phases in the columns that the substation's labels give them."""

    def __init__(self) -> None:
        self._labels = {0: "a", 8: "b", 4: "c"}
        """By clock, as the substation last showed them."""

    def mended(self, rows: Window) -> tuple[Window, dict[int, str]]:
        """The rows, and the true phases of each device that was heard, by its number.

        Behind a delta-wye transformer no label is wrong, and a device that lacks the column for
        a phase keeps its own.
        """
        if not rows.phases:
            return rows, {}
        voltage = np.hstack([rows.voltage, rows.line_voltage])
        current = np.hstack([rows.current, rows.line_current])
        labels, heads = np.array([*rows.phases, *rows.line_phases]), rows.heads
        if np.isfinite(voltage[:, :heads]).any(axis=0).all():
            self._labels = dict(zip(clocks(voltage[:, :heads]).tolist(), rows.phases, strict=False))
        true = np.array([self._labels.get(clock, "") for clock in clocks(voltage).tolist()])
        true[~np.isfinite(voltage).any(axis=0)] = ""
        order, found, device = np.arange(len(labels)), {}, rows.device_of_column
        for number in range(1, device[-1] + 1):
            own = np.flatnonzero(device == number)
            if len(set(true[own]) - {""}) == len(own):
                found[number] = "".join(true[own])
                if set(true[own]) == set(labels[own]):
                    order[own] = own[[found[number].index(label) for label in labels[own]]]
        count = len(rows.buses)
        voltage, line_voltage = np.hsplit(voltage[:, order], [count])
        current, line_current = np.hsplit(current[:, order], [count])
        rows = replace(rows, line_voltage=line_voltage, line_current=line_current)
        return replace(rows, voltage=voltage, current=current), found
