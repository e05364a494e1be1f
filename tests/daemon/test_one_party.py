"""A bad input, from a message or a file, leaves the others what they would have had without it."""

import json
from dataclasses import replace

import pytest

from dlmp.common.errors import InputError
from dlmp.config import load_config, write_config
from tests.support.daemons import TOPICS, Market, Rig, at, changed, stamp

pytestmark = pytest.mark.slow

FORECAST, WHOLESALE = TOPICS.operator("forecast"), TOPICS.operator("wholesale")
OWN = [
    (TOPICS.report(name), {"time": stamp(0), "p_mw": 0, "q_mvar": 0})
    for name in ("gen", "peak", "battery")
]


@pytest.fixture(scope="module")
def market(tmp_path_factory):
    market = Market(tmp_path_factory.mktemp("market"), days=0.1)
    market.frames = list(market.messages(at(0.2))), list(market.messages(at(1)))
    return market


def cleared(market, folder, *requests):
    """The replies, and the first clearing, where loads are known only by meters and reports."""
    with Rig(changed(market.config, market={"forecast_file": None}), folder) as rig:
        rig.feed(market.frames[0])
        replies = [rig.ask(topic, body) for topic, body in (*OWN, *requests)]
        rig.feed(market.frames[1])
        return replies[len(OWN) :], rig.store.clearing(at(1))


@pytest.fixture(scope="module")
def usual(market, tmp_path_factory):
    return cleared(market, tmp_path_factory.mktemp("usual"))[1]


def test_false_reports_are_refused_and_move_no_price(market, usual, tmp_path):
    false = [
        ("peak", {"p_mw": 0, "q_mvar": 1}),
        ("gen", {"p_mw": 0, "q_mvar": -0.05}),
        ("gen", {"p_mw": 150}),
        ("gen", {"p_mw": -0.15}),
        ("pump", {"p_mw": 0.02}),
        ("pump", {"p_mw": -0.02, "q_mvar": -10}),
        ("pump", {"energy_mwh": 20}),
        ("battery", {"energy_mwh": 50}),
    ]
    sent = [(TOPICS.report(name), {"time": stamp(0), **body}) for name, body in false]
    replies, clearing = cleared(market, tmp_path, *sent)
    assert [reply["code"] for reply in replies] == ["beyond_limit"] * len(false)
    assert replies[0]["reason"] == "q_mvar (1) is outside the registered 0 to 0.02: give MVAr"
    assert (clearing.prices.price_p == usual.prices.price_p).all()
    assert (clearing.dispatch.power == usual.dispatch.power).all()


def test_a_reading_within_a_meters_error_counts_as_the_limit(market, usual, tmp_path):
    def prices(q_mvar):
        body = {"time": stamp(0), "p_mw": 0, "q_mvar": q_mvar}
        found = cleared(market, tmp_path / str(q_mvar), (TOPICS.report("peak"), body))
        return found[1].prices.price_p.tolist()

    assert prices(0.024) == prices(0.02) != usual.prices.price_p.tolist()


@pytest.mark.parametrize(
    ("name", "period", "sign"), [("6", 4, 1), ("3", 1, -1), ("unmetered", 2, 1)]
)
def test_a_forecast_row_in_kw_is_set_aside(market, usual, tmp_path, name, period, sign):
    row = {"time": stamp(period), "name": name, "p_mw": sign * 600, "q_mvar": 240}
    _, clearing = cleared(market, tmp_path, (FORECAST, {"forecasts": [row]}))
    flags = [flag for flag in clearing.flags if flag.code == "FORECAST_SET_ASIDE"]
    assert [(flag.period, flag.fields["name"].split()[-1]) for flag in flags] == [
        (period - 1, name)
    ]
    assert clearing.prices.price_p == pytest.approx(usual.prices.price_p, abs=1e-6)
    assert clearing.dispatch.power == pytest.approx(usual.dispatch.power, abs=1e-6)


def test_a_battery_that_must_give_up_energy_at_a_negative_price_does(market, tmp_path):
    battery = replace(market.config.storage[0], charge_efficiency=0.95, discharge_efficiency=0.95)
    with Rig(market.config.model_copy(update={"storage": (battery,)}), tmp_path) as rig:
        rig.feed(market.frames[0])
        rig.ask(WHOLESALE, {"prices": [{"time": stamp(k), "price": -20} for k in range(1, 5)]})
        assert rig.ask(TOPICS.bid("battery"), {"id": "b", "energy_max_mwh": 0.19})["accepted"]
        rig.feed(market.frames[1])
        assert len(rig.store.dispatched(at(1))) == 4
    own = json.loads(rig.published[0].messages[TOPICS.dispatch("battery")])
    assert own["quality"] == "good" and own["periods"][0]["energy_mwh"] <= 0.19
    assert own["periods"][0]["p_mw"] >= 0.01 * 0.95 / 0.25 - 1e-6


def test_a_file_and_a_bid_are_refused_alike_for_an_impossible_generator(market, tmp_path):
    tied = replace(market.config.generator[1], mvar_per_mw=0.5)
    config = market.config.model_copy(update={"generator": (tied,)})
    with Rig(config, tmp_path / "state") as rig:
        reply = rig.ask(TOPICS.bid("peak"), {"id": "b", "p_min_mw": 0.08})
    assert "'peak' gives 0.04 to 0.05 MVAr, and its range is 0 to 0.02" in reply["reason"]
    bad = config.model_copy(update={"generator": (replace(tied, p_min_mw=0.08),)})
    write_config(bad, path := tmp_path / "market.toml")
    with pytest.raises(InputError) as refusal:
        load_config(path)
    assert str(refusal.value) == f"{path}: {reply['reason']}"


def test_a_file_and_a_bid_are_refused_alike_for_a_load_in_kvar(market, tmp_path):
    terms = {"desired_mw": 0.02, "desired_mvar": 10}
    with Rig(market.config, tmp_path / "state") as rig:
        reply = rig.ask(TOPICS.bid("pump"), {"id": "b", **terms})
    pump = replace(market.config.flexible_load[0], **terms)
    write_config(
        market.config.model_copy(update={"flexible_load": (pump,)}), path := tmp_path / "m"
    )
    with pytest.raises(InputError, match=r"'pump' desires 0\.02 MW and 10 MVAr") as refusal:
        load_config(path)
    assert str(refusal.value) == f"{path}: {reply['reason']}"
