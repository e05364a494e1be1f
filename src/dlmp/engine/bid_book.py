"""The bid book: each participant's registered terms, its bids and its reports."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from typing import Any, Self

import numpy as np

from dlmp.common.arrays import Complexes, Integers
from dlmp.common.times import to_ns
from dlmp.engine.reports import Reports
from dlmp.grid.participants import Participant, Storage
from dlmp.market.clearing import Clearing

FOR_EVER_NS = 2**63 - 1


@dataclass(frozen=True)
class Bid:
    """Terms that stand in for the registered ones, in the periods that start within a span."""

    id: str
    start_ns: int
    end_ns: int
    terms: Mapping[str, Any]
    """Fields of the participant, and `available`. `available_mw` has a value for each period."""
    number: int = field(default=0, compare=False)
    """Its row in a store, once it has one."""


@dataclass(frozen=True, kw_only=True)
class EnergyState:
    """The stored energy and the deficits that the last clearing leaves to the next."""

    cleared_ns: int | None = None
    energy_mwh: Mapping[str, float] = field(default_factory=dict)
    """Expected at the end of its period."""
    change_mwh: Mapping[str, float] = field(default_factory=dict)
    """Expected over its period."""

    @classmethod
    def after(cls, clearing: Clearing, before: Mapping[str, float], followed: bool) -> Self:
        """What a clearing's binding setpoints leave, if they can be `followed`."""
        dispatch = clearing.dispatch
        after = {
            name: float(energy)
            for name, energy in zip(dispatch.participants, dispatch.energy_mwh[0], strict=True)
            if np.isfinite(energy) and followed
        }
        change = {name: energy - before.get(name, 0) for name, energy in after.items()}
        return cls(
            cleared_ns=to_ns(clearing.cleared_at), energy_mwh={**before, **after}, change_mwh=change
        )

    def unmoved(self) -> Self:
        """The state if the last setpoints never reached the participants."""
        energy = {name: mwh - self.change_mwh.get(name, 0) for name, mwh in self.energy_mwh.items()}
        return replace(self, energy_mwh=energy, change_mwh={})


class BidBook:
    def __init__(self, units: Iterable[Participant], period_ns: int, window_ns: int) -> None:
        self._period_ns = period_ns
        self.memory_ns = window_ns + 2 * period_ns
        """How long a report is kept."""
        self.units = {unit.id: unit for unit in units}
        self.bids: dict[str, tuple[Bid, ...]] = dict.fromkeys(self.units, ())
        """Each participant's, oldest first. Where two give one term, the later holds."""
        self.reports = {name: Reports(self._period_ns) for name in self.units}

    def terms(
        self, start: datetime, period: timedelta, periods: int
    ) -> tuple[tuple[Participant, ...], ...]:
        """(periods, participants), in the configuration's order."""
        times = _starts_ns(start, period, periods)
        return tuple(
            tuple(with_terms(unit, self._bid(name, time)) for name, unit in self.units.items())
            for time in times
        )

    def expected(
        self, names: Sequence[str], start: datetime, period: timedelta, periods: int
    ) -> Complexes:
        """(periods, names): the desire or the availability that each has bid, or NaN."""
        power = np.full((periods, len(names)), complex(np.nan, np.nan))
        for row, time in enumerate(_starts_ns(start, period, periods)):
            for column, name in enumerate(names):
                if not ((unit := self.units.get(name)) and unit.is_forecast):
                    continue
                terms = self._bid(name, time)
                if not terms.get("available", True):
                    power[row, column] = 0
                elif "desired_mw" in terms:
                    power[row, column] = -with_terms(unit, terms).idle_mva
                elif "available_mw" in terms:
                    power[row, column] = terms["available_mw"]
        return power

    def energy_mwh(self, carried: EnergyState, at_ns: int) -> dict[str, float]:
        """Stored energy and deficits at a clearing: as reported since the last, or as expected."""
        energy, since_ns = {}, carried.cleared_ns or 0
        for name, unit in self.units.items():
            if (initial := unit.initial_mwh) is None:
                continue
            energy[name] = carried.energy_mwh.get(name, initial)
            if report := self.reports[name].energy(since_ns, at_ns):
                time_ns, reported = report
                left = max(since_ns + self._period_ns - time_ns, 0) / self._period_ns
                full = unit.energy_max_mwh if isinstance(unit, Storage) else np.inf
                energy[name] = min(max(reported + left * carried.change_mwh.get(name, 0), 0), full)
        return energy

    def reported(self, time_ns: Integers) -> Complexes:
        """(times, participants): the injection that each has reported, or NaN."""
        columns = [reports.power(time_ns) for reports in self.reports.values()]
        return np.array(columns, complex).reshape(len(columns), len(time_ns)).T

    def metered(self, start_ns: int) -> dict[str, complex]:
        """The mean injection over a period, of those whose reports cover most of it."""
        means = {name: own.mean_power(start_ns) for name, own in self.reports.items()}
        return {name: mean for name, mean in means.items() if mean is not None}

    def forget(self, at_ns: int) -> None:
        """Drop the bids that have ended by a clearing, and the reports that are too old."""
        for name, bids in self.bids.items():
            self.bids[name] = tuple(bid for bid in bids if bid.end_ns > at_ns)
            self.reports[name].forget(at_ns - self.memory_ns)

    def _bid(self, name: str, time_ns: int) -> dict[str, Any]:
        terms: dict[str, Any] = {}
        for bid in self.bids[name]:
            if bid.start_ns <= time_ns < bid.end_ns:
                terms |= bid.terms
                if forecast := bid.terms.get("available_mw"):
                    terms["available_mw"] = forecast[(time_ns - bid.start_ns) // self._period_ns]
        return terms


def with_terms(unit: Participant, terms: Mapping[str, Any]) -> Participant:
    """A participant on other terms. Raises `InputError` if they contradict each other."""
    if not terms:
        return unit
    changes = dict(terms)
    if not changes.pop("available", True):
        changes |= dict.fromkeys(unit.power_terms, 0.0)
    if isinstance(unit, Storage):
        low = changes.get("energy_min_mwh", unit.energy_min_mwh)
        high = changes.get("energy_max_mwh", unit.energy_max_mwh)
        final = changes.get("energy_final_mwh", unit.final_mwh)
        # The book always gives the stored energy, so the initial only has to be valid.
        changes["energy_initial_mwh"] = min(max(unit.energy_initial_mwh, low), high)
        changes["energy_final_mwh"] = min(max(final, low), high)
    return replace(unit, **changes)


def _starts_ns(start: datetime, period: timedelta, periods: int) -> list[int]:
    return [to_ns(start + index * period) for index in range(periods)]
