"""From captured packets to what TCP and UDP carried."""

import ipaddress
import struct
from collections.abc import Iterator
from typing import NamedTuple

TCP, UDP = 6, 17
LINKS = {0: 4, 1: 14, 12: 0, 101: 0, 108: 4, 113: 16, 228: 0, 229: 0, 276: 20}
"""The bytes before the IP header, by link type: loopback, Ethernet, raw IP and Linux's `any`."""

_VLAN = (b"\x81\x00", b"\x88\xa8")
_IP = (b"\x08\x00", b"\x86\xdd")
_SYN = 2
_MOST_PIECES = 128
_MOST_DATAGRAMS = 64


class Flow(NamedTuple):
    """One direction of a TCP or UDP conversation."""

    protocol: int
    sender: bytes
    receiver: bytes
    ports: bytes

    @property
    def host(self) -> str:
        return str(ipaddress.ip_address(self.sender)) if self.sender else ""

    @property
    def port(self) -> int:
        """The sender's."""
        return int.from_bytes(self.ports[:2])


class Segment(NamedTuple):
    """The payload of one TCP segment or UDP datagram."""

    flow: Flow
    payload: bytes
    sequence: int = 0
    opens: bool = False


class Network:
    """Unwraps packets, and joins the fragments of IPv4 datagrams."""

    def __init__(self) -> None:
        self._fragments: dict[bytes, dict[int, tuple[bytes, bool]]] = {}

    def segment(self, link: int, packet: bytes) -> Segment | None:
        at = LINKS[link]
        while link == 1 and packet[at - 2 : at] in _VLAN:
            at += 4
        ip = packet[at:]
        if len(ip) < 20 or (link == 1 and packet[at - 2 : at] not in _IP):
            return None
        if ip[0] >> 4 == 4:
            protocol, sender, receiver = ip[9], ip[12:16], ip[16:20]
            # A network card that splits segments itself leaves the length at zero.
            data = ip[(ip[0] & 0xF) * 4 : int.from_bytes(ip[2:4]) or None]
            if place := int.from_bytes(ip[6:8]) & 0x3FFF:
                data = self._joined(ip[4:6] + ip[9:10] + ip[12:20], place, data)
        elif ip[0] >> 4 == 6:
            protocol, sender, receiver = ip[6], ip[8:24], ip[24:40]
            data = ip[40 : 40 + int.from_bytes(ip[4:6])]
        else:
            return None
        flow = Flow(protocol, sender, receiver, data[:4])
        if protocol == UDP and len(data) > 8:
            return Segment(flow, data[8:])
        if protocol == TCP and len(data) >= 20:
            sequence, offset, flags = struct.unpack_from(">I4xBB", data, 4)
            opens = bool(flags & _SYN)
            return Segment(flow, data[(offset >> 4) * 4 :], sequence + opens, opens)
        return None

    def _joined(self, key: bytes, place: int, data: bytes) -> bytes:
        pieces = self._fragments.setdefault(key, {})
        pieces[(place & 0x1FFF) * 8] = data, bool(place & 0x2000)
        whole = b""
        for offset, (piece, more) in sorted(pieces.items()):
            if offset != len(whole):
                break
            whole += piece
            if not more:
                del self._fragments[key]
                return whole
        if len(pieces) > _MOST_PIECES:
            del self._fragments[key]
        elif len(self._fragments) > _MOST_DATAGRAMS:
            del self._fragments[next(iter(self._fragments))]
        return b""


class Reassembler:
    """One direction of a TCP connection: each byte once and in order, past any that were missed."""

    def __init__(self, sequence: int) -> None:
        self._next = sequence
        self._early: dict[int, bytes] = {}

    def add(self, sequence: int, payload: bytes) -> Iterator[bytes]:
        # Sequence numbers wrap at 32 bits.
        place = self._next + (sequence - self._next + 2**31) % 2**32 - 2**31
        if len(payload) > len(self._early.get(place, b"")):
            self._early[place] = payload
        return self.drain(_MOST_PIECES)

    def drain(self, keep: int = 0) -> Iterator[bytes]:
        while self._early and (
            (place := min(self._early)) <= self._next or len(self._early) > keep
        ):
            payload = self._early.pop(place)
            if fresh := payload[max(self._next - place, 0) :]:
                self._next = place + len(payload)
                yield fresh
