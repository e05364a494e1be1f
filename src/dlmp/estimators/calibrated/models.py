"""The grid model that a calibration gives, and others that fit the measurements as well."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from dlmp.common.arrays import Complexes, Integers, Reals
from dlmp.estimators.calibrated.customers import stacked, unstacked
from dlmp.estimators.calibrated.search import Calibration
from dlmp.estimators.calibrated.straying import Straying
from dlmp.estimators.estimate import Surroundings
from dlmp.estimators.filling import filled
from dlmp.estimators.window import Window
from dlmp.grid.allocation import Allocation
from dlmp.grid.multiphase_model import MultiphaseModel
from dlmp.grid.nodes import PHASES, Node, nodes_of


class Outlook:
    """The network as it now stands, and the loads that the next period is expected to have."""

    def __init__(self, calibration: Calibration, window: Window) -> None:
        self._problem = problem = calibration.problem
        self._fitted, self._window, sites = calibration.fitted, window, problem.sites
        self._state = state = calibration.fitted.state
        customers, count = problem.customers, len(problem.intervals)
        self._spread = customers.spread(state.moved)
        self._plain = np.arange(customers.count) < customers.plain
        self._power = np.array([problem.power(state.values, o, k) for k, o in enumerate(state.own)])
        # The last whole period shows the loads better than the last minute does.
        self._last = max(count - 2, 0)
        self._counted = sparse.csr_array(self._columns() @ sites.to_ground)
        self._straying = Straying.of(problem)
        self._usual = self._expected(state.values, state.own[self._last])
        is_load = np.arange(customers.count) < customers.loads
        usual, loads = (np.asarray(self._spread @ (self._usual * own)) for own in (1, is_load))
        self._allocation = Allocation(usual, np.asarray(self._counted @ usual), self._shares(loads))
        self.model = self._model(state.values, state.own, 0 * usual)

    @property
    def injection(self) -> Complexes:
        """(nodes,) in the last minute."""
        return np.asarray(-(self._spread @ self._power[-1]))

    def draws(self, count: int, ahead: bool = True) -> tuple[MultiphaseModel, ...]:
        """With `ahead`, they also have what the loads and the source may do in the next period."""
        # A fixed seed: the same samples must give the same standard errors.
        random, state, problem = np.random.default_rng(0), self._state, self._problem
        lasting, models = self._fitted.posterior.draws(random, count), []
        wander = ahead * problem.source.wander_pu
        for change in lasting:
            values, own = state.values + change, state.own.copy()
            for k in {self._last, len(own) - 1}:
                own[k] += self._own_draw(random, change, k)
            coming = np.asarray(self._spread @ self._straying.draw(random, self._usual)) * ahead
            # The forecasts give the totals, so only the shares within them stray.
            coming -= self._allocation.changes(self._counted @ coming)
            loads = self._spread @ (self._expected(values, own[self._last]) - self._usual)
            model = self._model(values, own, -(loads + coming))
            models.append(replace(model, emf=model.emf * (1 + wander * random.standard_normal())))
        return tuple(models)

    def unmetered(self, rows: Window, around: Surroundings) -> Complexes:
        """(rows, phases), or (rows,) if balanced: the nearest interval's, moved with each row."""
        problem, rows, metered = self._problem, filled(rows), len(self._window.buses)
        intervals, plain = problem.intervals, problem.customers.plain
        whole = slice(max(len(intervals) - 1, 1))
        near = intervals.end_ns[whole].searchsorted(rows.time_ns, "right").clip(0, whole.stop - 1)
        counted = (self._counted @ self._spread).toarray()[metered:]
        phases = np.equal.outer(rows.phases or [""] * metered, PHASES if rows.phases else [""])
        moved = np.nan_to_num(rows.injection - intervals.injection[near]) @ phases
        units = around.known(rows.time_ns) + self._power[near, plain:]
        own = self._power[near, :plain] @ counted[:, :plain].T + moved
        own += np.nan_to_num(units) @ counted[:, plain:].T
        return np.asarray(own if rows.phases else own[:, 0])

    def _expected(self, values: Reals, own: Complexes) -> Complexes:
        """(customers,): what all but the participants are expected to draw."""
        problem, last, straying = self._problem, self._last, self._straying
        power = problem.power(values, own, last)
        fading = (1 - straying.lasting) * straying.read[last] * (power - problem.demand.usual[last])
        return np.asarray((power - fading) * self._plain)

    def _own_draw(self, random: np.random.Generator, change: Reals, k: int) -> Complexes:
        """How far an interval's own unknowns are from their mean, given a draw of the others."""
        block = self._fitted.blocks[k]
        own = random.standard_normal(block.own.shape[1])
        noise = np.sqrt(block.variance) * random.standard_normal(len(block.variance))
        miss = block.own @ own + solve_triangular(block.root, noise, lower=True)
        miss += block.lasting @ self._problem.unknowns.at(change, k)
        return unstacked(block.scatter @ (own - block.own.T @ miss))

    def _model(self, values: Reals, own: Complexes, fixed: Complexes) -> MultiphaseModel:
        problem = self._problem
        setting = problem.unknowns.setting(values, -1, self._state.flipped)
        network = problem.sites.feeder.network_at(setting)
        return replace(
            problem.sites.model,
            network=network,
            emf=problem.emf(own[self._last] + problem.source.lasting * (own[-1] - own[self._last])),
            fixed=fixed,
            allocation=self._allocation,
        )

    def _columns(self) -> sparse.csr_array:
        """(columns, conductors): the column of a forecast that counts each conductor's load."""
        sites, metered = self._problem.sites, {n: k for k, n in enumerate(nodes_of(self._window))}
        totals = {p: len(metered) + k for k, p in enumerate(PHASES if sites.phases > 1 else [""])}
        fed = {
            node.bus for node, priced in zip(sites.nodes, sites.model.priced, strict=True) if priced
        }
        places: Integers = np.array(
            [
                (metered.get(Node(bus, phase), totals[phase]), k)
                for bus in fed
                for phase, k in sites.conductors.get(bus, {}).items()
            ]
        )
        shape = len(metered) + len(totals), len(sites.no_load)
        return sparse.csr_array((np.ones(len(places)), tuple(places.T)), shape)

    def _shares(self, loads: Complexes) -> sparse.csr_array:
        """A change in a column goes to its loads by their sizes, or else evenly to its nodes."""
        within = sparse.csr_array(abs(self._counted) * (abs(self._counted) > 0.05))
        least = 1e-9 * self._problem.sites.model.priced
        active = loads.real.clip(0) + least
        parts = [
            within * own for own in (active, abs(stacked(loads)[len(loads) :]) + 0.01 * active)
        ]
        active_shares, reactive_shares = (
            part / np.maximum(part.sum(axis=1), 1e-300)[:, None] for part in parts
        )
        return sparse.csr_array(active_shares + 1j * reactive_shares)
