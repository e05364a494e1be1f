"""Operators' files give the intervals and prices that their operators mean."""

import csv
import io
from datetime import timedelta

import pandas as pd
import pytest

from dlmp.common.errors import InputError
from tests.support.prices import DOWNLOADS, NYISO, read, series

HOUR = timedelta(hours=1)


def resaved(text, delimiter=",", cell=str):
    rows = csv.reader(io.StringIO(text), delimiter=max(",;\t", key=text.count))
    csv.writer(out := io.StringIO(), delimiter=delimiter).writerows(map(cell, row) for row in rows)
    return out.getvalue()


def with_comma(cell):
    return cell.replace(".", ",") if cell.replace(".", "", 1).lstrip("- ").isdigit() else cell


SAVINGS = {
    "as it came": str,
    "decimal commas": lambda text: resaved(text, ";", with_comma),
    "tabs and lower case": lambda text: resaved(text, "\t", str.lower),
    "title and empty rows": lambda text: "\ufeffPrices\n\n" + text.replace("\n", "\n\n"),
}


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("name", DOWNLOADS)
def test_a_download_is_read_as_its_operator_means_it(tmp_path, name, saving):
    text, keys, start, minutes, prices = DOWNLOADS[name]
    # The settings are the recordings', and must not move an operator's times.
    options = {"time_zone": "Asia/Tokyo", "date_order": "day-first"}
    found = read(tmp_path, SAVINGS[saving](text), options, **keys)
    assert series(found) == expected(start, minutes, prices)


def expected(start, minutes, prices):
    times = pd.date_range(start, periods=len(prices), freq=f"{minutes}min", tz="UTC")
    return [(t, minutes, p) for t, p in zip(times, prices, strict=True) if p is not None]


def test_a_gridstatus_table_may_be_parquet(tmp_path):
    start = pd.date_range("2026-11-01 05:00Z", periods=2, freq="h").tz_convert("US/Eastern")
    table = pd.DataFrame({"Time": start, "Interval Start": start, "Interval End": start + HOUR})
    both = pd.concat(
        [table.assign(Location=name, LMP=[p, p + 1]) for name, p in (("A", 1), ("B", 5))]
    )
    found = read(tmp_path, both.to_parquet(index=False), price_node="B")
    assert series(found) == expected("2026-11-01 05:00", 60, [5, 6])


BERLIN, NEW_YORK = {"time_zone": "Europe/Berlin"}, {"time_zone": "America/New_York"}
PLAIN = [
    (
        "time,Time Zone,price\n2026-11-01 01:00,EST,2\n2026-11-01 01:00,EDT,1",
        NEW_YORK,
        {},
        "11-01 05:00",
    ),
    ("time,price\n2026-11-01 01:00 EDT,1\n2026-11-01 01:00 EST,2", NEW_YORK, {}, "11-01 05:00"),
    ("time,price\n25.10.2026 02:00 (MESZ),1\n25.10.2026 02:00 (MEZ),2", BERLIN, {}, "10-25 00:00"),
    ("time (hour ending),price\n2026-06-01 23:00,1\n2026-06-01 24:00,2", BERLIN, {}, "06-01 20:00"),
    (
        "GMTIntervalEnd,Interval,LMP\n2026-06-01 13:00,x,1\n2026-06-01 14:00,x,2",
        {},
        {},
        "06-01 12:00",
    ),
    ("Date,Hour Ending,LMP\n2026-11-01,02,1\n2026-11-01,02X,2", NEW_YORK, {}, "11-01 05:00"),
    ("date,hour,price\n2026-06-01,0,1\n2026-06-01,1,2", BERLIN, {}, "05-31 22:00"),
    (
        "date,hour,price\n2026-06-01,1,1\n2026-06-01,2,2",
        BERLIN,
        {"price_stamp": "end"},
        "05-31 22:00",
    ),
    (
        "date,time,price\n2026-06-01,22:00-23:00,1\n2026-06-01,23:00-00:00,2",
        BERLIN,
        {},
        "06-01 20:00",
    ),
    (
        "from,to,price\n2026-06-01 12:00,2026-06-01 12:59,1\n2026-06-01 13:00,2026-06-01 13:59,2",
        BERLIN,
        {},
        "06-01 10:00",
    ),
    (
        "time,x\n2026-06-01T12:00Z,0.1\n2026-06-01T13:00Z,0.2",
        {},
        {"price_column": "X", "price_unit": "ct/kWh", "price_stamp": "end"},
        "06-01 11:00",
    ),
    (
        "HourUTC,PriceArea,SpotPriceDKK,SpotPriceEUR\n2026-06-01 12:00,DK1,7,1\n"
        "2026-06-01 12:00,DK2,8,9\n2026-06-01 13:00,DK1,14,2",
        {},
        {"price_column": "SpotPriceEUR", "price_node": "dk1"},
        "06-01 12:00",
    ),
]


@pytest.mark.parametrize(("text", "options", "keys", "start"), PLAIN)
def test_other_tables_of_the_same_kinds(tmp_path, text, options, keys, start):
    assert series(read(tmp_path, text, options, **keys)) == expected(f"2026-{start}", 60, [1, 2])


