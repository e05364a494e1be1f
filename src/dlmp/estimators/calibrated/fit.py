"""Gauss-Newton on the measured voltages and currents.

Each interval has unknowns of its own: the source's voltage, and how far each power is from what
its readings say. They are integrated out, which leaves a posterior of the lasting unknowns.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky, solve_triangular

from dlmp.common.arrays import Complexes, Mask, Reals
from dlmp.estimators.calibrated.customers import Customers, stacked, unstacked
from dlmp.estimators.calibrated.intervals import Intervals, from_row
from dlmp.estimators.calibrated.posterior import Posterior
from dlmp.estimators.calibrated.sensors import NOISE, Sensors, Slopes
from dlmp.estimators.calibrated.sites import Sites
from dlmp.estimators.calibrated.source import Source
from dlmp.estimators.calibrated.unknowns import KINDS, Unknowns
from dlmp.estimators.window import Window
from dlmp.grid.nodal import NodalEquations, Sensitivity

EMF_SPREAD_PU = 0.1
# The misfit may show the noise to be between these many times the first guess.
LEAST_NOISE, MOST_NOISE = 0.2, 8.0
# A smart meter's reading this many standard deviations from all else counts for less and less.
OUTLIER = 4.0


@dataclass(frozen=True, eq=False, kw_only=True)
class State:
    """One point of the search."""

    values: Reals
    """Of the lasting unknowns."""
    own: Complexes
    """(intervals, customers + source terminals): the departures in power, and in p.u. of EMF."""
    spreads: dict[str, float]
    noise: Reals
    """For each kind of row, in first guesses."""
    weights: Reals
    """(intervals, rows): how many times its usual variance each reading is given."""
    moved: dict[int, int]
    """The loads that are at another node than the file's."""
    flipped: frozenset[int] = frozenset()


@dataclass(frozen=True, eq=False)
class Flows:
    """Every interval's power flow, and what it gives the sensors."""

    equations: list[NodalEquations]
    voltage: Complexes
    terminal_volts: Complexes
    """Less the EMF."""
    power: Complexes
    """(intervals, customers) of consumption."""
    rows: Reals
    """Before the instruments' errors."""


@dataclass(frozen=True, eq=False)
class Block:
    """One interval, linearised, with its rows whitened by `root`."""

    heard: Mask
    root: Reals
    target: Reals
    lasting: Reals
    """(rows, unknowns but the steps)"""
    own: Reals
    """(rows, own unknowns of unit variance)"""
    scatter: sparse.csr_array
    """What turns those into `State.own`, stacked."""
    variance: Reals


