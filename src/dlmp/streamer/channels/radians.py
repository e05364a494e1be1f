"""Notices radians that were taken for degrees, which would give plausible and wrong prices."""

import math
from dataclasses import dataclass

import numpy as np

from dlmp.estimators.arrays import Reals
from dlmp.market.errors import InputError
from dlmp.streamer.frames import Frames
from dlmp.streamer.text import listed

_FULL_TURN = 2 * math.pi + 0.01
_SAMPLE = 4096


@dataclass
class _Seen:
    frames: int = 0
    largest: float = 0.0
    low: float = math.inf
    high: float = -math.inf
    """With `low`, the range of the voltage's angle from zero."""


class RadiansWatch:
    """Follows the angles of devices whose unit nobody has stated."""

    def __init__(self) -> None:
        self._seen: dict[str, _Seen] = {}
        self._random = np.random.default_rng(0)

    def see(self, device: str, v_ang: Reals, i_ang: Reals, weight: int = 1) -> None:
        # Beyond two turns a value is a marker for no data.
        sound = (np.abs(v_ang) <= 720) & (np.abs(i_ang) <= 720)
        if sound.any():
            seen, v_ang = self._seen.setdefault(device, _Seen()), v_ang[sound]
            seen.frames += len(v_ang) * weight
            seen.largest = max(seen.largest, np.abs(v_ang).max(), np.abs(i_ang[sound]).max())
            away = np.abs((v_ang + 180) % 360 - 180)
            seen.low, seen.high = min(seen.low, away.min()), max(seen.high, away.max())

    def sample(self, frames: Frames, watched: list[bool]) -> None:
        """See some rows of a batch, for the devices that are `watched`."""
        weight = -(-len(frames) // _SAMPLE)
        if weight > 1:
            frames = frames.rows(self._random.integers(len(frames), size=len(frames) // weight))
        if len(self._seen) >= sum(watched) and not self._suspects():
            return
        for code in np.unique(frames.device).tolist():
            if watched[code]:
                own = frames.values[frames.device == code]
                self.see(frames.devices[code], own[:, 1], own[:, 3], weight)

    def check(self) -> None:
        """In degrees, some current is far from zero, and all voltages turn together."""
        suspects, seen = self._suspects(), self._seen
        if len(suspects) < max(len(seen), 2):
            turning = [own.frames for own in seen.values() if own.high - own.low > 90]
            suspects = [s for s in suspects if turning and 2 * seen[s].frames > max(turning)]
        if suspects:
            raise InputError(
                f"every angle of {listed(suspects, 3)} is within 2 pi of zero, so they seem to be "
                'radians: give angle_unit = "radians" or "degrees" in [[device]], with id = "*" '
                "for all devices"
            )

    def _suspects(self) -> list[str]:
        return [name for name, own in self._seen.items() if 0 < own.largest <= _FULL_TURN]
