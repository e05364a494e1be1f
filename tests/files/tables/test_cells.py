from datetime import UTC, datetime, timedelta, timezone

import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dlmp.common.times import to_ns
from dlmp.config.field import RecordingTable
from dlmp.files.tables.cells import BadCell
from dlmp.files.tables.numbers import NumberParser
from dlmp.files.tables.timestamps import TimestampParser

NOON = to_ns(datetime(2026, 6, 1, 12, tzinfo=UTC))
BERLIN = {"time_zone": "Europe/Berlin"}
quick = settings(max_examples=60, derandomize=True, deadline=None, database=None)


def time_of(cell, name="time", **options):
    return int(TimestampParser([name], RecordingTable(**options)).read(pa.array([cell]))[0])


def numbers(*cells, decimal=None):
    return NumberParser(decimal).read(pa.array(cells), []).tolist()


@pytest.mark.parametrize(
    ("cell", "options", "after_noon_ns"),
    [
        ("2026-06-01T12:00:00.123456789Z", {}, 123_456_789),
        ("2026-06-01 17:30:00+0530", BERLIN, 0),
        ("2026-06-01 12:00:00,25 UTC", BERLIN, 250_000_000),
        ("20260601T120000Z", {}, 0),
        ("2026/06/01 12:00", {"name": "time_utc"}, 0),
        ("2026-06-01 13:00", {"name": "Time (UTC+1)"}, 0),
        ("2026-06-01 08:00", {"name": "time [America/New_York]", **BERLIN}, 0),
        ("2026-06-01 14:00:00", BERLIN, 0),
        ("2026-06-01 06:30:00", {"time_zone": "-05:30"}, 0),
        ("01.06.2026 14:00:00", BERLIN, 0),
        ("1-Jun-2026 2:00:00 PM", BERLIN, 0),
        ("01/06/2026 14:00", {"date_order": "day-first", **BERLIN}, 0),
        ("6/1/2026 12:00 AM -12:00", {"date_order": "month-first"}, 0),
        ("13/06/2026 12:00Z", {}, 12 * 86_400 * 10**9),
        ("1780315200", {}, 0),
        ("1780315200.033333333", {}, 33_333_333),
        ("1780315200033,5", {}, 33_500_000),
        ("1.780315200500000000e+09", {}, 500_000_000),
        (1780315200.1, {}, 100_000_000),
        (1780315200000001, {}, 1000),
        ("1780315200000000001", BERLIN, 1),
    ],
)
def test_times(cell, options, after_noon_ns):
    assert time_of(cell, **options) == NOON + after_noon_ns


@pytest.mark.parametrize(
    ("cell", "options", "why"),
    [
        ("2026-06-01 12:00:00", {}, "has no zone"),
        ("2026-06-01 12:00:00", {"name": "time (CET)"}, "has no zone"),
        ("2026-06-01 12:00:00 CET", BERLIN, "is not a time"),
        ("2026-10-25 02:30:00", BERLIN, "twice or never"),
        ("2026-03-29 02:30:00", BERLIN, "twice or never"),
        ("01/06/2026 12:00Z", {}, "date_order"),
        ("13/06/2026 12:00Z", {"date_order": "month-first"}, "is not a time"),
        ("01.06.26 12:00Z", {}, "four digits"),
        ("46174.5", {}, "spreadsheet"),
        ("20260601120000", {}, "no Unix time"),
        ("2026060112", {}, "a date and an hour"),
        ("1.78032E+09", {}, "lost its last digits"),
        ("9999-01-01T00:00:00Z", {}, "is not a time"),
        ("", {}, "is not a time"),
    ],
)
def test_doubtful_times(cell, options, why):
    with pytest.raises(BadCell) as refusal:
        time_of(cell, **options)
    assert why in refusal.value.why


@quick
@given(
    st.datetimes(datetime(1990, 1, 1), datetime(2032, 1, 1), timezones=st.just(UTC)),  # noqa: DTZ001
    st.integers(-48, 56),
)
def test_every_way_to_write_an_instant_agrees(time, quarters):
    local, right = time.astimezone(timezone(timedelta(minutes=15 * quarters))), to_ns(time)
    for cell in (local.isoformat(), f"{local:%d.%m.%Y %I:%M:%S,%f %p %z}", str(right // 1000)):
        assert time_of(cell) == right


@pytest.mark.parametrize(
    ("cells", "decimal", "values"),
    [
        (["1.234", "+5e-1"], None, [1.234, 0.5]),
        (["1,234", "12,5"], None, [1.234, 12.5]),
        (["0,125"], None, [0.125]),
        (["1.234,5", "7"], None, [1234.5, 7]),
        (["1,234.5", "1,234,567", "2.5"], None, [1234.5, 1234567, 2.5]),
        (["1\xa0234,5", "\u22122,5"], None, [1234.5, -2.5]),
        (["1'234.5"], None, [1234.5]),
        (["26.150", "2.5"], ",", [26.15, 2.5]),
        (["1,234"], ".", [1234]),
        (["1,234", "1.234"], ",", [1.234, 1234]),
        (["1,234", "1.234"], ".", [1234, 1.234]),
    ],
)
def test_numbers(cells, decimal, values):
    assert numbers(*cells, decimal=decimal) == values


@pytest.mark.parametrize(
    "cells",
    [
        ["1,234"],
        ["1,234", "2.5"],
        ["1.234", "2,5"],
        ["1,23,4"],
        ["12 34"],
        ["(5)"],
        ["5 V"],
        ["5²"],
    ],
)
def test_doubtful_numbers(cells):
    with pytest.raises(BadCell):
        numbers(*cells)


def test_a_stated_decimal_comma_does_not_turn_another_files_decimals_into_thousands():
    with pytest.raises(BadCell):
        numbers("26.150", "25.030", decimal=",")


@pytest.mark.parametrize("blocks", [("1.234", "2,5"), ("2,5", "1.234")])
def test_a_later_block_cannot_change_the_decimal_mark(blocks):
    reader = NumberParser(None)
    reader.read(pa.array(blocks[:1]), [])
    with pytest.raises(BadCell):
        reader.read(pa.array(blocks[1:]), [])


@quick
@given(
    st.lists(st.integers(-(10**9), 10**9), min_size=1, max_size=4), st.integers(1, 5), st.booleans()
)
def test_a_number_is_read_rightly_or_refused(counts, places, comma):
    cells = [f"{count / 10**places:,.{places}f}" for count in counts]
    cells = [cell.translate(str.maketrans(",.", ".,")) if comma else cell for cell in cells]
    right = [count / 10**places for count in counts]
    assert numbers(*cells, decimal="," if comma else ".") == right
    try:
        assert numbers(*cells) == right
    except BadCell:
        assert comma and places == 3


def test_complex_numbers():
    cells = pa.array(["(1-2e-1j)", "3", "-4i", "", "1.5 + 2j"])
    parts = NumberParser(None).read_parts((0, ""), cells, [])
    assert str((parts["re"] + 1j * parts["im"]).tolist()) == str(
        [1 - 0.2j, 3 + 0j, 0 - 4j, complex("nan+nanj"), 1.5 + 2j]
    )
