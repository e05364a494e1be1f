"""Solar and a load that bids a price, from files and messages to the statements."""

import json
from dataclasses import replace

import pytest

from dlmp.common.errors import InputError
from dlmp.daemon.store.audit import TOLERANCE, largest_difference
from dlmp.engine.schedule import Schedule
from dlmp.market.settlement import lines
from tests.support.daemons import TOPICS, Market, Rig, at, stamp
from tests.support.sunny import MILL, SOLAR

pytestmark = pytest.mark.usefixtures("seldom_scans")

SUN = replace(SOLAR, p_max_mw=0.4, available_mw=0.05, s_max_mva=0.3, q_min_mvar=0, q_max_mvar=0)
FORECAST = "time,name,p_mw,q_mvar\n"


@pytest.fixture
def market(tmp_path):
    market = Market(tmp_path, days=0.05)
    config = market.config
    market.config = config.model_copy(
        update={"generator": (*config.generator, SUN), "flexible_load": (MILL,)}
    )
    config.market.forecast_file.write_text(f"{FORECAST}{stamp(1)},sun,0.1,\n")
    return market


def bid(rig, name, id, **terms):
    return rig.ask(TOPICS.bid(name), {"id": id, **terms})


def setpoints(rig, name):
    periods = json.loads(rig.published[-1].messages[TOPICS.dispatch(name)])["periods"]
    return pytest.approx([period["p_mw"] for period in periods], abs=1e-5)


@pytest.mark.slow
def test_bids_win_over_forecasts_and_a_missing_or_stale_one_is_flagged(market, tmp_path):
    with Rig(market.config, tmp_path / "state") as rig:
        rig.feed(market.messages(at(1 / 3)))
        rows = [{"time": stamp(t), "name": "sun", "p_mw": 0.15, "q_mvar": 0} for t in (2, 3)]
        assert rig.ask(TOPICS.operator("forecast"), {"id": "f", "forecasts": rows})["accepted"]
        assert bid(rig, "sun", "a", start=stamp(2), available_mw=[0.35, 0.25])["end"] == stamp(4)
        steps = [{"from_mw": 0.2, "price": 5}]
        assert bid(rig, "mill", "a", bid_price=500, bid_steps=steps)["accepted"]
    with Rig(market.config, tmp_path / "state") as rig:
        rig.feed(market.messages(at(1)))
        assert setpoints(rig, "sun") == [0.1, 0.3, 0.25, 0.05]
        assert setpoints(rig, "mill") == [-0.2] * 4
        clearing = rig.store.clearing(at(1))
        assert ["what sun can give" in clearing.reason(t) for t in range(4)] == [0, 0, 0, 1]
        assert largest_difference(rig.store, at(1)) < TOLERANCE

        rig.ask(TOPICS.report("sun"), {"time": stamp(1), "p_mw": 0.01})
        assert bid(rig, "sun", "b", withdraw="a")["accepted"]
        rig.feed(market.messages(at(2)))
        assert setpoints(rig, "sun") == [0.15, 0.15, 0.05, 0.05]
        assert "gave 0.01 MW of the 0.1 asked" in rig.store.clearing(at(2)).reason()
        paid = {line.account: line for line in lines(next(rig.store.periods(None, None)))}
        assert paid["sun"].deviation_mwh == pytest.approx(-0.09 / 4, abs=1e-5)
        assert paid["mill"].metered_mwh == pytest.approx(-0.2 / 4, abs=1e-5)


def test_bids_that_cannot_hold_are_refused(market, tmp_path):
    start = {"start": stamp(2)}
    with Rig(market.config, tmp_path / "state") as rig:
        for name, terms, code, reason in [
            ("sun", {"available_mw": [0.1]}, "invalid", "needs a start"),
            ("sun", {"available_mw": [0.1], "end": stamp(5), **start}, "invalid", "each period"),
            ("sun", {"available_mw": [0.1, 300], **start}, "beyond_limit", "positive MW"),
            ("gen", {"available_mw": [0.1], **start}, "invalid", "registered with no"),
            ("mill", {"bid_price": 4000}, "price_cap", "4000"),
            ("mill", {"bid_steps": []}, "invalid", "need bid_price"),
            ("mill", {"deadline": stamp(4)}, "invalid", "defers nothing"),
        ]:
            reply = bid(rig, name, "a", **terms)
            assert reply["code"] == code and reason in reply["reason"], reply


@pytest.mark.parametrize(
    "text",
    [
        "time,name,p_mw\n{time},sun,0.25\n",
        "time,sun p_kw,2 p_kw,2 q_kvar\n{time},250,100,10\n",
        FORECAST + "{time},2,0.1,0.01\n{time},sun,0.25,\n",
    ],
)
def test_solars_forecast_needs_no_reactive_power(market, text):
    market.config.market.forecast_file.write_text(text.format(time=stamp(1)))
    assert list(Schedule.load(market.config).loads["sun"].values()) == [0.25]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("sun,-0.25,0", "positive MW"),
        ("sun,250,0", "positive MW"),
        ("sun,0.25,0.1", "no MVAr"),
        ("gen,0.1,0", "with an available_mw"),
        ("sun,0.25,\n{time},2,0.1,", "line 3.*q_mvar"),
    ],
)
def test_a_forecast_in_the_wrong_sign_or_unit_is_refused(market, row, message):
    text = f"{FORECAST}{{time}},{row}\n".format(time=stamp(1))
    market.config.market.forecast_file.write_text(text)
    with pytest.raises(InputError, match=message):
        Schedule.load(market.config)
