"""The nodal equations of an unbalanced network, `Y V = I`, and their derivative.

Voltages are in per unit of each conductor's nominal voltage to neutral, and powers in MVA. A node
injects `conj(s / u)` into one conductor and takes it from another, with `u` the voltage between.
"""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from dlmp.common.arrays import Complexes, Integers, Mask
from dlmp.common.errors import ModelError
from dlmp.grid.multiphase import GROUND, MultiphaseNetwork

MAX_SWEEPS, MAX_NEWTON_STEPS = 100, 20
TOLERANCE_PU = 1e-11
# A winding that is not grounded still has a millionth or so of its admittance to ground.
_GROUNDED_SHARE = 1e-3


class NodalEquations:
    """One network's matrices, factorised once. Get them from `nodal_equations`."""

    def __init__(self, network: MultiphaseNetwork) -> None:
        self.network = network
        elements, kv = network.elements, network.conductors.nominal_kv
        self.at_terminals = incidence(elements.conductor[:, None], len(kv))
        """(terminals, conductors): each terminal's voltage."""
        # The ground end of a source has no conductor, and no nominal voltage.
        self.terminal_kv = np.where(elements.conductor == GROUND, 1, kv[elements.conductor])
        scale = sparse.diags_array(self.terminal_kv)
        self.primitive = sparse.csr_array(scale @ elements.admittance @ scale)
        """(terminals, terminals)"""
        self.into_terminals = sparse.csr_array(self.primitive @ self.at_terminals)
        """(terminals, conductors): the current into each, but for `emf_current`."""
        self.admittance = sparse.csc_array(self.at_terminals.T @ self.into_terminals)
        self.factors = _factorised(self.admittance)

    def emf_current(self, emf: Complexes) -> Complexes:
        """(..., terminals): what sources of so many volts drive out of their terminals."""
        return np.asarray((self.primitive @ (emf / 1e3 / self.terminal_kv).T).T)

    def no_load(self, emf: Complexes) -> Complexes:
        """(..., conductors): the voltages with no load."""
        return np.asarray(self.factors.solve(self.at_terminals.T @ self.emf_current(emf).T).T)

    def solve(self, no_load: Complexes, across: sparse.csr_array, power: Complexes) -> Complexes:
        """(periods, conductors): the voltages at (periods, nodes) injections.

        A fixed point needs no new factors, but slows near the nose, where Newton takes over.
        """
        live = np.flatnonzero(power.any(axis=0))
        across, power = across[live], power[:, live].T
        spread = sparse.csr_array(across.T)
        no_load = np.broadcast_to(no_load, (power.shape[1], across.shape[1]))
        voltage, current = no_load.T, np.zeros_like(power)
        with np.errstate(all="ignore"):
            for _ in range(MAX_SWEEPS):
                # Solving for the change keeps a switch's rounding from stalling the last digits.
                before, current = current, (power / np.asarray(across @ voltage)).conj()
                step = self.factors.solve(spread @ (current - before))
                voltage = voltage + step
                if (change := abs(across @ step).max(initial=0)) <= TOLERANCE_PU:
                    return np.asarray(voltage.T)
                if not change < 10:
                    break
            for t in np.flatnonzero(~(abs(across @ step).max(axis=0) <= TOLERANCE_PU)):
                voltage[:, t] = self._newton(no_load[t], across, power[:, t])
        return np.asarray(voltage.T)

    def _newton(self, no_load: Complexes, across: sparse.csr_array, power: Complexes) -> Complexes:
        """From no load, and only while the steps shrink, so as to end at the upper solution."""
        voltage, current, last = no_load, np.zeros_like(power), np.inf
        for _ in range(MAX_NEWTON_STEPS):
            between = np.asarray(across @ voltage)
            wanted, stiffness = (power / between).conj(), (power / between**2).conj()
            step = Sensitivity(self, across, stiffness).response(across.T @ (wanted - current))
            voltage, current = voltage + step, wanted - stiffness * (across @ step).conj()
            if (change := abs(np.asarray(across @ step)).max()) <= TOLERANCE_PU:
                return voltage
            if not change < last:
                break
            last = change
        raise ModelError("the power flow has no solution")

    @cached_property
    def bus(self) -> Integers:
        """(conductors,): a number for each one's bus."""
        return np.unique(self.network.conductors.bus, return_inverse=True)[1].astype(np.int64)

    def islands(self, elements: Mask, without_bus: int = -1) -> Integers:
        """(conductors,): a number that those share whose buses these elements join."""
        own, buses = self.network.elements, int(self.bus.max()) + 1
        bus = self.bus[own.conductor]
        used = (own.conductor != GROUND) & elements[own.element] & (bus != without_bus)
        # An open terminal's row is empty, but for a trace on the diagonal.
        used &= np.diff(own.admittance.indptr) > 1
        ends = (bus[used], buses + own.element[used])
        graph = sparse.coo_array((np.ones(used.sum()), ends), (buses + len(elements),) * 2)
        return connected_components(graph, directed=False)[1][self.bus].astype(np.int64)

    def of_class(self, *classes: str) -> Mask:
        """(elements,)"""
        return np.array([name.partition(".")[0] in classes for name in self.network.elements.names])

    @cached_property
    def grounded(self) -> Mask:
        """(conductors,): whether a source, a winding or a reactor holds its system to ground."""
        own = self.network.elements
        zone = self.islands(~self.of_class("transformer", "vsource"))
        at = np.where(own.conductor == GROUND, -1, zone[own.conductor])
        entries = self.primitive.tocoo()
        inside = (at[entries.row] == at[entries.col]) & (at[entries.row] >= 0)
        inside &= ~self.of_class("line", "capacitor")[own.element[entries.row]]
        row, column, value = entries.row[inside], entries.col[inside], entries.data[inside]
        # What each element draws from a zone whose conductors all rise together.
        pairs, pair = np.unique(own.element[row] * len(zone) + at[row], return_inverse=True)
        common = np.bincount(pair, value.real) + 1j * np.bincount(pair, value.imag)
        size = np.bincount(pair, abs(value) * (row == column))
        return np.isin(zone, pairs[abs(common) > _GROUNDED_SHARE * size] % len(zone))


