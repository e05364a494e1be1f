"""A known unbalanced network as a grid model, with exact derivatives at every node.

Every quantity is the magnitude of a phasor, or the product of two, and each such phasor is linear
in the conductors' voltages. So one adjoint solve gives a quantity's gradient at all nodes.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import sparse

from dlmp.common.arrays import Complexes, Integers, Mask, Reals
from dlmp.grid.allocation import Allocation
from dlmp.grid.limits import Limit
from dlmp.grid.model import Quantities
from dlmp.grid.multiphase import MultiphaseNetwork
from dlmp.grid.nodal import NodalEquations, Sensitivity, incidence, nodal_equations

_TURN = np.exp(2j * np.pi / 3)
# Solved at once, which bounds the memory that a large feeder takes.
_BATCH = 128


@dataclass(frozen=True, eq=False, kw_only=True)
class MultiphaseModel:
    """The exact equations by phase. `grid/multiphase_nodes.py` chooses the nodes."""

    needs_network: ClassVar[bool] = True

    network: MultiphaseNetwork
    buses: tuple[str, ...]
    phases: tuple[str, ...]
    """None for a balanced network, which has one conductor at each bus."""
    priced: Mask
    pairs: Integers
    """(nodes, 2): the conductors that each lies between."""
    nominal: Reals
    """(nodes,): the nominal voltage across each, in p.u. of that to neutral."""
    fixed: Complexes
    """(nodes,): what the file's own generation injects."""
    share: Complexes
    """(nodes,): of the unmetered load, the share of P + j the share of Q."""
    emf: Complexes
    """(terminals,): the sources' volts."""
    lines: tuple[str, ...] = ()
    sums: sparse.csr_array
    """(1 + lines, terminals): the terminals' powers that are bought, and that enter each line."""
    currents: Integers
    """The terminals whose current may be limited."""
    three_phase: Integers
    """(buses, 3): the conductors of each bus whose unbalance may be limited."""
    extras: tuple[tuple[str, str, str], ...]
    """The currents, in p.u. of 1 MVA on three phases, and then the unbalances, in percent."""
    limits: tuple[Limit, ...] = ()
    """Limits that hold besides a case's own."""
    allocation: Allocation | None = None

    @cached_property
    def nodal(self) -> NodalEquations:
        return nodal_equations(self.network)

    def solve(self, injection: Complexes, unmetered: Complexes) -> "MultiphasePoint":
        drawn = np.outer(unmetered.real, self.share.real) + 1j * np.outer(
            unmetered.imag, self.share.imag
        )
        power = injection + self.fixed - drawn
        voltage = self.nodal.solve(self._no_load, self.across, power)
        phasors = np.asarray(self.probes.matrix @ voltage.T).T + self.probes.offset
        return MultiphasePoint(self, power, phasors)

    @cached_property
    def across(self) -> sparse.csr_array:
        return incidence(self.pairs, len(self.network.conductors.bus))

    @cached_property
    def probes(self) -> "_Probes":
        nodal, powered = self.nodal, np.unique(self.sums.indices)
        driven, whole = nodal.emf_current(self.emf), 3 if self.phases else 1
        phases = [incidence(own[:, None], self.across.shape[1]) for own in self.three_phase.T]
        parts = [
            (self.across, 0),
            (whole * nodal.into_terminals[self.currents], -whole * driven[self.currents]),
            *(
                (phases[0] + turn * phases[1] + turn**2 * phases[2], 0)
                for turn in (_TURN**2, _TURN)
            ),
            (nodal.at_terminals[powered], 0),
            (nodal.into_terminals[powered], -driven[powered]),
        ]
        return _Probes(
            sparse.csr_array(sparse.vstack([matrix for matrix, _ in parts], format="csr")),
            np.concatenate([np.zeros(matrix.shape[0], complex) + own for matrix, own in parts]),
            np.cumsum([matrix.shape[0] for matrix, _ in parts[:-1]]),
            self.sums[:, powered].toarray(),
        )

    def own_resistance(self, nodes: Integers) -> Reals:
        """The resistance that each of these nodes sees."""
        known = self._resistances
        wanted = nodes[np.isnan(known[nodes])]
        for batch in np.array_split(wanted, len(wanted) // _BATCH + 1):
            current = self.across[batch].T.toarray().astype(complex)
            known[batch] = abs((current * self.nodal.factors.solve(current)).sum(axis=0).real)
        return known[nodes]

    @cached_property
    def _resistances(self) -> Reals:
        return np.full(len(self.buses), np.nan)

    @cached_property
    def _no_load(self) -> Complexes:
        return self.nodal.no_load(self.emf)


@dataclass(frozen=True, eq=False)
class _Probes:
    """The phasors `matrix @ V + offset`, in six runs.

    They are the nodes' voltages, the limited currents, the negative and the positive sequence
    voltages, and the voltages and then the currents of the terminals whose power counts.
    """

    matrix: sparse.csr_array
    offset: Complexes
    ends: Integers
    sums: Reals

    def split(self, phasors: Complexes) -> list[Complexes]:
        return np.split(phasors, self.ends, axis=-1)


class MultiphasePoint:
    """A power flow for every period of a horizon."""

    def __init__(self, model: MultiphaseModel, power: Complexes, phasors: Complexes) -> None:
        self.model, self.power, self.phasors = model, power, phasors
        self.voltage, current, negative, positive, volts, amperes = model.probes.split(phasors)
        sums = (volts * amperes.conj()) @ model.probes.sums.T
        extra = np.hstack([abs(current), 100 * abs(negative / positive)], dtype=np.float64)
        self.values = Quantities(sums[:, 0], abs(self.voltage) / model.nominal, sums[:, 1:], extra)
        self._sensitivities: dict[int, Sensitivity] = {}

    def gradient(self, weights: Quantities) -> Complexes:
        gradient = np.zeros((*weights.substation.shape, len(self.model.buses)), complex)
        for t, voltage in enumerate(self.voltage):
            on_sizes, on_powers = self._on_probes(weights.at(t), t)
            used = np.flatnonzero(on_sizes.any(axis=1) | on_powers.any(axis=1))
            for batch in np.array_split(used, len(used) // _BATCH + 1):
                adjoint = self._adjoint(on_sizes[batch], on_powers[batch], t)
                gradient[t, batch] = (adjoint / voltage).conj()
        return gradient

    def curvature(self, weights: Quantities, buses: Integers) -> Reals:
        every = np.ones((len(self.voltage), 2 * len(buses)), bool)
        return np.array(list(self.curvature_among(weights, buses, every)))

    def curvature_among(
        self, weights: Quantities, buses: Integers, chosen: Mask
    ) -> Iterator[Reals]:
        model = self.model
        nodes, units = np.tile(buses, 2), np.repeat([1, 1j], len(buses))
        for t, voltage in enumerate(self.voltage):
            at, step = nodes[chosen[t]], units[chosen[t]]
            if not len(at):
                yield np.zeros((0, 0))
                continue
            on_sizes, on_powers = self._on_probes(weights.at(slice(t, t + 1)), t)
            worth = self._adjoint(on_sizes, on_powers, t)[0] / voltage**2
            current = model.across[at].T.toarray() * (step / voltage[at]).conj()
            rise = self._sensitivity(t).response(current)
            # A node's current is `conj(s / u)`, which curves in its voltage.
            live = np.flatnonzero(self.power[t])
            moved = model.across[live] @ rise
            bend = (worth * self.power[t] / voltage)[live, None] * moved
            half = bend.real.T @ moved.real - bend.imag.T @ moved.imag
            half -= ((worth[at] * step)[:, None] * (model.across[at] @ rise)).real
            # A power is a product of two phasors, and a magnitude curves across its own.
            rows = np.arange(model.probes.ends[-2], len(self.phasors[t]))
            volts, amperes = np.split(np.asarray(model.probes.matrix[rows] @ rise), 2)
            half += ((on_powers.conj().T * volts).T @ amperes.conj()).real
            sized = np.flatnonzero(on_sizes[0])
            phasors = self.phasors[t, sized] + 1e-12
            relative = (model.probes.matrix[sized] @ rise) / phasors[:, None]
            turn = relative.imag
            # An unbalance is the ratio of two magnitudes.
            ends = np.searchsorted(sized, model.probes.ends[1:4])
            negative, positive = relative.real[ends[0] : ends[1]], relative.real[ends[1] : ends[2]]
            ratio = (on_sizes[0, sized] * abs(phasors))[ends[0] : ends[1]]
            half += (ratio * (positive - negative).T) @ positive
            yield half + half.T + (on_sizes[0, sized] * abs(phasors) * turn.T) @ turn

    def own_curvature(self, price: Reals, buses: Integers) -> Reals:
        resistance = self.model.own_resistance(buses)
        return np.tile(2 * abs(price) * resistance / abs(self.voltage[:, buses]) ** 2, 2)

    def _on_probes(self, weights: Quantities, t: int) -> tuple[Reals, Complexes]:
        """(sums, ...) weights on the probes' magnitudes, and on the terminals' powers."""
        model = self.model
        _, current, negative, positive, _, _ = model.probes.split(self.phasors[t])
        extra = weights.extra
        if extra is None:
            extra = np.zeros((len(weights.voltage), len(model.extras)))
        on_negative = 100 * extra[:, len(current) :] / abs(positive)
        on_sizes = [weights.voltage / model.nominal, extra[:, : len(current)], on_negative]
        on_sizes.append(-on_negative * (abs(negative / positive) + 1e-30))
        on_sums = np.column_stack([weights.substation, weights.flow]).astype(complex)
        return np.hstack(on_sizes), on_sums @ model.probes.sums

    def _adjoint(self, on_sizes: Reals, on_powers: Complexes, t: int) -> Complexes:
        """(sums, nodes): the adjoint voltage across each node."""
        model, count = self.model, on_sizes.shape[1]
        sized = np.flatnonzero(on_sizes.any(axis=0))
        volts, amperes = np.split(self.phasors[t, count:], 2)
        heading = np.exp(1j * np.angle(self.phasors[t, sized]))
        pull = np.hstack(
            [on_sizes[:, sized] * heading, on_powers * amperes, on_powers.conj() * volts]
        )
        rows = model.probes.matrix[np.append(sized, np.arange(count, self.phasors.shape[1]))]
        adjoint = self._sensitivity(t).response(rows.conj().T @ pull.T, adjoint=True)
        return np.asarray((model.across @ adjoint).T)

    def _sensitivity(self, t: int) -> Sensitivity:
        if t not in self._sensitivities:
            stiffness = (self.power[t] / self.voltage[t] ** 2).conj()
            self._sensitivities[t] = Sensitivity(self.model.nodal, self.model.across, stiffness)
        return self._sensitivities[t]
