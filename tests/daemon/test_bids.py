import json
from dataclasses import replace
from datetime import timedelta

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dlmp.daemon.requests import Terms
from tests.support.daemons import PERIOD, TOPICS, Market, Rig, at, changed, stamp

OPERATOR = TOPICS.operator


@pytest.fixture
def market(tmp_path):
    return Market(tmp_path)


@pytest.fixture
def rig(market, tmp_path):
    """Five minutes into the first period."""
    with Rig(market.config, tmp_path / "state") as rig:
        rig.feed(market.messages(at(1 / 3)))
        yield rig


@pytest.fixture(scope="module")
def idle(tmp_path_factory):
    market = Market(folder := tmp_path_factory.mktemp("idle"), bids={"requests_per_minute": 10**6})
    with Rig(market.config, folder / "state") as rig:
        rig.feed(market.messages(at(1 / 3)))
        yield rig


def bid(rig, name, id, **terms):
    return rig.ask(TOPICS.bid(name), {"id": id, **terms})


def setpoint(rig, period, name):
    return json.loads(rig.published[period - 1].messages[TOPICS.dispatch(name)])["periods"][0]


def price(rig, period, bus):
    return json.loads(rig.published[period - 1].messages[TOPICS.price(bus)])["periods"][0]


def costs(rig, periods=5):
    return [row[0].cost_linear for row in rig.pipeline.book.terms(at(1), PERIOD, periods)]


def test_quadratic_and_stepwise_bids_are_dispatched_at_their_marginal_cost(rig, market):
    reply = bid(rig, "gen", "a", cost_linear=5, cost_quadratic=100)
    assert reply["accepted"] and (reply["id"], reply["start"]) == ("a", stamp(1))
    bid(rig, "peak", "a", cost_linear=1, cost_steps=[{"from_mw": 0.04, "price": 500}])
    rig.feed(market.messages(at(1)))
    expected = (price(rig, 1, "4")["price_p"] - 5) / 200
    assert setpoint(rig, 1, "gen")["p_mw"] == pytest.approx(expected, abs=1e-5)
    assert setpoint(rig, 1, "peak")["p_mw"] == pytest.approx(0.04, abs=1e-5)


def test_bids_lie_on_one_another_and_are_replaced_and_withdrawn(rig):
    bid(rig, "gen", "standing", cost_linear=11)
    bid(rig, "gen", "evening", cost_linear=12, start=stamp(2), end=stamp(4))
    assert costs(rig) == [11, 12, 12, 11, 11]
    bid(rig, "gen", "later", withdraw="evening", cost_linear=13, start=stamp(3), end=stamp(5))
    assert costs(rig) == [11, 11, 13, 13, 11]
    bid(rig, "gen", "w", withdraw="standing")
    assert costs(rig) == [10, 10, 13, 13, 10]
    for count in range(5):
        bid(rig, "gen", f"n{count}", cost_linear=count)
    assert costs(rig) == [4] * 5 and len(rig.pipeline.book.bids["gen"]) == 1


def test_a_later_price_does_not_end_an_outage(rig, market):
    bid(rig, "gen", "outage", available=False, end=stamp(2))
    bid(rig, "gen", "price", cost_linear=1)
    rig.feed(market.messages(at(2)))
    assert setpoint(rig, 1, "gen")["p_mw"] == 0
    assert setpoint(rig, 2, "gen")["p_mw"] == pytest.approx(0.2)


def test_the_gate_closes_a_period_to_bids_and_to_withdrawals(rig, market):
    rig.feed(market.messages(at(1) - timedelta(seconds=65)))
    assert bid(rig, "gen", "a", cost_linear=11, start=stamp(1))["accepted"]
    assert bid(rig, "peak", "a", cost_linear=11, end=stamp(2))["accepted"]
    rig.feed(market.messages(at(1) - timedelta(seconds=55)))
    late = bid(rig, "gen", "b", cost_linear=12, start=stamp(1))
    assert late["code"] == "gate_closed" and stamp(2) in late["reason"]
    assert bid(rig, "peak", "w", withdraw="a")["code"] == "gate_closed"
    assert bid(rig, "gen", "w", withdraw="a")["start"] == stamp(2)
    assert costs(rig, 2) == [11, 10]


