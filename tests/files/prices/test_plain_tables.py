"""A user's own table keeps its meaning, whatever else it holds."""

import pytest

from dlmp.common.errors import InputError
from tests.support.prices import read, series

UTC = {"time_zone": "UTC"}


def table(header, row, hours=(0, 1, 2)):
    rows = (
        row.format(t=f"2026-05-12 {h:02}:00", n=h + 1, p=10 + k, word=("OK", "forecast")[k % 2])
        for k, h in enumerate(hours)
    )
    return "\n".join([header, *rows])


def spans(prices):
    return [(f"{start:%d %H:%M}", minutes, price) for start, minutes, price in series(prices)]


@pytest.mark.parametrize(
    ("header", "row", "keys"),
    [
        ("time,mtu,price", "{t},PT60M,{p}", {}),
        ("timestamp,ptid,price", "{t},7,{p}", {}),
        ("time,settlement_date,regionid,price", "{t},2026-05-12,N,{p}", {}),
        ("settlementDate,startTime,region,price", "2026-05-12,{t},GB,{p}", {}),
        ("time,HE,price", "{t},{n},{p}", {}),
        ("date,hour,price", "{t},{n},{p}", {}),
        ("time,price,rrp", "{t},{p},5", {}),
        ("time,price,status", "{t},{p},{word}", {}),
        ("time,price,plant_status", "{t},{p},offline", {}),
        ("time,price,valid_until", "{t},{p},2026-12-31", {}),
        ("time,price,end_date", "{t},{p},2026-05-12", {}),
        ("time,NO1,NO2", "{t},5,{p}", {"price_node": "NO2"}),
        ("time,kWh_price", "{t},0.0{p}", {"price_column": "kWh_price"}),
        ("time,ct/kWh price", "{t},{p}e-1", {"price_column": "ct/kWh price"}),
    ],
)
def test_three_hours_are_read(tmp_path, header, row, keys):
    found = read(tmp_path, table(header, row), UTC, **keys)
    assert spans(found) == [("12 00:00", 60, 10), ("12 01:00", 60, 11), ("12 02:00", 60, 12)]


def test_a_nodes_other_column_is_no_price(tmp_path):
    with pytest.raises(InputError, match="no column 'price'"):
        read(tmp_path, table("time,NO1 volume", "{t},{p}"), UTC, price_node="NO1")


def test_a_tariff_that_lists_its_changes_has_no_holes(tmp_path):
    found = read(tmp_path, table("time,price", "{t},{p}", (0, 6, 7, 8, 12, 17, 22)), UTC)
    assert [minutes / 60 for _, minutes, _ in spans(found)] == [6, 1, 1, 4, 5, 5, 4]


def test_a_stated_length_shows_a_hole_where_the_step_changes(tmp_path):
    text = table("DateTime,ResolutionCode,MapCode,Price", "{t},PT60M,XA,{p}", range(4))
    text += "\n2026-05-12 04:00,PT15M,XA,1\n2026-05-12 05:00,PT15M,XA,2"
    assert [minutes for _, minutes, _ in spans(read(tmp_path, text))] == [60] * 4 + [15] * 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table("Times mark the end of each interval\ntime,price", "{t},{p}"), "price_stamp"),
        (table("time,HE,price", "{t},{p},{p}"), "price_stamp"),
        (table("time,Interval,price", "{t},{n},{p}", (1,)) + "\n2026-05-12 01:00,3,5", "not read"),
        (table("time,PriceArea,SpotPriceEUR", "{t},DK1,{p}"), 'price_column = "SpotPriceEUR"'),
        *(
            (table(f"time,price (EUR/{unit})", "{t},0.3") + f"\n2026-05-12 03:00,{mark}", "missing")
            for unit, mark in (("MWh", -9998), ("MWh", -1e6), ("kWh", -99))
        ),
    ],
)
def test_doubts_are_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text, UTC)
