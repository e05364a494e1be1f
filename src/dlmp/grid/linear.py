"""A grid model that is linear in power."""

from dataclasses import dataclass

import numpy as np

from dlmp.common.arrays import Complexes, Integers, Reals
from dlmp.grid.model import Quantities


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearModel:
    """`[P, Q at the substation, voltages, line P, line Q] = offset + slopes @ [p, q]`"""

    buses: tuple[str, ...]
    lines: tuple[str, ...]
    offset: Reals
    slopes: Reals

    def solve(self, injection: Complexes, unmetered: Complexes) -> "LinearPoint":
        stacked = self.offset + np.hstack([injection.real, injection.imag]) @ self.slopes.T
        return LinearPoint(self.slopes, Quantities.unstack(stacked, len(self.buses)))


@dataclass(frozen=True, eq=False)
class LinearPoint:
    slopes: Reals
    values: Quantities

    def gradient(self, weights: Quantities) -> Complexes:
        active, reactive = np.split(weights.stack() @ self.slopes, 2, axis=-1)
        return active + 1j * reactive

    def curvature(self, weights: Quantities, buses: Integers) -> None:
        return None
