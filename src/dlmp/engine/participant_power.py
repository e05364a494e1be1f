"""Separating participants' own power from the load that shares their meters."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from dlmp.common.arrays import Complexes, Integers
from dlmp.common.times import duration_ns, to_ns
from dlmp.config.root import UNMETERED
from dlmp.engine.bid_book import BidBook
from dlmp.engine.fit import RECENT_NS, Fit
from dlmp.engine.load_forecast import MeasuredLoad
from dlmp.estimators.estimate import Surroundings
from dlmp.estimators.filling import hole_ends
from dlmp.estimators.forecast import LEVEL_NS
from dlmp.estimators.window import Window
from dlmp.grid.nodes import shares_to_ground
from dlmp.grid.participants import FlexibleLoad, Generator, Participant
from dlmp.market.case import Case
from dlmp.market.clearing import Clearing

# A load this many times the largest at a bus with no participant is a setpoint not followed.
IMPLAUSIBLE = 3.0


@dataclass(frozen=True, eq=False, kw_only=True)
class SetpointHistory:
    """The injections that the market last asked for or assumed."""

    starts_ns: tuple[int, ...] = ()
    power: tuple[Mapping[str, complex], ...] = ()
    """For each period that starts then."""
    followed: Mapping[str, bool] = field(default_factory=dict)
    """By bus: whether its device saw the last large change of setpoints."""
    vacated_ns: Mapping[str, int] = field(default_factory=dict)
    """By bus: until when its samples may hold the power of a participant that has left it."""

    def after(self, case: Case, clearing: Clearing) -> Self:
        """The history with new setpoints. A flexible load that has none takes what it desires."""
        power = _idle(case)
        dispatch, at_ns = clearing.dispatch, to_ns(case.start)
        power |= zip(dispatch.participants, dispatch.power[0].tolist(), strict=True)
        first = int(np.searchsorted(self.starts_ns, at_ns - RECENT_NS - duration_ns(case.period)))
        return replace(
            self, starts_ns=(*self.starts_ns[first:], at_ns), power=(*self.power[first:], power)
        )

    def idle(self, case: Case) -> Self:
        """The history if the last setpoints, which were this case's, are not given."""
        return replace(self, power=(*self.power[:-1], _idle(case)))

    def without(self, names: Collection[str], start_ns: int) -> Self:
        """The history in which nothing is known of what some did in one period."""
        power = tuple(
            {name: mva for name, mva in own.items() if ns != start_ns or name not in names}
            for ns, own in zip(self.starts_ns, self.power, strict=True)
        )
        return replace(self, power=power)

    def asked(self, names: Sequence[str], time_ns: Integers, period_ns: int) -> Complexes:
        """(times, names): the setpoint that held at each instant, or NaN."""
        asked = np.full((len(time_ns), len(names)), np.nan + 0j)
        for start_ns, power in zip(self.starts_ns, self.power, strict=True):
            row = [power.get(name, np.nan) for name in names]
            asked[time_ns // period_ns == start_ns // period_ns] = row
        return asked


def _idle(case: Case) -> dict[str, complex]:
    return {u.id: u.idle_mva for u in case.participants[0] if isinstance(u, FlexibleLoad)}


def measure_load(
    fit: Fit, book: BidBook, history: SetpointHistory, around: Surroundings
) -> tuple[MeasuredLoad, SetpointHistory]:
    """The inflexible load, which is what the meters read less the participants' own power."""
    window, units, period_ns = fit.window, list(book.units.values()), around.period_ns
    load, reported = -window.injection, around.known(window.time_ns)
    load[:, : window.heads] = 0
    at_bus: dict[str, list[int]] = {}
    for index, unit in enumerate(units):
        at_bus.setdefault(unit.bus, []).append(index)
    buses = list(dict.fromkeys(window.buses))
    whole = np.add.reduceat(load, [window.buses.index(bus) for bus in buses], axis=1)
    plain = [k for k, bus in enumerate(buses) if k and bus not in at_bus]
    usual = np.append(whole[:, plain].mean(axis=0), [] if plain else [0j])
    periods = window.time_ns // period_ns
    asked = around.asked(window.time_ns)
    own = np.where(np.isnan(reported), asked, reported)
    last, guessed, followed = periods == periods[-1], [], dict(history.followed)
    assumed = []
    for bus, net in zip(buses[1:], whole.T[1:], strict=True):
        if not (here := at_bus.get(bus)):
            continue
        total = own[:, here].sum(axis=1)
        known = np.isfinite(reported[last][:, here]).all(axis=1).mean() > 0.5
        if not known and np.isfinite(total[last]).all():
            assumed.append(bus)
            if (seen := _step_seen(total, net, periods)) is not None:
                followed[bus] = seen
            largest = max(abs(net[last].mean()), IMPLAUSIBLE * abs(usual).max())
            known = followed.get(bus, abs((net + total)[last].mean()) <= largest)
        columns = np.flatnonzero(np.equal(window.buses, bus))
        shares = np.array([_to_ground(units[index], window, columns) for index in here])
        if known:
            load[:, columns] += (own[:, here, None] * shares).sum(axis=1)
            # A bridge over a hole, such as an outage, knows nothing of what they did in it.
            ends = hole_ends(fit.heard[:, columns])
            blind = (total[ends[0]] != total[:, None]) | (total[ends[1]] != total[:, None])
            load[:, columns] = np.where(blind, np.nan, load[:, columns])
        else:
            typical = complex(np.median(usual.real), np.median(usual.imag))
            guess = _guess([units[index] for index in here], typical - net)
            load[:, columns] += guess[:, None] * shares.mean(axis=0)
            guessed.append(bus)
    # On a whole network, a participant with no device is inside the unmetered total.
    hidden = [index for index, unit in enumerate(units) if unit.bus not in buses]
    assumed += [UNMETERED] * bool(np.isnan(reported[last][:, hidden]).any())
    level_ns = window.time_ns[window.time_ns > window.time_ns[-1] - LEVEL_NS][0]
    guessed += [b for b in buses if b not in guessed and history.vacated_ns.get(b, 0) > level_ns]
    load = np.column_stack([load, fit.unmetered_without_steps()])
    measured = MeasuredLoad(
        window.buses, window.time_ns, load, tuple(guessed), window.phases, tuple(assumed)
    )
    return measured, replace(history, followed=followed)


def _to_ground(unit: Participant, window: Window, columns: Integers) -> Complexes:
    """The share of a participant's power that each of its bus's columns measures."""
    if not window.phases:
        return np.ones(1, complex)
    phases = [window.phases[column] for column in columns]
    shares = [shares_to_ground(leg) for leg in unit.legs]
    return np.array([np.mean([each.get(phase, 0j) for each in shares]) for phase in phases])


def _step_seen(own: Complexes, net: Complexes, periods: Integers) -> bool | None:
    """Whether a bus's meter saw the last change of setpoints, if that was large enough to tell."""
    now, before = (periods == periods[-1] - lag for lag in (0, 1))
    if not before.any() or not np.isfinite(own[before]).all():
        return None
    asked, seen = (part[now].mean() - part[before].mean() for part in (own, net))
    if abs(asked) > 0.2 * abs((net + own)[now].mean()) + 1e-4:
        return bool(abs(asked + seen) < abs(asked) / 2)
    return None


def _guess(units: list[Participant], surplus: Complexes) -> Complexes:
    """Generators make up what the bus has beyond a typical load, as far as they can."""
    idle = sum(unit.idle_mva for unit in units)
    ranges = [
        (u.p_min_mw, u.p_max_mw, u.q_min_mvar, u.q_max_mvar)
        if isinstance(u, Generator)
        else [0] * 4
        for u in units
    ]
    low_p, high_p, low_q, high_q = np.sum(ranges, axis=0)
    rest = surplus - idle
    return np.asarray(idle + rest.real.clip(low_p, high_p) + 1j * rest.imag.clip(low_q, high_q))
