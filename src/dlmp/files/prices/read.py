"""The one reader of wholesale prices, over every layout."""

from dataclasses import dataclass
from datetime import timedelta
from functools import partial

import numpy as np

from dlmp.common.arrays import Integers, Reals
from dlmp.common.errors import InputError
from dlmp.common.text import quoted
from dlmp.common.times import duration_ns, from_ns, iso
from dlmp.config.field import RecordingTable
from dlmp.config.market import PriceFileKeys
from dlmp.files.prices.choices import chosen_rows, price_place, require_one_node, require_one_series
from dlmp.files.prices.intervals import intervals, read_times
from dlmp.files.prices.layouts import layout_of, layout_options
from dlmp.files.prices.units import to_per_mwh
from dlmp.files.tables import Rows, read_table
from dlmp.files.tables.cells import as_text, is_text, matches
from dlmp.files.tables.series import require_sound

# Runs of nines, and the ends of integers' ranges. 999.99 is left out: it is Alberta's cap.
_MARKS = (
    *(10**digits - rest for digits in range(3, 10) for rest in (1, 0.1, 0.01, 0.001)),
    *(2**bits - rest for bits in (15, 16, 31, 32) for rest in (0, 1)),
    *(8888, 88_888),
)
_TRUE_CAP, _BEYOND_ANY_CURRENCY = 999.99, 1e9
_STANDS_OUT = 4
"""A mark is this many times the usual price. In a currency of small units it may be a price."""


@dataclass(frozen=True)
class WholesalePrices:
    """One series of prices in the order of time, and how its file was read."""

    start_ns: Integers
    end_ns: Integers
    per_mwh: Reals
    layout: str
    column: str
    ending: bool
    """Whether the file's times end their intervals."""


def read_prices(keys: PriceFileKeys, options: RecordingTable, lone: timedelta) -> WholesalePrices:
    """The prices in `price_file`. A file's only row lasts for `lone`, unless it says otherwise."""
    assert keys.price_file
    rows = chosen_rows(read_table(keys.price_file, partial(layout_options, options=options)), keys)
    header = rows.sheet.header
    layout = layout_of(header.names)
    place = price_place(header, layout, keys)
    require_one_node(rows)
    require_sound(rows)
    written = _numbers(rows, place, gaps=layout.published)
    if not (priced := ~np.isnan(written)).any():
        raise InputError(
            f"{header.where}: {quoted(header.names[place])} holds no price: download the file "
            "again, or give [substation] price_column"
        )
    times = read_times(rows, layout, keys.price_stamp)
    own = np.flatnonzero(times.stamps.certain)
    require_one_series(rows.take(own), place, times.stamps.first_ns[own], written[own])
    start_ns, end_ns = intervals(rows, times, priced, layout, duration_ns(lone))
    rows, written = rows.take(np.flatnonzero(priced)), written[priced]
    _refuse_marks(rows, place, written, keys.price_range, layout.price_range)
    prices = written * to_per_mwh(rows, place, keys.price_unit, usual=layout.published)
    starts, first, group = np.unique(start_ns, return_index=True, return_inverse=True)
    for row in np.flatnonzero(prices != prices[first][group])[:1].tolist():
        raise rows.error(
            row,
            f"the price at {iso(from_ns(int(start_ns[row])))} is {prices[row]} here and "
            f"{prices[first[group[row]]]} above: remove one of the rows",
        )
    ends = np.minimum(end_ns[first], np.append(starts[1:], end_ns.max()))
    ending = times.ending or bool(times.span_ns and layout.stamp == "end")
    return WholesalePrices(starts, ends, prices[first], layout.name, header.names[place], ending)


def _numbers(rows: Rows, place: int, *, gaps: bool) -> Reals:
    """The prices as written. With `gaps`, NaN where the operator has published none."""
    cells, values = rows.columns[place], np.full(len(rows), np.nan)
    own = np.arange(len(rows))
    if gaps and is_text(cells):
        own = np.flatnonzero(~matches(as_text(cells), "(?i)^n/e$"))
    values[own] = rows.take(own).numbers(place, gaps=gaps)
    rows.refuse(np.isinf(values), place, "is not a finite number: give one")
    return values


def _refuse_marks(
    rows: Rows,
    place: int,
    values: Reals,
    stated: tuple[float, float] | None,
    usual: tuple[float, float] | None,
) -> None:
    """Refuse numbers such as -9999 that stand for a missing price."""
    low, high = stated or usual or (np.inf, -np.inf)
    outside = (values < low) | (values > high)
    if stated:
        rows.refuse(outside, place, "is outside [substation] price_range: mend or remove the row")
        return
    size = abs(values)
    marks = np.isin(size.round(3), np.round(_MARKS, 3)) & (values != _TRUE_CAP)
    marks |= size >= _BEYOND_ANY_CURRENCY
    level = np.median(size[~marks]) if not marks.all() else 0
    rows.refuse(
        marks & outside & ((size > _STANDS_OUT * level) | (values < 0)),
        place,
        "looks like the mark of a missing price: mend the row. If it is a price, give the "
        "market's floor and cap in [substation], as in price_range = [-9999, 9999]",
    )
