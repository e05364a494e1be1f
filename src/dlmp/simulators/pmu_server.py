"""Simulated devices as a C37.118 concentrator, on TCP or UDP."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dlmp.common.errors import InputError
from dlmp.common.times import SECOND_NS
from dlmp.config import Config
from dlmp.config.field import DeviceTable, Endpoint, GatewayTable, StreamTable
from dlmp.grid.nodes import PHASES
from dlmp.streamer.c37118.configuration import (
    FLOAT_FREQUENCY,
    FLOAT_PHASORS,
    POLAR,
    Configuration,
    Phasor,
    Station,
    pack_configuration,
)
from dlmp.streamer.c37118.data import pack_data
from dlmp.streamer.c37118.wire import Command, Frame, Kind, Splitter, pack
from dlmp.streamer.frames import Frames

STATIONS_PER_STREAM = 400
"""More would not fit in one configuration frame."""

_ROTATION = np.exp(-2j * np.pi / 3 * np.arange(3))
_ANSWERS = {
    Command.SEND_CFG1: Kind.CFG1,
    Command.SEND_CFG2: Kind.CFG2,
    Command.SEND_CFG3: Kind.CFG3,
}
_AMPERES_PER_COUNT = 0.02
_BACKLOG_BYTES = 1 << 20
_STALL_SECONDS = 10


@dataclass(eq=False)
class _Client:
    send: Callable[[bytes], None]
    transport: Any
    streams: set[int] = field(default_factory=set)


class PmuServer:
    """A server of three-phase stations, whose ID codes are their places in `config.devices`.

    `form` is the standard's format word. `unbalance` adds that share of negative sequence, and
    half as much zero sequence, to every voltage and current.
    """

    def __init__(
        self,
        config: Config,
        frames_per_second: float,
        *,
        form: int = FLOAT_PHASORS | FLOAT_FREQUENCY | POLAR,
        unbalance: float = 0.0,
    ) -> None:
        rate = frames_per_second if frames_per_second >= 1 else -1 / frames_per_second
        if abs(rate - round(rate)) > 1e-6:
            raise InputError(
                "C37.118 takes a whole number of frames a second, or of seconds a frame"
            )
        self._config = config
        self._phases = _ROTATION + unbalance * (_ROTATION.conj() + 0.5)
        levels = [bus.nominal_kv for bus in config.buses] + [config.line_kv(n) for n in config.line]
        stations = [
            Station(name, code, form, _phasors(kv, whole=not form & FLOAT_PHASORS))
            for code, (name, kv) in enumerate(zip(config.devices, levels, strict=True), 1)
        ]
        self.streams = {
            code: Configuration(
                code, 1_000_000, tuple(stations[at : at + STATIONS_PER_STREAM]), round(rate)
            )
            for code, at in enumerate(range(0, len(stations), STATIONS_PER_STREAM), 1)
        }
        self._clients: dict[object, _Client] = {}
        self._asked = asyncio.Event()

    def configured(self, address: str) -> Config:
        """The market's configuration, with what its gateway needs to read this server."""
        streams = tuple(StreamTable(address=address, id_code=code) for code in self.streams)
        # A station's name has room for 16 bytes, so the ID codes are used.
        devices = [
            DeviceTable(id=name, source=str(k)) for k, name in enumerate(self._config.devices, 1)
        ]
        update = {"gateway": GatewayTable(stream=streams), "device": tuple(devices)}
        return self._config.model_copy(update=update)

    @asynccontextmanager
    async def serving(self, address: str) -> AsyncIterator[None]:
        """Listen at `tcp://HOST:PORT` or `udp://HOST:PORT`."""
        loop = asyncio.get_running_loop()
        listener: Any
        try:
            scheme, host, port = Endpoint.of(address)
            if scheme == "tcp":
                listener = await loop.create_server(lambda: _Protocol(self), host, port)
            else:
                listener, _ = await loop.create_datagram_endpoint(
                    lambda: _Protocol(self), (host, port)
                )
        except (ValueError, OSError) as error:
            raise InputError(f"cannot serve at {address}: {error}") from None
        try:
            yield
            await self._drained(0)
        finally:
            listener.close()
            for client in list(self._clients.values()):
                client.transport.close()
            self._clients.clear()

    async def wanted(self) -> None:
        """Wait until some client has started each stream."""
        while set(self.streams) - {code for c in self._clients.values() for code in c.streams}:
            self._asked.clear()
            await self._asked.wait()

    async def play(self, batches: Iterable[Frames], speed: float | None = None) -> int:
        """Send frames at `speed` times real time or, with none, each at its own time of day."""
        origin, count = None, 0
        for frames in batches:
            for time_ns, packed in self.encode(frames):
                origin = origin or (time_ns, time.time())
                due = (
                    origin[1] + (time_ns - origin[0]) / SECOND_NS / speed
                    if speed
                    else time_ns / SECOND_NS
                )
                await asyncio.sleep(due - time.time())
                for client in list(self._clients.values()):
                    for code in client.streams:
                        client.send(packed[code])
                await self._drained(_BACKLOG_BYTES)
            count += len(frames)
        return count

    def encode(self, frames: Frames) -> list[tuple[int, dict[int, bytes]]]:
        """Each instant's data frame of each stream. A device with no frame is marked absent."""
        meters, devices = self._config.meters, self._config.devices
        index = {meter.name: k for k, meter in enumerate(meters)}
        column = np.array([index.get(name, -1) for name in frames.devices], int)[frames.device]
        frames, column = frames.rows(column >= 0), column[column >= 0]
        if not len(frames):
            return []
        time_ns, row = np.unique(frames.time_ns, return_inverse=True)
        table = np.full((len(index), len(time_ns), 2), np.nan, complex)
        table[column, row] = frames.values[:, ::2] * np.exp(1j * np.radians(frames.values[:, 1::2]))
        # A phase that a device lacks reads zero.
        stations = np.zeros((len(devices), len(time_ns), 2, 3), complex)
        station = {name: k for k, name in enumerate(devices)}
        for meter, own in zip(meters, table, strict=True):
            shares = np.array(PHASES) == meter.phase if meter.phase else self._phases
            stations[station[meter.device]] += own[..., None] * shares
        phasors = stations.reshape(len(devices), len(time_ns), 6)
        packed = {
            code: pack_data(stream, time_ns, [phasors[s.id_code - 1] for s in stream.stations])
            for code, stream in self.streams.items()
        }
        return [
            (instant, {code: own[k] for code, own in packed.items()})
            for k, instant in enumerate(time_ns.tolist())
        ]

    def answer(self, key: object, client: _Client, frame: Frame) -> None:
        """Obey a command to one of its streams. The standard asks to ignore other frames."""
        stream = self.streams.get(frame.id_code)
        if stream is None or frame.kind != Kind.COMMAND:
            return
        command, now = int.from_bytes(frame.body[:2]), int(time.time())
        client = self._clients.setdefault(key, client)
        if command in _ANSWERS:
            for data in pack_configuration(stream, _ANSWERS[Command(command)], now):
                client.send(data)
        elif command == Command.SEND_HEADER:
            client.send(pack(Kind.HEADER, stream.id_code, b"Simulated by dlmp", now))
        elif command == Command.START:
            client.streams.add(stream.id_code)
            self._asked.set()
        elif command == Command.STOP:
            client.streams.discard(stream.id_code)
        if not client.streams:
            self.forget(key)

    def forget(self, key: object) -> None:
        self._clients.pop(key, None)

    async def _drained(self, most_bytes: int) -> None:
        """Wait for slow clients, and hang up on any that has stopped reading."""
        deadline = time.monotonic() + _STALL_SECONDS
        for client in list(self._clients.values()):
            while client.transport.get_write_buffer_size() > most_bytes:
                if time.monotonic() > deadline:
                    client.transport.abort()
                    break
                await asyncio.sleep(0.005)


class _Protocol(asyncio.Protocol, asyncio.DatagramProtocol):
    def __init__(self, server: PmuServer) -> None:
        self._server, self._splitter = server, Splitter()

    def connection_made(self, transport: Any) -> None:
        self._transport = transport

    def connection_lost(self, exc: Exception | None) -> None:
        self._server.forget(self)

    def data_received(self, data: bytes) -> None:
        for frame in self._splitter.feed(data):
            self._server.answer(self, _Client(self._transport.write, self._transport), frame)

    def datagram_received(self, data: bytes, addr: tuple[Any, ...]) -> None:
        client = _Client(lambda reply: self._transport.sendto(reply, addr), self._transport)
        for frame in Splitter().feed(data, last=True):
            self._server.answer(addr, client, frame)


def _phasors(nominal_kv: float, *, whole: bool) -> tuple[Phasor, ...]:
    # As integers, the nominal voltage is 25,000 counts, and currents reach 655 A.
    scales = {"v": round(nominal_kv * 1e3 / 3**0.5 / 25_000, 5), "i": _AMPERES_PER_COUNT}
    return tuple(
        Phasor((quantity + phase).upper(), quantity, scale if whole else 1.0, phase)
        for quantity, scale in scales.items()
        for phase in "abc"
    )
