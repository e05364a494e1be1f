"""A restart under another registration keeps what still holds, and tells of the rest."""

import json
from dataclasses import replace

import pytest

from dlmp.grid.participants import FlexibleLoad
from tests.support.daemons import TOPICS, Market, Rig, at, changed, stamp


@pytest.fixture
def market(tmp_path):
    market = Market(tmp_path, days=0.1)
    market.rewrite(market={"forecast_file": None})
    return market


@pytest.fixture
def start(tmp_path):
    return lambda config: Rig(config, tmp_path / "state")


def registered(config, name, **terms):
    table = next(unit.table for unit in config.participants if unit.id == name)
    units = [replace(u, **terms) if u.id == name else u for u in getattr(config, table)]
    return config.model_copy(update={table: tuple(units)})


def notices(rig):
    """Take them, as the broker does."""
    sent = [(topic, json.loads(payload)) for topic, payload in rig.queues.replies]
    rig.queues.replies.clear()
    rig.feed()
    return sent


def terms(rig, name):
    return {bid.id: bid.terms for bid in rig.pipeline.book.bids[name]}


def forecast(name, p_mw, period=4):
    return {"forecasts": [{"time": stamp(period), "name": name, "p_mw": p_mw, "q_mvar": 0}]}


@pytest.mark.parametrize("capacity", [0.38, 0.5])
def test_an_end_that_was_left_out_follows_the_registration(market, start, capacity):
    with start(market.config) as rig:
        rig.ask(TOPICS.bid("battery"), {"id": "reserve", "energy_min_mwh": 0.15})
    with start(registered(market.config, "battery", energy_max_mwh=capacity)) as rig:
        assert terms(rig, "battery") == {
            "reserve": {"energy_min_mwh": 0.15, "energy_max_mwh": capacity}
        }
        assert not notices(rig)


def test_an_end_that_was_bid_does_not_grow_with_the_registration(market, start):
    with start(market.config) as rig:
        rig.ask(TOPICS.bid("gen"), {"id": "a", "p_max_mw": 0.2})
    with start(registered(market.config, "gen", p_max_mw=0.3)) as rig:
        assert terms(rig, "gen")["a"]["p_max_mw"] == 0.2


def test_the_owner_is_told_until_the_broker_has_it_and_when_it_asks_again(market, start):
    bids = [{"id": "a", "p_max_mw": 0.15, "cost_linear": 4}, {"id": "b", "cost_linear": 400}]
    with start(market.config) as rig:
        assert all(rig.ask(TOPICS.bid("gen"), bid)["accepted"] for bid in bids)
    new = changed(registered(market.config, "gen", p_max_mw=0.1), bids={"price_cap": 300})
    with start(new):
        pass
    with start(new) as rig:
        (topic, amended), (_, dropped) = notices(rig)
        assert topic == TOPICS.reply("gen")
        assert (amended["id"], amended["accepted"], amended["code"]) == ("a", True, "beyond_limit")
        assert (dropped["id"], dropped["accepted"], dropped["code"]) == ("b", False, "price_cap")
        assert [rig.ask(TOPICS.bid("gen"), bid) for bid in bids] == [amended, dropped]
        ((id, kept),) = terms(rig, "gen").items()
        assert (id, kept["p_max_mw"], kept["cost_linear"]) == ("a", 0.1, 4)
        kinds = sorted(event.kind for event in rig.store.events())
        assert kinds == ["bid_amended", "bid_dropped", "config_changed"]
    with start(new) as rig:
        assert not notices(rig)


def test_nothing_of_a_removed_participant_returns_with_its_name(market, start):
    with start(market.config) as rig:
        rig.ask(TOPICS.bid("pump"), {"id": "a", "desired_mw": 0.05})
        rig.ask(TOPICS.report("pump"), {"time": stamp(0), "p_mw": -0.05})
        rig.ask(TOPICS.operator("forecast"), forecast("pump", 0.077))
    with start(market.config.model_copy(update={"flexible_load": ()})) as rig:
        assert {(topic, reply["request"]) for topic, reply in notices(rig)} == {
            (TOPICS.reply("pump"), "bid"),
            (TOPICS.reply("pump"), "report"),
            (TOPICS.operator("reply"), "forecast"),
        }
    with start(market.config) as rig:
        assert not (terms(rig, "pump") or rig.store.reports() or rig.store.schedule())
        assert rig.ask(TOPICS.bid("pump"), {"id": "a", "desired_mw": 0.01})["accepted"]


@pytest.mark.parametrize("recorded", [True, False])
def test_a_charge_is_clipped_and_never_becomes_a_deficit(market, start, recorded):
    with start(market.config) as rig:
        rig.feed(market.messages(at(1)))
        assert rig.pipeline.state.energy.energy_mwh["battery"] > 0.15
    small = registered(market.config, "battery", energy_max_mwh=0.1, energy_initial_mwh=0)
    with start(small) as rig:
        assert rig.pipeline.state.energy.energy_mwh["battery"] == 0.1
        assert rig.pipeline.state.energy.unmoved().energy_mwh["battery"] == 0.1
        assert "0.1 MWh" in notices(rig)[0][1]["reason"]
        if not recorded:
            with rig.store.transaction():
                rig.store.delete("state", key="participants")
    load = FlexibleLoad(id="battery", bus="5", p_max_mw=0.1)
    with start(market.config.model_copy(update={"storage": (), "flexible_load": (load,)})) as rig:
        assert "battery" not in rig.pipeline.state.setpoints.power[-1]
        rig.feed(market.messages(at(2)))
        assert rig.store.inputs(at(2)).case.energy_mwh["battery"] == 0


def test_reports_and_forecasts_are_held_against_the_new_registration(market, start):
    with start(market.config) as rig:
        rig.ask(TOPICS.report("gen"), {"time": stamp(0), "p_mw": 0.1})
        rig.ask(TOPICS.report("battery"), {"time": stamp(0), "p_mw": 0.1, "energy_mwh": 0.3})
        rig.ask(TOPICS.operator("forecast"), forecast("pump", 0.3))
        rig.ask(TOPICS.operator("forecast"), forecast("pump", 0.03, 5))
    new = registered(registered(market.config, "gen", bus="2"), "pump", p_max_mw=0.02)
    with start(registered(new, "battery", discharge_max_mw=0.05)) as rig:
        assert [row[1:] for row in rig.store.reports()] == [("battery", None, None, 0.3)]
        assert [value for *_, value in rig.store.schedule()] == [0.03]
        assert len(notices(rig)) == 3


@pytest.mark.slow
def test_the_past_output_of_one_that_has_left_is_not_taken_for_load_unflagged(market, start):
    market.rewrite(market={"sample_seconds": 30, "horizon_periods": 1})
    market.world.dispatch({"gen": 0.2})
    with start(market.config) as rig:
        rig.feed(market.messages(at(1.5)))
    market.world.dispatch({"gen": 0})
    with start(market.config.model_copy(update={"generator": market.config.generator[1:]})) as rig:
        rig.feed(market.messages(at(3)))
        first, second = (rig.store.clearing(at(k)).reason() for k in (2, 3))
    assert "the load at bus '4' is a guess" in first and "guess" not in second
