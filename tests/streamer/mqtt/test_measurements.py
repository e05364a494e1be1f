import json
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dlmp.simulators.study import study33
from dlmp.streamer.frames import Frames
from dlmp.streamer.mqtt.inbox import Inbox, Limits
from dlmp.streamer.mqtt.measurements import Decoder, encode
from dlmp.streamer.mqtt.topics import Topics

CONFIG = study33().config
TOPICS = Topics(CONFIG.market.name)
TOPIC = TOPICS.pmu("pmu2")
FRAME = {"time": "2026-06-01T15:00:00Z", "v_mag": 7300, "v_ang": 0.5, "i_mag": 3, "i_ang": -20}
GOOD = (TOPIC, json.dumps(FRAME).encode())


@pytest.mark.parametrize("batch", [True, False])
def test_frames_survive_the_wire_to_the_bit(batch):
    values = np.random.default_rng(0).normal(size=(6, 4))
    values[2, 1] = np.nan
    time_ns = 1_780_326_000 * 10**9 + np.arange(6) * 8_333_333
    frames = Frames(CONFIG.devices, np.arange(6) // 3, time_ns, values)
    back = Decoder(CONFIG).decode(encode(frames, TOPICS, batch=batch))
    for name in ("device", "time_ns", "values"):
        np.testing.assert_array_equal(getattr(back, name), getattr(frames, name))


@pytest.mark.parametrize(
    "body",
    [
        FRAME | {"time": "2026-06-01T15:00:00"},
        FRAME | {"time": 1780326000},
        FRAME | {"time": "9999-01-01T00:00:00Z"},
        FRAME | {"v_mag": True},
        FRAME | {"v_mag": "7,3"},
        {"time": FRAME["time"]},
        [FRAME, 3],
        pytest.param(b"[" * 100_000, id="deep"),
        pytest.param(GOOD[1][:-1] + b',"x":' + b"[" * 300 + b"]" * 300 + b"}", id="deep field"),
    ],
)
def test_a_bad_message_is_counted_and_its_neighbours_are_kept(body):
    decoder = Decoder(CONFIG)
    payload = body if isinstance(body, bytes) else json.dumps(body).encode()
    assert len(decoder.decode([GOOD, (TOPIC, payload), GOOD])) == 2
    assert decoder.drops == {"malformed": 1}


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.integers(0, len(GOOD[1])), st.binary(max_size=4))
def test_a_damaged_message_is_read_or_counted(place, noise):
    decoder = Decoder(CONFIG)
    frames = decoder.decode([(TOPIC, GOOD[1][:place] + noise + GOOD[1][place + 1 :])])
    assert len(frames) + decoder.drops.total() == 1


def test_a_frame_belongs_to_its_topic_whatever_it_says():
    decoder = Decoder(CONFIG)
    payload = json.dumps(FRAME | {"device": "pmu1"}).encode()
    frames = decoder.decode([(TOPIC, payload), (TOPICS.pmu("other"), payload)])
    assert [frames.devices[k] for k in frames.device] == ["pmu2"]
    assert decoder.drops == {"unknown_device": 1}


def test_a_name_is_one_level_of_a_topic():
    assert Topics("a/b").price("#+%") == "dlmp/a%2Fb/price/%23%2B%25"


def test_the_inbox_keeps_to_its_limits_and_accounts_for_every_message():
    inbox = Inbox(5000, Limits(message_bytes=1000, per_minute=2500), ["a", "b"])
    inbox.put("a", b"x", retained=True)
    inbox.put("a", bytes(1001))
    for topic in "aaabbc":
        inbox.put(topic, bytes(1000))
    assert inbox.drops == {"retained": 1, "too_large": 1, "too_fast": 1, "buffer_full": 1}
    first, _, count = inbox.take(1)
    assert len(first) == 1 and count == 3
    rest, _, count = inbox.take(10**6)
    assert [received.topic for received in rest] == list("abb") and count == 8
    assert inbox.size_bytes == 0


@pytest.mark.parametrize("ending", ["pause", "flood"])
def test_a_backlog_is_not_too_fast_until_it_ends(monkeypatch, ending):
    clock = SimpleNamespace(seconds=1000, monotonic_ns=lambda: int(clock.seconds * 1e9))
    monkeypatch.setattr("dlmp.streamer.mqtt.inbox.time", clock)
    inbox = Inbox(1e9, Limits(message_bytes=10, per_minute=5), ["a"])

    def burst(after_seconds, taken_after_seconds=0):
        clock.seconds += after_seconds
        for _ in range(20):
            inbox.put("a", b"x")
        clock.seconds += taken_after_seconds
        return len(inbox.take(10**6)[0])

    inbox.expect_backlog()
    # A broker with a narrow window sends no more while a solve holds up the confirmations.
    assert [burst(0, 30), burst(0.1), burst(0.1)] == [20] * 3
    for _ in range(539 if ending == "flood" else 0):
        assert burst(0.5) == 20
    assert burst(0.5 if ending == "flood" else 2) == 5


@pytest.mark.parametrize("value", [7300, "7300.5", None, True, "7,3", [1], 10**30])
def test_a_large_batch_is_read_as_a_small_one_is(value):
    small, large = (
        Decoder(CONFIG).decode([(TOPIC, json.dumps([FRAME | {"v_mag": value}] * count).encode())])
        for count in (1, 2000)
    )
    np.testing.assert_array_equal(large.values, np.repeat(small.values, 2000, axis=0))
