import json
from contextlib import suppress

import pytest

from dlmp.daemon.quarantine import LARGE_BYTES, Quarantine
from dlmp.daemon.request_handler import RequestHandler
from dlmp.daemon.store.schema import StoreError
from dlmp.streamer.mqtt.inbox import Received
from dlmp.streamer.mqtt.measurements import Decoder
from tests.support.daemons import TOPICS, Market, Rig, at


class Killed(BaseException):
    """As abrupt as the kernel's kill: nothing handles it."""


def lives(folder, payloads, fault):
    """How many processes die over the same messages, and what the one that lives is given."""
    messages = [Received("t", payload, 0, k, "") for k, payload in enumerate(payloads)]

    def work(some):
        fault([each.payload for each in some])
        return [each.payload for each in some]

    for deaths in range(9):
        with suppress(Killed, MemoryError, StoreError):
            parts = Quarantine(folder).handle(messages, work)
            return deaths, [payload for part in parts for payload in part]
    raise AssertionError("every process died")


@pytest.mark.parametrize(
    ("size", "death", "deaths"), [(1, MemoryError, 1), (LARGE_BYTES + 1, Killed, 1), (1, Killed, 2)]
)
def test_a_fatal_message_is_set_aside_and_its_neighbours_are_kept(tmp_path, size, death, deaths):
    def fault(payloads):
        if bytes(size) in payloads:
            raise death

    payloads = [b"a", bytes(size), b"b"]
    assert lives(tmp_path, payloads, fault) == (deaths, [b"a", b"", b"b"])
    assert lives(tmp_path, payloads, fault) == (0, [b"a", b"", b"b"])


@pytest.mark.parametrize("faults", [[Killed], [StoreError] * 4, [Killed, StoreError, StoreError]])
def test_a_kill_or_a_full_disk_costs_no_message(tmp_path, faults):
    left = list(faults)

    def fault(_):
        if left:
            raise left.pop(0)

    assert lives(tmp_path, [b"a", b"b"], fault) == (len(faults), [b"a", b"b"])


@pytest.mark.parametrize(("owner", "name"), [(Decoder, "decode"), (RequestHandler, "answer")])
def test_the_worker_outlives_what_killed_it(tmp_path, monkeypatch, owner, name):
    market, real = Market(tmp_path), getattr(owner, name)

    def fragile(self, messages, *rest):
        if "fatal" in str(messages):
            raise MemoryError
        return real(self, messages, *rest)

    monkeypatch.setattr(owner, name, fragile)
    frames = [(TOPICS.pmu(market.config.devices[0]), b"fatal"), *market.messages(at(0.1))]

    def run():
        with Rig(market.config, tmp_path / "state") as rig:
            for id in ("fatal", "sound"):
                rig.queues.requests.put(
                    TOPICS.bid("gen"), b'{"id":"%s","cost_linear":1}' % id.encode()
                )
            rig.feed(frames)
            return rig

    with pytest.raises(MemoryError):
        run()
    rig = run()
    assert rig.pipeline.data_time_ns and rig.metrics.status.message_drops == {"malformed": 1}
    accepted = [json.loads(reply)["accepted"] for _, reply in rig.queues.replies]
    assert accepted == [owner is Decoder, True]
