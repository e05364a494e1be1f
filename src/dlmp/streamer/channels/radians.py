"""Notices radians that were taken for degrees, which would give plausible and wrong prices."""

import math
from collections.abc import Sequence

import numpy as np

from dlmp.common.arrays import Integers, Reals
from dlmp.common.errors import InputError
from dlmp.common.text import listed

_FULL_TURN = 2 * math.pi + 0.01
_SAMPLE = 4096


class RadiansCheck:
    """Follows the angles of devices whose unit nobody has stated."""

    def __init__(self) -> None:
        self._index: dict[str, int] = {}
        self._frames = np.zeros(0)
        self._most = np.zeros((3, 0))
        """Each device's largest angle, and its voltage's greatest distance from 0 and from 180."""
        self._random = np.random.default_rng(0)

    def see(
        self, names: Sequence[str | None], device: Integers, v_ang: Reals, i_ang: Reals
    ) -> None:
        """Note some angles. `device` indexes the names, and a name of None is not followed."""
        index = self._index
        codes = np.array([-1 if n is None else index.setdefault(n, len(index)) for n in names], int)
        if len(index) > len(self._frames):
            self._frames = np.pad(self._frames, (0, len(index)))
            self._most = np.pad(self._most, [(0, 0), (0, len(index))])
        weight = max(len(device) / _SAMPLE, 1)
        rows = self._random.integers(len(device), size=_SAMPLE) if weight > 1 else slice(None)
        own, v_ang = codes[device[rows]], v_ang[rows]
        largest = np.maximum(np.abs(v_ang), np.abs(i_ang[rows]))
        # Beyond two turns a value is a marker for no data.
        sound = (own >= 0) & (largest <= 720)
        own, away = own[sound], np.abs((v_ang[sound] + 180) % 360 - 180)
        np.add.at(self._frames, own, weight)
        for most, values in zip(self._most, (largest[sound], away, 180 - away), strict=True):
            np.maximum.at(most, own, values)

    def check(self) -> None:
        """Refuse radians: in degrees some current is far from zero, and voltages all turn."""
        largest, from_zero, from_half = self._most
        suspect = (largest > 0) & (largest <= _FULL_TURN)
        if suspect.sum() < max((largest > 0).sum(), 2):
            turning = from_zero + from_half - 180 > 90
            suspect &= turning.any() & (2 * self._frames > self._frames[turning].max(initial=0))
        if suspect.any():
            names = listed((name for name, code in self._index.items() if suspect[code]), 3)
            raise InputError(
                f"every angle of {names} is within 2 pi of zero, so they seem to be radians: give "
                'angle_unit = "radians" or "degrees" in [[device]], with id = "*" for all devices'
            )
