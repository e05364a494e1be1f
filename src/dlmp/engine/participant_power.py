"""What participants inject, which the devices at their buses cannot tell from the load there."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from dlmp.common.arrays import Complexes, Integers
from dlmp.common.times import duration_ns, to_ns
from dlmp.config import Config
from dlmp.estimators.window import Window
from dlmp.grid.participants import FlexibleLoad, Generator, Participant
from dlmp.market.case import Case
from dlmp.market.clearing import Clearing

KEPT_NS = 3600 * 10**9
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


class OwnPower:
    def __init__(self, config: Config) -> None:
        self._units = config.participants
        self._period_ns = duration_ns(config.market.period)
        self.expected = SetpointHistory()

    def expect(self, case: Case, clearing: Clearing) -> None:
        """With no setpoint a flexible load takes what it desires, and the rest are unknown."""
        power = {u.id: _idle(u) for u in case.participants[0] if isinstance(u, FlexibleLoad)}
        power |= zip(
            clearing.dispatch.participants, clearing.dispatch.power[0].tolist(), strict=True
        )
        known, at_ns = self.expected, to_ns(case.start)
        first = int(np.searchsorted(known.starts_ns, at_ns - KEPT_NS - self._period_ns))
        self.expected = replace(
            known, starts_ns=(*known.starts_ns[first:], at_ns), power=(*known.power[first:], power)
        )

    def loads(self, window: Window, reported: Complexes) -> tuple[Complexes, tuple[str, ...]]:
        """(rows, buses) of inflexible consumption, and the buses where that is a guess.

        `reported` is (rows, participants), NaN where nothing was.
        """
        load = -window.injection
        load[:, 0] = 0
        at_bus: dict[str, list[int]] = {}
        for index, unit in enumerate(self._units):
            at_bus.setdefault(unit.bus, []).append(index)
        plain = [k for k, bus in enumerate(window.buses) if k and bus not in at_bus]
        usual = np.append(load[:, plain].mean(axis=0), [] if plain else [0j])
        periods = window.time_ns // self._period_ns
        own = np.where(np.isnan(reported), self._asked(periods), reported)
        last, guessed = periods == periods[-1], []
        for column, bus in enumerate(window.buses):
            if not column or bus not in at_bus:
                continue
            total = own[:, at_bus[bus]].sum(axis=1)
            told = np.isfinite(reported[last][:, at_bus[bus]]).all(axis=1).mean() > 0.5
            if told or self._follows(bus, total, load[:, column], periods, abs(usual).max()):
                load[:, column] += total
            else:
                typical = complex(np.median(usual.real), np.median(usual.imag))
                units = [self._units[index] for index in at_bus[bus]]
                load[:, column] += _guess(units, typical - load[:, column])
                guessed.append(bus)
        return load, tuple(guessed)

    def _asked(self, periods: Integers) -> Complexes:
        known = self.expected
        asked = np.full((len(periods), len(self._units)), np.nan + 0j)
        for start_ns, power in zip(known.starts_ns, known.power, strict=True):
            row = [power.get(unit.id, np.nan) for unit in self._units]
            asked[periods == start_ns // self._period_ns] = row
        return asked

    def _follows(
        self, bus: str, own: Complexes, net: Complexes, periods: Integers, largest: float
    ) -> bool:
        now, before = (periods == periods[-1] - lag for lag in (0, 1))
        if not np.isfinite(own[now]).all():
            return False
        load = complex((net + own)[now].mean())
        if before.any() and np.isfinite(own[before]).all():
            asked, seen = (part[now].mean() - part[before].mean() for part in (own, net))
            if abs(asked) > 0.2 * abs(load) + 1e-4:
                followed = {**self.expected.followed, bus: bool(abs(asked + seen) < abs(asked) / 2)}
                self.expected = replace(self.expected, followed=followed)
        nearer = abs(load) <= abs(net[now].mean())
        return self.expected.followed.get(bus, nearer or abs(load) <= IMPLAUSIBLE * largest)


def _idle(unit: Participant) -> complex:
    return -complex(unit.desired_mw, unit.desired_mvar) if isinstance(unit, FlexibleLoad) else 0j


def _guess(units: list[Participant], surplus: Complexes) -> Complexes:
    """Generators make up what the bus has beyond a typical load, as far as they can."""
    idle = sum(map(_idle, units))
    ranges = [
        (u.p_min_mw, u.p_max_mw, u.q_min_mvar, u.q_max_mvar)
        if isinstance(u, Generator)
        else [0] * 4
        for u in units
    ]
    low_p, high_p, low_q, high_q = np.sum(ranges, axis=0)
    rest = surplus - idle
    return np.asarray(idle + rest.real.clip(low_p, high_p) + 1j * rest.imag.clip(low_q, high_q))
