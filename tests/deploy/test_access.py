"""The shipped broker configuration, ACL and certificate script, on a real Mosquitto."""

import asyncio
import shutil
import ssl
import subprocess
from contextlib import ExitStack
from pathlib import Path

import pytest

from dlmp.common.errors import InputError
from dlmp.common.times import to_ns
from dlmp.config.service import MqttTable
from dlmp.streamer.mqtt.client import MqttError, connect
from dlmp.streamer.mqtt.login import Login
from dlmp.streamer.mqtt.measurements import encode
from tests.support.brokers import Mosquitto, Peer, wait_for
from tests.support.daemons import (
    TOPICS,
    Market,
    at,
    changed,
    has_cleared,
    is_online,
    needs_mosquitto,
    running,
    stamp,
)

pytestmark = [needs_mosquitto, pytest.mark.skipif(not shutil.which("openssl"), reason="no openssl")]
DEPLOY = Path(__file__).parents[2] / "deploy"
USERS = ("dlmp", "operator", "gateway", "gen", "peak", "pmu2")


@pytest.fixture(scope="module")
def certs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("certs")
    script = DEPLOY / "make-certificates"
    subprocess.run([script, folder, "broker=broker.test,127.0.0.1", *USERS], check=True)
    subprocess.run([script, folder / "other", "gen"], check=True)
    return folder


@pytest.fixture
def broker(certs, tmp_path):
    text = (DEPLOY / "mosquitto/mosquitto.conf").read_text().replace("listener 8883", "")
    for name, folder in (("certs", certs), ("config", DEPLOY / "mosquitto"), ("data", tmp_path)):
        text = text.replace(f"/mosquitto/{name}/", f"{folder}/")
    with Mosquitto(tmp_path, text) as running_broker:
        yield running_broker.url.replace("mqtt:", "mqtts:")


def files(certs, name):
    own = {"cert_file": certs / f"{name}.pem", "key_file": certs / f"{name}.key"}
    return {"ca_file": certs / "ca.pem", **own}


def peer(broker, certs, name, *filters):
    context = ssl.create_default_context(cafile=certs / "ca.pem")
    context.load_cert_chain(certs / f"{name}.pem", certs / f"{name}.key")
    return Peer(broker, *filters, tls=context)


def log_in(broker, **keys):
    async def attempt():
        async with connect(broker, print, login=Login.of(broker, MqttTable(**keys))):
            return True

    return asyncio.run(attempt())


def test_only_a_certificate_of_the_authority_is_let_in(broker, certs):
    assert log_in(broker, **files(certs, "gen"))
    for address, keys in [
        (broker, {"ca_file": certs / "ca.pem"}),
        (broker, files(certs, "other/gen")),
        (broker, files(certs, "broker")),
        (broker.replace("mqtts:", "mqtt:"), {}),
    ]:
        with pytest.raises(MqttError):
            log_in(address, **keys)


def test_only_the_right_broker_is_trusted(broker, certs):
    with pytest.raises(MqttError, match="CERTIFICATE_VERIFY_FAILED"):
        log_in(broker, **files(certs, "gen") | {"ca_file": certs / "other/ca.pem"})
    with pytest.raises(MqttError, match="Hostname mismatch"):
        log_in(broker.replace("127.0.0.1", "localhost"), **files(certs, "gen"))


def test_a_key_with_a_passphrase_is_refused_and_not_asked_about(certs, tmp_path):
    command = ["openssl", "pkey", "-in", certs / "gen.key", "-aes128", "-passout", "pass:word"]
    subprocess.run([*command, "-out", tmp_path / "locked.key"], check=True)
    table = MqttTable(**files(certs, "gen") | {"key_file": tmp_path / "locked.key"})
    with pytest.raises(InputError, match="passphrase"):
        Login.of("mqtts://127.0.0.1", table)


