"""The packets in a pcap or pcapng file."""

import io
import struct
from collections.abc import Iterator
from typing import Literal

_ORDERS: dict[bytes, Literal["little", "big"]] = {
    b"\xd4\xc3\xb2\xa1": "little",
    b"\x4d\x3c\xb2\xa1": "little",
    b"\xa1\xb2\xc3\xd4": "big",
    b"\xa1\xb2\x3c\x4d": "big",
}
_SECTION = b"\x0a\x0d\x0d\x0a"
_SECTION_ORDERS = {b"\x4d\x3c\x2b\x1a": "<", b"\x1a\x2b\x3c\x4d": ">"}
_INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _PACKET = 1, 2, 3, 6
_MOST_BYTES = 1 << 24


class Damaged(ValueError):
    """The rest of the capture file cannot be read."""


def is_pcap(head: bytes) -> bool:
    return head[:4] in _ORDERS or (head[:4] == _SECTION and head[8:12] in _SECTION_ORDERS)


def read_packets(stream: io.BufferedReader) -> Iterator[tuple[int, bytes]]:
    """Each packet with its link type."""
    order = _ORDERS.get(stream.peek(4)[:4])
    if order is None:
        try:
            yield from _read_blocks(stream)
        except (struct.error, IndexError, KeyError):
            raise Damaged from None
        return
    link = int.from_bytes(_read(stream, 24)[20:], order) & 0xFFFF
    while stream.peek(1):
        yield link, _read(stream, int.from_bytes(_read(stream, 16)[8:12], order))


def _read_blocks(stream: io.BufferedReader) -> Iterator[tuple[int, bytes]]:
    order, links = "<", list[int]()
    while stream.peek(1):
        head = _read(stream, 12)
        if head[:4] == _SECTION:
            order, links = _SECTION_ORDERS[head[8:]], []
        kind, size = struct.unpack(order + "II", head[:8])
        body = (head[8:] + _read(stream, size - 12))[:-4]
        if kind == _INTERFACE:
            links.append(struct.unpack_from(order + "H", body)[0])
        elif kind in (_PACKET, _OLD_PACKET):
            layout = "I8xI" if kind == _PACKET else "H10xI"
            interface, length = struct.unpack_from(order + layout, body)
            yield links[interface], body[20 : 20 + length]
        elif kind == _SIMPLE_PACKET:
            yield links[0], body[4:]


def _read(stream: io.BufferedReader, size: int) -> bytes:
    if not 0 <= size <= _MOST_BYTES or len(data := stream.read(size)) < size:
        raise Damaged
    return data
