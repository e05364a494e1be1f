"""What a file says of its own units, zones and quality is used, or the file is refused."""

import numpy as np
import pandas as pd
import pytest

from dlmp.common.errors import InputError
from dlmp.config.field import RecordingTable
from dlmp.files.tables import read_table
from dlmp.files.tables.series import forecast_rows
from tests.support import prices
from tests.support.field import START_NS, assert_same, long_table, made_frames, read

T0, T1 = "2026-06-01T12:00:00Z", "2026-06-01T13:00:00Z"
FRAMES = made_frames()
LONG = long_table(FRAMES)


@pytest.fixture
def rows(tmp_path):
    def of(text, **options):
        (path := tmp_path / "file.csv").write_text(text, encoding="utf-8")
        return next(read_table(path, RecordingTable(**options)))

    return of


CENTS = "ct cts eurocents €cent c€ cEUR GBp GBX p Rappen paise snt øre ¢ USc"
WHOLE = "EUR eur GBP € $ US$ R$ £ CHF kr zł dollars"


@pytest.mark.parametrize(
    ("money", "per_mwh"), [(m, 25) for m in CENTS.split()] + [(m, 2500) for m in WHOLE.split()]
)
def test_a_known_unit_is_applied_wherever_it_stands(tmp_path, money, per_mwh):
    for text in (
        f"time,price ({money}/kWh)\n{T0},2.5",
        f"time,price\uff08{money}/kWh\uff09\n{T0},2.5",
        f"time,price_{money}_per_kWh\n{T0},2.5",
        f"time,price,price_unit\n{T0},2.5,{money}/kWh",
        f"time,value,UOM\n{T0},2.5,{money} per kWh",
        f"time,price,currency,unit\n{T0},2.5,{money},kWh",
    ):
        assert prices.read(tmp_path, text).per_mwh == pytest.approx([per_mwh])


@pytest.mark.parametrize(
    "money", ["0.01 EUR", "mills", "kEUR", "k€", "M$", "mEUR", "Rp", "P", "C$", "USd", "EUR/100"]
)
def test_an_unknown_unit_is_refused(tmp_path, money):
    for text in (f"time,price ({money}/MWh)\n{T0},1", f"time,price,unit\n{T0},1,{money}/MWh"):
        with pytest.raises(InputError, match="not known"):
            prices.read(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "why"),
    [
        (f"time,price,Einheit\n{T0},1,EUR/kWh", "name the column 'unit'"),
        (f"time,price,x\n{T0},1,kEUR/MWh", "name the column 'unit'"),
        (f"time,price (EUR/MWh),unit\n{T0},1,ct/kWh", "not the unit stated"),
        (f"time,price,currency\n{T0},1,GBp", "state the unit"),
        (f"Prices in cents\ntime,price\n{T0},1", "state the unit"),
        (f"time,price,quality\n{T0},25,Good\n{T1},0,Bad", "line 3: quality 'Bad'"),
        (f"time,price,quality,price_status\n{T0},0,192,Suspect", "price_status 'Suspect'"),
    ],
)
def test_doubtful_prices(tmp_path, text, why):
    with pytest.raises(InputError, match=why):
        prices.read(tmp_path, text)


def test_other_columns_that_agree_change_nothing(tmp_path):
    text = f"time,end,price,area,volume_unit,status,currency\n{T0},{T1},25,CT,MWh,final,USD"
    assert prices.read(tmp_path, text).per_mwh.tolist() == [25]


@pytest.mark.parametrize(
    ("text", "why"),
    [
        (f"time,name,p_mw,q_mvar,quality\n{T0},7,0,0,Bad", "'Bad'"),
        (f"time,7.p_mw,7.q_mvar,7.status\n{T0},0,0,Invalid", "'Invalid'"),
        (f"time (interval end),name,p_mw,q_mvar\n{T0},7,0,0", "end their periods"),
    ],
)
def test_doubtful_forecasts(rows, text, why):
    with pytest.raises(InputError, match=why):
        list(forecast_rows(rows(text)))


