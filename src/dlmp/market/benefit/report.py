"""A run's periods, added up."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dlmp.common.arrays import Reals
from dlmp.common.errors import ClearingError, InputError, ModelError
from dlmp.common.text import first_few
from dlmp.grid.participants import Generator
from dlmp.market.benefit.periods import WAYS, Compared, Evidence, LimitFigures, compare

_FIGURES = {
    "cost": "Cost",
    "purchase": "Wholesale purchase",
    "own_cost": "Participants' costs, as bid",
    "stored": "Energy drawn from storage or still owed",
    "bought_mwh": "Bought, MWh",
    "losses_mwh": "Losses, MWh",
    "solar_curtailed_mwh": "Solar curtailed, MWh",
    "generation_curtailed_mwh": "Other generation curtailed, MWh",
    "load_curtailed_mwh": "Load curtailed, MWh",
    "hours_over": "Hours over a limit",
    "overload_mwh": "Overload of the worst line, MWh",
}
# The worst errors that `benchmarks.benefit` found in a saving, as shares of the load's bill.
_ERROR, _ERROR_UNDER_CLOUD = 0.002, 0.025
_LIMIT_SUMS = LimitFigures._fields[2:]
_PERIOD_COLUMNS = (
    *("period_start", "counted", "quality", "reason", "load", "participants_metered"),
    *("price", "stored_price", "measured_mwh"),
)


class LeftOut(NamedTuple):
    start: datetime
    quality: str
    reason: str


@dataclass(frozen=True, eq=False, kw_only=True)
class Benefit:
    """A market against a flat price with no dispatch (`flat`) and with curtailment (`curtailed`).

    The tables' columns are those of the files that `dlmp benefit` writes.
    """

    summary: pd.DataFrame
    accounts: pd.DataFrame
    limits: pd.DataFrame
    periods: pd.DataFrame
    notes: tuple[str, ...]
    """What the figures rest on, and what they leave out."""

    def figure(self, name: str) -> Reals:
        """One row of the summary: the market's, the flat price's, and that with curtailment."""
        return np.asarray(self.summary.set_index("figure").loc[name, list(WAYS)], float)


def benefit_of(periods: Iterable[Evidence | LeftOut], tariff: float | None = None) -> Benefit:
    """The flat price is the wholesale price, or a `tariff` that never changes.

    Raises `InputError` if no period can be counted.
    """
    rows: list[dict[str, Any]] = []
    counted: list[Compared] = []
    energy: tuple[Mapping[str, float], ...] = ({}, {})
    follows: datetime | None = None
    solar, blind, shadow, bill, by_phase = set[str](), set[str](), 0, 0.0, False
    for period in periods:
        if isinstance(period, Evidence):
            case, clearing = period.case, period.clearing
            quality = clearing.quality(period.row).value
            try:
                # After a gap the alternatives start again from the market's own energies.
                found = compare(period, tariff, energy if case.start == follows else ({}, {}))
            except (ModelError, ClearingError) as error:
                period = LeftOut(case.start, quality, f"an alternative has no solution: {error}")
            else:
                if case.start == follows:
                    rows[-1]["stored_price"] = np.nan
                energy, follows = found.energy_mwh, case.start + case.period
                # The market's batteries did not move, so the alternatives' must not either.
                follows = None if period.shadow else follows
                plants = {unit.id for unit in case.fleet(Generator).units if unit.is_forecast}
                solar, blind = solar | plants, blind | (plants - period.readings.keys())
                load_mw = (case.load[0].sum() + case.unmetered[0]).real
                bill += abs(case.price[0].real * load_mw) * case.hours
                by_phase |= bool(case.phases)
                shadow += period.shadow
                counted.append(found)
                units = [unit.id in period.readings for unit in case.participants[0]]
                own = (case.start, True, quality, clearing.reason(period.row), period.load_basis)
                rest = (
                    np.mean(units or [False]),
                    case.price[0].real,
                    case.price.real.mean(),
                    period.bought_mw * case.hours,
                )
                rows.append(dict(zip(_PERIOD_COLUMNS, own + rest, strict=True)))
        if isinstance(period, LeftOut):
            rows.append(
                dict(zip(_PERIOD_COLUMNS, (period.start, False, *period[1:]), strict=False))
            )
    if not counted:
        why = first_few(dict.fromkeys(row["reason"] for row in rows)) or "none has ended"
        raise InputError(f"no period can be counted: {why}")
    whole = _added_up(pd.DataFrame(rows, columns=list(_PERIOD_COLUMNS)), counted, tariff)
    more = []
    if shadow:
        more.append(
            f"{shadow:,} periods ran in shadow: they show what the market would have done, each "
            "from the stored energy that there was."
        )
    if (whole.periods["load"].dropna() == "forecast").all():
        more.append("No load was measured: the figures are as good as the forecast and the model.")
    else:
        more.append(_doubt(whole.periods, bill, _ERROR_UNDER_CLOUD if solar else _ERROR, by_phase))
        if blind:
            more.append(
                f"Solar had no meter at times ({first_few(sorted(blind))}), and is taken to have "
                "given its setpoint. Under broken cloud that flatters the market."
            )
    return replace(whole, notes=(*whole.notes, *more))


def _doubt(periods: pd.DataFrame, bill: float, share: float, by_phase: bool) -> str:
    """The larger of the benchmark's error and that which this run's own meter shows."""
    missed = abs(
        ((periods["measured_mwh"] - periods["bought_mwh_market"]) * periods["price"]).sum()
    )
    why = f"{share:.1%} of the load's bill, the worst error in simulated runs of four hours"
    why = "how far the model is from the measured purchase" if missed > share * bill else why
    return (
        f"Do not rely on a saving under {max(share * bill, missed):,.2f}: that is {why}. "
        "In simulation, losses were up to a third off."
        + " Only balanced markets were simulated: by phase, the error is not known."
        * by_phase
    )


def _added_up(periods: pd.DataFrame, counted: list[Compared], tariff: float | None) -> Benefit:
    used = periods[periods["counted"]]
    # What is left at the end of an unbroken spell is sold in the horizon that follows it.
    periods["stored_price"] = used["stored_price"].bfill()
    # A fleet's only spares it a purchase, which it would make at the best time.
    lowest = used["price"].min()
    worth = [
        {
            name: mwh * (lowest if name in own.fleets else price)
            for name, mwh in own.stored_mwh.items()
        }
        for own, price in zip(counted, periods["stored_price"][used.index], strict=True)
    ]
    figures = {name: np.array([c.figures[name] for c in counted]) for name in counted[0].figures}
    figures["stored"] = -np.array([sum(own.values(), np.zeros(3)) for own in worth])
    figures["cost"] = figures["purchase"] + figures["own_cost"] + figures["stored"]
    for name in ("cost", "bought_mwh", "losses_mwh", "hours_over"):
        for way, column in zip(WAYS, figures[name].T, strict=True):
            periods[f"{name}_{way}"] = pd.Series(column, used.index)
    summary = [(name, words, "modelled", *figures[name].sum(0)) for name, words in _FIGURES.items()]
    measured = used["measured_mwh"].sum(skipna=False)
    if np.isfinite(measured):
        words = "Bought, by the substation's device, MWh"
        summary.insert(5, ("measured_mwh", words, "measured", measured, np.nan, np.nan))
    table = pd.DataFrame(summary, columns=["figure", "meaning", "basis", *WAYS])
    return Benefit(
        summary=_with_gains(table, "saved", -1),
        accounts=_accounts(counted, worth),
        limits=_limits(counted),
        periods=periods,
        notes=tuple(_notes(periods, tariff)),
    )


def _with_gains(table: pd.DataFrame, word: str, sign: int) -> pd.DataFrame:
    return table.assign(**{f"{word}_on_{w}": sign * (table["market"] - table[w]) for w in WAYS[1:]})


def _accounts(counted: list[Compared], worth: list[dict[str, Reals]]) -> pd.DataFrame:
    sums: dict[tuple[str, str], Reals] = defaultdict(lambda: np.zeros(3))
    for period, stored in zip(counted, worth, strict=True):
        for account, gain in period.gains.items():
            sums[account] += gain
        for name, gain in stored.items():
            sums["participant", name] += gain
    order = ["participant", "load", "unmetered", "operator"]
    rows = [(*key, *sums[key]) for key in sorted(sums, key=lambda key: order.index(key[0]))]
    return _with_gains(pd.DataFrame(rows, columns=["kind", "account", *WAYS]), "gain", 1)


def _limits(counted: list[Compared]) -> pd.DataFrame:
    """Those that bind, or that are passed in some way, the highest rent first."""
    sums: dict[tuple[str, str], Reals] = defaultdict(lambda: np.zeros((len(_LIMIT_SUMS) + 6,)))
    for period in counted:
        own: dict[tuple[str, str], Reals] = {}
        for name, unit, *figures in period.limits:
            # A polygon's two sides may bind at once, for the same hours.
            before = own.get((name, unit), np.zeros(4))
            own[name, unit] = np.append(before[:2] + figures[:2], figures[2:])
        for key, added in own.items():
            sums[key][:4] += added
        for key, excess in period.over.items():
            sums[key][4:7] += period.figures["hours_over"] * (excess > 0)
            sums[key][7:] = np.maximum(sums[key][7:], excess)
    passed = [f"{name}_{way}" for name in ("hours_over", "worst_excess") for way in WAYS]
    rows = [(*key, *figures) for key, figures in sums.items()]
    table = pd.DataFrame(rows, columns=["limit", "unit", *_LIMIT_SUMS, *passed])
    return table.sort_values("rent", ascending=False, kind="stable", ignore_index=True)


def _notes(periods: pd.DataFrame, tariff: float | None) -> Iterator[str]:
    used, out = periods[periods["counted"]], periods[~periods["counted"]]

    def tally(column: "pd.Series[str]") -> str:
        return ", ".join(f"{count:,} {name}" for name, count in Counter(column).most_common())

    yield f"Periods counted: {len(used):,} of {len(periods):,} ({tally(used['quality'])})."
    if len(out):
        yield f"Left out, since {first_few(dict.fromkeys(out['reason']))}."
    flat = "the wholesale price" if tariff is None else f"{tariff:g} per MWh"
    yield f"The flat price is {flat} at every bus."
    yield (
        f"All three ways are power flows on one grid model, with the same load. Periods by load: "
        f"{tally(used['load'])}. Participants' power in the market: "
        f"{used['participants_metered'].mean():.0%} metered, and the rest their setpoints."
    )
    if len(both := used.dropna(subset="measured_mwh")):
        yield (
            f"In {len(both):,} of the periods the substation's device measured "
            f"{both['measured_mwh'].sum():.3f} MWh, where the model gives the market "
            f"{both['bought_mwh_market'].sum():.3f}. They differ if setpoints were not followed."
        )
    if used[[f"hours_over_{way}" for way in WAYS]].to_numpy().any():
        yield "Passing a limit is given no cost, so a way that does looks cheaper than it is."
