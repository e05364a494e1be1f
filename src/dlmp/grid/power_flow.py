"""Power flow on a known network, and its derivatives."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dlmp.common.arrays import Complexes, Integers, Reals
from dlmp.common.errors import ModelError
from dlmp.common.text import first_few
from dlmp.grid.branch_flow import Physics, each_period
from dlmp.grid.network import Network

MAX_STEPS = 30
_TOLERANCE = 1e-10
_NONE = np.zeros(0, np.int64)


class Jacobian:
    """The equations' derivative at a state, factorised for all periods.

    Slack buses keep their voltage and angle. `held` buses keep their voltage, whatever reactive
    power that takes.
    """

    def __init__(self, physics: Physics, state: Reals, held: Integers = _NONE) -> None:
        self.physics, self.periods = physics, len(state)
        slacks = np.arange(physics.slacks)
        self.free = np.ones(state.shape, dtype=bool)
        self.free[:, physics.w[np.append(slacks, held)]] = False
        self.free[:, physics.theta[slacks]] = False
        self.kept = np.ones((self.periods, physics.equations.shape[0]), dtype=bool)
        self.kept[:, physics.buses + held] = False
        self.tangent = physics.tangent(state)
        whole = each_period(physics.equations, self.periods) @ self.tangent
        square = sparse.csc_array(whole[np.flatnonzero(self.kept)])[:, np.flatnonzero(self.free)]
        try:
            self._factors: Any = splu(square, relax=1, panel_size=1)
        except RuntimeError:
            raise ModelError("the power flow has no single solution") from None

    def step(self, mismatch: Reals) -> Reals:
        """The change of state that changes the equations by `mismatch`."""
        step = np.zeros(self.free.shape)
        step[self.free] = self._factors.solve(mismatch[self.kept])
        return step

    def gradient(self, weights: Reals) -> Complexes:
        """(periods, sums, buses): `d/dp + j d/dq` of weighted sums, for an injection at each bus.

        The weights are on the extended state: (periods, sums, extended).
        """
        adjoint, count = self.adjoint(weights), self.physics.buses
        return (adjoint[:, :count] + 1j * adjoint[:, count : 2 * count]).transpose(0, 2, 1)

    def adjoint(self, weights: Reals) -> Reals:
        """(periods, equations, sums): the same in what every equation equals."""
        periods, sums, size = weights.shape
        on_state = self.tangent.T @ weights.transpose(0, 2, 1).reshape(periods * size, sums)
        adjoint = np.zeros((*self.kept.shape, sums))
        if sums:
            adjoint[self.kept] = self._factors.solve(on_state[self.free.ravel()], "T")
        return adjoint


def solve_flow(
    physics: Physics, injection: Complexes, start: Reals | None = None, held: Integers = _NONE
) -> Reals:
    """The state for (periods, buses) net injections, by Newton's method. Raises `ModelError`."""
    state = physics.flat(len(injection)) if start is None else start
    target = physics.target(injection)
    tolerance = _TOLERANCE * max(1, abs(injection).max(initial=0))
    for _ in range(MAX_STEPS):
        mismatch = target - (physics.equations @ physics.extend(state).T).T
        mismatch[:, physics.buses + held] = 0
        if abs(mismatch).max() <= tolerance:
            return state
        if not abs(mismatch).max() < 1e12:
            break
        step = Jacobian(physics, state, held).step(mismatch)
        # No step may take away more than half of a squared voltage.
        fall = (-step[:, physics.w] / state[:, physics.w]).max(axis=1, keepdims=True)
        state = state + step / np.maximum(1, 2 * fall)
    raise ModelError("the power flow has no solution")


@dataclass(frozen=True, eq=False, kw_only=True)
class PowerFlow:
    """A network solved at its own loads and setpoints."""

    buses: tuple[str, ...]
    voltage_pu: Complexes
    """Each bus's phasor."""
    supplied: Complexes
    """What is generated or bought at each bus, MW + j MVAr."""
    load_mw: float
    loss_mw: float
    """In the branches."""

    def __str__(self) -> str:
        lowest = int(abs(self.voltage_pu).argmin())
        return (
            f"load {self.load_mw:.4f} MW, loss {1e3 * self.loss_mw:.2f} kW, lowest voltage "
            f"{abs(self.voltage_pu[lowest]):.4f} p.u. at bus {self.buses[lowest]}"
        )


def power_flow(network: Network) -> PowerFlow:
    """Generators keep their setpoints, whatever their reactive limits. Raises `ModelError`."""
    physics = Physics(network)
    load = np.array([bus.load for bus in network.buses], complex)
    injection = -load
    for unit in network.units:
        injection[network.index[unit.generator.bus]] += unit.setpoint
    wanted = np.array([bus.v_set_pu or 0 for bus in network.buses], float)
    held = physics.slacks + np.flatnonzero(wanted[physics.slacks :])
    start = physics.flat(1)
    start[:, physics.w[held]] = wanted[held] ** 2
    state = solve_flow(physics, injection[None], start, held)
    angle = state[0, physics.theta] + physics.no_load_angle
    voltage = np.sqrt(state[0, physics.w]) * np.exp(1j * angle)
    extended, priced = physics.extend(state)[0], [bus.priced for bus in network.buses]
    active, reactive = (physics.equations @ extended)[: 2 * physics.buses].reshape(2, -1)
    supplied = active + 1j * reactive + load
    supplied[: physics.slacks] += extended[physics.bought_p] + 1j * extended[physics.bought_q]
    return PowerFlow(
        buses=network.priced,
        voltage_pu=voltage[priced],
        supplied=supplied[priced],
        load_mw=float(load.real.sum()),
        loss_mw=float((physics.ends @ extended).real.sum()),
    )


def describe(network: Network) -> str:
    """A few lines on a network and on its power flow."""
    loops = len(network.closed) - len(network.buses) + network.slacks
    lines = [
        f"Buses: {len(network.priced):,} ({network.slacks} slack). "
        f"Branches: {len(network.closed):,} closed, "
        f"{len(network.branches) - len(network.closed):,} open. Loops: {loops:,}."
    ]
    if dead := network.dead_buses:
        lines.append(f"Out of service or cut off, and so not priced: bus {first_few(dead, 10)}.")
    try:
        lines.append(f"At its own setpoints: {power_flow(network)}.")
    except ModelError as error:
        lines.append(f"At its own setpoints, {error}.")
    return "\n".join(lines)
