from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from dlmp.common.errors import InputError
from dlmp.engine.schedule import Schedule
from tests.support.field import market

NOON, QUARTER = datetime(2026, 6, 1, 12, tzinfo=UTC), timedelta(minutes=15)
T0, T1 = "2026-06-01T12:00:00Z", "2026-06-01T12:15:00Z"


def load(tmp_path, prices=f"time,price\n{T0},1", forecasts=None, **options):
    tables = {"substation": {"bus": "b0", "price_file": tmp_path / "spot.csv"}}
    (tmp_path / "spot.csv").write_text(prices, "utf-8")
    if forecasts:
        (tmp_path / "forecast.csv").write_text(forecasts, "utf-8")
        tables["market"] = {"name": "m", "forecast_file": tmp_path / "forecast.csv"}
    return Schedule.load(market(recording=options, **tables))


@pytest.mark.parametrize(
    "text",
    [
        f"time,price\n{T1},-4\n{T0},26.5\n{T0},26.5",
        "\ufeffSpot\n\nDate;Time;Price [€/MWh]\n01.06.2026;14:00;26,500\n01.06.2026;14:15;-4,0",
        f"timestamp,LMP ($/kWh)\n{T0},0.0265\n{T1},-0.004",
        f"time,price\n,ct/kWh\n{T0},2.65\n{T1},-0.4",
        f"time,price_eur_per_mwh\n{T0},26.5\n{T1},-4",
        f"time,value,unit\n{T0},26.5,EUR/MWh\n{T1},-0.004,EUR/kWh",
        "1780315200,26.5\n1780316100,-4",
    ],
)
def test_price_files(tmp_path, text):
    price, known = load(tmp_path, text, time_zone="Europe/Berlin").prices(NOON, QUARTER, 3)
    assert price == pytest.approx([26.5, -4, -4])
    assert known.tolist() == [True, True, False]


@pytest.mark.parametrize(
    "text",
    [
        f"time,name,p_mw,q_mvar\n{T0},b1,0.5,0.25\n{T1},unmetered,2,-1",
        f"Time;Name;P (kW);Q (kvar)\n{T0};B1;500;250,0\n{T1};Unmetered;2 000;-1.000,0",
        f"time,b1.p_mw,b1.q_mvar,unmetered p_kw,unmetered q_kvar\n{T0},0.5,0.25,,\n{T1},,,2e3,-1e3",
    ],
)
def test_forecast_files(tmp_path, text):
    found = load(tmp_path, forecasts=text).forecasts(["b1", "unmetered"], NOON, QUARTER, 2)
    np.testing.assert_allclose(found, [[0.5 + 0.25j, np.nan], [np.nan, 2 - 1j]])


@pytest.mark.parametrize(
    ("file", "text", "message"),
    [
        ("prices", f"time,price\n{T0},1\n{T0},2", "line 3: the price at .* is 2.0 here and 1.0"),
        ("prices", f"time,price\n{T0},", "line 2: price '' is not a finite number"),
        ("prices", f"time;price\n{T0};26,150", "decimal comma or thousands"),
        ("prices", f"time,price,\n{T0},26,15", "a column with no name"),
        ("prices", f"time,price (EUR/GJ)\n{T0},1", "unit 'EUR/GJ' is not known"),
        ("prices", f"time,price,LMP\n{T0},1,2", "several columns hold a price"),
        ("prices", f"time,cost\n{T0},1", "no column 'price'"),
        ("prices", f"In EUR per kWh\ntime,price\n{T0},1", "the title speaks of kWh"),
        ("prices", "time,price\n", "there are no rows"),
        ("forecasts", f"time,name,p_mw,q_mvar\n{T0},b11,1,1", "line 2: name 'b11' .* mean 'b1'"),
        ("forecasts", "time,name,p_mw,q_mvar\n2026-06-01T12:05Z,b1,1,1", "starts no period"),
        ("forecasts", f"time,name,p,q\n{T0},b1,1,1", "the unit of 'p' is not clear"),
        ("forecasts", f"time,name,p_mw\n{T0},b1,1", "no column 'q_mvar'"),
        ("forecasts", f"time,b1.p_mw,b1.q_mvar\n{T0},1,", "b1.q_mvar '' is not a finite"),
    ],
)
def test_refusals(tmp_path, file, text, message):
    with pytest.raises(InputError, match=rf"\.csv.*{message}"):
        load(tmp_path, **{file: text})


def test_a_periods_price_is_the_mean_over_time_and_holes_are_told():
    schedule, minute = Schedule(), timedelta(minutes=1)
    schedule.set_prices(
        {NOON + m * minute: p for m, p in {0: 10, 5: 20, 10: 60, 15: 1, 90: 7}.items()}
    )
    price, known = schedule.prices(NOON, QUARTER, 6)
    assert price[[0, 1, 5]] == pytest.approx([30, 1, 7])
    assert known.tolist() == [True] + [False] * 5


def test_a_files_prices_end_with_their_own_step_even_after_forgetting(tmp_path):
    times = [NOON + k * QUARTER for k in (*range(-800, 0, 4), 0, 1, 2, 3)]
    schedule = load(tmp_path, "time,price\n" + "".join(f"{time},{time.minute}\n" for time in times))
    schedule.forget(NOON)
    price, known = schedule.prices(NOON - QUARTER, QUARTER, 7)
    assert price[:5].tolist() == [0, 0, 15, 30, 45]
    assert known.tolist() == [True] * 5 + [False] * 2


def test_a_stated_end_leaves_a_hole_until_a_price_is_sent(tmp_path):
    schedule = load(tmp_path, f"time,end,price\n{T0},{T1},1\n2026-06-01T12:30Z,2026-06-01T12:45Z,3")
    assert schedule.prices(NOON, QUARTER, 3)[1].tolist() == [True, False, True]
    schedule.set_prices({NOON + QUARTER: 2})
    price, known = schedule.prices(NOON, QUARTER, 3)
    assert price.tolist() == [1, 2, 3] and known.all()


def test_forgetting_keeps_what_still_holds():
    schedule = Schedule()
    schedule.set_prices({NOON + 4 * k * QUARTER: k for k in range(-200, 1)})
    schedule.set_forecasts("b1", {NOON: 1, NOON + QUARTER: 2})
    schedule.forget(NOON + QUARTER)
    assert schedule.prices(NOON + QUARTER, QUARTER, 3)[1].all()
    assert not schedule.prices(NOON - 700 * QUARTER, QUARTER, 1)[1].any()
    np.testing.assert_equal(schedule.forecasts(["b1"], NOON, QUARTER, 2).real, [[np.nan], [2]])


def test_prices_sent_hours_apart_each_hold_for_one_period():
    schedule = Schedule(30.0)
    schedule.set_prices({NOON: 500.0})
    schedule.set_prices({NOON + 40 * QUARTER: 400.0})
    prices, _ = schedule.prices(NOON, QUARTER, 44)
    assert prices.tolist() == [500, *[30] * 39, 400, 30, 30, 30]
