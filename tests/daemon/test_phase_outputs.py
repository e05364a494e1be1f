"""What the daemon sends of a clearing by phase."""

import asyncio
import json
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from prometheus_client import generate_latest
from prometheus_client.parser import text_string_to_metric_families

import dlmp
from dlmp.common.times import to_ns
from dlmp.daemon import outbox
from dlmp.daemon.broker_link import BrokerLink
from dlmp.daemon.config_checks import cautions
from dlmp.daemon.metrics import MOST_PRICE_SERIES, Metrics
from dlmp.daemon.openadr import OpenAdr
from dlmp.daemon.queues import Publication, Queues, Withdrawal
from dlmp.grid.nodes import Node, nodes_of
from dlmp.streamer.mqtt.login import Login
from dlmp.streamer.mqtt.messages import StatusMessage
from tests.support.daemons import TOPICS, at
from tests.support.lane import market_file
from tests.support.views import made, made_by_phase

OPENADR = '[openadr]\nprogram_id = "p"\ncurrency = "USD"\n'


@pytest.fixture(scope="module")
def clearing(tmp_path_factory):
    return dlmp.clear(market_file(tmp_path_factory.mktemp("lane")))


def configured(folder, more=""):
    return dlmp.load_config(market_file(folder, True, more)).overridden()


def bodies(messages):
    return {t.removeprefix(f"{TOPICS.root}/"): json.loads(text) for t, text in messages.items()}


@pytest.mark.slow
def test_each_node_has_a_topic_and_a_setpoint_carries_its_own_price(clearing, tmp_path):
    nodes = [*nodes_of(clearing.prices), Node("dead/#", "c")]
    sent = bodies(outbox.clearing_messages(clearing, configured(tmp_path), nodes))
    assert list(sent)[:2] == ["dispatch/roof", "dispatch/mill"] and len(sent) == len(nodes) + 2
    assert sent["price/dead%2F%23/c"]["periods"] == [] and "price/farm/b" not in sent
    for (bus, phase), rows in clearing.price_table().groupby(["bus", "phase"]):
        body = sent[f"price/{bus}/{phase}"]
        assert (body["bus"], body["phase"]) == (bus, phase)
        assert [period["price_p"] for period in body["periods"]] == rows["price_p"].tolist()
    # Neither is at a bound, so each is paid its marginal cost.
    for name, linear, quadratic in (("roof", 50, 40), ("mill", 30, 20)):
        own = sent[f"dispatch/{name}"]["periods"][0]
        assert own["price_p"] == pytest.approx(linear + 2 * quadratic * own["p_mw"], abs=1e-3)


def test_a_balanced_message_has_no_field_of_phases(tmp_path):
    sent = bodies(outbox.clearing_messages(made(1, ["1"]), configured(tmp_path), [Node("1")]))
    assert list(sent["price/1"]) == ["version", "cleared_at", "bus", "period_minutes", "periods"]
    fields = ["period_start", "p_mw", "q_mvar", "energy_mwh"]
    assert list(sent["dispatch/battery"]["periods"][0]) == fields


def test_large_clearings_wait_in_the_store_and_a_lost_node_is_retired(tmp_path, monkeypatch):
    config = configured(tmp_path)
    stored = {at(t): made_by_phase(t, 3 if t == 1 else 2) for t in (1, 2, 3)}
    store = SimpleNamespace(
        count_owed=lambda: 3,
        owed=lambda after, most: [t for t in stored if not after or t > after][:most],
        last=lambda: at(3),
        shares=lambda *_: {},
        shadow=lambda *_: [],
        clearing=stored.get,
        state={"retired": {TOPICS.price("3", "b"): to_ns(at(1))}}.get,
    )
    monkeypatch.setattr(outbox, "_WAITING_BYTES", 1000)
    queues = Queues(config, wall=False)
    box = outbox.Outbox(config, nodes_of(stored[at(3)].prices), None, queues, store)
    assert len(queues.outbox) == 1
    assert bodies(queues.outbox.popleft().messages)["price/3/b"]["periods"]
    box.tend()
    (second,) = queues.outbox
    assert bodies(second.messages)["price/3/b"]["periods"] == []


