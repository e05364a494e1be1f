"""The forecast errors of one case, as a factor of their covariance."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dlmp.common.arrays import Complexes, Integers, Reals
from dlmp.common.flags import Cause, Flag
from dlmp.market.case import Case
from dlmp.market.chance.settings import ChanceSettings

UNMETERED = "unmetered"


@dataclass(frozen=True, eq=False)
class Spread:
    """The errors in consumption are `sigma * (noise @ pattern)`, for independent unit `noise`.

    The sources are active power at each bus and for the unmetered total, then reactive power.
    """

    pattern: Reals
    """(factors, sources)"""
    sigma: Reals
    """(periods, sources)"""
    flags: tuple[Flag, ...] = ()

    @cached_property
    def active(self) -> Reals:
        """(sources,): one for active power, and zero for reactive."""
        return np.repeat([1.0, 0.0], self.sigma.shape[1] // 2)

    @cached_property
    def total(self) -> Reals:
        """(periods,): the standard deviation of the total error in active power."""
        return np.asarray(np.linalg.norm(self._sum, axis=1))

    @cached_property
    def heading(self) -> Reals:
        """(periods, factors): the total error, per unit of its standard deviation."""
        return unit_rows(self._sum)

    def split(self, periods: Integers, slopes: Reals) -> tuple[Reals, Reals]:
        """Errors weighted by (rows, sources) slopes: the part along the total, and the rest."""
        weighted = (slopes * self.sigma[periods]) @ self.pattern.T
        along = (weighted * self.heading[periods]).sum(axis=1)
        return along, weighted - along[:, None] * self.heading[periods]

    @cached_property
    def _sum(self) -> Reals:
        return (self.sigma * self.active) @ self.pattern.T


def unit_rows(rows: Reals) -> Reals:
    """Each row at length one, unless it has none."""
    length = np.linalg.norm(rows, axis=1, keepdims=True)
    return np.asarray(rows / np.where(length > 1e-12, length, np.inf))


def by_source(power: Complexes) -> Reals:
    return np.concatenate([power.real, power.imag], axis=-1)


def spread_of(case: Case, settings: ChanceSettings) -> Spread | None:
    """None if the errors are to be learnt, and there are none yet."""
    if settings.learns:
        if case.errors is None or not len(case.errors.samples):
            return None
        samples = by_source(case.errors.samples)
        triangle = np.linalg.qr(samples / np.sqrt(len(samples)), mode="r")
        return _scaled(np.asarray(triangle), case.errors.growth)

    count = len(case.buses) + 1
    place = {UNMETERED: count - 1} | {bus: index for index, bus in enumerate(case.buses)}
    named = settings.covariance.buses if settings.covariance else tuple(settings.sigma_mw)
    # The load of a bus whose device is silent is part of the unmetered total.
    places = [place.get(bus, count - 1) for bus in named]
    flags = tuple(Cause.ERRORS_UNMETERED.flag(bus=bus) for bus in named if bus not in place)
    if settings.covariance is not None:
        values, vectors = np.linalg.eigh(settings.covariance.mw2)
        factor = np.zeros((len(named), 2 * count))
        np.add.at(factor.T, places, vectors * np.sqrt(np.maximum(values, 0)))
        return _scaled(factor, np.ones(case.periods), flags)

    sigma = np.zeros((case.periods, 2 * count))
    forecast = np.column_stack([case.load, case.unmetered]).real
    sigma[:, :count] = (settings.sigma_share or 0) * abs(forecast)
    sigma[:, [place[bus] for bus in named if bus in place]] = 0
    np.add.at(sigma.T, places, np.array(list(settings.sigma_mw.values()))[:, None])
    pattern = np.sqrt(1 - settings.correlation) * np.eye(count + 1, 2 * count, k=-1)
    pattern[0, :count] = np.sqrt(settings.correlation)
    return Spread(pattern, sigma, flags)


def _scaled(factor: Reals, growth: Reals, flags: tuple[Flag, ...] = ()) -> Spread:
    return Spread(unit_rows(factor.T).T, np.outer(growth, np.linalg.norm(factor, axis=0)), flags)
