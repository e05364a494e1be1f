"""What a clearing gives: prices, dispatch, and how far to trust them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from itertools import compress
from typing import Any, Self

import numpy as np
import pandas as pd

from dlmp.common.arrays import Complexes, Mask, Reals
from dlmp.common.flags import Flag, Quality
from dlmp.grid.limits import Limit

DECIMALS = 6


@dataclass(frozen=True, eq=False, kw_only=True)
class Prices:
    """The cost of one more MWh or MVArh of load. Every array is (periods, nodes)."""

    buses: tuple[str, ...]
    phases: tuple[str, ...] = ()
    """Of each node, unless the feeder is balanced."""
    energy: Reals
    loss: Reals
    congestion: Reals
    voltage: Reals
    price_q: Reals
    extra: Mapping[str, Reals] = field(default_factory=dict)
    """Further columns, by name."""

    @property
    def price_p(self) -> Reals:
        return self.energy + self.loss + self.congestion + self.voltage

    def at(self, nodes: Mask | None) -> Self:
        """The prices of some nodes, or of all."""
        if nodes is None:
            return self
        parts = ("energy", "loss", "congestion", "voltage", "price_q")
        return replace(
            self,
            buses=tuple(compress(self.buses, nodes)),
            phases=tuple(compress(self.phases, nodes)),
            extra={name: column[:, nodes] for name, column in self.extra.items()},
            **{name: getattr(self, name)[:, nodes] for name in parts},
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Dispatch:
    """Setpoints. Every array is (periods, participants)."""

    participants: tuple[str, ...]
    power: Complexes
    """Injection, MW + j MVAr: negative for consumption."""
    energy_mwh: Reals
    """At the period's end: stored energy, a flexible load's deficit, or NaN for a generator."""
    extra: Mapping[str, Reals] = field(default_factory=dict)
    """Further columns, by name."""


@dataclass(frozen=True, eq=False, kw_only=True)
class LimitState:
    """Where the dispatch leaves each grid limit. Every array is (periods, limits)."""

    limits: tuple[Limit, ...]
    value: Reals
    shadow_price: Reals
    """Saving per hour from widening the limit by one unit: negative at its lower side."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Clearing:
    """One cleared horizon. Its first period binds and the rest are advisory."""

    cleared_at: datetime
    period: timedelta
    prices: Prices
    dispatch: Dispatch
    grid: LimitState | None = None
    """None where no grid model was used."""
    cost: float = float("nan")
    """Over the whole horizon, penalties included."""
    flags: tuple[Flag, ...] = ()
    figures: Mapping[str, float] = field(default_factory=dict)
    """What the model or the policy reports of the whole clearing, such as a relaxation's gap."""

    @property
    def period_starts(self) -> tuple[datetime, ...]:
        return tuple(self.cleared_at + t * self.period for t in range(len(self.prices.energy)))

    def flagged(self, *flags: Flag) -> Self:
        return replace(self, flags=self.flags + flags)

    def quality(self, period: int = 0) -> Quality:
        flags = self._flags(period)
        return flags[0].quality if flags else Quality.GOOD

    def reason(self, period: int = 0) -> str:
        return "; ".join(dict.fromkeys(flag.reason for flag in self._flags(period)))

    def price_table(self) -> pd.DataFrame:
        """The rows of `prices.csv`, rounded so that the four parts still add up."""
        prices, count = self.prices, len(self.prices.buses)
        total, energy, congestion, voltage = (
            _rounded(part)
            for part in (prices.price_p, prices.energy, prices.congestion, prices.voltage)
        )
        periods = range(len(prices.energy))
        return self._table(
            "bus",
            prices.buses,
            ({"phase": prices.phases * len(periods)} if prices.phases else {})
            | {
                "price_p": total,
                "price_q": _rounded(prices.price_q),
                "energy": energy,
                "loss": _rounded(total - energy - congestion - voltage),
                "congestion": congestion,
                "voltage": voltage,
                "quality": np.repeat([self.quality(t).value for t in periods], count),
                "reason": np.repeat([self.reason(t) for t in periods], count),
            }
            | {name: _rounded(column) for name, column in prices.extra.items()},
        )

    def dispatch_table(self) -> pd.DataFrame:
        """The rows of `dispatch.csv`."""
        dispatch = self.dispatch
        columns = {
            "p_mw": dispatch.power.real,
            "q_mvar": dispatch.power.imag,
            "energy_mwh": dispatch.energy_mwh,
            **dispatch.extra,
        }
        rounded = {name: _rounded(column) for name, column in columns.items()}
        return self._table("participant", dispatch.participants, rounded)

    def limit_table(self) -> pd.DataFrame:
        """Each grid limit in each period: its value, and the saving per hour from one unit more."""
        nothing = np.zeros((len(self.period_starts), 0))
        grid = self.grid or LimitState(limits=(), value=nothing, shadow_price=nothing)
        phase = ("phase",) if self.prices.phases else ()
        columns: dict[str, Any] = {
            name: [getattr(limit, name) for limit in grid.limits] * len(nothing)
            for name in (*phase, "kind", "far_end", "degrees", "lower", "upper")
        }
        unit = np.array([limit.amperes or 1 for limit in grid.limits])
        if any(limit.amperes for limit in grid.limits):
            kinds = [limit.stated_kind for limit in grid.limits]
            upper = np.round(columns["upper"] * np.tile(unit, len(nothing)), 9)
            columns |= {"kind": kinds * len(nothing), "upper": upper}
        columns["value"] = _rounded(grid.value * unit)
        columns["shadow_price"] = _rounded(grid.shadow_price / unit)
        return self._table("element", tuple(limit.element for limit in grid.limits), columns)

    def _flags(self, period: int) -> list[Flag]:
        """The period's flags, the worst first."""
        flags = [flag for flag in self.flags if flag.period in (None, period)]
        return sorted(flags, key=lambda flag: -list(Quality).index(flag.quality))

    def _table(self, key: str, names: tuple[str, ...], columns: dict[str, Any]) -> pd.DataFrame:
        starts = pd.DatetimeIndex(self.period_starts)
        return pd.DataFrame(
            {
                "cleared_at": starts[:1].repeat(len(starts) * len(names)),
                "period_start": starts.repeat(len(names)),
                key: list(names) * len(starts),
                **columns,
            }
        )


def _rounded(values: Reals) -> Reals:
    # Adding zero turns -0.0 into 0.0.
    return np.round(values.ravel(), DECIMALS) + 0.0
