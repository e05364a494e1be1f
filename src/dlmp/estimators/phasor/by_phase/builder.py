"""Circuits by phase, built from the posterior's parts, which reproduce the measured means.

Beside the metered nodes, a circuit has some that are not priced: the lines' ends, one between each
two phases of a device, and one for each phase's unmetered total. Those of the last two kinds are
fixed combinations of the others.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from dlmp.common.arrays import Complexes, Reals
from dlmp.estimators.estimate import Estimate
from dlmp.estimators.filling import filled
from dlmp.estimators.phasor import prior
from dlmp.estimators.phasor.by_phase.delta import BetweenPhases
from dlmp.estimators.phasor.by_phase.offsets import PhaseOffset, PhaseOffsets
from dlmp.estimators.phasor.by_phase.referral import referral, totals
from dlmp.estimators.phasor.circuit_builder import STRETCHES
from dlmp.estimators.phasor.noise import normal
from dlmp.estimators.phasor.samples import MEAN_NS, Samples
from dlmp.estimators.window import Window
from dlmp.grid.allocation import Allocation
from dlmp.grid.circuit import Circuit
from dlmp.grid.nodes import PHASES, Node

TOTAL = "(unmetered)"
# Rows whose mean is the present injection.
LATEST = 3


class PhaseCircuits:
    """Builds the best circuit and its draws."""

    def __init__(
        self, window: Window, samples: Samples, ratio: Reals, posterior: PhaseOffsets
    ) -> None:
        """The `samples` have been referred by `ratio`."""
        self._window, self._samples, self._posterior = window, samples, posterior
        self._layout = layout = samples.layout
        self._referral, heads = referral(layout, ratio), layout.heads
        self._ratio = np.append(np.ones(heads), ratio)
        read = layout.split(samples.mean.columns / self._referral)[1]
        self._between = between = BetweenPhases(samples, read)
        self._combined = np.vstack([np.eye(len(layout.names)), between.rows])
        phases = [node.phase for node in layout.names[:heads]]
        self._nodes = (*layout.names, *between.nodes, *(Node(TOTAL, phase) for phase in phases))
        self._totals = np.equal.outer(phases, PHASES) * 1.0
        """(heads, 3)"""
        nodes, metered = len(self._nodes), layout.buses
        columns = np.vstack(
            [np.eye(metered, nodes), self._totals.T @ np.eye(heads, nodes, nodes - heads)]
        )
        self._allocation = Allocation(
            np.zeros(nodes, complex),
            np.zeros(len(columns), complex),
            sparse.csr_array(columns * (1 + 1j)),
        )
        self._best = posterior.best()
        voltage = self._best.voltage
        loads = -voltage * self._best.unmetered.conj()
        weights = abs(layout.fed) ** 2
        self._total = (loads / weights.sum(axis=1)) @ weights
        self._per_ampere = voltage @ weights / weights.sum(axis=0)

    def estimate(
        self, model: Circuit, draws: list[Circuit], random: np.random.Generator
    ) -> Estimate:
        unmetered, window = self._unmetered(), self._window
        latest = filled(window.since(int(window.time_ns[-1]) - MEAN_NS)).injection
        latest[:, : window.heads] = 0
        load = np.append(-latest[-LATEST:].mean(axis=0), unmetered[-LATEST:].mean(axis=0))
        return Estimate(
            model=model,
            unmetered=unmetered,
            draws=self._drifted(model, draws, random),
            injection=-self._allocation.loads(load),
        )

    def _unmetered(self) -> Complexes:
        """(rows, 3): the unmetered load in each row of the window, in MVA."""
        blocks, layout = self._samples.blocks, self._layout
        time_ns = np.concatenate([block.time_ns for block in blocks])
        series = np.vstack([totals(layout, block.series * self._referral) for block in blocks])
        moves = (series - totals(layout, self._samples.mean.columns)).conj()
        loads = (self._total - moves * self._per_ampere) @ self._totals
        since = self._window.time_ns - time_ns[0], time_ns - time_ns[0]
        return np.column_stack([np.interp(*since, load) for load in loads.T])

    def circuit(
        self,
        offset: PhaseOffset,
        source: Complexes,
        rows: Complexes,
        random: np.random.Generator | None = None,
    ) -> Circuit:
        """The circuit for these offsets, the source's impedances, and the referred rows of `K`."""
        layout, mean, heads = self._layout, self._samples.mean, self._layout.heads
        fed, ends, ratio = layout.fed, layout.line_node, offset.ratio
        voltage, current, shunts = offset.voltage, offset.current, offset.shunts
        loads, admittance = offset.unmetered - shunts, shunts / voltage
        series = offset.impedance + fed @ source @ fed.conj().T
        impedance = np.linalg.solve(np.eye(len(series)) - series * admittance, series)
        no_load = voltage - impedance @ (current - shunts)
        # The nodes' currents with the shunts' own, for each one that is injected.
        follows = np.eye(len(series)) + admittance[:, None] * impedance
        rows, feed = np.pad(rows, ((0, 0), (heads, 0))), follows.conj().T @ fed
        line_current = mean.line_current * (ratio / self._ratio)[ends]
        carried = voltage[ends] * (line_current - rows @ current).conj()
        shares = offset.shares[:, None] * fed
        shares[:heads] += np.eye(heads) - fed.conj().T @ shares
        combined = np.vstack([self._combined * ratio, shares.conj().T])
        rows = rows / ratio[ends, None]
        charging = np.vstack([fed.conj().T, rows]) @ (admittance * no_load)
        transfer = rows @ follows @ combined.conj().T
        transfer[:, -heads:] -= self._line_shares(carried) / ratio[ends, None]
        no_load, impedance = combined @ no_load, combined @ impedance @ combined.conj().T
        fixed = np.zeros(len(combined), complex)
        fixed[: len(voltage)], fixed[-heads:] = -voltage * loads.conj(), -self._total
        # A delta load draws the same at these voltages, and answers a change in them differently.
        legs, actual, between = self._between.current(random), voltage * ratio, self._between.rows
        fixed[: len(voltage)] += actual * (legs.conj() @ between)
        fixed[len(voltage) : -heads] -= between @ actual * legs.conj()
        kept, window = np.append(np.arange(len(combined)), ends), self._window
        return Circuit(
            buses=tuple(node.bus for node in self._nodes),
            phases=tuple(node.phase for node in self._nodes),
            lines=tuple(dict.fromkeys(window.lines)),
            conductors=tuple(zip(window.lines, window.line_phases, strict=True)),
            no_load=no_load[kept],
            impedance=impedance[kept],
            transfer=transfer,
            share=np.zeros(len(kept), complex),
            fixed=np.append(fixed, carried),
            feed=combined @ feed,
            charging=charging,
            priced=np.arange(len(combined)) < layout.buses,
            allocation=self._allocation,
        )

    def _drifted(
        self, model: Circuit, draws: list[Circuit], random: np.random.Generator
    ) -> tuple[Circuit, ...]:
        """The draws, with their means moved as far as they may be by the priced period."""
        layout, columns, count = self._layout, self._samples.recent.columns, len(model.buses)
        heads, buses = layout.heads, layout.buses
        means = np.array(
            [each.mean(axis=0) for each in np.array_split(columns, STRETCHES) if len(each)]
        )
        unmetered = totals(layout, means)
        voltage, current, line_current = layout.split(means / self._referral)
        misses = line_current - current @ model.transfer[:, :buses].T
        misses -= unmetered @ model.transfer[:, -heads:].T
        misread = prior.CURRENT_ERROR_RATIO * self._posterior.meter_error * abs(line_current[-1])
        flow = 2**0.5 * np.hypot(misses.std(axis=0), misread)
        # Second differences leave out the ramp, which the forecast follows.
        bends = np.diff(unmetered, 2, axis=0)
        total = np.sqrt(np.sum(abs(bends) ** 2, axis=0) / max(3 * len(bends), 1) / STRETCHES)
        behind = voltage[:, :heads] + current[:, :heads] @ model.impedance[:heads, :heads].T
        source = behind.real.mean(axis=1).std() / np.sqrt(STRETCHES / 2)
        moved = []
        for draw in draws:
            fixed = draw.fixed.copy()
            fixed[count - heads :] += np.append(total, flow) * normal(random, heads + len(flow))
            no_load = draw.no_load * (1 + source * random.standard_normal())
            moved.append(replace(draw, fixed=fixed, no_load=no_load))
        return tuple(moved)

    def _line_shares(self, carried: Complexes) -> Complexes:
        """(conductors, heads): what a line carries beyond its nodes' grows with unmetered load."""
        fed = self._layout.fed[self._layout.line_node]
        total = abs(fed) ** 2 @ self._total
        size = np.maximum(abs(fed) ** 2 @ self._posterior.sizes, abs(total)) + 1e-9
        shares = carried.conj() * total / size**2 * self._samples.partly_metered
        return np.asarray(shares[:, None] * fed)
