import pytest

from tests.support.brokers import Mosquitto, Peer, wait_for
from tests.support.daemons import TOPICS, Market, is_online, needs_mosquitto, running, stamp

pytestmark = [pytest.mark.slow, needs_mosquitto]


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_reports_that_waited_at_the_broker_are_not_too_fast(tmp_path, protocol):
    config = Market(tmp_path, bids={"requests_per_minute": 5}, mqtt={"protocol": protocol}).config
    state, reply = tmp_path / "state", TOPICS.reply("gen")
    with Mosquitto(tmp_path) as broker, Peer(broker.url, TOPICS.status, reply) as peer:
        with running(config, broker.url, state=state):
            wait_for(lambda: is_online(peer))
        for k in range(70):
            report = {"id": str(k), "time": stamp(k / 100), "p_mw": 0.1}
            peer.send(TOPICS.report("gen"), report).wait_for_publish(60)
        with running(config, broker.url, state=state):
            wait_for(lambda: len(peer.heard[reply]) == 70 or peer.last(reply).get("code"))
    assert [answer["accepted"] for answer in peer.heard[reply]] == [True] * 70