def test_a_repeat_gets_the_first_reply_and_changes_nothing(rig, market):
    first = bid(rig, "gen", "a", cost_linear=11, start=stamp(1))
    bid(rig, "gen", "b", cost_linear=12)
    rig.feed(market.messages(at(1)))
    assert bid(rig, "gen", "a", cost_linear=11, start=stamp(1)) == first
    assert bid(rig, "gen", "a", cost_linear=13)["code"] == "id_used"
    assert costs(rig) == [12] * 5


def test_a_load_is_served_what_it_bid_by_its_deadline(rig, market):
    rows = [{"time": stamp(t), "price": 100 - 10 * t} for t in range(1, 7)]
    assert rig.ask(OPERATOR("wholesale"), {"prices": rows})["accepted"]
    assert bid(rig, "pump", "a", desired_mw=0.04, deadline=stamp(3))["accepted"]
    rig.feed(market.messages(at(2)))
    assert price(rig, 1, "1")["energy"] == 90
    assert setpoint(rig, 1, "pump")["p_mw"] == pytest.approx(0, abs=1e-5)
    assert setpoint(rig, 2, "pump")["p_mw"] == pytest.approx(-0.08, abs=1e-5)
    assert setpoint(rig, 2, "pump")["q_mvar"] == pytest.approx(-0.04, abs=1e-5)


def test_a_forecast_replaces_the_files(rig, market):
    row = {"time": stamp(1), "name": "3", "p_mw": 0.5, "q_mvar": 0.1}
    assert rig.ask(OPERATOR("forecast"), {"id": "f", "forecasts": [row]})["id"] == "f"
    rig.feed(market.messages(at(1)))
    assert rig.store.inputs(at(1)).case.load[0, 2] == 0.5 + 0.1j


def test_reported_energy_corrects_the_next_clearing(rig, market):
    assert rig.ask(TOPICS.report("battery"), {"energy_mwh": 0.1}) is None
    rig.feed(market.messages(at(1.8)))
    assert rig.store.inputs(at(1)).case.energy_mwh["battery"] == 0.1
    report = {"id": "r", "time": stamp(1.5), "energy_mwh": 0.3}
    assert rig.ask(TOPICS.report("battery"), report)["accepted"]
    rig.feed(market.messages(at(2)))
    # Half a period at its setpoint is still to come.
    assert abs(p_mw := setpoint(rig, 1, "battery")["p_mw"]) > 0.01
    energy = rig.store.inputs(at(2)).case.energy_mwh["battery"]
    assert energy == pytest.approx(0.3 - p_mw / 8, abs=1e-6)


def test_a_narrower_range_of_energy_does_not_move_the_stored_energy(rig, market):
    assert bid(rig, "battery", "a", energy_min_mwh=0.3)["accepted"]
    rig.feed(market.messages(at(1)))
    assert setpoint(rig, 1, "battery")["energy_mwh"] == pytest.approx(0.2 + 0.1 / 4)


def test_a_fixed_power_factor_cannot_be_bid_into_a_contradiction(market, tmp_path):
    tied = replace(market.config.generator[1], mvar_per_mw=0.5)
    with Rig(market.config.model_copy(update={"generator": (tied,)}), tmp_path / "state") as rig:
        assert bid(rig, "peak", "a", p_min_mw=0.05)["code"] == "beyond_limit"
        assert bid(rig, "peak", "a", q_max_mvar=0.01)["code"] == "invalid"
        assert bid(rig, "peak", "a", p_min_mw=0.04)["accepted"]


STEPS = [{"from_mw": 0.1, "price": 20}]
ROW = {"time": stamp(1), "name": "2", "p_mw": 1, "q_mvar": 0}