@pytest.mark.parametrize(
    ("name", "keys", "message"),
    [
        ("nyiso day-ahead", {}, r"'HILL', 'VALE'.*price_node = \"HILL\""),
        ("nyiso day-ahead", {"price_node": "VAIL"}, "only 'HILL', 'VALE'.*did you mean 'VALE'"),
        ("caiso", {}, "'MILL_1_N001', 'PIER_2_N002'.*price_node"),
        ("pjm", {}, "'FORGE', 'WHARF'.*price_node"),
        ("pjm", {"price_node": 72, "price_column": "total_lmp"}, "did you mean 'total_lmp_da'"),
        ("nord pool", {}, r"'XA1 Price \(EUR\)', 'XA2 Price \(EUR\)'.*price_column = "),
        ("entsoe autumn", {}, r'price_where = \{ "Sequence" = "Sequence 1" \}'),
        ("entsoe spring", {"price_node": "XB"}, "is known to name the node 'XB'"),
        ("entsoe spring", {"price_stamp": "end"}, "ranges: remove"),
        ("entsoe spring", {"price_unit": "ct/kWh"}, "is not in .* price_unit"),
        ("ercot real-time", {"price_node": "LZ_MESA"}, "'LZ', 'LZEW'.*price_where"),
        ("aemo", {"price_range": (-1000, 300)}, "line 4: RRP '9999' is outside"),
    ],
)
def test_a_choice_is_asked_for_with_its_candidates(tmp_path, name, keys, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, DOWNLOADS[name][0], **keys)


PERIODS = "".join(f"\n2026-06-01,{k},{k}" for k in range(1, 49))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("SETTLEMENTDATE,price\n2026-06-01 12:05,1", 'price_stamp = "end"'),
        ("date,hour,price\n2026-06-01,1,1\n2026-06-01,2,1", 'price_stamp = "end"'),
        ("date,time,price\n2026-06-01,23:00,1\n2026-06-01,24:00,1", 'price_stamp = "end"'),
        ("Hour ending prices\ntime,price\n2026-06-01 12:00,1", 'price_stamp = "end"'),
        ("date,period,price" + PERIODS, "not read as a time of day"),
        ("time,node,price\n2026-06-01 12:00,A,1\n2026-06-01 12:05,B,2", "several nodes"),
        (
            "time,kind,price\n2026-06-01 12:00,da,1\n2026-06-01 12:00,rt,2",
            "'da', 'rt'.*price_where",
        ),
        ("time,congestion_price\n2026-06-01 12:00,1", "may hold the price"),
        ("time,price\n2026-10-25 02:00,1\n2026-10-25 02:00,2", "occurs twice"),
        ("time,price\n2026-10-25 02:00 (EDT),1", "does not fit"),
        (
            NYISO + '"11/01/2026 00:00","A",1,1,0,0\n"11/01/2026 01:00","A",1,2,0,0',
            "line 3: .* twice",
        ),
        ("MTU (CET),Price [EUR/MWh]\n29.03.2026 02:00 - 29.03.2026 03:00,1", "twice or never"),
    ],
)
def test_what_can_be_read_two_ways_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text, BERLIN)


def stamped(minutes, prices=None):
    times = pd.Timestamp("2026-06-01", tz="UTC") + pd.to_timedelta(minutes, unit="min")
    return pd.DataFrame({"time": times, "price": prices or 1}).to_csv(index=False)


@pytest.mark.parametrize("mark", [-9999, 9999, -999, -999.99, 99999.9, -32768, 65535, 3.4e38])
def test_the_mark_of_a_missing_price_is_refused_unless_the_market_allows_it(tmp_path, mark):
    text = stamped([0, 60, 120], [40, mark, 70])
    with pytest.raises(InputError, match=r"line 3: .* missing price"):
        read(tmp_path, text)
    assert read(tmp_path, text, price_range=(-1e39, 1e39)).per_mwh[1] == mark


@pytest.mark.parametrize("prices", [[40, 9000, -500], [40, 999.99, -1000], [9000, 9999, 12_000]])
def test_spikes_and_small_currencies_are_prices(tmp_path, prices):
    assert read(tmp_path, stamped([0, 60, 120], prices)).per_mwh.tolist() == prices


@pytest.mark.parametrize(
    ("steps", "stamp", "lengths"),
    [
        ([30] * 3 + [5] * 9, "start", [30] * 3 + [5] * 10),
        ([60] * 9 + [15] * 3, "start", [60] * 9 + [15] * 4),
        ([60] * 9 + [15], "start", [60] * 9 + [15] * 2),
        ([5] * 9 + [60] * 3, "start", [5] * 9 + [60] * 4),
        ([60] * 9 + [15] * 3 + [120, 15], "start", [60] * 9 + [15] * 6),
        ([15] * 3 + [30, 15], "start", [15] * 3 + [30, 15, 15]),
        ([30] * 3 + [5] * 9, "end", [30] * 4 + [5] * 9),
        ([5] * 3 + [10] + [5] * 3, "end", [5] * 8),
    ],
)
def test_a_row_lasts_as_long_as_those_around_it(tmp_path, steps, stamp, lengths):
    found = read(tmp_path, stamped(pd.Series([0, *steps]).cumsum()), price_stamp=stamp)
    assert [minutes for _, minutes, _ in series(found)] == lengths
