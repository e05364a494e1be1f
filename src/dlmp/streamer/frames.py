"""Measurements as devices report them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dlmp.common.arrays import Integers, Mask, Reals
from dlmp.grid.nodes import PHASES


def device_and_phase(name: str) -> tuple[str, str]:
    """The halves of `pmu671.a`. Only by phase: a balanced market's device may be called so."""
    device, _, phase = name.rpartition(".")
    return (device, phase) if device and phase in PHASES else (name, "")


@dataclass(frozen=True, eq=False)
class Frames:
    """A batch of frames in any order: RMS volts to neutral, amperes and degrees."""

    devices: tuple[str, ...]
    """The names that `device` indexes. One phase of a device is named as `pmu671.a`."""
    device: Integers
    time_ns: Integers
    values: Reals
    """(frames, 4): `v_mag, v_ang, i_mag, i_ang`."""

    def __len__(self) -> int:
        return len(self.time_ns)

    def rows(self, which: slice | Mask | Integers) -> "Frames":
        return Frames(self.devices, self.device[which], self.time_ns[which], self.values[which])

    @staticmethod
    def join(batches: Sequence["Frames"]) -> "Frames":
        """One batch from one or more, which may name different devices."""
        index: dict[str, int] = {}
        codes = [
            np.array([index.setdefault(name, len(index)) for name in batch.devices], np.int64)
            for batch in batches
        ]
        return Frames(
            tuple(index),
            np.concatenate([c[batch.device] for c, batch in zip(codes, batches, strict=True)]),
            np.concatenate([batch.time_ns for batch in batches]),
            np.concatenate([batch.values for batch in batches]),
        )