@pytest.mark.parametrize(
    ("name", "terms", "code", "words"),
    [
        ("gen", {"p_max_mw": 0.21}, "beyond_limit", "above the registered p_max_mw (0.2)"),
        ("gen", {"q_min_mvar": -1}, "beyond_limit", "below the registered q_min_mvar"),
        ("gen", {"p_min_mw": 0.2, "p_max_mw": 0.1}, "invalid", "must not exceed"),
        ("gen", {"cost_linear": 3001}, "price_cap", "3001"),
        ("gen", {"cost_linear": -501}, "price_cap", "-500"),
        ("gen", {"cost_linear": 0, "cost_quadratic": 8000}, "price_cap", "3200"),
        ("gen", {"cost_linear": 0, "cost_steps": [{"from_mw": 0, "price": 4e3}]}, "price_cap", ""),
        ("gen", {"cost_linear": 0, "cost_steps": [{"from_mw": 9, "price": 4}]}, "beyond_limit", ""),
        ("gen", {"cost_linear": 30, "cost_steps": STEPS}, "invalid", "must rise"),
        ("gen", {"cost_linear": 0, "cost_steps": STEPS * 21}, "malformed", "at most 20"),
        ("gen", {"cost_steps": STEPS}, "invalid", "need cost_linear"),
        ("gen", {"cost_linear": 0, "cost_quadratic": -1}, "malformed", "cost_quadratic"),
        ("gen", {"cost_liner": 1}, "malformed", "did you mean 'cost_linear'"),
        ("gen", {"cost_linear": True}, "malformed", "cost_linear"),
        ("gen", {"cost_linear": 1, "participant": "peak"}, "malformed", "unknown field"),
        ("gen", {"cost_linear": 1, "version": 2}, "malformed", "version"),
        ("gen", {"desired_mw": 0.1}, "invalid", "a generator has no desired_mw"),
        ("gen", {}, "invalid", "give some terms"),
        ("gen", {"withdraw": "nothing"}, "unknown_bid", "'nothing'"),
        ("gen", {"available": False, "start": stamp(1.2)}, "invalid", "no boundary"),
        ("gen", {"available": False, "start": stamp(2), "end": stamp(2)}, "invalid", "after"),
        ("gen", {"available": False, "end": stamp(1)}, "gate_closed", stamp(1)),
        ("gen", {"available": False, "start": stamp(2000)}, "invalid", "14 days"),
        ("gen", {"available": False, "start": "2026-06-02T00:00:00"}, "malformed", "timezone"),
        ("gen", {"available": False, "start": 1780358400}, "malformed", "such as 2026"),
        ("gen", {"available": False, "end": "9999-01-01T00:00:00Z"}, "malformed", "2200"),
        ("battery", {"charge_max_mw": 1}, "beyond_limit", "charge_max_mw"),
        ("battery", {"energy_final_mwh": 1}, "beyond_limit", "energy_max_mwh"),
        ("battery", {"discharge_cost": 1e4}, "price_cap", "3000"),
        ("pump", {"desired_mw": 0.2}, "beyond_limit", "p_max_mw"),
        ("pump", {"desired_mw": 0.01, "desired_mvar": 5}, "invalid", "MVAr"),
        ("pump", {"deadline": stamp(1)}, "invalid", "deadline"),
    ],
)
def test_a_bad_bid_is_refused_whole_with_its_reason(idle, name, terms, code, words):
    before = dict(idle.pipeline.book.bids)
    reply = bid(idle, name, "bad", **terms)
    assert (reply["id"], reply["accepted"], reply["code"]) == ("bad", False, code)
    assert words in reply["reason"]
    assert idle.pipeline.book.bids == before


