"""The envelope that every frame has, and how frames are found in a stream of bytes."""

import re
import struct
from binascii import crc_hqx
from collections import Counter
from enum import IntEnum
from typing import NamedTuple

HEADER = struct.Struct(">BBHHII")
OVERHEAD = HEADER.size + 2
MAX_SIZE = 0xFFFF
_START = re.compile(b"\xaa[%s]" % re.escape(bytes(k << 4 | v for k in range(6) for v in (1, 2, 3))))
_REMEMBERED = 8


class Kind(IntEnum):
    """The frame types, by their code in the sync word."""

    DATA = 0
    HEADER = 1
    CFG1 = 2
    CFG2 = 3
    COMMAND = 4
    CFG3 = 5


class Command(IntEnum):
    """The commands that a client sends, by their code."""

    STOP = 1
    START = 2
    SEND_HEADER = 3
    SEND_CFG1 = 4
    SEND_CFG2 = 5
    SEND_CFG3 = 6


class Frame(NamedTuple):
    """A whole frame that passed its CRC."""

    data: bytes

    @property
    def kind(self) -> Kind:
        return Kind(self.data[1] >> 4)

    @property
    def version(self) -> int:
        return self.data[1] & 0xF

    @property
    def id_code(self) -> int:
        return int.from_bytes(self.data[4:6])

    @property
    def body(self) -> bytes:
        return self.data[HEADER.size : -2]


def pack(kind: Kind, id_code: int, body: bytes, second: int = 0, fraction: int = 0) -> bytes:
    """A frame. The top byte of `fraction` is the time's quality."""
    # Frames that the 2005 edition defined keep its version, which every device accepts.
    version = 2 if kind == Kind.CFG3 else 1
    data = HEADER.pack(0xAA, kind << 4 | version, len(body) + OVERHEAD, id_code, second, fraction)
    return data + body + crc_hqx(data + body, 0xFFFF).to_bytes(2)


def pack_command(id_code: int, command: Command, second: int = 0) -> bytes:
    return pack(Kind.COMMAND, id_code, command.to_bytes(2), second)


class Splitter:
    """Takes bytes in any pieces and gives whole frames. After damage it finds the next one."""

    def __init__(self, faults: Counter[str] | None = None) -> None:
        self.faults = Counter[str]() if faults is None else faults
        self._buffer = b""
        self._in_step = False
        self._starts: list[bytes] = []
        """How sound data frames began: sync word, size and ID code."""

    def feed(self, data: bytes, *, last: bool = False) -> list[Frame]:
        """The frames that these bytes complete. With `last`, none goes on beyond them."""
        buffer, at, frames = self._buffer + data, 0, list[Frame]()
        while found := _START.search(buffer, at):
            start = found.start()
            if start > at:
                self._lose_step()
            end = start + int.from_bytes(buffer[start + 2 : start + 4])
            if start + 4 > len(buffer) or end > len(buffer):
                # A damaged size must not hold up the sound frames behind it.
                if not last and not self._overtaken(buffer, start):
                    self._buffer = buffer[start:]
                    return frames
            elif _sound(buffer, start, end):
                frames.append(Frame(buffer[start:end]))
                at, self._in_step = end, True
                if (
                    buffer[start + 1] >> 4 == Kind.DATA
                    and buffer[start : start + 6] not in self._starts
                ):
                    self._starts = [buffer[start : start + 6], *self._starts][:_REMEMBERED]
                continue
            self._lose_step()
            at = start + 1
        self._buffer = b"\xaa" if at < len(buffer) and buffer[-1] == 0xAA and not last else b""
        if len(buffer) - at > len(self._buffer):
            self._lose_step()
        return frames

    def _lose_step(self) -> None:
        if self._in_step:
            self.faults["damaged"] += 1
        self._in_step = False

    def _overtaken(self, buffer: bytes, start: int) -> bool:
        for known in self._starts:
            at, size = buffer.find(known, start + 1), int.from_bytes(known[2:4])
            while 0 <= at <= len(buffer) - size:
                if _sound(buffer, at, at + size):
                    return True
                at = buffer.find(known, at + size)
        return False


def _sound(buffer: bytes, start: int, end: int) -> bool:
    # The CRC of a frame with its own CRC is zero.
    return end - start >= OVERHEAD and not crc_hqx(memoryview(buffer)[start:end], 0xFFFF)
