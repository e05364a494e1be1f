import gzip

import numpy as np
import pytest

from dlmp.common.errors import InputError
from dlmp.streamer.c37118.wire import Kind
from tests.support.field import assert_same, made_frames, market, read
from tests.support.pcaps import (
    ethernet,
    ipv4,
    ipv6,
    pcap,
    pcapng,
    segments,
    stream_frames,
    tcp,
    udp,
)

FRAMES = made_frames()
STREAM = stream_frames(market(), FRAMES, unbalance=0.01)
BYTES = b"".join(STREAM)
TCP = segments(BYTES, 100)
UDP = [ipv4(17, udp(frame)) for frame in STREAM]
LARGE = udp(STREAM[0])
CAPTURES = {
    "raw": BYTES,
    "raw, begun in mid frame": STREAM[3][9:] + BYTES,
    "frame 3": b"".join(stream_frames(market(), FRAMES, kind=Kind.CFG3, form=2)),
    "TCP": pcap(TCP),
    "gzip": gzip.compress(pcap(TCP, order=">")),
    "pcapng, VLAN": pcapng([ethernet(packet, vlan=True) for packet in TCP], link=1, order=">"),
    "padded Ethernet": pcap([ethernet(packet) for packet in segments(BYTES, 3)], link=1),
    "Linux's any": pcap([bytes(16) + packet for packet in TCP], link=113),
    "out of order and sent twice": pcap([TCP[0], *TCP[:0:-1], *segments(BYTES, 70)]),
    "wrapping sequence": pcap(segments(BYTES, 100, first=2**32 - 750)),
    "a connection opened again": pcap([*TCP[:2], ipv4(6, tcp(b"", 4, 2)), *segments(BYTES, 99, 5)]),
    "other traffic": pcap(
        [ipv4(1, bytes(30)), *TCP, *segments(b"\xaa\x01" * 99, 50, sender=bytes(4))]
    ),
    "UDP": pcap(UDP),
    "IPv6": pcapng([ipv6(17, udp(frame)) for frame in STREAM]),
    "IP fragments": pcap(
        [ipv4(17, LARGE[200:], fragment=25), ipv4(17, LARGE[:200], fragment=0x2000), *UDP[1:]]
    ),
    "configuration by TCP, data by UDP": pcap([*segments(STREAM[0], 100), *UDP[1:]]),
}


def replayed(tmp_path, data, config=None, warnings=None):
    (path := tmp_path / "capture").write_bytes(data)
    return read(path, config, pytest.fail if warnings is None else warnings.append)


@pytest.mark.parametrize("name", CAPTURES)
def test_captures_give_the_frames_that_were_sent(tmp_path, name):
    warnings = []
    assert_same(replayed(tmp_path, CAPTURES[name], None, warnings), FRAMES, rtol=3e-7)
    assert len(warnings) <= ("again" in name)


def test_a_missed_segment_and_a_cut_file_are_told(tmp_path):
    warnings = []
    found = replayed(tmp_path, pcap(TCP[:8] + TCP[9:])[:-5], None, warnings)
    assert 9 * 3 <= len(found) < len(FRAMES)
    assert_same(found, FRAMES.rows(np.isin(FRAMES.time_ns, found.time_ns)), rtol=3e-7)
    assert "cut short" in warnings[0] and "damaged" in warnings[1]


def test_an_absent_station_is_nan_and_told(tmp_path):
    data, warnings = b"".join(stream_frames(market(), FRAMES.rows(slice(1, None)))), []
    found = replayed(tmp_path, data, None, warnings)
    assert np.flatnonzero(np.isnan(found.values).any(axis=1)).tolist() == [0]
    assert warnings[0].endswith("frames not used: 1 device error or test mode")


def test_two_stations_of_one_name_must_be_told_apart(tmp_path):
    others = made_frames(seed=1)
    second = segments(b"".join(stream_frames(market(), others)), 500, sender=bytes([127, 0, 0, 3]))
    with pytest.raises(InputError, match=r'more than one station.*"127.0.0.2/1" or "127.0.0.3/1"'):
        replayed(tmp_path, pcap(TCP + second))
    devices = [{"id": name, "source": f"127.0.0.3/{k}"} for k, name in enumerate(FRAMES.devices, 1)]
    found = replayed(tmp_path, pcap(TCP + second), market(device=devices))
    assert_same(found.rows(np.isfinite(found.values[:, 0])), others, rtol=3e-7)


def test_a_current_cannot_be_mapped_as_a_voltage(tmp_path):
    config = market(device=[{"id": "pmu2", "channels": {"v": "IA"}}])
    with pytest.raises(InputError, match="declares another quantity"):
        replayed(tmp_path, BYTES, config)


@pytest.mark.parametrize(
    ("data", "message"),
    [(pcap(UDP[1:]), "12 data frames cannot be decoded"), (pcap([]), "no C37.118 data frames")],
    ids=["no configuration", "nothing"],
)
def test_captures_with_nothing_to_decode(tmp_path, data, message):
    with pytest.raises(InputError, match=message):
        replayed(tmp_path, data)
