"""The TCP or UDP connection to one C37.118 stream, opened again whenever it fails."""

import asyncio
import logging
import socket
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any, NoReturn

from dlmp.common.retry import Retry
from dlmp.config.field import Endpoint, StreamTable
from dlmp.streamer.c37118.decoder import Decoder
from dlmp.streamer.c37118.wire import Command, Kind, Splitter, pack_command

log = logging.getLogger(__name__)

_ASK_SECONDS = 1.0
_FULL_BYTES = 1 << 22
_SOCKET_BYTES = 1 << 22


class Link(asyncio.Protocol, asyncio.DatagramProtocol):
    """`full` is called when so much has come that it should be taken at once."""

    def __init__(
        self, table: StreamTable, timeout: float, faults: Counter[str], full: Callable[[], None]
    ) -> None:
        self.name = f"stream {table.id_code} at {table.address or table.listen}"
        self.host = Endpoint.of(table.address).host if table.address else ""
        self.port = Endpoint.of(table.address or table.listen or "").port
        self.decoder = Decoder(faults)
        self._table, self._timeout, self._faults, self._full = table, timeout, faults, full
        self._splitter = Splitter(faults)
        self._send: Callable[[bytes], None] | None = None
        self._peer: str | None = None
        self._wake = asyncio.Event()
        self._lost: Exception | None = None
        self._heard = 0.0
        self._flowing = False
        self._stranger: int | None = None

    async def run(self) -> None:
        retry = Retry(log, f"No data from {self.name}")
        while True:
            try:
                await self._session()
            except OSError as error:
                fault = str(error) or "no answer"
            if self._flowing:
                retry.reset()
            self.decoder.reset()
            await asyncio.sleep(retry.failed(fault))

    def data_received(self, data: bytes) -> None:
        self._take(self._splitter, data, last=False)

    def datagram_received(self, data: bytes, addr: tuple[Any, ...]) -> None:
        if self._peer not in (None, addr[0]):
            self._faults["from another sender"] += 1
            return
        self._take(Splitter(self._faults), data, last=True)
        if self._peer is None and self.decoder.config:
            self._peer = self.host = addr[0]

    def error_received(self, exc: Exception) -> None:
        self.connection_lost(exc)

    def connection_lost(self, exc: Exception | None) -> None:
        self._lost = exc or ConnectionError("the device hung up")
        self._wake.set()

    async def _session(self) -> NoReturn:
        self._splitter, self._lost, self._flowing = Splitter(self._faults), None, False
        self._send = self._peer = self._stranger = None
        with ExitStack() as stack:
            async with asyncio.timeout(self._timeout):
                await self._open(stack)
            stack.callback(self._command, Command.STOP)
            self._heard, started = time.monotonic(), False
            while self._lost is None:
                config = self.decoder.config
                if config is None or self.decoder.stale:
                    third = self._table.configuration_frame == 3
                    self._command(Command.SEND_CFG3 if third else Command.SEND_CFG2)
                elif not started or not self._flowing:
                    # Again until data comes, since a datagram can be lost.
                    self._command(Command.START)
                    started = True
                self._wake.clear()
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._wake.wait(), min(_ASK_SECONDS, self._timeout))
                self._require_life()
            raise ConnectionError(str(self._lost))

    async def _open(self, stack: ExitStack) -> None:
        loop, table = asyncio.get_running_loop(), self._table
        remote = Endpoint.of(table.address) if table.address else None
        if remote and remote.scheme == "tcp":
            stream, _ = await loop.create_connection(lambda: self, remote.host, remote.port)
            stack.callback(stream.close)
            self._send, self._peer = stream.write, stream.get_extra_info("peername")[0]
        if table.listen or (remote and remote.scheme == "udp"):
            local = Endpoint.of(table.listen)[1:] if table.listen else None
            datagrams, _ = await loop.create_datagram_endpoint(
                lambda: self, local, None if local or not remote else remote[1:]
            )
            stack.callback(datagrams.close)
            own = datagrams.get_extra_info("socket")
            with suppress(OSError):
                own.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _SOCKET_BYTES)
            if remote and remote.scheme == "udp":
                target = datagrams.get_extra_info("peername")
                target = target or (await loop.getaddrinfo(*remote[1:], family=own.family))[0][4]
                self._send, self._peer = lambda data: datagrams.sendto(data, target), str(target[0])

    def _require_life(self) -> None:
        config = self.decoder.config
        patience = max(self._timeout, 3 * config.frame_seconds if config else 0)
        # A device that is only listened to sends its configuration about once a minute.
        if time.monotonic() - self._heard <= patience + (0 if self._send else 60):
            return
        if self._stranger is not None:
            raise TimeoutError(f"it sends the ID code {self._stranger}: mend id_code")
        if config is None or self.decoder.stale:
            raise TimeoutError(
                "it sends no sound configuration: check id_code and configuration_frame"
            )
        raise TimeoutError("it has fallen silent")

    def _command(self, command: Command) -> None:
        if self._send and self._lost is None:
            self._send(pack_command(self._table.id_code, command, int(time.time())))

    def _take(self, splitter: Splitter, data: bytes, *, last: bool) -> None:
        decoder = self.decoder
        before = (decoder.config is None, decoder.stale)
        for frame in splitter.feed(data, last=last):
            if frame.id_code != self._table.id_code:
                self._stranger = frame.id_code
                self._faults["of another stream"] += 1
                continue
            decoder.add(frame)
            if frame.kind == Kind.DATA and decoder.config and not decoder.stale:
                self._heard, self._stranger = time.monotonic(), None
                if not self._flowing:
                    self._flowing = True
                    log.info("Reading %d stations from %s", len(decoder.config.stations), self.name)
        if before != (decoder.config is None, decoder.stale):
            self._wake.set()
        if decoder.pending_bytes > _FULL_BYTES:
            self._full()
