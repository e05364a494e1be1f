"""What each load, generator and participant draws in each interval, and how surely.

A smart meter, a device or a report fixes a power. Any other is its usual share of the feeder's
load, and the voltages and currents then correct it.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from dlmp.common.arrays import Complexes, Integers, Mask, Reals
from dlmp.estimators.calibrated.intervals import Intervals
from dlmp.estimators.calibrated.sites import Sites
from dlmp.estimators.window import Window
from dlmp.grid.nodes import Connections, Node, nodes_of

# Standard deviations, as shares of a power: of one that is measured over the very interval, of
# one that is measured over a longer one, and of how a load strays from its usual share.
MEASURED, OVERHANGING, STRAYING = 0.005, 0.15, 0.2
# Of the moves that all loads share: active, reactive, and on one phase.
COMMON = (0.5, 0.2, 0.05)
# Of the file's generators' setpoints: each one's own error, and the one that they share.
GENERATION = (0.2, 0.5)
# Of a participant's range: where it has a setpoint that it may not follow, and where it has none.
ASKED, UNKNOWN = 0.3, 0.5
# A reading this many times the whole feeder's load is in other units, or is no reading.
ABSURD = 3.0


@dataclass(frozen=True, eq=False)
class Demand:
    """(intervals, customers): consumption, and standard deviations as P's + j Q's."""

    mean: Complexes
    error: Complexes
    open: Complexes
    """The part of the mean that no reading of the very interval fixes."""
    guessed: Complexes
    """The part that rests on the file alone."""
    usual: Complexes
    """The loads if each kept its usual share."""
    straying: float


class Customers:
    """The loads by node, then the file's generators, and then the participants."""

    def __init__(self, sites: Sites, window: Window, meters: Iterable[Node]) -> None:
        self._sites, self._window = sites, window
        self.unit_names = {unit.id: k for k, unit in enumerate(sites.units)}
        metered = {*window.buses, *(m.bus for m in meters if m.bus not in self.unit_names)}
        # A meter may find load where the file has none.
        offered = np.isin(sites.model.buses, list(metered)) & sites.model.priced
        loads, own = np.flatnonzero(offered | (sites.load != 0)), np.flatnonzero(sites.generation)
        self.node: Integers = np.append(loads, own)
        """Of all but the participants, as the file has it."""
        self.loads, self.plain = len(loads), len(self.node)
        self.count = self.plain + len(sites.units)
        self.base = np.concatenate(
            [sites.load[loads], -sites.generation[own], [0j] * len(sites.units)]
        )
        self._legs = Connections.of(sites.units, sites.model)
        self.buses = np.array(
            [*(sites.nodes[n].bus for n in self.node), *(u.bus for u in sites.units)]
        )
        self.at_device: Mask = np.isin(self.buses, window.buses)

    def spread(self, moved: Mapping[int, int]) -> sparse.csr_array:
        """(nodes, customers), with some loads `moved` to other nodes."""
        node, legs = self.node.copy(), self._legs
        node[list(moved)] = list(moved.values())
        places = (
            np.append(node, legs.node),
            np.append(np.arange(self.plain), self.plain + legs.unit),
        )
        shares = np.append(np.ones(self.plain), legs.share)
        return sparse.csr_array((shares, places), (len(self._sites.nodes), self.count))

    def other_nodes(self, load: int) -> list[int]:
        """Where a load may be, its own node among them, if it is on one of several phases."""
        sites, node = self._sites, self._sites.nodes[self.node[load]]
        phases = sites.conductors.get(node.bus, {})
        if node.phase not in phases or self.base[load] == 0:
            return []
        nodes = [sites.place[node._replace(phase=phase)] for phase in phases]
        return [] if sites.load[nodes].all() else nodes

    def seen_by_devices(self, intervals: Intervals, odds: float) -> dict[int, tuple[int, float]]:
        """The loads whose meters' power a device shows at another node, and the evidence for it."""
        found = {}
        mean, error = self._expected(intervals, self.base * np.ones((len(intervals), 1)))
        for load in np.flatnonzero(self.at_device[: self.loads]).tolist():
            own, surprise = self.buses == self.buses[load], {}
            for node in self.other_nodes(load):
                seen, values, errors = self._readings(intervals, {load: node})
                rows = np.flatnonzero(abs(seen) @ own)
                given = seen[rows][:, own], values[:, rows], errors[:, rows]
                each = _conditioned(mean[:, own], error[:, own], *given)[2]
                # A load that the file lacks would be as surprising in every interval.
                surprise[node] = float(np.median(each[each > 0])) if each.any() else 0.0
            if surprise:
                best = min(surprise, key=surprise.__getitem__)
                gain = (surprise[self.node[load]] - surprise[best]) / 2
                if gain > max(-odds, surprise[best]):
                    found[load] = best, gain
        return found

    def demand(self, intervals: Intervals, moved: Mapping[int, int]) -> Demand:
        seen, values, errors = self._readings(intervals, moved)
        is_load, ones = np.arange(self.count) < self.loads, np.ones((len(intervals), 1))
        # First on the file's loads, and then on each one's own share as its meter has shown it.
        found, fixed, _ = _conditioned(
            *self._expected(intervals, self.base * ones), seen, values, errors
        )
        bought = intervals.injection[:, : self._window.heads].real.sum(axis=1)
        whole = np.nan_to_num(bought - found.real[:, ~is_load].sum(axis=1))
        level = np.clip(whole / (self.base.real[is_load].sum() or 1), 0.1, 10)[:, None]
        # A device measures its bus's participants too, so only smart meters show a load alone.
        alone = (fixed.real < OVERHANGING) & is_load & ~self.at_device
        base, known, straying = self.base.copy(), alone.any(axis=0), STRAYING
        if known.any():
            read = np.asarray(alone.any(axis=1))
            first = (found * alone).sum(axis=0)[known] / alone.sum(axis=0)[known]
            shown = abs(found * alone).sum(axis=1) / np.maximum(alone[:, known] @ abs(first), 1e-12)
            own = np.where(read, shown, 0)[:, None]
            base[known] = (found * alone).sum(axis=0)[known] / (own * alone).sum(axis=0)[
                known
            ].clip(1e-9)
            base[is_load & ~known] *= level[read].mean()
            level = np.where(read[:, None], own, level / level[read].mean())
            if read.sum() > 2:
                misses = (abs(found - base * level) * alone).sum() / abs(found * alone).sum().clip(
                    1e-12
                )
                straying = float(np.clip(1.5 * misses, 0.03, 1))
        usual = base * np.where(is_load, level, ones)
        mean, error = self._expected(intervals, usual)
        found, fixed, _ = _conditioned(mean, error, seen, values, errors)
        loose = np.where(is_load, straying, GENERATION[0]) * (
            abs(usual.real) + 1j * abs(usual.imag)
        )
        loose[:, self.plain :] = error[:, self.plain :]
        size = abs(found) + 0.01 * abs(usual[:, is_load]).mean()
        # Solar may leave a meter near zero while the load behind it moves as much as ever.
        size = np.where(is_load, np.maximum(size, abs(self.base * level)), size)
        shares, sizes = stacked(fixed), np.tile(size, 2)
        return Demand(
            found,
            unstacked(np.where(np.isfinite(shares), shares * sizes, stacked(loose))),
            _only(found, fixed.real > MEASURED, fixed.imag > MEASURED),
            _only(found, np.isinf(fixed.real), np.isinf(fixed.imag)) * (is_load & ~known),
            usual,
            straying,
        )

    def common(self, demand: Demand, interval: int) -> Complexes:
        """(moves, customers): the ways in which the open loads and generators move together."""
        own, kinds = (
            demand.open[interval],
            np.digitize(np.arange(self.count), [self.loads, self.plain]),
        )
        loads, phases = (
            own * (kinds == 0),
            np.array([self._sites.nodes[n].phase for n in self.node]),
        )
        phases = np.append(phases, ["-"] * len(self._sites.units))
        by_phase = [loads * (phases == phase) for phase in np.unique(phases[: self.loads])]
        moves = [COMMON[0] * loads, COMMON[1] * 1j * loads.imag, GENERATION[1] * own * (kinds == 1)]
        return np.array([*moves, *(COMMON[2] * each for each in by_phase)])

    def _expected(self, intervals: Intervals, usual: Complexes) -> tuple[Complexes, Complexes]:
        """Wide priors, which only say how a reading is shared among those behind it."""
        mean = usual.copy()
        error = (1 + 1j) * (0.5 * abs(usual) + 0.02 * abs(usual).mean() + 1e-9)
        for k, unit in enumerate(self._sites.units, self.plain):
            low, high = unit.range_mw
            reactive = getattr(unit, "q_max_mvar", high - low) - getattr(unit, "q_min_mvar", 0)
            asked = intervals.asked[:, k - self.plain]
            mean[:, k] = -np.where(np.isnan(asked), unit.idle_mva or (low + high) / 2, asked)
            size = complex(high - low, min(reactive, 2 * (high - low) or reactive))
            error[:, k] = np.where(np.isnan(asked), UNKNOWN, ASKED) * size + 1e-9 * (1 + 1j)
        return mean, error

    def _readings(
        self, intervals: Intervals, moved: Mapping[int, int]
    ) -> tuple[sparse.csr_array, Complexes, Reals]:
        """(readings, customers) shares, and (intervals, readings) values and relative errors."""
        sites, means = self._sites, intervals.meters
        is_unit = np.arange(self.count) >= self.plain
        # A meter reads its customer, on whichever phase that is.
        filed, placed = (sparse.csr_array(sites.to_ground @ self.spread(m)) for m in ({}, moved))
        rows: list[tuple[Integers, Complexes]] = []

        def add(bus: str, phase: str, whose: Mask, own: sparse.csr_array = filed) -> None:
            at = sites.conductors[bus]
            parts = [slice(*own.indptr[k : k + 2]) for p, k in at.items() if phase in ("", p)]
            columns = np.concatenate([own.indices[part] for part in parts])
            shares = np.concatenate([own.data[part] for part in parts])
            rows.append((columns[whose[columns]], shares[whose[columns]]))

        for meter in means.meters:
            if (k := self.unit_names.get(meter.bus)) is None:
                add(meter.bus, meter.phase, ~is_unit)
            else:
                add(sites.units[k].bus, meter.phase, np.arange(self.count) == self.plain + k)
        rows += [(np.array([k]), np.ones(1, complex)) for k in range(self.plain, self.count)]
        for node in nodes_of(self._window):
            add(node.bus, node.phase, np.ones(self.count, bool), placed)
        which = np.repeat(np.arange(len(rows)), [len(columns) for columns, _ in rows])
        columns, shares = map(np.concatenate, zip(*rows, strict=True))
        seen = sparse.csr_array((shares, (which, columns)), (len(rows), self.count))
        at_devices = -intervals.injection
        at_devices[:, : self._window.heads] = complex(np.nan, np.nan)
        whole = max(np.nansum(abs(intervals.injection), axis=1).max(), abs(self.base).sum())
        power = np.where(
            abs(means.power.real) > ABSURD * whole, complex(np.nan, np.nan), means.power
        )
        power.imag[abs(power.imag) > ABSURD * whole] = np.nan
        values = np.hstack([power, -intervals.reported, at_devices])
        errors = np.full(values.shape, MEASURED)
        errors[:, : len(means.meters)][means.exact < 0.99] = OVERHANGING
        return seen, values, errors


