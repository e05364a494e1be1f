"""The participants' equipment, which follows its setpoints as far as it physically can."""

import math
from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from dlmp.common.arrays import Complexes, Integers, Reals
from dlmp.common.errors import InputError
from dlmp.common.times import duration_ns
from dlmp.grid.participants import FlexibleLoad, Generator, Storage
from dlmp.simulators.loads import CloudCover
from dlmp.simulators.noise import random_stream
from dlmp.simulators.scenario import Scenario

_SIGNS_DRAWN = 1024


class Equipment:
    """The participants' setpoints, stored energy and running cost."""

    def __init__(self, scenario: Scenario, step_seconds: float) -> None:
        self._scenario, config = scenario, scenario.config
        self._setpoints: dict[str, complex] = {}
        self._probe_mvar: dict[str, float] = {}
        self.energy_mwh = {unit.id: unit.energy_initial_mwh for unit in config.storage}
        self.energy_mwh |= {u.id: 0.0 for u in config.flexible_load if u.bid_price is None}
        self.cost = 0.0
        self._clouds = None
        if any(unit.is_forecast for unit in config.generator):
            count = len(config.generator)
            self._clouds = CloudCover(scenario.clouds, scenario.seed, count, step_seconds, "plants")
        self.follow(scenario.initial, {})

    def follow(self, setpoints: Mapping[str, complex], probe_mvar: Mapping[str, float]) -> None:
        known = {unit.id for unit in self._scenario.config.participants}
        for name, power in (*setpoints.items(), *probe_mvar.items()):
            if name not in known:
                raise InputError(f"a setpoint names {name!r}, which is no participant")
            if not np.isfinite(power):
                raise InputError(f"the setpoint of {name!r} is not a finite number")
        self._setpoints |= {name: complex(power) for name, power in setpoints.items()}
        self._probe_mvar |= dict.fromkeys(setpoints, 0.0) | dict(probe_mvar)

    def run(self, time_ns: Integers, step_hours: float) -> Complexes:
        """(times, participants) injections, each held for one step."""
        config, rows = self._scenario.config, len(time_ns)
        desires = zip(config.flexible_load, self._scenario.desire(time_ns).T, strict=True)
        sun = self._scenario.sunshine(time_ns)
        sources = zip(
            config.generator, (self._clouds.shade(sun) if self._clouds else sun).T, strict=True
        )
        columns = [
            *(self._generate(unit, available, step_hours) for unit, available in sources),
            *(self._store(unit, rows, step_hours) for unit in config.storage),
            *(self._consume(unit, desire, step_hours) for unit, desire in desires),
        ]
        reactive: list[Generator | Storage] = [*config.generator, *config.storage]
        for column, unit in zip(columns, reactive, strict=False):
            if size := self._probe_mvar.get(unit.id):
                probed = column.imag + size * self._signs(unit.id, time_ns)
                column.imag[:] = np.clip(probed, unit.q_min_mvar, unit.q_max_mvar)
        return np.array(columns, complex).reshape(len(columns), rows).T

    def _signs(self, name: str, time_ns: Integers) -> Reals:
        """Plus or minus one, drawn anew for each sample interval."""
        sample = time_ns // duration_ns(self._scenario.config.market.sample)
        blocks, block = np.unique(sample // _SIGNS_DRAWN, return_inverse=True)
        streams = (random_stream(self._scenario.seed, f"probe {name} {k}") for k in blocks)
        signs = np.array([random.choice([-1.0, 1.0], _SIGNS_DRAWN) for random in streams])
        return np.asarray(signs[block, sample % _SIGNS_DRAWN])

    def _within(self, unit: Generator | Storage, low_mw: float, high_mw: float) -> complex:
        asked = self._setpoints.get(unit.id, 0j)
        rating = unit.s_max_mva or math.inf
        q = min(max(asked.imag, unit.q_min_mvar, -rating), unit.q_max_mvar, rating)
        most = math.sqrt(rating**2 - q**2)
        return complex(min(max(asked.real, low_mw, -most), high_mw, most), q)

    def _generate(self, unit: Generator, available_mw: Reals, step_hours: float) -> Complexes:
        """Solar's setpoint is a ceiling."""
        asked = self._within(unit, unit.p_min_mw, unit.p_max_mw)
        p = np.fmin(asked.real, available_mw)
        tied = unit.mvar_per_mw if unit.is_forecast else None
        rate = unit.cost_linear * p + unit.cost_quadratic * p**2
        price = unit.cost_linear
        for step in unit.cost_steps:
            rate += (step.price - price) * np.maximum(p - step.from_mw, 0)
            price = step.price
        self.cost += float(rate.sum()) * step_hours
        return np.asarray(p + 1j * (asked.imag if tied is None else tied * p), complex)

    def _store(self, unit: Storage, rows: int, step_hours: float) -> Complexes:
        power = self._within(unit, -unit.charge_max_mw, unit.discharge_max_mw)
        drain = 1 / unit.discharge_efficiency if power.real > 0 else unit.charge_efficiency
        energy: Reals = np.clip(
            self.energy_mwh[unit.id] - drain * power.real * step_hours * np.arange(rows + 1),
            unit.energy_min_mwh,
            unit.energy_max_mwh,
        )
        active = -np.diff(energy) / (drain * step_hours)
        self.energy_mwh[unit.id] = float(energy[-1])
        self.cost += unit.discharge_cost * float(np.maximum(active, 0).sum()) * step_hours
        return np.asarray(active + 1j * power.imag, complex)

    def _consume(self, unit: FlexibleLoad, desire: Complexes, step_hours: float) -> Complexes:
        if unit.id not in self._setpoints:
            return -desire
        asked = -self._setpoints[unit.id]
        served = min(max(asked.real, 0), unit.p_max_mw)
        if unit.bid_price is None:
            self.energy_mwh[unit.id] += float((desire.real - served).sum()) * step_hours
        else:
            ends = [0, *(step.from_mw for step in unit.bid_steps), math.inf]
            prices = [unit.bid_price, *(step.price for step in unit.bid_steps)]
            for price, span in zip(prices, pairwise(ends), strict=True):
                forgone = desire.real.clip(*span) - np.clip(served, *span)
                self.cost += price * float(forgone.sum()) * step_hours
        return np.full(len(desire), -asked * served / asked.real if served else 0j)
