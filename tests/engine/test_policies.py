"""The three policies on measurements: in a replay, over MQTT and in settlement."""

import json

import numpy as np
import pandas as pd
import pytest
import tomli_w

import dlmp
from dlmp.common.times import to_ns
from dlmp.daemon.store.accounts import settle_ledger
from dlmp.daemon.store.audit import TOLERANCE, largest_difference
from dlmp.daemon.store.ledger import Ledger
from dlmp.simulators.loop import probes, setpoints
from dlmp.streamer.recording import write_recording
from tests.support import bills
from tests.support.brokers import Peer, embedded, wait_for
from tests.support.daemons import TOPICS, Market, Rig, at, has_cleared, is_online, running, stamp
from tests.support.fleets import CAR, driving, fleet

pytestmark = pytest.mark.slow

# The market starts at 15:00.
TABLES = {
    "chance-constrained": {"participation": "optimised", "substation_balancing_cost": 4000},
    "ev-tariff": {
        "vehicle": [CAR],
        "driving": [driving((17, 23, 100, 0.97), (16, 23, 200, 0.03))],
        "fleet": [fleet(bus="3", vehicles=10, soc_initial=0.2)],
    },
}
NETWORK = {
    "substation": {"bus": "1"},
    "bus": [{"id": bus, "nominal_kv": 12} for bus in "123456"],
    "line": [
        {"id": a + b, "from_bus": a, "to_bus": b, "r_ohm": 1, "x_ohm": 0.8}
        for a, b in zip("12325", "23456", strict=True)
    ],
}


def market_with(folder, tables=TABLES):
    market = Market(folder)
    (folder / "network.toml").write_text(tomli_w.dumps(NETWORK))
    with market.path.open("a") as file:
        file.write(tomli_w.dumps({"network": {"file": "network.toml"}, "policy": tables}))
    return market


def configured(market, policy):
    return dlmp.load_config(market.path).overridden(policy=policy)


@pytest.mark.parametrize("model", ["phasor", "ac"])
def test_a_replay_learns_the_errors_and_carries_the_fleet(model, tmp_path):
    market = market_with(tmp_path, {"chance-constrained": TABLES["chance-constrained"]})
    write_recording(recording := tmp_path / "frames.parquet", [market.world.advance(to_ns(at(3)))])

    first, _, last = dlmp.replay(recording, market.path, model=model, policy="lpv")
    assert "no forecast errors" in first.reason() and "forecast errors" not in last.reason()
    columns = last.prices.extra
    # The simulator's loads move by 1 to 3 %.
    assert np.all(abs(columns["sigma_mw"][0, 1:3] / [0.2, 0.3] - 0.02) < 0.015)
    assert columns["lpv"].shape == (4, 6) and columns["charge_variability"].sum(axis=1).min() > 0
    assert last.dispatch.extra["participation"][:, 0].min() > 0.5

    with market.path.open("a") as file:
        file.write(tomli_w.dumps({"policy": {"ev-tariff": TABLES["ev-tariff"]}}))
    with pytest.raises(dlmp.InputError, match=r"leave out .*policy\.ev-tariff\.fleet"):
        dlmp.replay(recording, market.path, model=model, policy="lpv")
    clearings = list(dlmp.replay(recording, market.path, model=model, policy="ev-tariff"))
    table = pd.concat(clearing.dispatch_table() for clearing in clearings)
    own = table.query("participant == 'vans' and cleared_at == period_start")
    assert len(own) == 3 and own["p_mw"].max() < -0.05
    assert own["energy_mwh"].tolist() == pytest.approx(0.12 - own["p_mw"].cumsum() / 4, abs=1e-5)


