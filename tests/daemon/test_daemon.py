import json
import subprocess
import sys
import threading
from datetime import timedelta
from pathlib import Path

import jsonschema
import pytest

from dlmp.common.times import iso
from dlmp.daemon import service as daemon
from dlmp.daemon.schemas import schemas
from dlmp.daemon.store.ledger import Ledger
from dlmp.daemon.store.schema import StoreError
from dlmp.daemon.store.store import Store
from dlmp.daemon.worker import HungError, Worker
from dlmp.engine.replay import Replay
from dlmp.market.deterministic import Deterministic
from dlmp.streamer.mqtt import client as connection
from dlmp.streamer.recording import read_recording
from tests.support.brokers import Mosquitto, Peer, embedded, wait_for
from tests.support.campaign import Campaign, failures
from tests.support.daemons import (
    TOPICS,
    FakeWall,
    Market,
    at,
    changed,
    get,
    has_cleared,
    is_online,
    needs_mosquitto,
    running,
    stamp,
)

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
OUTPUT = [TOPICS.status, *map(TOPICS.every, ("price", "dispatch", "reply"))]
BID = {"id": "a", "cost_linear": 3, "cost_quadratic": 90}


@pytest.fixture
def market(tmp_path):
    return Market(tmp_path)


@pytest.fixture(params=["amqtt", pytest.param("mosquitto", marks=needs_mosquitto)])
def any_broker(request, tmp_path):
    if request.param == "amqtt":
        with embedded() as url:
            yield url
    else:
        with Mosquitto(tmp_path) as broker:
            yield broker.url


@pytest.fixture
def broker():
    with embedded() as url:
        yield url


def test_live_prices_are_those_of_a_replay_of_its_own_recording(
    market, any_broker, tmp_path, monkeypatch
):
    # The embedded broker meets MQTT 5 with silence.
    monkeypatch.setattr(connection, "_GREETING_SECONDS", 2)
    with Peer(any_broker, *OUTPUT) as peer:
        with running(market.config, any_broker, state=tmp_path / "state") as live:
            wait_for(lambda: is_online(peer))
            peer.send(TOPICS.pmu("pmu2"), b"{")
            market.send(peer, at(2))
            wait_for(lambda: has_cleared(peer, 2))
            counted = 'dlmp_messages_dropped_total{reason="malformed"} 1.0'
            assert counted in get(f"{live.url}/metrics")[1]
        wait_for(lambda: peer.last(TOPICS.status)["reason"] == "stopped")
    assert not live.faults
    files = sorted((tmp_path / "state" / "recordings").iterdir())
    assert sum(map(len, read_recording(files))) == 6 * 360
    results = list(Replay(market.config, files).results())
    assert len(results) == 2
    for index, result in enumerate(results):
        for bus, rows in result.clearing.price_table().groupby("bus"):
            message = peer.heard[TOPICS.price(bus)][index]
            assert message["cleared_at"] == iso(result.clearing.cleared_at)
            found = [period["price_p"] for period in message["periods"]]
            assert found == pytest.approx(rows["price_p"].tolist(), abs=2e-6)


def test_every_message_fits_its_published_schema_and_is_retained(market, any_broker):
    published = {p.stem: json.loads(p.read_text()) for p in (ROOT / "docs/schemas").iterdir()}
    assert published == schemas(), "run python -m dlmp.daemon.schemas docs/schemas"
    with Peer(any_broker, f"{TOPICS.root}/#") as peer, running(market.config, any_broker):
        wait_for(lambda: is_online(peer))
        peer.send(TOPICS.bid("gen"), BID)
        assert wait_for(lambda: peer.last(TOPICS.reply("gen")))["accepted"]
        market.send(peer, at(1))
        wait_for(lambda: has_cleared(peer, 1))
        with Peer(any_broker, *OUTPUT) as late:
            wait_for(lambda: len(late.heard) == 1 + 6 + 4)
    kinds = {topic.split("/")[2]: messages[-1] for topic, messages in list(peer.heard.items())}
    assert set(kinds) == {"pmu", "bid", "reply", "price", "dispatch", "status"}
    for kind, message in kinds.items():
        jsonschema.validate(message, published[kind])
    assert kinds["dispatch"]["expires_at"] == iso(at(2) + timedelta(seconds=63))


def test_the_embedded_broker_sends_nothing_that_was_not_asked_for(broker):
    with Peer(broker, "a") as first:
        first.send("a", 1, retain=True).wait_for_publish(60)
        wait_for(lambda: first.heard)
        with Peer(broker, "b") as second:
            second.send("b", 2)
            wait_for(lambda: second.last("b"))
    assert second.heard == {"b": [2]}


def test_the_wall_clock_clears_and_the_routes_tell_of_it(market, broker, monkeypatch):
    clock = FakeWall(6, at(0))
    monkeypatch.setattr(daemon, "WallClock", lambda devices: clock)
    config = changed(market.config, mqtt={"wait_seconds": 0.1})
    with Peer(broker, *OUTPUT) as peer, running(config, broker, "wall") as live:
        wait_for(lambda: is_online(peer))
        assert get(f"{live.url}/healthz")[0] == 200
        status, text = get(f"{live.url}/readyz")
        assert status == 503 and "no current measurements" in json.loads(text)["reasons"]
        for minute in range(1, 16):
            clock.run_to(at(minute / 15) - timedelta(seconds=25))
            market.send(peer, at(minute / 15))
            wait_for(lambda minute=minute: live.metrics.frames._value.get() == 72 * minute)
        clock.run_to(at(1))
        wait_for(lambda: has_cleared(peer, 1))
        assert peer.last(TOPICS.status)["quality"] == "good"
        status, text = get(f"{live.url}/readyz")
        assert status == 200 and json.loads(text)["cleared_at"] == stamp(1)
        assert get(f"{live.url}/other")[0] == 404


