"""Capture files, made from payloads."""

import struct

import numpy as np

from dlmp.simulators.pmu_server import PmuServer
from dlmp.streamer.c37118.configuration import (
    FLOAT_PHASORS,
    Configuration,
    Phasor,
    Station,
    pack_configuration,
)
from dlmp.streamer.c37118.data import pack_data
from dlmp.streamer.c37118.wire import Kind

SENDER, RECEIVER = bytes([127, 0, 0, 2]), bytes([127, 0, 0, 1])


def stream_frames(config, frames, rate=2, kind=Kind.CFG2, **options):
    """A configuration frame, and the data frames that follow it."""
    server = PmuServer(config, rate, **options)
    data = [packed[1] for _, packed in server.encode(frames)]
    return [*pack_configuration(server.streams[1], kind), *data]


def station_frames(stations, time_ns, stream=1, codes=None):
    """The same of named stations, each with its named phasors."""
    listed = tuple(
        Station(name, code, FLOAT_PHASORS, tuple(Phasor(key, key[0].lower()) for key in own))
        for code, (name, own) in zip(codes or range(1, 99), stations.items(), strict=False)
    )
    config = Configuration(stream, 1_000_000, listed, 2)
    values = [np.column_stack(list(own.values())) for own in stations.values()]
    return [*pack_configuration(config, Kind.CFG2), *pack_data(config, time_ns, values)]


def ipv4(protocol, data, sender=SENDER, fragment=0):
    head = struct.pack(">BBHHHBBH", 0x45, 0, 20 + len(data), 7, fragment, 64, protocol, 0)
    return head + sender + RECEIVER + data


def ipv6(protocol, data):
    return struct.pack(">IHBB", 6 << 28, len(data), protocol, 64) + (1).to_bytes(16) * 2 + data


def tcp(payload, sequence, flags=0x18):
    head = struct.pack(">HHIIBBHHH", 4712, 40000, sequence % 2**32, 1, 0x50, flags, 65535, 0, 0)
    return head + payload


def udp(payload, port=4713):
    return struct.pack(">HHHH", port, 40000, 8 + len(payload), 0) + payload


def segments(data, size, first=1000, sender=SENDER):
    places = range(0, len(data), size)
    return [ipv4(6, tcp(data[at : at + size], first + at), sender) for at in places]


def ethernet(packet, vlan=False):
    kind = b"\x08\x00" if packet[0] >> 4 == 4 else b"\x86\xdd"
    return (bytes(12) + b"\x81\x00\x00\x05" * vlan + kind + packet).ljust(60, b"\0")


def pcap(packets, link=101, order="<"):
    head = struct.pack(order + "IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 262144, link)
    return head + b"".join(struct.pack(order + "4I", 0, 0, len(p), len(p)) + p for p in packets)


def pcapng(packets, link=101, order="<"):
    def block(kind, body):
        body += bytes(-len(body) % 4)
        size = struct.pack(order + "I", len(body) + 12)
        return struct.pack(order + "I", kind) + size + body + size

    blocks = [
        block(0x0A0D0D0A, struct.pack(order + "IHHq", 0x1A2B3C4D, 1, 0, -1)),
        block(1, struct.pack(order + "HHI", link, 0, 0)),
        *(block(6, struct.pack(order + "5I", 0, 0, 0, len(p), len(p)) + p) for p in packets),
    ]
    return b"".join(blocks)
