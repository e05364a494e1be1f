"""Streams and stations that share names or codes are never merged."""

import re

import numpy as np
import pytest

from dlmp.common.errors import InputError
from dlmp.config.field import RecordingTable
from dlmp.streamer.recording.survey import Survey
from tests.support.field import START_NS, market, read
from tests.support.pcaps import ipv4, pcap, station_frames, udp

TIMES = START_NS + 500_000_000 * np.arange(6)
HIGH, LOW = ({"V1": np.full(6, kv / 3**0.5 * 1e3 + 0j), "I1": np.full(6, 9j)} for kv in (11, 0.4))


def two_ports(name="pmu1", stream=1, times=TIMES):
    first, second = (
        station_frames({"pmu1": HIGH}, TIMES),
        station_frames({name: LOW}, times, stream),
    )
    pairs = zip(first, second, strict=True)
    return pcap([ipv4(17, udp(frame, 4713 + k)) for pair in pairs for k, frame in enumerate(pair)])


CAPTURES = {
    "other names": two_ports("pmu2"),
    "other streams": two_ports(stream=2),
    "only other ports": two_ports(times=TIMES + 250_000_000),
    "one frame": b"".join(station_frames({"pmu1": HIGH, "pmu1 ": LOW}, TIMES, codes=[1, 1])),
}


@pytest.mark.parametrize("name", CAPTURES)
def test_each_is_a_device_and_the_refusal_names_sources_that_work(tmp_path, name):
    (path := tmp_path / "capture").write_bytes(CAPTURES[name])
    devices = Survey([path], RecordingTable()).summary()["devices"]
    assert [(d["voltage_kv"], d["usable_frames"]) for d in devices] == [(11, 6), (0.4, 6)]
    sources = ["pmu1", "pmu2"]
    if name != "other names":
        with pytest.raises(InputError, match="more than one station") as refusal:
            read(path)
        sources = re.findall(r'"(.+?)"', str(refusal.value))
    tables = [{"id": id, "source": source} for id, source in zip("xy", sources, strict=True)]
    frames = read(path, market("xy", device=tables))
    volts = [frames.values[frames.device == frames.devices.index(id), 0] for id in "xy"]
    assert np.array(volts) == pytest.approx(np.abs([HIGH["V1"], LOW["V1"]]))


def test_a_station_that_comes_back_from_another_port_is_the_same(tmp_path):
    (path := tmp_path / "capture").write_bytes(two_ports(times=TIMES + 10**10))
    assert len(read(path)) == 12