@pytest.mark.parametrize(
    ("topic", "body", "code"),
    [
        (TOPICS.bid("gen"), b"", "malformed"),
        (TOPICS.bid("gen"), b"\xff", "malformed"),
        (TOPICS.bid("gen"), b"[1]", "malformed"),
        (TOPICS.bid("gen"), b'{"id": "x", "cost_linear": NaN}', "malformed"),
        (TOPICS.bid("gen"), b'{"id": "x", "cost_linear": 1e999}', "malformed"),
        (TOPICS.bid("gen"), {"cost_linear": 1}, "malformed"),
        pytest.param(TOPICS.bid("gen"), b'{"id":' + b"[" * 100_000, "malformed", id="deep"),
        pytest.param(TOPICS.bid("gen"), b" " * 1_000_001, "too_large", id="large"),
        (TOPICS.report("gen"), {"p_mw": 150}, "beyond_limit"),
        (TOPICS.report("gen"), {"energy_mwh": 1}, "invalid"),
        (TOPICS.report("gen"), {"q_mvar": 0}, "malformed"),
        (TOPICS.report("gen"), {"p_mw": 0, "time": stamp(9)}, "invalid"),
        (TOPICS.report("pump"), {"p_mw": 0.05}, "beyond_limit"),
        (TOPICS.report("battery"), {"energy_mwh": 200}, "beyond_limit"),
        (OPERATOR("wholesale"), {"prices": [{"time": stamp(1), "price": 1e5}]}, "price_cap"),
        (OPERATOR("forecast"), {"forecasts": [ROW | {"name": "9"}]}, "invalid"),
        (OPERATOR("forecast"), {"forecasts": [ROW | {"time": stamp(1.2)}]}, "invalid"),
        (OPERATOR("forecast"), {"forecasts": [ROW | {"name": "pump", "p_mw": -1}]}, "invalid"),
        (OPERATOR("forecast"), {"forecasts": [ROW, ROW | {"p_mw": 2}]}, "invalid"),
    ],
)
def test_other_bad_requests_are_refused(idle, topic, body, code):
    assert idle.ask(topic, body)["code"] == code
    assert not idle.store.schedule() and not idle.store.reports()


def test_a_stranger_and_a_retained_bid_are_counted_and_not_answered(rig):
    assert bid(rig, "nobody", "a", cost_linear=1) is None
    rig.queues.requests.put(TOPICS.bid("gen"), b'{"id": "a", "cost_linear": 1}', retained=True)
    rig.feed()
    assert not rig.queues.replies and costs(rig, 1) == [10]
    assert rig.metrics.status.requests == {("unknown", "unknown_sender"): 1, ("bid", "invalid"): 1}


def test_a_flood_is_cut_off_and_does_not_silence_others(market, tmp_path):
    with Rig(changed(market.config, bids={"requests_per_minute": 3}), tmp_path / "state") as rig:
        for count in range(1000):
            rig.queues.requests.put(TOPICS.bid("gen"), b'{"id": "%d", "cost_linear": 1}' % count)
        rig.feed()
        codes = [json.loads(reply)["code"] for _, reply in rig.queues.replies]
        assert codes[:4] == [None, None, None, "too_fast"] and len(codes) < 20
        rig.queues.replies.clear()
        assert bid(rig, "peak", "a", cost_linear=1)["accepted"]


numbers = st.sampled_from([-1, 0, 0.01, 0.05, 0.1, 0.3, 50])
special = {"available": st.booleans(), "deadline": st.just(stamp(3)), "cost_steps": st.just(STEPS)}
term = st.sampled_from(list(Terms.model_fields)).flatmap(
    lambda name: st.tuples(st.just(name), special.get(name, numbers))
)


@settings(max_examples=30, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(st.lists(st.lists(term, min_size=1, max_size=2).map(dict), max_size=8), st.uuids())
def test_any_pile_of_accepted_bids_stays_within_the_registration(idle, bids, uuid):
    book = idle.pipeline.book
    for count, terms in enumerate(bids):
        for name in book.units:
            bid(idle, name, f"{uuid}{count}", start=stamp(1 + count % 3), **terms)
    for row in book.terms(at(1), PERIOD, 4):
        for unit in row:
            for name, value in vars(unit).items():
                limit = getattr(book.units[unit.id], name)
                assert "_max_" not in name or value is limit is None or value <= limit
                assert "_min_" not in name or value >= limit
