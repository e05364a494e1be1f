"""A replayed clearing's binding period against the ledger's."""

import math
from dataclasses import dataclass
from typing import Self

import pandas as pd

from dlmp.daemon.store.audit import TOLERANCE
from dlmp.daemon.store.ledger import Ledger
from dlmp.daemon.store.shadow import with_unsent
from dlmp.market.clearing import Clearing

_PRICES, _POWERS = ["price_p", "price_q"], ["p_mw", "q_mvar"]


@dataclass(frozen=True, eq=False)
class Comparison:
    """Each value has the published one and the difference beside it. Either may lack a row."""

    prices: pd.DataFrame
    dispatch: pd.DataFrame

    @classmethod
    def of(cls, ledger: Ledger, clearing: Clearing) -> Self:
        at, span = clearing.cleared_at, (clearing.cleared_at, clearing.cleared_at + clearing.period)
        own = clearing.price_table().iloc[: len(clearing.prices.buses)]
        own = own.assign(phase=clearing.prices.phases or "")
        prices = _beside(own, ledger.table("prices", *span), ["bus", "phase"], _PRICES)
        prices["quality"] = clearing.quality().value
        prices["published_quality"] = ledger.table("clearings", *span)["quality"].iloc[0]
        own = clearing.dispatch_table().iloc[: len(clearing.dispatch.participants)]
        given = with_unsent(ledger.table("setpoints", *span)).dropna(subset="p_mw")
        dispatch = _beside(own, given, ["participant"], _POWERS)
        for table in (prices, dispatch):
            table.insert(0, "period_start", pd.Timestamp(at))
        return cls(prices, dispatch)

    @property
    def price_difference(self) -> float:
        return _largest(self.prices, _PRICES)

    @property
    def setpoint_difference(self) -> float:
        return _largest(self.dispatch, _POWERS)

    @property
    def how(self) -> str:
        """How it is not what was published. Empty if it is."""
        own, published = self.prices[["quality", "published_quality"]].iloc[0]
        if own != published:
            return f"that was {published}"
        if self.prices[["price_p", "published_price_p"]].isna().any(axis=None):
            return "other buses were priced"
        if self.price_difference > TOLERANCE:
            return f"a price differs by {self.price_difference:.2g}"
        if self.dispatch[["p_mw", "published_p_mw"]].isna().any(axis=None):
            return "other participants had setpoints"
        if self.setpoint_difference > TOLERANCE:
            return f"a setpoint differs by {self.setpoint_difference:.2g}"
        return ""


def _beside(
    own: pd.DataFrame, published: pd.DataFrame, keys: list[str], values: list[str]
) -> pd.DataFrame:
    kinds = dict.fromkeys(keys, "object") | dict.fromkeys(values, "float")
    left, right = (table[[*keys, *values]].astype(kinds) for table in (own, published))
    right = right.rename(columns={name: f"published_{name}" for name in values})
    both = left.merge(right, "outer", keys)
    return both.assign(**{f"difference_{n}": both[n] - both[f"published_{n}"] for n in values})


def _largest(table: pd.DataFrame, values: list[str]) -> float:
    sizes = table[[f"difference_{name}" for name in values]].abs().to_numpy(float).ravel().tolist()
    return max((size for size in sizes if not math.isnan(size)), default=0.0)
