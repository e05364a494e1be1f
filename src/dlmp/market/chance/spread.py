"""The forecast errors of one case, as a factor of their covariance."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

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
        weighted = (slopes * self.sigma[periods]) @ self._columns
        along = (weighted * self.heading[periods]).sum(axis=1)
        return along, weighted - along[:, None] * self.heading[periods]

    @cached_property
    def _columns(self) -> Reals | sparse.csr_array:
        """The pattern, transposed. Stated errors make it sparse on a large feeder."""
        few = np.count_nonzero(self.pattern) < self.pattern.size / 100
        return sparse.csr_array(self.pattern.T) if few else self.pattern.T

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

    count, buses = len(case.buses) + 1, np.array([*case.buses, UNMETERED])
    place = {bus: index for index, bus in enumerate(dict.fromkeys(buses.tolist()))}
    owner = np.array([*(place[bus] for bus in case.buses), len(place) - 1])
    named = settings.covariance.buses if settings.covariance else tuple(settings.sigma_mw)
    # The load of a bus whose device is silent is part of the unmetered total.
    places = [place.get(bus, len(place) - 1) for bus in named]
    forecast = abs(np.column_stack([case.load, case.unmetered]).real)
    shares = _node_shares(case, forecast, owner)
    flags = tuple(Cause.ERRORS_UNMETERED.flag(bus=bus) for bus in named if bus not in place)
    if settings.covariance is not None:
        values, vectors = np.linalg.eigh(settings.covariance.mw2)
        by_bus = np.zeros((len(named), len(place)))
        np.add.at(by_bus.T, places, vectors * np.sqrt(np.maximum(values, 0)))
        factor = np.pad(by_bus[:, owner] * shares, ((0, 0), (0, count)))
        return _scaled(factor, np.ones(case.periods), flags)

    stated = np.bincount(np.array(places, int), list(settings.sigma_mw.values()), len(place))
    own = (settings.sigma_share or 0) * forecast * ~np.isin(buses, named) + stated[owner] * shares
    # The phases of a bus err together. A bus with no error adds nothing at the margin either.
    erring = np.unique(owner[own.any(axis=0)])
    pattern = np.vstack(
        [
            np.full(count, np.sqrt(settings.correlation)),
            np.sqrt(1 - settings.correlation) * (erring[:, None] == owner),
        ]
    )
    reactive = ((0, 0), (0, count))
    return Spread(np.pad(pattern, reactive), np.pad(own, reactive), flags)


def _node_shares(case: Case, forecast: Reals, owner: Integers) -> Reals:
    """Each node's share of its bus's error: by its load, or else evenly among the priced ones."""
    load, priced = forecast.sum(axis=0), np.ones(len(owner))
    priced[:-1] = 1 if case.priced is None else case.priced
    weights = np.where(np.bincount(owner, load)[owner] > 0, load, priced)
    return np.asarray(weights / np.maximum(np.bincount(owner, weights)[owner], 1e-300))


def _scaled(factor: Reals, growth: Reals, flags: tuple[Flag, ...] = ()) -> Spread:
    return Spread(unit_rows(factor.T).T, np.outer(growth, np.linalg.norm(factor, axis=0)), flags)