def test_a_withdrawal_does_not_wait_for_thousands_of_prices(tmp_path):
    config, topic, sent = configured(tmp_path), TOPICS.dispatch("roof"), []
    queues = Queues(config, wall=False)

    async def publish_all(messages, retain):
        sent.extend(messages)
        queues.withdrawals = {topic: Withdrawal(at(1), b"withdrawn")}

    messages = {topic: b"run"} | {TOPICS.price(str(k), "a"): b"" for k in range(3000)}
    publication = Publication(messages, StatusMessage(state="online", cleared_at=at(1)))
    link = BrokerLink(config, "", None, queues, None)
    asyncio.run(link._publish(SimpleNamespace(publish_all=publish_all), publication))
    assert [payload for name, payload in sent if name == topic] == [b"run", b"withdrawn"]
    assert sent.index((topic, b"withdrawn")) < 1000 and len(sent) == 3003


@pytest.mark.slow
def test_each_node_has_an_openadr_target(clearing, tmp_path):
    config = configured(tmp_path, OPENADR + 'targets = { Farm = "barn", "farm.c" = "dairy" }')
    sent = bodies(OpenAdr(config, nodes_of(clearing.prices)).publish(clearing))
    targets = [sent[f"openadr/{node}"]["targets"] for node in ("farm/a", "farm/c", "lane2/b")]
    assert targets == [["barn.a"], ["dairy"], ["lane2.b"]]
    assert len({event["eventName"] for event in sent.values()}) == len(clearing.prices.buses)
    price = clearing.price_table().set_index("bus")["price_p"]["lane2"].iloc[0]
    (own,) = sent["openadr/lane2/b"]["intervals"][0]["payloads"][0]["values"]
    assert own == pytest.approx(price / 1000)


@pytest.mark.parametrize(
    ("targets", "words"),
    [
        ('"farm.b" = "x"', "'farm.b' is no priced bus or node"),
        ('"farm.a" = "farm.c"', "'farm.a' and 'farm.c' would both price"),
        ('farm = "x", FARM = "y"', "are one name"),
        ('farm = ""', "one of 1 to 128 letters"),
    ],
)
def test_bad_targets_are_refused(tmp_path, targets, words):
    config = configured(tmp_path, f"{OPENADR}targets = {{ {targets} }}")
    with pytest.raises(dlmp.InputError, match=words):
        OpenAdr(config, [Node("farm", "a"), Node("farm", "c")])


@pytest.mark.parametrize("buses", [13, 2000])
def test_price_series_have_a_phase_and_are_bounded(tmp_path, buses):
    config, clearing = configured(tmp_path), made_by_phase(1, buses)
    names = tuple("lane2" if bus == "7" else bus for bus in clearing.prices.buses)
    nodes = nodes_of(prices := replace(clearing.prices, buses=names))
    metrics = Metrics(config, nodes, Queues(config, wall=False))
    metrics.clearing = replace(clearing, prices=prices.at(np.arange(len(nodes)) != 1))
    families = text_string_to_metric_families(generate_latest(metrics.registry).decode())
    found = {f.name: {tuple(s.labels.values()): s.value for s in f.samples} for f in families}
    series = found["dlmp_price_per_mwh"]
    assert series["lane2", "b"] == pytest.approx(31.19) and found["dlmp_buses_unpriced"] == {(): 1}
    assert len(series) == (len(nodes) - 1 if len(nodes) <= MOST_PRICE_SERIES else 3)
    assert found["dlmp_price_highest_per_mwh"]["c",] == prices.price_p[0, -1]
    said = cautions(config, len(nodes), "mqtt://localhost", Login.of("mqtt://localhost"), True)
    assert any("max_queued_messages" in words for words in said) == (buses == 2000)
