"""Samples as causes and effects, in terms that a poor clock spoils only in the angles."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dlmp.common.arrays import Complexes, Integers, Mask, Reals
from dlmp.estimators.phasing import clocks, turned_coupling
from dlmp.estimators.window import Window

SOURCE, REACTIVE = -2, -1


@dataclass(frozen=True, eq=False)
class Channels:
    """The rows of a window that have the substation. NaN is a hole."""

    time_ns: Integers
    power: Complexes
    """(rows, buses): the injections. A steady unit's current would follow its voltage."""
    unmetered: Complexes
    """(rows,): unmetered load and losses, with the silent devices' moves, from zero at first."""
    effects: Reals
    """(rows, channels): `drops`, `angles`, `flows`, then `SOURCE` and `REACTIVE`."""
    names: tuple[str, ...]
    """Each channel's bus or line."""
    shifted: Mask
    """Of the buses but the substation, which lie behind a transformer that turns their angle."""
    drops: slice
    """Each device's voltage magnitude less the substation's."""
    angles: slice
    flows: slice
    """The lines' active powers, then their reactive ones."""
    fed: Complexes
    """(drops, heads): how each voltage follows the substation's."""
    device: Integers
    """(drops,)"""

    def __len__(self) -> int:
        return len(self.time_ns)

    @classmethod
    def of(cls, window: Window) -> Self:
        heads, clock = window.heads, clocks(np.hstack([window.voltage, window.line_voltage]))
        fed = np.ones((len(clock) - 1, 1), complex)
        shifted = clock[heads : len(window.buses)] % (4 if window.phases else 12) != 0
        led = np.isfinite(window.voltage[:, 0] * window.current[:, 0].conj())
        window = (window if led.all() else window.rows(led)).unshifted()
        source, power = abs(window.voltage[:, :heads]).mean(axis=1, keepdims=True), window.injection
        voltage = np.hstack([window.voltage[:, heads:], window.line_voltage])
        drops, angles = abs(voltage) - source, np.angle(voltage)
        flow = window.flow
        unmetered = np.nansum(np.diff(power, axis=0, prepend=power[:1]), axis=1).cumsum()
        if window.phases:
            fed = turned_coupling(clock[heads:], clock[:heads])
            own = window.voltage[:, :heads] @ fed.T
            drops, angles = abs(voltage) - abs(own), angles - np.angle(own)
            # The first power is the substation's whole, whatever its phases.
            power[:, 0] = power[:, :heads].sum(axis=1)
        effects = np.column_stack([drops, angles, flow.real, flow.imag, source, unmetered.imag])
        devices, count = (*window.buses[heads:], *window.lines), voltage.shape[1]
        return cls(
            window.time_ns,
            power,
            unmetered,
            effects,
            names=(*devices * 2, *window.lines * 2, *window.buses[:1] * 2),
            shifted=shifted,
            drops=slice(count),
            angles=slice(count, 2 * count),
            flows=slice(2 * count, SOURCE),
            fed=fed,
            device=window.device_of_column[heads:],
        )