def test_a_password_from_a_file_is_checked_and_never_shown(tmp_path):
    users, file = tmp_path / "users", tmp_path / "password"
    subprocess.run(["mosquitto_passwd", "-c", "-b", users, "dlmp", "s3cret "], check=True)
    with Mosquitto(tmp_path, f"password_file {users}") as broker:
        file.write_bytes(b"\xef\xbb\xbfs3cret \r\n")
        assert log_in(broker.url, username="dlmp", password_file=file)
        file.write_text("s3cret")
        with pytest.raises(MqttError, match="Not authorized"):
            log_in(broker.url, username="dlmp", password_file=file)
    assert "s3cret" not in repr(Login.of(broker.url, MqttTable(username="u", password_file=file)))


def test_each_user_writes_and_reads_its_own_topics_and_no_others(broker, certs):
    named = [f"{k}/{n}" for k in ("bid", "report", "reply", "dispatch") for n in ("gen", "peak")]
    public = {"price/1", "price/1/a", "openadr/1", "openadr/1/ab", "status"}
    orders = {"operator/wholesale", "operator/forecast"}
    every = {*named, *public, *orders, "operator/reply", "pmu/pmu1", "pmu/pmu2"}
    may = {
        "gen": ({"bid/gen", "report/gen"}, {*public, "reply/gen", "dispatch/gen"}),
        "pmu2": ({"pmu/pmu2"}, public),
        "gateway": ({"pmu/pmu1", "pmu/pmu2"}, public),
        "operator": (orders, {*public, "operator/reply", "dispatch/gen", "dispatch/peak"}),
        "dlmp": (every, every),
    }
    with ExitStack() as stack:
        peers = {name: stack.enter_context(peer(broker, certs, name, "#")) for name in may}
        for name, own in peers.items():
            for sent in [own.send(f"{TOPICS.root}/{topic}", name) for topic in every]:
                sent.wait_for_publish(60)
        peers["dlmp"].send(TOPICS.status, "end")
        wait_for(lambda: all(own.last(TOPICS.status) == "end" for own in peers.values()))

    def topics(heard, sender):
        return {t.removeprefix(f"{TOPICS.root}/") for t, names in heard.items() if sender in names}

    for name, (writes, reads) in may.items():
        assert topics(peers["dlmp"].heard, name) == writes
        assert topics(peers[name].heard, "dlmp") == reads


def test_a_daemon_that_the_acl_keeps_from_publishing_says_so(broker, certs, tmp_path, caplog):
    config = changed(Market(tmp_path).config, mqtt=files(certs, "operator"))
    with running(config, broker, state=tmp_path / "state"):
        wait_for(lambda: "a publication failed: Not authorized" in caplog.text)


def test_the_market_runs_over_tls(broker, certs, tmp_path):
    market = Market(tmp_path)
    config = changed(market.config, mqtt=files(certs, "dlmp"))
    with (
        running(config, broker, state=tmp_path / "state"),
        peer(broker, certs, "gen", "#") as gen,
        peer(broker, certs, "operator", "#") as operator,
        peer(broker, certs, "gateway") as gateway,
    ):
        wait_for(lambda: is_online(gen))
        gen.send(TOPICS.bid("peak"), {"id": "a", "cost_linear": 1})
        gen.send(TOPICS.bid("gen"), {"id": "a", "cost_linear": 60})
        operator.send(TOPICS.operator("wholesale"), {"prices": [{"time": stamp(1), "price": 40}]})
        wait_for(lambda: gen.last(TOPICS.reply("gen")) and operator.last(TOPICS.operator("reply")))
        # Each message spans several TLS records.
        for message in encode(market.world.advance(to_ns(at(1))), TOPICS):
            gateway.send(*message)
        wait_for(lambda: has_cleared(gen, 1) and has_cleared(operator, 1))
    assert gen.last(TOPICS.price("1"))["periods"][0]["energy"] == 40
    for name in ("gen", "peak"):
        power = operator.last(TOPICS.dispatch(name))["periods"][0]["p_mw"]
        assert power == pytest.approx(0, abs=1e-5)
