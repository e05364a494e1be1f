import pytest

from dlmp.common.errors import InputError
from dlmp.config.field import RecordingTable
from dlmp.config.market import MarketTable
from dlmp.files.meter_file import read_meters
from dlmp.grid.nodes import Node

NOON_NS, MINUTE_NS = 1_780_315_200 * 10**9, 60 * 10**9


def read(tmp_path, header, times=("12:00", "12:30", "13:30", "14:00"), **keys):
    rows = [f"2026-06-01T{time}:00Z,Mill,L2,3,1.5,230" for time in times]
    (tmp_path / "meters.csv").write_text("\n".join([f"time,name,phase,{header}", *rows]))
    market = MarketTable(name="any", **keys)
    return read_meters(tmp_path / "meters.csv", RecordingTable(), market, ["mill"]).rows


@pytest.mark.parametrize(
    ("header", "stamp", "start_minutes", "kva"),
    [
        ("p_kw,q_kvar,v_mag", "start", 0, 3 + 1.5j),
        ("kWh,kvarh,voltage", "end", -30, 6 + 3j),
        ("p_wh,q_var,v_mag", "start", 0, 0.006 + 0.0015j),
    ],
)
def test_power_or_energy_at_either_end_of_an_interval(tmp_path, header, stamp, start_minutes, kva):
    rows = read(tmp_path, header, meter_stamp=stamp)[Node("mill", "b")]
    first = rows[NOON_NS + start_minutes * MINUTE_NS]
    assert (first.end_ns - first.start_ns, first.volts, len(rows)) == (30 * MINUTE_NS, 230, 4)
    assert 1e3 * first.power == pytest.approx(kva)


@pytest.mark.parametrize(
    ("header", "keys", "says"),
    [
        ("p_kw,q_kvra,v_mag", {}, "name it q_kvar"),
        ("p_kw,q_kvar,v_mga", {}, "name it v_mag"),
        ("power,q_kvar,v_mag", {}, "no column 'p_kw'"),
        ("p_kw,q_kvar,v_mag", {"meter_minutes": 60}, "30 minutes apart"),
        ("p_kw,q_kvar,v_mag", {"times": ["12:00"]}, "give .market. meter_minutes"),
    ],
)
def test_what_would_be_misread_is_refused(tmp_path, header, keys, says):
    with pytest.raises(InputError, match=says):
        read(tmp_path, header, **keys)


def test_a_row_that_is_marked_bad_is_a_gap_and_times_said_to_end_are_not_taken_for_starts(tmp_path):
    path = tmp_path / "meters.csv"
    text = "time,name,kwh,quality\n2026-06-01T12:00Z,mill,1,good\n2026-06-01T12:15Z,mill,9,bad\n"
    path.write_text(text)
    found = read_meters(path, RecordingTable()).rows[Node("mill")].values()
    assert [str(row.power.real) for row in found] == ["0.004", "nan"]
    path.write_text(f"Times are interval ending\n{text}")
    with pytest.raises(InputError, match="meter_stamp"):
        read_meters(path, RecordingTable(), MarketTable(name="any"))