def _conditioned(
    mean: Complexes, error: Complexes, seen: sparse.csr_array, values: Complexes, errors: Reals
) -> tuple[Complexes, Complexes, Reals]:
    """The powers given the readings, and the relative error of the best reading of each, or inf.

    Last comes each interval's chi-square.
    """
    surprise = np.zeros(len(values))
    found, fixed = mean.copy(), np.full(mean.shape, complex(np.inf, np.inf))
    both = sparse.csr_array(sparse.bmat([[seen.real, -seen.imag], [seen.imag, seen.real]]))
    touches = (abs(seen) > 0.05).astype(np.float64)
    for k, own in enumerate(values):
        value, variance = stacked(own), stacked(error[k]) ** 2
        known = np.isfinite(value)
        if not known.any():
            continue
        rows, size = both[known], np.hypot(own.real, np.nan_to_num(own.imag))
        noise = np.tile((errors[k] * size) ** 2, 2)[known] + 1e-14
        gram = (rows * variance) @ rows.T + sparse.diags_array(noise)
        miss = value[known] - rows @ stacked(mean[k])
        pull = np.atleast_1d(spsolve(sparse.csc_array(gram), miss))
        found[k] += unstacked(variance * (rows.T @ pull))
        surprise[k] = miss @ pull
        for part, heard in zip((fixed[k].real, fixed[k].imag), np.split(known, 2), strict=True):
            for level in (OVERHANGING, MEASURED):
                part[(heard & (errors[k] == level)) @ touches > 0] = level
    return found, fixed, surprise


def stacked(values: Complexes) -> Reals:
    return np.concatenate([values.real, values.imag], axis=-1)


def unstacked(values: Reals) -> Complexes:
    real, imag = np.split(values, 2, axis=-1)
    return np.asarray(real + 1j * imag)


def _only(values: Complexes, active: Mask, reactive: Mask) -> Complexes:
    return np.asarray(values.real * active + 1j * values.imag * reactive)