@lru_cache(maxsize=2)
def nodal_equations(network: MultiphaseNetwork) -> NodalEquations:
    return NodalEquations(network)


class Sensitivity:
    """The equations at one solution: `Y dV + M conj(dV) = dI`, as one real system."""

    def __init__(
        self, equations: NodalEquations, across: sparse.csr_array, stiffness: Complexes
    ) -> None:
        """`stiffness` is `conj(s / u**2)` at each node."""
        live = np.flatnonzero(stiffness)
        loads = across[live].T @ sparse.diags_array(stiffness[live]) @ across[live]
        plus, minus = equations.admittance + loads, equations.admittance - loads
        blocks: list[list[Any]] = [[plus.real, -minus.imag], [plus.imag, minus.real]]
        self._factors = _factorised(sparse.csc_array(sparse.bmat(blocks)))

    def response(self, current: Complexes, adjoint: bool = False) -> Complexes:
        """(conductors, cases): the change in voltages for these currents, or the adjoint's."""
        both = self._factors.solve(np.concatenate([current.real, current.imag]), "NT"[adjoint])
        return np.asarray(both[: len(current)] + 1j * both[len(current) :])


def incidence(pairs: Integers, conductors: int) -> sparse.csr_array:
    """Rows that each read one conductor's voltage, less a second's if there is one."""
    rows, sides = np.nonzero(pairs != GROUND)
    entries = (1.0 - 2 * sides, (rows, pairs[rows, sides]))
    return sparse.csr_array(entries, (len(pairs), conductors))


def _factorised(matrix: sparse.csc_array) -> Any:
    try:
        # A feeder's factors are too sparse to gain from panels.
        return splu(matrix, diag_pivot_thresh=0.1, relax=1, panel_size=1)
    except RuntimeError:
        raise ModelError("the network's equations have no single solution") from None
