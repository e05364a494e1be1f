"""Implausible wholesale prices, and what the operator's requests say that they did."""

from datetime import timedelta

import pytest

from dlmp.common.errors import InputError
from dlmp.common.flags import Cause
from dlmp.engine.bid_book import BidBook
from dlmp.engine.cases import open_case
from dlmp.engine.replay import Replay
from dlmp.engine.schedule import Schedule
from tests.support.daemons import TOPICS, Market, Rig, at, changed, stamp

WHOLESALE = TOPICS.operator("wholesale")


@pytest.fixture
def market(tmp_path):
    table, bounds = {"sample_seconds": 15, "horizon_periods": 2}, {"plausible_prices": (-500, 3000)}
    return Market(tmp_path, days=0.1, market=table, substation=bounds)


def send(rig, period, price, **fields):
    reply = rig.ask(WHOLESALE, {"prices": [{"time": stamp(period), "price": price}], **fields})
    assert reply["accepted"]
    return (reply["changed"], reply["too_late"], reply["held"]), reply["reason"]


def opened(config, schedule, period):
    """The horizon's wholesale prices, and the periods that are flagged for a held one."""
    at_ns = int(at(period).timestamp()) * 10**9
    case, flags = open_case(config.market, schedule, 0, BidBook((), 1, 0), at_ns)
    assert all(map(Cause.WHOLESALE_PRICE_HELD.raised, flags))
    return case.price.real.tolist(), [flag.period for flag in flags]


@pytest.mark.slow
def test_a_held_price_waits_through_a_restart_and_each_reply_says_what_it_did(market, tmp_path):
    config = market.config
    with Rig(config, tmp_path / "state") as rig:
        usual, _ = opened(config, rig.pipeline.schedule, 1)
        counts, reason = send(rig, 1, 4150)
        assert counts == (0, 0, 1) and f"{usual[0]:g} stands in" in reason
        send(rig, 2, -900)
    with Rig(config, tmp_path / "state") as rig:
        assert opened(config, rig.pipeline.schedule, 1) == (usual, [0, 1])
        rig.feed(market.messages(at(1)))
        clearing = rig.store.clearing(at(1))
        assert clearing.prices.energy[:, 0].tolist() == usual
        assert clearing.quality() == "degraded" and "4150 is implausible" in clearing.reason()
        assert rig.store.stand_ins(None, None) == {int(at(1).timestamp()) * 10**9: 4150}
        counts, reason = send(rig, 1, 41.5)
        assert counts == (0, 1, 0) and reason.startswith("this changes nothing; too late")
        assert "dlmp correct" in reason
        assert send(rig, 2, -900, confirm=True)[0] == (1, 0, 0)
        counts, reason = send(rig, 2, -900)
        assert counts == (0, 0, 0) and reason.startswith("this changes nothing")
        send(rig, 3, 5000)
        assert send(rig, 3, 50)[0] == (1, 0, 0)
        send(rig, 4, 3500)
    with Rig(config, tmp_path / "state") as rig:
        assert opened(config, rig.pipeline.schedule, 2) == ([-900, 50], [])
    wider = changed(config, substation={"plausible_prices": (0, 4000)})
    with Rig(wider, tmp_path / "state") as rig:
        assert opened(config, rig.pipeline.schedule, 2) == ([-900, 50], [])
        assert opened(config, rig.pipeline.schedule, 3) == ([50, 3500], [])
        rows = [{"time": stamp(t), "name": "2", "p_mw": 0.3, "q_mvar": 0} for t in (1, 2)]
        replies = [rig.ask(TOPICS.operator("forecast"), {"forecasts": rows}) for _ in "12"]
        assert [(each["changed"], each["too_late"]) for each in replies] == [(1, 1), (0, 0)]
        assert replies[1]["reason"].startswith("this changes nothing")


def test_a_files_price_is_held_for_its_whole_interval_until_it_is_confirmed(market, tmp_path):
    rows = [f"{stamp(4 * hour)},{price}" for hour, price in enumerate((30, 4150, 50))]
    (tmp_path / "spot.csv").write_text("\n".join(["time,price", *rows]))
    config = changed(market.config, market={"horizon_periods": 6})
    assert opened(config, Schedule.load(config), 3) == ([30, 30, 30, 50, 50, 50], [1, 2, 3, 4])
    with Rig(config, tmp_path / "state") as rig:
        assert send(rig, 4, 4150, confirm=True)[0] == (4, 0, 0)
        send(rig, 9, 9000)
        assert opened(config, rig.pipeline.schedule, 6) == ([4150, 4150, 50, 50, 50, 50], [3])
    wider = changed(config, substation={"plausible_prices": (0, 5000)})
    # A replay of a recording has nobody to confirm a price.
    for schedule in (Schedule.load(wider), Replay(config, []).pipeline.schedule):
        assert schedule.prices(at(4), timedelta(hours=1), 1)[0] == [4150]
    with pytest.raises(InputError, match="every price is outside"):
        Schedule.load(changed(config, substation={"plausible_prices": (0, 1)}))


@pytest.mark.parametrize("rate", [0.01, 1, 150])
def test_with_no_bounds_every_price_binds_in_any_currency_and_a_spike_is_named(
    market, tmp_path, rate
):
    prices = [rate * price for price in (30, 35, 4150, -900)]
    rows = [f"{stamp(period)},{price}" for period, price in enumerate(prices)]
    (tmp_path / "spot.csv").write_text("\n".join(["time,price", *rows]))
    config = changed(
        market.config,
        substation={"plausible_prices": None},
        market={"scarcity_price": 1e4 * rate, "horizon_periods": 4},
    )
    with Rig(config, tmp_path / "state") as rig:
        assert opened(config, rig.pipeline.schedule, 0) == (prices, [])
        rig.ask(WHOLESALE, {"prices": [{"time": stamp(3), "price": 40 * rate}]})
        for price in (41.5, 4150):
            counts, reason = send(rig, 1, price * rate)
            assert counts == (1, 0, 0) and ("far from the usual" in reason) == (price == 4150)
        assert opened(config, rig.pipeline.schedule, 0)[0][1] == 4150 * rate
