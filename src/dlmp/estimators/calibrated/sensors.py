"""The measured voltages and currents as rows of real numbers, and how the network moves them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dlmp.common.arrays import Complexes, Integers, Reals
from dlmp.estimators.calibrated.intervals import Intervals
from dlmp.estimators.calibrated.sites import Sites
from dlmp.estimators.window import Window
from dlmp.grid.nodal import NodalEquations, Sensitivity, incidence
from dlmp.grid.nodes import Node, nodes_of, phased

VOLTAGE, CURRENT, METER = range(3)
# What is left in a mean, for each of those kinds, until the misfit shows it: in p.u., and for a
# current as a share of the feeder's.
NOISE = np.array([1.5e-4, 1e-3, 4e-4])
# Of more smart meters, an even choice along the feeder gives its voltages.
MOST_METERS = 160
# A smart meter beyond these p.u. is dead or is misread.
BELIEVED_PU = (0.7, 1.3)


@dataclass(frozen=True, eq=False)
class Slopes:
    """Each row's change is the real part of these times a change."""

    by_terminal: Complexes
    """(rows, terminals): of the currents that the elements take at fixed voltages."""
    by_conductor: Complexes
    """(rows, conductors): of the conjugates of the currents that are injected."""


class Sensors:
    """Two rows for each of the devices' phasors, and then one for each smart meter's voltage."""

    def __init__(self, sites: Sites, window: Window, intervals: Intervals) -> None:
        self._sites, columns = sites, len(window.buses) + len(window.lines)
        nodes, lines = nodes_of(window), phased(window.lines, window.line_phases)
        at = [sites.conductors[node.bus][node.phase] for node in nodes]
        at += [sites.conductors[b][n.phase] for b, n in zip(window.line_from, lines, strict=True)]
        ends = [sites.terminals(k, sites.feeding) for k in at[: window.heads]]
        ends += [
            sites.terminals(k, sites.line_terminals[line.bus])
            for k, line in zip(at[len(nodes) :], lines, strict=True)
        ]
        flowing = np.r_[: window.heads, len(nodes) : columns]
        used = np.append(np.arange(columns), columns + flowing)
        self.places = [
            *(f"bus {node}" for node in nodes),
            *(f"line {line}" for line in lines),
        ]
        self.places += [self.places[k] for k in flowing]
        """Of each phasor."""
        self.phasors, self.voltages = len(used), columns
        self.meters, volts = _smart_meters(sites, intervals)
        self.row_of = {meter: row for row, meter in enumerate(self.meters, 2 * self.phasors)}
        self._conductors = np.array(at, np.int64)
        rows = columns + np.repeat(np.arange(len(ends)), [len(own) for own in ends])
        self._currents = sparse.csr_array(
            (np.ones(len(rows)), (rows, np.concatenate(ends))),
            (self.phasors + len(self.meters), len(sites.feeder.elements.end)),
        )
        measured = intervals.phasors[:, used]
        self._heading = np.exp(1j * np.angle(np.nansum(measured, axis=0)))
        turned = measured / self._heading
        self.values: Reals = np.hstack([turned.real, turned.imag, volts])
        kinds = np.where(np.arange(self.phasors) < columns, VOLTAGE, CURRENT)
        self.kind: Integers = np.concatenate([kinds, kinds, np.full(len(self.meters), METER)])
        size = np.nanmax(abs(measured[:, columns:]), initial=1e-6)
        self.floor: Reals = NOISE[self.kind] * np.where(self.kind == CURRENT, size, 1)
        own = np.tile(np.nan_to_num(intervals.noise[:, used]), 2)
        self.noise: Reals = np.pad(own, ((0, 0), (0, len(self.meters))))
        """(intervals, rows): the variance that the samples show."""

    def probes(self, moved: Mapping[Node, str]) -> sparse.csr_array:
        """(phasors + meters, conductors): the voltages, with some meters on other phases."""
        conductors = self._sites.conductors
        meters = [conductors[meter.bus][moved.get(meter, meter.phase)] for meter in self.meters]
        at = np.concatenate([self._conductors, np.full(self.phasors - self.voltages, -1), meters])
        return incidence(at.astype(np.int64)[:, None], len(self._sites.no_load))

    def read(self, probes: sparse.csr_array, voltage: Complexes, current: Complexes) -> Reals:
        """(intervals, rows), from the conductors' voltages and the terminals' currents."""
        own = np.asarray(probes @ voltage.T + self._currents @ current.T).T
        turned = own[:, : self.phasors] / self._heading
        return np.hstack([turned.real, turned.imag, abs(own[:, self.phasors :])])

    def slopes(
        self,
        probes: sparse.csr_array,
        equations: NodalEquations,
        sensitivity: Sensitivity,
        voltage: Complexes,
    ) -> Slopes:
        meters = np.exp(1j * np.angle(np.asarray(probes @ voltage)[self.phasors :]))
        heading = np.concatenate([self._heading, 1j * self._heading, meters]).conj()[:, None]
        rows = np.r_[: self.phasors, : self.phasors + len(self.meters)]
        currents = self._currents[rows] * heading
        pull = probes[rows] * heading + currents @ equations.into_terminals
        adjoint = sensitivity.response(pull.conj().T.toarray(), adjoint=True)
        direct = np.asarray(currents.toarray() - (equations.at_terminals @ adjoint.conj()).T)
        return Slopes(direct, adjoint.T)

    def gains(self, values: Reals) -> Reals:
        """(rows, rows): how an interval's rows follow each instrument's error of ratio or angle."""
        real, imag, meters = np.split(values, [self.phasors, 2 * self.phasors])
        gains = np.diag(np.concatenate([real, real, meters]))
        own = np.arange(self.phasors)
        gains[self.phasors + own, own], gains[own, self.phasors + own] = imag, -imag
        return gains


def _smart_meters(sites: Sites, intervals: Intervals) -> tuple[list[Node], Reals]:
    """The meters whose voltages are used, and (intervals, meters) of them in p.u."""
    means, equations = intervals.meters, sites.model.nodal
    kv, units = sites.feeder.network.conductors.nominal_kv, {unit.id for unit in sites.units}
    columns, at = [], []
    for column, meter in enumerate(means.meters):
        own = {} if meter.bus in units else sites.conductors[meter.bus]
        # A meter that names no phase has its bus's only one.
        k = own.get(meter.phase, *own.values() if len(own) == 1 else [None])
        if k is not None and equations.grounded[k]:
            columns.append(column)
            at.append(k)
    volts = means.volts[:, columns] / (1e3 * kv[at])
    sound = (volts > BELIEVED_PU[0]) & (volts < BELIEVED_PU[1]) & (means.exact[:, columns] > 0.99)
    heard = np.flatnonzero(sound.any(axis=0))
    heard = heard[sites.feeder.rank[at][heard].argsort(kind="stable")]
    chosen = heard[np.linspace(0, len(heard) - 1, min(len(heard), MOST_METERS)).round().astype(int)]
    meters = [
        Node(bus, next(p for p, k in sites.conductors[bus].items() if k == at[j]))
        for j in chosen
        for bus in [means.meters[columns[j]].bus]
    ]
    return meters, np.where(sound, volts, np.nan)[:, chosen]