def test_a_fleets_plan_and_tariffs_are_published_and_its_report_is_heeded(tmp_path):
    market = market_with(tmp_path)
    filters = (TOPICS.status, *map(TOPICS.every, ("price", "dispatch", "reply")))
    config, state = configured(market, "ev-tariff"), tmp_path / "state"
    with embedded() as url, Peer(url, *filters) as peer, running(config, url, state=state) as live:
        wait_for(lambda: is_online(peer))
        market.send(peer, at(1))
        wait_for(lambda: has_cleared(peer, 1))
        plan = peer.last(TOPICS.dispatch("vans"))["periods"]
        peer.send(
            TOPICS.report("vans"),
            json.dumps(
                {"id": "r", "p_mw": 0, "energy_mwh": 0.5, "time": "2026-06-01T15:15:00Z"}
            ).encode(),
        )
        wait_for(lambda: peer.last(TOPICS.reply("vans")))
        market.send(peer, at(2))
        wait_for(lambda: has_cleared(peer, 2))
    assert not live.faults
    assert len(plan) == 4 and plan[0]["p_mw"] < -0.05 and plan[0]["failure_probability"] == 0.03
    assert peer.last(TOPICS.dispatch("vans"))["periods"][0]["p_mw"] == pytest.approx(0, abs=1e-5)
    price = peer.last(TOPICS.price("3"))["periods"][0]
    assert 0.1 < price["tariff"] == pytest.approx(price["price_p"] - price["energy"], abs=2e-6)
    with Ledger(state) as ledger:
        assert largest_difference(ledger, at(1)) < TOLERANCE
        accounts = {
            own.account: own for own in settle_ledger(ledger, None, None, 0, None).statements
        }
    assert accounts["vans"].energies["scheduled_mwh"] == pytest.approx(
        plan[0]["p_mw"] / 4, abs=1e-6
    )
    assert bills.dlmp("correct", state, "--start", stamp(1), "--price", 60, "--reason", "test") == 0
    with Ledger(state) as ledger:
        again = {own.account: own for own in settle_ledger(ledger, None, None, 0, None).statements}
    assert again["vans"].amounts["scheduled"] < 2 * accounts["vans"].amounts["scheduled"] < 0


def test_variability_is_published_charged_and_pays_for_balancing(tmp_path):
    tables = {"chance-constrained": TABLES["chance-constrained"] | {"sigma_share": 0.1}}
    market = market_with(tmp_path, tables)
    with Rig(configured(market, "lpv"), tmp_path / "state") as rig:
        rig.feed(market.messages(at(1)))
        clearing = rig.store.clearing(at(1))
        market.world.dispatch(setpoints(clearing), probes(clearing))
        rig.feed(market.messages(at(2)))
    sent = {topic: json.loads(text) for topic, text in rig.published[0].messages.items()}
    price, order = (sent[t]["periods"][0] for t in (TOPICS.price("6"), TOPICS.dispatch("gen")))
    with Ledger(tmp_path / "state") as ledger:
        accounts = settle_ledger(ledger, None, None, 0, None).statements
        assert largest_difference(ledger, at(1)) < TOLERANCE
    services = {own.account: float(own.amounts["services"]) for own in accounts}
    assert -0.1 > services["6"] == pytest.approx(-price["sigma_mw"] * price["lpv"] / 4, abs=0.006)
    paid = order["participation"] * price["balancing_price"] / 4
    assert 0.1 < services["gen"] == pytest.approx(paid, abs=0.006)
    # The rest pays for the substation's share.
    assert services["surplus"] > 0
    # A policy's own money follows a corrected price, and its headroom earns no uplift on top.
    correction = "--start", stamp(1), "--price", price["energy"] + 1e-3, "--reason", "a test"
    assert bills.dlmp("correct", tmp_path / "state", *correction) == 0
    with Ledger(tmp_path / "state") as ledger:
        again = settle_ledger(ledger, None, None, 0, None).statements
    after = {own.account: float(own.amounts["services"]) for own in again}
    assert after == pytest.approx(services, abs=0.011)


@pytest.mark.parametrize(
    ("policy", "table", "words"),
    [
        ("lpv", {"shares": {"battery": 1}}, "'battery', which is no generator"),
        ("ev-tariff", {"fleet": [fleet(bus="7")]}, "'7', which is no bus"),
        ("ev-tariff", {"fleet": [fleet("pump", "3")]}, "another participant"),
        ("ev-tariff", {"fleet": [fleet(" vans", "3")]}, "has a space at one end"),
    ],
)
def test_a_wrong_name_is_refused_before_any_clearing(policy, table, words, tmp_path):
    tables = {"chance-constrained": table}
    if policy == "ev-tariff":
        tables = {policy: TABLES[policy] | table}
    market = market_with(tmp_path, tables)
    with pytest.raises(dlmp.InputError, match=words):
        dlmp.replay(tmp_path / "none.csv", market.path, policy=policy)
