"""Circuits built from the posterior's parts, which reproduce the measured means."""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from dlmp.common.arrays import Complexes, Reals
from dlmp.estimators.phasor import prior
from dlmp.estimators.phasor.noise import normal
from dlmp.estimators.phasor.samples import Samples
from dlmp.estimators.phasor.voltage_offset import VoltageOffset
from dlmp.estimators.window import Window
from dlmp.grid.circuit import Circuit

DRAWS = 24
# The means' drift is measured by how much those of so many recent stretches differ.
STRETCHES = 6


class CircuitBuilder:
    """Builds the best circuit and its draws."""

    def __init__(
        self, window: Window, samples: Samples, best: VoltageOffset, meter_error: float
    ) -> None:
        self._buses, self._lines, self._samples = window.buses, window.lines, samples
        self._current_error = prior.CURRENT_ERROR_RATIO * meter_error
        mean = samples.mean
        self._per_ampere = best.source + mean.drop.mean()
        gross = float(np.linalg.norm(np.append(mean.current, mean.source_current)))
        self._misread = self._misreading(self._unmetered(best, 0)[1].sum(), gross)
        self._total = self._unmetered(best, self._misread)[1].sum()

    def unmetered(self) -> Complexes:
        """The unmetered load in each row of the window, in MVA."""
        samples = self._samples
        moves = (samples.unmetered - samples.mean.unmetered).conj()
        return np.asarray(self._total - moves * self._per_ampere)

    def circuit(self, offset: VoltageOffset, source: complex, rows: list[Complexes]) -> Circuit:
        """The circuit for these offsets, source impedance and rows of `K`."""
        samples, buses = self._samples, len(self._buses)
        voltage, load = self._unmetered(offset, self._misread)
        transfer = np.zeros((len(rows), 1 + samples.nodes), complex)
        impedance = np.zeros((1 + samples.nodes,) * 2, complex)
        transfer[:, 1:] = np.reshape(rows, (len(rows), samples.nodes))
        impedance[1:, 1:] = offset.impedance
        no_load = offset.source + np.append(0, offset.taps) + 0j
        current = np.append(0, samples.mean.current) - (load / voltage).conj()
        share = np.append(1 - offset.shares.sum(), offset.shares) + 0j
        # A line's unmetered end is no bus of the circuit: its load goes to the nearest that is.
        for end in range(buses, len(load)):
            apart = abs(impedance.diagonal() + impedance[end, end] - 2 * impedance[end])[:buses]
            for values in (load, current, share):
                values[apart.argmin()] += values[end]
        load, current, share, transfer = (v[..., :buses] for v in (load, current, share, transfer))
        no_load[buses:] = (voltage - impedance[:, :buses] @ current)[buses:]
        ratio = no_load / offset.source
        impedance = impedance[:, :buses] + source * np.outer(ratio, ratio[:buses])
        no_load -= source * (ratio[:buses] @ current) * ratio
        ends = samples.line_node + 1
        carried = voltage[ends] * (samples.mean.line_current - transfer @ current).conj()
        gross = np.hypot(np.linalg.norm(transfer * current, axis=1), abs(samples.mean.line_current))
        carried -= [self._misreading(*pair) for pair in zip(carried, gross, strict=True)]
        share = np.append(share, self._line_shares(carried))
        kept = np.append(np.arange(buses), ends)
        return Circuit(
            buses=self._buses,
            lines=self._lines,
            no_load=no_load[kept],
            impedance=impedance[kept],
            transfer=transfer,
            share=share,
            fixed=np.append(load, carried) - share * self._total,
        )

    def drifted(
        self, model: Circuit, draws: list[Circuit], random: np.random.Generator
    ) -> tuple[Circuit, ...]:
        """The draws, with their means moved as far as they may be by the priced period."""
        recent, buses = self._samples.recent, len(self._buses)
        count = len(recent.source)
        stretches = np.array_split(np.arange(count), min(STRETCHES, count))

        def means(series: Complexes) -> Complexes:
            return np.array([series[rows].mean(axis=0) for rows in stretches])

        unmetered = -means(recent.unmetered).conj() * self._per_ampere
        carried = means(recent.line_current - recent.current[:, : buses - 1] @ model.transfer.T[1:])
        shares = model.share[buses:] - model.transfer @ model.share[:buses]
        misses = carried.conj() - np.outer(unmetered, shares)
        misread = self._current_error * abs(self._samples.mean.line_current)
        flow = 2**0.5 * np.hypot(misses.std(axis=0), misread)
        # Second differences leave out the ramp, which the forecast follows.
        bends = np.diff(unmetered, 2)
        total = np.sqrt(np.sum(abs(bends) ** 2) / max(3 * len(bends), 1) / STRETCHES)
        behind = means(recent.source + model.impedance[0, 0] * recent.source_current).real
        source = behind.std() / np.sqrt(STRETCHES / 2)
        moved = []
        for draw in draws:
            fixed = draw.fixed + draw.share * total * normal(random, 1)
            fixed[buses:] += flow * normal(random, len(flow))
            no_load = draw.no_load * (1 + source * random.standard_normal())
            moved.append(replace(draw, fixed=fixed, no_load=no_load))
        return tuple(moved)

    def _line_shares(self, carried: Complexes) -> Complexes:
        """What a line carries beyond its buses' shares grows with the unmetered load."""
        size = max(self._samples.unmetered_size, abs(self._total), 1e-9)
        return np.asarray(carried * np.conj(self._total) / size**2 * self._samples.partly_metered)

    def _unmetered(self, offset: VoltageOffset, misread: complex) -> tuple[Complexes, Complexes]:
        """The voltage and the unmetered load at the substation and at each node."""
        measured = self._samples.mean
        current = measured.current + offset.unmetered
        voltage = offset.source + np.append(0, offset.taps + offset.impedance @ current)
        # Behind a tap, the substation sees a current in another ratio, which is no load.
        at_source = (
            measured.unmetered - offset.unmetered.sum() - offset.taps @ current / offset.source
        )
        load = -voltage * np.append(at_source, offset.unmetered).conj()
        return voltage, load - misread / len(load)

    def _misreading(self, surplus: complex, gross: float) -> complex:
        """Where all load is metered, the part of a surplus that is the current transformers'."""
        if self._samples.partly_metered:
            return 0j
        parts: Reals = np.array([surplus.real, surplus.imag])
        error = self._current_error * gross + 1e-300
        return complex(*parts * expit(prior.NO_SHUNT_LOG_ODDS - (parts / error) ** 2 / 2))
