"""The configured devices, in the order of a window's columns."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from dlmp.common.arrays import Reals
from dlmp.config import Config

SUBSTATION = 0


@dataclass(frozen=True, eq=False)
class Meters:
    """The devices' names, places and nominal voltages."""

    names: tuple[str, ...]
    places: tuple[str, ...]
    """What each device measures, for messages."""
    nominal_kv: Reals

    @classmethod
    def of(cls, config: Config) -> Self:
        buses, lines = config.buses, config.line
        return cls(
            config.devices,
            tuple([f"bus {bus.id}" for bus in buses] + [f"line {line.id}" for line in lines]),
            np.array([bus.nominal_kv for bus in buses] + [config.line_kv(n) for n in lines]),
        )

    def __len__(self) -> int:
        return len(self.names)

    @property
    def pu_per_volt(self) -> Reals:
        return (math.sqrt(3) / 1000) / self.nominal_kv

    @property
    def pu_per_ampere(self) -> Reals:
        return self.nominal_kv * (math.sqrt(3) / 1000)
