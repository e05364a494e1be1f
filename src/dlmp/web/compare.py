"""The error of a run's active prices against a reference's."""

from collections.abc import Mapping
from functools import reduce

import numpy as np
import pandas as pd

from dlmp.web.run import Run, binds, node_labels
from dlmp.web.shapes import Comparison

BAND = 1.645
"""The standard errors on each side of a 90 % band."""
# Of a price below this share of the usual one, a percentage says nothing.
_LEAST_SHARE = 0.03
_KEYS = ["cleared_at", "period_start", "node"]


def compare(runs: Mapping[str, Run], reference: Run) -> dict[str, Comparison]:
    """Each run's errors, over the prices that all have, so that none is judged on easier ones.

    Those are binding prices, or a `dlmp clear`'s whole horizon. Empty if there are none.
    """
    if reference.prices.empty or any(run.prices.empty for run in runs.values()) or not runs:
        return {}
    paired = {name: _paired(run, reference) for name, run in runs.items()}
    shared = reduce(pd.merge, (both[_KEYS] for both, _ in paired.values()))
    if shared.empty:
        return {}
    return {
        name: _scored(runs[name], both.merge(shared), len(both), unpriced)
        for name, (both, unpriced) in paired.items()
    }


def _paired(run: Run, reference: Run) -> tuple[pd.DataFrame, int]:
    """The prices that both have, and how many more the reference has meanwhile."""
    own, right = (each.prices.assign(node=node_labels) for each in (run, reference))
    if run.record.devices or own["cleared_at"].nunique() > 1:
        own, right = own[binds(own)], right[binds(right)]
    right = right[right["cleared_at"].between(own["cleared_at"].min(), own["cleared_at"].max())]
    both = own.reindex(columns=[*_KEYS, "price_p", "price_p_se", "quality"]).merge(
        right[[*_KEYS, "price_p"]], on=_KEYS, suffixes=("", "_right")
    )
    return both, len(right) - len(both)


def _scored(run: Run, both: pd.DataFrame, paired: int, unpriced: int) -> Comparison:
    starts = pd.Index(run.prices["period_start"].unique()).sort_values()
    size, error = both["price_p_right"].abs(), (both["price_p"] - both["price_p_right"]).abs()
    # The substation's price is given, not estimated: it would flatter the bands.
    banded = both["price_p_se"] > 0
    by_period = error.groupby(both["period_start"]).mean().reindex(starts)
    return Comparison(
        prices=len(both),
        periods=both["period_start"].nunique(),
        nodes=both["node"].nunique(),
        unshared=paired - len(both),
        unpriced=unpriced,
        mean=float(error.mean()),
        mean_percent=_number(100 * (error / size)[size > _LEAST_SHARE * size.median()].mean()),
        worst=float(error.max()),
        worst_good=_number(error[both["quality"] == "good"].max()),
        in_band_percent=_number(100 * (error <= BAND * both["price_p_se"])[banded].mean()),
        by_period=[_number(value) for value in by_period],
    )


def _number(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None