@pytest.mark.parametrize(
    ("text", "zone"),
    [
        ("time (CET),price\n2026-06-01 14:00,1", "Europe/Berlin"),
        ("time (CET/CEST),price\n2026-06-01 14:00,1", "Europe/Berlin"),
        ("time (CET),price\n2026-06-01 13:00,1", "+01:00"),
        ("time (Eastern Time),price\n2026-06-01 08:00,1", "America/New_York"),
        ("time_local,price\n2026-06-01 14:00,1", "Europe/Berlin"),
        ("time (dd.mm.yyyy HH:MM),price\n01.06.2026 12:00,1", "UTC"),
        ("date (UTC),time,price\n2026-06-01,12:00,1", "Europe/Berlin"),
        ("Time zone: Europe/Berlin\ntime,price\n2026-06-01 14:00,1", "UTC"),
        ("time,timezone,price\n2026-06-01 14:00,Europe/Berlin,1", "UTC"),
        ("time_utc,timezone,price\n2026-06-01 12:00,Europe/Berlin,1", None),
        ("time,utc_offset,price\n2026-06-01 14:00,+02:00,1\n2026-06-01 13:00,1,1", "UTC"),
        ("time,Time Zone,price\n2026-06-01 08:00,EDT,1", "America/New_York"),
    ],
)
def test_a_stated_zone_is_used(rows, text, zone):
    assert set(rows(text, time_zone=zone).times_ns().tolist()) == {START_NS}


@pytest.mark.parametrize(
    ("header", "cell", "zone"),
    [
        ("time (CET),x", "1", "UTC"),
        ("time (CET),x", "1", "Europe/London"),
        ("Time (EST),x", "1", "Europe/Berlin"),
        ("time (CET/CEST),x", "1", "+01:00"),
        ("time (Europe/Berln),x", "1", "UTC"),
        ("time_local,x", "1", "UTC"),
        ("time,tz", "CEST", "UTC"),
        ("time,utc_offset", "-300", "UTC"),
    ],
)
def test_a_zone_that_does_not_fit_is_refused(rows, header, cell, zone):
    with pytest.raises(InputError, match=r"does not fit|minutes or hours"):
        rows(f"{header}\n2026-06-01 12:00,{cell}", time_zone=zone).times_ns()


def test_a_streamed_recording_uses_its_column_of_offsets(tmp_path):
    local = pd.to_datetime(LONG.time, format="ISO8601").dt.tz_localize(None) + pd.Timedelta(hours=2)
    LONG.assign(time=local, utc_offset="+02:00").to_parquet(path := tmp_path / "a.parquet")
    assert_same(read([path]), FRAMES)


@pytest.mark.parametrize("mark", ";\t")
def test_a_point_may_mark_thousands(rows, mark):
    text = f"time;p;q\n{T0};1.200;600\n{T1};950;400".replace(";", mark)
    with pytest.raises(InputError, match=r"'1\.200' may have .* decimal"):
        rows(text).numbers(1)
    assert rows(text, decimal=",").numbers(1).tolist() == [1200, 950]
    assert rows(text, decimal=".").numbers(1).tolist() == [1.2, 950]
    assert rows(text.replace("400", "0.4")).numbers(1).tolist() == [1.2, 950]


def dropped(tmp_path, table):
    table.to_csv(path := tmp_path / "a.csv", index=False)
    frames = read([path])
    names = np.array(frames.devices)[frames.device]
    return sorted(names[np.isnan(frames.values).any(axis=1)].tolist())


@pytest.mark.parametrize(
    ("column", "devices"),
    [
        ("pmu1.quality", ["pmu1"]),
        ("Status PMU12", ["pmu12"]),
        ("pmu2.i_mag.quality", ["pmu2"]),
        ("pmu2.frequency.quality", []),
        ("data_quality", ["pmu1", "pmu12", "pmu2"]),
    ],
)
def test_a_wide_recordings_quality_drops_its_own_devices_frame(tmp_path, column, devices):
    wide = LONG.assign(frequency=50).pivot(index="time", columns="device")
    wide = wide.set_axis([f"{device}.{name}" for name, device in wide.columns], axis=1)
    wide[column] = ["Bad"] + ["Good"] * (len(wide) - 1)
    assert dropped(tmp_path, wide.reset_index()) == devices


@pytest.mark.parametrize("column", ["status", "i_mag_quality"])
def test_every_column_of_quality_counts(tmp_path, column):
    marks = {"quality": 192, column: np.where(LONG.index == 4, "Bad", "Good")}
    assert dropped(tmp_path, LONG.assign(**marks)) == ["pmu2"]


def test_a_recordings_units_may_be_called_uom(tmp_path):
    table = LONG.assign(v_mag=LONG.v_mag / 1e3).melt(["time", "device"], var_name="channel")
    table["UOM"] = table.channel.map({"v_mag": "kV", "i_mag": "A"}).fillna("deg")
    table.to_csv(path := tmp_path / "a.csv", index=False)
    assert_same(read([path]), FRAMES)
