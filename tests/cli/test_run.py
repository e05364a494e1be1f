import json
import subprocess

import pytest

from tests.support.brokers import Mosquitto, Peer, wait_for
from tests.support.daemons import (
    TOPICS,
    Market,
    at,
    has_cleared,
    is_online,
    needs_mosquitto,
    process,
)

pytestmark = pytest.mark.slow

PASSWORD = "correct horse"


@needs_mosquitto
def test_a_process_from_its_login_to_its_will(tmp_path):
    users, log, options = tmp_path / "users", tmp_path / "log", ("--state", tmp_path / "state")
    subprocess.run(["mosquitto_passwd", "-c", "-b", users, "dlmp", PASSWORD], check=True)
    market, started = Market(tmp_path, mqtt={"username": "dlmp"}), []

    def start(log):
        form = ("--log-format", "json")
        secret = {"DLMP_MQTT_PASSWORD": PASSWORD}
        started.append(process(market.path, broker.url, log, *options, *form, **secret))
        return started[-1]

    with (
        Mosquitto(tmp_path, f"password_file {users}") as broker,
        Peer(broker.url, TOPICS.status, user=("dlmp", PASSWORD)) as peer,
    ):
        try:
            first = start(log)
            wait_for(lambda: is_online(peer))
            assert start(tmp_path / "second").wait(90) == 2
            assert f"process {first.pid}" in (tmp_path / "second").read_text()
            market.send(peer, at(1))
            wait_for(lambda: has_cleared(peer, 1))
            first.kill()
            wait_for(lambda: peer.last(TOPICS.status)["reason"] == "the connection was lost")
            assert not is_online(peer)
            again = start(log)
            wait_for(lambda: is_online(peer) and has_cleared(peer, 1))
            again.terminate()
            assert again.wait(60) == 0
            wait_for(lambda: peer.last(TOPICS.status)["reason"] == "stopped")
        finally:
            for each in started:
                each.kill()
                each.wait()
    entries = [json.loads(line) for line in log.read_text().splitlines()]
    assert [entry["quality"] for entry in entries if entry.get("event") == "cleared"] == ["good"]
    for path in (log, *(tmp_path / "state").glob("ledger*")):
        assert PASSWORD.encode() not in path.read_bytes()