class Problem:
    """The data of one calibration."""

    def __init__(self, sites: Sites, window: Window, intervals: Intervals, source: Source) -> None:
        self.sites, self.source = sites, source
        self.customers = customers = Customers(sites, window, intervals.meters.meters)
        self.seen = customers.seen_by_devices(intervals, KINDS["phase"].odds)
        self._moved = {load: node for load, (node, _) in self.seen.items()}
        self.demand = demand = from_row(customers.demand(intervals, self._moved), intervals.first)
        self.intervals = intervals = from_row(intervals, intervals.first)
        self.sensors = sensors = Sensors(sites, window, intervals)
        unread = np.flatnonzero(demand.guessed.any(axis=0))
        self.unknowns = Unknowns(sites, customers, sensors, unread, len(intervals))
        model = sites.model
        self._driven = np.flatnonzero(model.emf)
        head = sites.no_load[sites.conductors[window.buses[0]][(*window.phases, "")[0]]]
        self._emf = model.emf * abs(head) / head
        self._volts = 1e3 * model.nodal.terminal_kv

    def start(self, spreads: dict[str, float]) -> State:
        values = self.unknowns.prior(spreads, self.source.impedance, {}, self.customers.node).mean
        return State(
            values=values,
            own=np.zeros((len(self.intervals), self.customers.count + len(self._driven)), complex),
            spreads=spreads,
            noise=np.ones(len(NOISE)),
            weights=np.ones(self.sensors.values.shape),
            moved=self._moved,
        )

    def power(self, values: Reals, own: Complexes, interval: int) -> Complexes:
        """(customers,) of consumption."""
        levels = self._levels(interval) @ values[self.unknowns.levels]
        return np.asarray(self.demand.mean[interval] + levels + own[: self.customers.count])

    def emf(self, own: Complexes) -> Complexes:
        """(terminals,) in volts."""
        emf: Complexes = self._emf.copy()
        emf[self._driven] += own[self.customers.count :] * self._volts[self._driven]
        return emf

    def flows(self, state: State, only: Sequence[int] = ()) -> Flows:
        """Of all intervals, or `only` some. Raises `ModelError` if a power flow has no solution."""
        feeder, chosen = self.sites.feeder, only or range(len(self.intervals))
        count = len(chosen)
        settings = [self.unknowns.setting(state.values, k, state.flipped) for k in chosen]
        power = np.array([self.power(state.values, state.own[k], k) for k in chosen])
        injection = -np.asarray(self.customers.spread(state.moved) @ power.T).T
        emf = np.array([self.emf(state.own[k]) for k in chosen])
        alike: dict[bytes, list[int]] = {}
        for k, setting in enumerate(settings):
            alike.setdefault(setting.controls.round(6).tobytes(), []).append(k)
        voltage = np.zeros((count, len(self.sites.no_load)), complex)
        volts, current, solved = np.zeros_like(emf), np.zeros_like(emf), dict[int, NodalEquations]()
        for own in alike.values():
            equations = NodalEquations(feeder.network_at(settings[own[0]]))
            no_load = equations.no_load(emf[own])
            voltage[own] = equations.solve(no_load, self.sites.model.across, injection[own])
            volts[own] = (equations.at_terminals @ voltage[own].T).T - emf[own] / self._volts
            current[own] = (equations.primitive @ volts[own].T).T
            solved |= dict.fromkeys(own, equations)
        rows = self.sensors.read(self._probes(state), voltage, current)
        return Flows([solved[k] for k in range(count)], voltage, volts, power, rows)

    def blocks(self, state: State, flows: Flows) -> list[Block]:
        """The last interval's slopes serve for all, which costs only speed of convergence."""
        across, equations = self.sites.model.across, flows.equations[-1]
        injection = -(self.customers.spread(state.moved) @ flows.power[-1])
        stiffness = (injection / (across @ flows.voltage[-1]) ** 2).conj()
        sensitivity = Sensitivity(equations, across, stiffness)
        slopes = self.sensors.slopes(self._probes(state), equations, sensitivity, flows.voltage[-1])
        spread = self.customers.spread(state.moved)
        used = np.union1d(spread.nonzero()[0], [node for _, node in self.unknowns.moves]).astype(
            int
        )
        at_nodes = np.asarray(across[used] @ slopes.by_conductor.T).T
        by_emf = -np.asarray(slopes.by_terminal @ equations.primitive[:, self._driven])
        return [
            self._block(state, flows, slopes, used, at_nodes, by_emf, k)
            for k in range(len(self.intervals))
        ]

    def posterior(self, state: State, blocks: list[Block]) -> Posterior:
        unknowns = self.unknowns
        pull = unknowns.with_steps(np.array([block.target @ block.lasting for block in blocks]))
        prior = unknowns.prior(
            state.spreads, self.source.impedance, state.moved, self.customers.node
        )
        return Posterior(unknowns.information([block.lasting for block in blocks]), pull, prior)

    def misses(self, blocks: list[Block], values: Reals) -> list[Reals]:
        """Each interval's whitened misfit."""
        return [b.target - b.lasting @ self.unknowns.at(values, k) for k, b in enumerate(blocks)]

    def after(self, state: State, blocks: list[Block], posterior: Posterior) -> State:
        """The state at a posterior's mean, with the noise that its misfit shows."""
        unknowns, values, kind = self.unknowns, posterior.mean, self.sensors.kind
        own, weights, sums = (
            np.zeros_like(state.own),
            state.weights.copy(),
            np.zeros((2, len(NOISE))),
        )
        for k, (block, miss) in enumerate(zip(blocks, self.misses(blocks, values), strict=True)):
            own[k] = unstacked(block.scatter @ (block.own.T @ miss))
            inverse = solve_triangular(block.root, np.eye(len(miss)), lower=True)
            pull, freedom = inverse.T @ miss, (inverse**2).sum(axis=0)
            for total, part in zip(sums, (pull**2, freedom), strict=True):
                total += np.bincount(kind[block.heard], block.variance * part, len(NOISE))
            # How far each reading is from what all the others say of it.
            usual = 1 / freedom - block.variance * (1 - 1 / state.weights[k, block.heard])
            weights[k, block.heard] = np.maximum((pull / freedom) ** 2 / usual / OUTLIER**2, 1)
        weights[:, : 2 * self.sensors.phasors] = 1
        # What the lasting unknowns have fitted is missing from the misfit.
        left = max(1 - posterior.learnt.sum() / max(sum(len(b.target) for b in blocks), 1), 0.2)
        noise = np.sqrt((state.noise**2 * sums[0] + 5) / (left * sums[1] + 5))
        moved = dict(state.moved)
        for k in np.flatnonzero(values[unknowns.phases]).tolist():
            moved.update([unknowns.moves[k]])
        values[unknowns.phases] = 0
        return replace(
            state,
            values=unknowns.bounded(values, state.values),
            own=own,
            spreads=unknowns.widened(state.spreads, posterior),
            noise=noise.clip(LEAST_NOISE, MOST_NOISE),
            weights=weights,
            moved={load: node for load, node in moved.items() if node != self.customers.node[load]},
        )

    def _probes(self, state: State) -> sparse.csr_array:
        nodes, home = self.sites.nodes, self.customers.node
        return self.sensors.probes({nodes[home[k]]: nodes[n].phase for k, n in state.moved.items()})

    def _levels(self, interval: int) -> sparse.csr_array:
        """(customers, levels): how the powers follow each group's level, and its reactive level."""
        unread, level = self.unknowns.unread, self.unknowns.level
        own, count = self.demand.guessed[interval, unread], level.max(initial=-1) + 1
        places = np.tile(unread, 2), np.append(level, count + level)
        shape = self.customers.count, 2 * count
        return sparse.csr_array((np.append(own, 1j * own.imag), places), shape)

    def _block(
        self,
        state: State,
        flows: Flows,
        slopes: Slopes,
        used: np.ndarray,
        at_nodes: Complexes,
        by_emf: Complexes,
        k: int,
    ) -> Block:
        sites, sensors, unknowns, customers = (
            self.sites,
            self.sensors,
            self.unknowns,
            self.customers,
        )
        across = np.asarray(sites.model.across @ flows.voltage[k])
        by_node = -at_nodes / across[used]
        by_power = np.asarray(by_node @ customers.spread(state.moved)[used])
        setting = unknowns.setting(state.values, k, state.flipped)
        effects = sites.feeder.effects(setting, flows.equations[k], flows.terminal_volts[k])
        phases = np.zeros((len(sensors.kind), len(unknowns.moves)))
        for column, (load, node) in enumerate(unknowns.moves):
            now, home = state.moved.get(load, customers.node[load]), customers.node[load]
            change = by_node[:, used.searchsorted(node)] - by_power[:, load]
            # As expected, since the fit may have made an unread load on a wrong phase vanish.
            phases[:, column] = (change * self.demand.mean[k, load]).real
            if (row := sensors.row_of.get(sites.nodes[home])) is not None:
                phases[row, column] += abs(across[node]) - abs(across[now])
        gains = sensors.gains(flows.rows[k])
        # A current transformer may be far out, or even reversed, and then so are the slopes.
        read = np.eye(len(gains)) + sensors.gains(state.values[unknowns.gains])
        lasting = np.hstack(
            [
                read @ np.asarray(slopes.by_terminal @ effects).real,
                gains,
                read @ np.hstack([np.asarray(by_power @ self._levels(k)).real, phases]),
            ]
        )
        by_own = read @ stacked(np.hstack([by_power, by_emf]).conj())
        target = sensors.values[k] - read @ flows.rows[k]
        target += lasting @ unknowns.at(state.values, k) + by_own @ stacked(state.own[k])
        spreads = np.append(self.demand.error[k], [EMF_SPREAD_PU * (1 + 1j)] * len(self._driven))
        common = np.pad(customers.common(self.demand, k), ((0, 0), (0, len(self._driven))))
        parts = [sparse.diags_array(stacked(spreads)), sparse.csr_array(stacked(common).T)]
        scatter, heard = sparse.csr_array(sparse.hstack(parts)), np.isfinite(target)
        own = np.asarray(by_own[heard] @ scatter)
        variance = (state.noise[sensors.kind] * sensors.floor) ** 2 + sensors.noise[k]
        variance = (variance * state.weights[k])[heard]
        root = cholesky(own @ own.T + np.diag(variance), lower=True)
        white = [
            solve_triangular(root, x, lower=True) for x in (target[heard], lasting[heard], own)
        ]
        # On a large feeder this is most of the memory, and no term of it is above one.
        return Block(
            heard, root, white[0], white[1], white[2].astype(np.float32), scatter, variance
        )
