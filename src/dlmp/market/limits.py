"""A case's grid limits as arrays, and their place among a grid model's quantities."""

import numpy as np

from dlmp.estimators.arrays import Reals
from dlmp.estimators.model import Quantities
from dlmp.market.case import Limit


class LimitSet:
    def __init__(
        self, limits: tuple[Limit, ...], buses: tuple[str, ...], lines: tuple[str, ...]
    ) -> None:
        self.limits = limits
        self.lower = np.array([limit.lower for limit in limits], dtype=float)
        self.upper = np.array([limit.upper for limit in limits], dtype=float)
        self.is_voltage = np.array([limit.kind == "voltage" for limit in limits], dtype=bool)
        order = [
            ("substation_p", buses[0]),
            ("substation_q", buses[0]),
            *(("voltage", bus) for bus in buses),
            *(("line_p", line) for line in lines),
            *(("line_q", line) for line in lines),
        ]
        place = {key: index for index, key in enumerate(order)}
        self._places = np.array([place[limit.kind, limit.element] for limit in limits], dtype=int)
        self._size = len(order)
        self._buses = len(buses)

    def __len__(self) -> int:
        return len(self.limits)

    def read(self, values: Quantities) -> Reals:
        """(..., limits): the limited quantities."""
        return values.stack()[..., self._places]

    def excess(self, values: Reals) -> Reals:
        """How far each value lies outside its limit: negative inside it."""
        return np.maximum(self.lower - values, values - self.upper)

    def weights(self, multipliers: Reals) -> Quantities:
        """Weights on the model's quantities, from (..., limits) weights on the limited ones."""
        stacked = np.zeros((*multipliers.shape[:-1], self._size))
        np.add.at(stacked.T, self._places, multipliers.T)
        return Quantities.unstack(stacked, self._buses)
