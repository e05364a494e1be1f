"""One run of a market, in the same shape whatever it was read from."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from typing import Self

import pandas as pd

from dlmp.common.errors import InputError
from dlmp.common.times import option_time
from dlmp.files.run_record import RunRecord
from dlmp.market.clearing import Clearing

UNSTATED = "unstated"
"""The quality of prices whose file gives none."""
MOST_PERIODS = 2016
# A browser holds every price at once.
_MOST_PRICES = 250_000


@dataclass(frozen=True)
class Span:
    """The binding periods that start from `start` and before `end`: the last `periods` of them."""

    start: datetime | None = None
    end: datetime | None = None
    periods: int = MOST_PERIODS

    def most(self, nodes: int) -> int:
        return max(min(self.periods, _MOST_PRICES // max(nodes, 1)), 1)

    def has(self, time: datetime) -> bool:
        return (not self.start or time >= self.start) and (not self.end or time < self.end)

    def holds(self, times: "pd.Series[pd.Timestamp]") -> "pd.Series[bool]":
        inside = times.notna()
        if self.start:
            inside &= times >= self.start
        if self.end:
            inside &= times < self.end
        return inside


def chosen_span(
    start: str | None, end: str | None, periods: int = MOST_PERIODS, prefix: str = ""
) -> Span:
    """The span that a user's words give. `prefix` is `--` where they are options."""
    span = Span(option_time(f"{prefix}start", start), option_time(f"{prefix}end", end), periods)
    if span.start and span.end and span.start >= span.end:
        raise InputError(f"{prefix}start is not before {prefix}end: mend one of them")
    return span


def no_rows() -> pd.DataFrame:
    return pd.DataFrame(columns=["cleared_at", "period_start"])


@dataclass(frozen=True, eq=False, kw_only=True)
class Run:
    """A run's record and tables: each binding period, and the last clearing's whole horizon."""

    record: RunRecord
    prices: pd.DataFrame = field(default_factory=no_rows)
    dispatch: pd.DataFrame = field(default_factory=no_rows)
    limits: pd.DataFrame = field(default_factory=no_rows)
    cut: bool = False
    """Whether earlier periods of the span were left out."""

    @property
    def period(self) -> timedelta:
        if self.record.period_minutes:
            return timedelta(minutes=self.record.period_minutes)
        steps = self.prices["period_start"].drop_duplicates().sort_values().diff().dropna()
        return steps.min().to_pytimedelta() if len(steps) else timedelta(minutes=15)

    def followed_by(self, clearing: Clearing) -> Self:
        at = clearing.cleared_at
        return replace(
            self,
            prices=shown([self.prices, clearing.price_table()], at),
            dispatch=shown([self.dispatch, clearing.dispatch_table()], at),
            limits=shown([self.limits, clearing.limit_table()], at),
        )


def node_labels(prices: pd.DataFrame) -> "pd.Series[str]":
    """Each row's node, as `Node.label` gives it."""
    if "phase" not in prices:
        return prices["bus"]
    phase = prices["phase"].astype(object).fillna("").astype(str)
    return prices["bus"].where(phase == "", prices["bus"] + "." + phase)


def binds(table: pd.DataFrame) -> "pd.Series[bool]":
    return table["cleared_at"] == table["period_start"]


def shown(tables: Sequence[pd.DataFrame], last: datetime | None = None) -> pd.DataFrame:
    """The rows that bind, and those of the last clearing."""
    filled = [table for table in tables if len(table)]
    if not filled:
        return no_rows()
    table = pd.concat(filled, ignore_index=True)
    return table[binds(table) | (table["cleared_at"] == (last or table["cleared_at"].max()))]
