"""A bad message costs no more than a good one. Python's own allocations stand for the cost."""

import json
import tracemalloc

import pytest
from pydantic import ValidationError

from dlmp.daemon.exchange import Exchange
from dlmp.daemon.requests import BidMessage, ForecastMessage, WholesaleMessage
from dlmp.engine.hierarchy.messages import MAX_BYTES, decode
from dlmp.streamer.mqtt.inbox import MAX_MESSAGE_BYTES
from dlmp.streamer.mqtt.measurements import Decoder
from dlmp.streamer.mqtt.topics import Topics
from tests.support.field import market

pytestmark = pytest.mark.slow
CONFIG = market()
TOPIC = Topics(CONFIG.market.name).pmu(CONFIG.devices[0])
FRAME = b'{"time":"2026-06-01T12:00:00Z","v_mag":0,"v_ang":0,"i_mag":0,"i_ang":0}'


def listed(item, count):
    return b"[" + (item + b",") * (count - 1) + item + b"]"


def keyed(count):
    return b"{" + b",".join(b'"%x":0' % k for k in range(count)) + b"}"


def peak_mb(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("make", "why"),
    [
        (lambda: listed(b"0", 3_900_000), "',' over"),
        (lambda: listed(b"[" * 99 + b"]" * 99, 39_000), "'[' over"),
        (lambda: listed(b"{}", 200_000), "'{' over"),
        (lambda: listed(b"0", 700_000), "0: Input should be"),
        (lambda: listed(b"{}", 100_000), "0.time: Field required"),
        (lambda: keyed(100_000), "time: Field required"),
        (lambda: b"[" + FRAME + b"," + keyed(100_000) + b"]", "1.time"),
    ],
)
def test_bad_measurements(make, why, caplog):
    decoder, payload = Decoder(CONFIG), make()
    assert peak_mb(lambda: decoder.decode([(TOPIC, payload)])) < 15
    assert decoder.drops == {"malformed": 1} and why in caplog.text


def test_the_largest_batch_of_the_shortest_frames_is_read():
    count = MAX_MESSAGE_BYTES // (len(FRAME) + 1)
    assert len(Decoder(CONFIG).decode([(TOPIC, listed(FRAME, count))])) == count


@pytest.mark.parametrize(
    ("model", "key"),
    [(BidMessage, "cost_steps"), (WholesaleMessage, "prices"), (ForecastMessage, "forecasts")],
)
@pytest.mark.parametrize("rows", [[{}] * 20, [json.loads(keyed(1000))]], ids=["empty", "keys"])
def test_a_bad_request_makes_few_errors(model, key, rows):
    with pytest.raises(ValidationError) as caught:
        model.model_validate({"id": "a", key: rows})
    assert caught.value.error_count() <= 4


@pytest.mark.parametrize(
    "quote",
    [
        lambda: b'{"slope":' + listed(b"[]", 50_000) + b"}",
        lambda: b'{"schedule":' + listed(listed(listed(b"null", 50), 50), 50) + b"}",
        lambda: listed(b"0", 15_000_000),
        lambda: listed(b"[]", 2_000_000),
        lambda: listed(b"{}", 500_000),
        lambda: keyed(500_000),
    ],
)
def test_a_bad_message_from_a_neighbour(quote):
    payload = b'{"kind":"bid","quote":' + quote() + b"}"

    def refuse():
        with pytest.raises(ValueError):
            decode(payload, from_child=True)

    assert peak_mb(refuse) < 6


def test_a_neighbour_cannot_fill_the_memory_with_unread_messages():
    exchange = Exchange(market(child=[{"name": "c", "buses": ["b1"]}]), wall=False)
    (topic,), (status,) = exchange.senders, exchange.statuses

    def flood():
        for _ in range(8):
            exchange.put(topic, bytes(MAX_BYTES), False)

    assert peak_mb(flood) < 3.1 * MAX_BYTES / 1e6
    payload = b'{"state":' + listed(b"[]", 100_000) + b"}"
    assert peak_mb(lambda: exchange.put(status, payload, True)) < 1
