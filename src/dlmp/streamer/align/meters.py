"""The configured devices, or their phases, in the order of a window's columns."""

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
    buses: int
    """How many of them are at buses. The lines' follow."""
    phases: int
    """How many phases' power each one's voltage and current stand for."""

    @classmethod
    def of(cls, config: Config) -> Self:
        meters = config.meters
        return cls(
            tuple(meter.name for meter in meters),
            tuple(meter.place for meter in meters),
            np.array([meter.nominal_kv for meter in meters]),
            sum(not meter.on_line for meter in meters),
            1 if config.by_phase else 3,
        )

    def __len__(self) -> int:
        return len(self.names)

    @property
    def pu_per_volt(self) -> Reals:
        return (math.sqrt(3) / 1000) / self.nominal_kv

    @property
    def pu_per_ampere(self) -> Reals:
        return self.nominal_kv * (math.sqrt(3) / 1000) * (self.phases / 3)
