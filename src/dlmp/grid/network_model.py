"""A known network as a grid model."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np

from dlmp.common.arrays import Complexes, Integers, Reals
from dlmp.grid.branch_flow import Physics
from dlmp.grid.limits import Limit
from dlmp.grid.model import GridModel, Quantities
from dlmp.grid.network import Network
from dlmp.grid.power_flow import Jacobian, solve_flow


class Regulator(NamedTuple):
    """Reactive power that holds a bus's voltage, for as long as it is within its range."""

    bus: str
    voltage_pu: float
    q_min_mvar: float
    q_max_mvar: float


@dataclass(frozen=True, eq=False, kw_only=True)
class NetworkModel:
    """A network as seen from some of its buses and lines. The substation is all its slack buses."""

    needs_network: ClassVar[bool] = True
    lossless: ClassVar[bool] = False

    network: Network
    buses: tuple[str, ...]
    lines: tuple[str, ...] = ()
    line_ends: tuple[tuple[str, bool], ...] = ()
    """For each line, its branch and whether it is seen from `to_bus`. By default, its namesake."""
    limits: tuple[Limit, ...] = ()
    """Limits that hold besides a case's own."""
    regulators: tuple[Regulator, ...] = ()
    """They act in a clearing. To `solve` and its derivatives, their power is an injection."""

    @cached_property
    def physics(self) -> Physics:
        return Physics(self.network, self.lossless)

    @cached_property
    def places(self) -> Integers:
        """Where `buses` stand among the network's."""
        return np.array([self.network.index[bus] for bus in self.buses], np.int64)

    @cached_property
    def ends(self) -> Mapping[str, int]:
        """Where each line and each closed branch stands among `Physics.ends`."""
        own = {branch.id: place for place, branch in enumerate(self.network.closed)}
        seen = zip(self.lines, self.line_ends, strict=False)
        return own | {line: own[branch] + far * len(own) for line, (branch, far) in seen}

    @property
    def equations(self) -> Self:
        """The capability that `network_equations` asks for."""
        return self

    def with_loops(self) -> Self:
        """The model, in a form that keeps the angles around every loop."""
        return self

    def spread(self, injection: Complexes, unmetered: Complexes) -> Complexes:
        """(periods, all buses) net injections. The other buses share `unmetered` by their loads."""
        share, generation = self._others
        gross = (unmetered + generation.sum())[:, None]
        everywhere = generation - (gross.real * share.real + 1j * gross.imag * share.imag)
        everywhere[:, self.places] += injection
        return np.asarray(everywhere)

    def gathered(self, gradient: Complexes) -> Complexes:
        """A gradient at all buses, as one at `buses` and last for less unmetered load."""
        share, _ = self._others
        unmetered = gradient.real @ share.real + 1j * (gradient.imag @ share.imag)
        return np.concatenate([gradient[..., self.places], unmetered[..., None]], axis=-1)

    def solve(self, injection: Complexes, unmetered: Complexes) -> "NetworkPoint":
        return NetworkPoint(self, solve_flow(self.physics, self.spread(injection, unmetered)))

    @cached_property
    def _others(self) -> tuple[Complexes, Complexes]:
        """The shares of P and Q that each other bus draws, and what it generates."""
        network = self.network
        other = np.array([bus.priced for bus in network.buses])
        other[self.places] = other[: network.slacks] = False
        generation = np.zeros(len(other), complex)
        for unit in network.units:
            generation[network.index[unit.generator.bus]] += unit.setpoint
        load = np.array([bus.load for bus in network.buses], complex) * other
        even = other / other.sum() if other.any() else np.eye(1, len(other))[0]
        active = _shares(load.real, even)
        return active + 1j * _shares(load.imag, active), generation * other


def network_equations(model: GridModel) -> NetworkModel | None:
    """A model's branch flow equations, or None if it only gives values and derivatives."""
    return getattr(model, "equations", None)


def _shares(load: Reals, otherwise: Reals) -> Reals:
    """Loads that nearly cancel would magnify their total, so then only consumption counts."""
    if abs(load.sum()) < 0.5 * abs(load).sum():
        load = np.maximum(load, 0)
    return np.asarray(load / load.sum()) if load.any() else otherwise


@dataclass(frozen=True, eq=False)
class NetworkPoint:
    model: NetworkModel
    state: Reals

    @cached_property
    def values(self) -> Quantities:
        physics, state = self.model.physics, self.state
        return Quantities(
            substation=(state[:, physics.bought_p] + 1j * state[:, physics.bought_q]).sum(axis=1),
            voltage=np.sqrt(state[:, physics.w[self.model.places]]),
            flow=(physics.ends[self._ends] @ physics.extend(state).T).T,
        )

    def gradient(self, weights: Quantities) -> Complexes:
        physics, places = self.model.physics, self.model.places
        shape = weights.substation.shape
        flow = weights.flow.conj().reshape(shape[0] * shape[1], len(self._ends))
        on_state = np.asarray(flow @ physics.ends[self._ends]).real.reshape(
            *shape, physics.extended_size
        )
        on_state[..., physics.w[places]] += weights.voltage / (2 * self.values.voltage[:, None])
        on_state[..., physics.bought_p] += weights.substation.real[..., None]
        on_state[..., physics.bought_q] += weights.substation.imag[..., None]
        return self._jacobian.gradient(on_state)[..., places]

    def curvature(self, weights: Quantities, buses: Integers) -> None:
        """Not given: a known network clears on its own sparse equations."""

    @cached_property
    def _ends(self) -> Integers:
        return np.array([self.model.ends[line] for line in self.model.lines], np.int64)

    @cached_property
    def _jacobian(self) -> Jacobian:
        return Jacobian(self.model.physics, self.state)
