"""A known network's limited quantities, read from its extended state."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from dlmp.common.arrays import Mask, Reals
from dlmp.grid.branch_flow import Physics
from dlmp.grid.limits import Limit, on_line

# The least that a MVA is taken to move a voltage or an angle, as a share of what it usually does.
_LEAST_REACH = 1e-2


class LimitedQuantities:
    """Each quantity is `first`, or `hypot(first, second)` over the root of `squared` if a current.

    All are scaled to about a MW, and voltages are squared. `ends` places each line among
    `Physics.ends`.
    """

    def __init__(
        self, physics: Physics, limits: tuple[Limit, ...], ends: Mapping[str, int]
    ) -> None:
        self.limits, self.physics = limits, physics
        kinds = np.array([limit.kind for limit in limits], dtype=str)
        self.is_voltage: Mask = kinds == "voltage"
        self.is_current: Mask = np.isin(kinds, ["line_i", "substation_i"])
        self.is_round: Mask = self.is_current | np.isin(kinds, ["line_s", "substation_s"])
        self.is_supply: Mask = np.isin(kinds, ["supply_p", "supply_q"])
        m, index = physics.branches, physics.network.index
        place = np.array(
            [
                (ends[limit.element] + m * limit.far_end) % (m if limit.kind == "angle" else 2 * m)
                if on_line(limit)
                else index[limit.element]
                for limit in limits
            ],
            dtype=np.int64,
        )
        first, self.second, self.squared = self._readings_of(kinds, place)

        self.place, self.is_angle = place, (is_angle := kinds == "angle")
        self.scale = np.where(self.is_voltage | is_angle, physics.stiffness, 1.0)
        bounds = np.array([[limit.lower, limit.upper] for limit in limits], float).reshape(-1, 2).T
        bounds = np.where(self.is_voltage, bounds * abs(bounds), bounds)
        self._origin = np.zeros(len(limits))
        across = physics.no_load_angle[physics.start] - physics.no_load_angle[physics.end]
        self._origin[is_angle] = across[place[is_angle]]
        self.upper = (bounds[1] - self._origin) * self.scale
        # A flow may turn round within one step, so its tangent is bounded on both sides.
        self.lower = np.where(self.is_round, -self.upper, (bounds[0] - self._origin) * self.scale)

        self.reach = np.ones(len(limits))
        """How far each quantity moves for a MW at the bus that moves it most."""
        self.reach[self.is_voltage] = 2 * physics.distance[place[self.is_voltage]]
        self.reach[is_angle] = abs(physics.impedance[place[is_angle]])
        self.reach = np.maximum(self.reach * self.scale, _LEAST_REACH)
        self.is_setting: Mask = self.is_voltage & (place < physics.slacks)
        """A slack bus's own voltage, whose limits can always be met."""
        self.first = sparse.csr_array(sparse.diags_array(self.scale) @ first)
        self._readings = sparse.coo_array(sparse.vstack([self.first, self.second, self.squared]))

    def read(self, extended: Reals) -> tuple[Reals, Reals]:
        """(periods, limits) values, and (3, periods, limits) slopes in the three readings."""
        first, second, squared = (
            (matrix @ extended.T).T for matrix in (self.first, self.second, self.squared)
        )
        squared = np.where(self.is_current, squared, 1)
        size = np.hypot(first, second)
        turning = self.is_round & (size > 1e-9)
        heading = np.where(turning, (first + 1j * second) / np.where(turning, size, 1), 1)
        value = np.where(self.is_round, size, first) / np.sqrt(squared)
        along = heading / np.sqrt(squared)
        return value, np.stack([along.real, along.imag, -value / squared / 2 * self.is_current])

    def gradient(self, slopes: Reals) -> sparse.csr_array:
        """(periods * limits, periods * extended)"""
        _, periods, count = slopes.shape
        reading, row = np.divmod(self._readings.row, max(count, 1))
        values = slopes[reading, :, row].T * self._readings.data
        size, t = self.physics.extended_size, np.arange(periods)[:, None]
        places = ((row + count * t).ravel(), (self._readings.col + size * t).ravel())
        return sparse.csr_array((values.ravel(), places), (periods * count, periods * size))

    def in_own_units(self, value: Reals, shadow: Reals) -> tuple[Reals, Reals]:
        """Values and shadow prices in the units of the limits."""
        value = value / self.scale + self._origin
        root = np.sqrt(abs(value))
        shadow = shadow * self.scale * np.where(self.is_voltage, 2 * root, 1)
        return np.where(self.is_voltage, root, value), shadow

    def _readings_of(self, kinds: np.ndarray, place: np.ndarray) -> tuple[sparse.csr_array, ...]:
        physics = self.physics
        reactive = physics.ends.imag
        squared = physics.pick(physics.w[np.concatenate([physics.start, physics.end])])
        first = sparse.csr_array((len(kinds), physics.extended_size))
        for kind in set(kinds.tolist()):
            first = first + _rows(_dials(physics, kind), place, kinds == kind)
        if (turn := np.radians([limit.degrees for limit in self.limits])).any():
            across = sparse.diags_array(np.sin(turn)) @ _rows(reactive, place, turn != 0)
            first = sparse.csr_array(sparse.diags_array(np.cos(turn)) @ first + across)
        head = np.char.startswith(kinds, "substation")
        second = _rows(reactive, place, self.is_round & ~head)
        second = second + _rows(_dials(physics, "substation_q"), place, self.is_round & head)
        squared = _rows(squared, place, self.is_current & ~head)
        squared = squared + _rows(_dials(physics, "voltage"), place, self.is_current & head)
        return first, second, squared


def _dials(physics: Physics, kind: str) -> sparse.csr_array:
    """The first reading of a kind of limit, at each place where it may stand."""
    if kind.startswith("line"):
        return sparse.csr_array(physics.ends.imag if kind == "line_q" else physics.ends.real)
    if kind == "voltage":
        return physics.pick(physics.w)
    if kind == "angle":
        start, end = physics.theta[physics.start], physics.theta[physics.end]
        return sparse.csr_array(physics.pick(start) - physics.pick(end))
    bought = physics.pick(physics.bought_q if kind.endswith("_q") else physics.bought_p)
    if kind.startswith("supply"):
        return bought
    return sparse.csr_array(sparse.csr_array(np.ones((1, physics.slacks))) @ bought)


def _rows(matrix: sparse.csr_array, place: np.ndarray, wanted: Mask) -> sparse.csr_array:
    """`matrix[place]` where wanted, and zero elsewhere."""
    if not wanted.any():
        return sparse.csr_array((len(place), matrix.shape[1]))
    entries = (np.ones(wanted.sum()), (np.flatnonzero(wanted), place[wanted]))
    return sparse.csr_array(sparse.csr_array(entries, (len(place), matrix.shape[0])) @ matrix)