def test_a_silent_devices_retained_price_is_withdrawn(market, broker):
    with Peer(broker, *OUTPUT) as peer, running(market.config, broker):
        wait_for(lambda: is_online(peer))
        market.send(peer, at(1))
        for topic, payload in market.messages(at(2.2)):
            if topic != TOPICS.pmu("pmu6"):
                peer.send(topic, payload)
        wait_for(lambda: has_cleared(peer, 2))
    for topic in (TOPICS.price("6"), TOPICS.dispatch("peak")):
        assert [len(message["periods"]) for message in peer.heard[topic]] == [4, 0]


@needs_mosquitto
def test_what_is_sent_while_the_daemon_is_away_arrives(market, tmp_path):
    state = tmp_path / "state"
    with Mosquitto(tmp_path) as broker, Peer(broker.url, *OUTPUT) as peer:
        with running(market.config, broker.url, state=state):
            wait_for(lambda: is_online(peer))
            market.send(peer, at(0.4))
        peer.send(TOPICS.bid("gen"), BID | {"start": stamp(3)})
        market.send(peer, at(2))
        with running(market.config, broker.url, state=state):
            wait_for(lambda: has_cleared(peer, 2) and peer.last(TOPICS.reply("gen")))
            market.send(peer, at(3))
            wait_for(lambda: has_cleared(peer, 3))
    with Ledger(state) as ledger:
        clearings = ledger.table("clearings")
        assert clearings["quality"].tolist() == ["good"] * 3
        assert clearings["delay_seconds"].notna().all()
        assert ledger.inputs(at(3)).case.participants[0][0].cost_linear == 3


@needs_mosquitto
def test_a_broker_that_lost_everything_is_subscribed_to_and_told_again(market, tmp_path):
    with Mosquitto(tmp_path) as broker, running(market.config, broker.url) as live:
        with Peer(broker.url, *OUTPUT) as first:
            wait_for(lambda: is_online(first))
            market.send(first, at(1))
            wait_for(lambda: has_cleared(first, 1))
        broker.stop()
        wait_for(lambda: "not subscribed" in get(f"{live.url}/readyz")[1])
        broker.start()
        with Peer(broker.url, *OUTPUT) as peer:
            wait_for(lambda: has_cleared(peer, 1) and peer.last(TOPICS.price("4")))
            assert peer.last(TOPICS.price("4")) == first.last(TOPICS.price("4"))
            market.send(peer, at(2))
            wait_for(lambda: has_cleared(peer, 2))


@needs_mosquitto
def test_a_short_fault_campaign(tmp_path):
    counts = Campaign(tmp_path, seed=0).run(kills=2, restarts=2)
    assert counts["bids accepted"] > 0 and not failures(counts)


def test_a_store_that_fails_takes_the_market_offline_with_the_reason(market, broker, monkeypatch):
    def full(*_):
        raise StoreError("full")

    monkeypatch.setattr(Store, "add_clearing", full)
    with Peer(broker, *OUTPUT) as peer, running(market.config, broker) as live:
        wait_for(lambda: is_online(peer))
        market.send(peer, at(1))
        wait_for(lambda: live.faults and not is_online(peer))
    assert isinstance(live.faults[0], StoreError) and list(peer.heard) == [TOPICS.status]
    assert peer.last(TOPICS.status)["reason"] == "its store cannot be written"


def test_a_stalled_worker_ends_the_daemon(market, broker, monkeypatch):
    monkeypatch.setattr(daemon, "STALL_SECONDS", 0)
    monkeypatch.setattr(Worker, "run", lambda worker: worker.halt.wait(60))
    with running(changed(market.config, mqtt={"solve_seconds": 0.1}), broker) as live:
        assert isinstance(wait_for(lambda: live.faults)[0], HungError)


def test_a_stop_during_a_solve_leaves_it_to_the_next_start(market, broker, monkeypatch, tmp_path):
    solving, release = threading.Event(), threading.Event()
    config, state = changed(market.config, mqtt={"protocol": "3.1.1"}), tmp_path / "state"
    with Peer(broker, *OUTPUT) as peer:
        with monkeypatch.context() as patch, running(config, broker, state=state) as live:
            patch.setattr(Deterministic, "clear", lambda *_: solving.set() or release.wait(120))
            wait_for(lambda: is_online(peer))
            market.send(peer, at(1))
            assert solving.wait(60)
        release.set()
        assert not live.faults and TOPICS.price("1") not in peer.heard
        with running(config, broker, state=state):
            wait_for(lambda: has_cleared(peer, 1))
            assert peer.last(TOPICS.status)["quality"] == "good"


def test_the_example_participant_bids_and_lets_its_setpoint_expire(market, broker):
    command = [sys.executable, ROOT / "examples/participant.py", "small", "gen", "--cost", "1"]
    command += ["--port", broker.rpartition(":")[2], "--seconds", "0.5"]
    with Peer(broker, *OUTPUT) as peer, running(market.config, broker):
        example = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
        watchdog = threading.Timer(90, example.kill)
        watchdog.start()
        try:
            assert "bid accepted\n" in iter(example.stdout.readline, "")
            market.send(peer, at(1))
            message = wait_for(lambda: peer.last(TOPICS.dispatch("gen")))
            for expiry, output in (("2199", "0.200"), ("2001", "0.000")):
                peer.send(
                    TOPICS.dispatch("gen"), message | {"expires_at": f"{expiry}-01-01T00:00Z"}
                )
                assert f"running at {output} MW, 0.000 MVAr\n" in iter(example.stdout.readline, "")
        finally:
            watchdog.cancel()
            example.kill()
            example.communicate()
