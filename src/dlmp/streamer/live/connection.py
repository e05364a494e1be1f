"""A connection to the broker that hands over messages as fast as they can be read."""

import asyncio
import logging
import socket
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import Any

import aiomqtt

from dlmp.streamer.config.service import broker_address

_READ_BYTES = 1 << 18


class _ReadAhead:
    """A socket that reads many packets in one system call.

    paho makes three calls a packet. Each gives up the interpreter lock, and during a solve must
    wait milliseconds to get it back: the broker's queue would overflow, and it drops in silence.
    aiomqtt goes on reading for as long as `pending` says that there is more.
    """

    def __init__(self, sock: Any) -> None:
        self._sock = sock
        self._data, self._at = b"", 0
        self._may_read = True

    def recv(self, size: int) -> bytes:
        if self._at >= len(self._data):
            if not self._may_read:
                raise BlockingIOError
            self._data, self._at = self._sock.recv(_READ_BYTES), 0
            # One read for each turn of the event loop, so that a flood cannot hold it.
            self._may_read = False
        start, self._at = self._at, self._at + size
        return self._data[start : self._at]

    def pending(self) -> int:
        left = max(len(self._data) - self._at, 0)
        self._may_read = not left
        return left

    def __getattr__(self, name: str) -> Any:
        return getattr(self._sock, name)


@asynccontextmanager
async def connect(
    broker: str, deliver: Callable[[str, bytes, bool], None], will: aiomqtt.Will | None = None
) -> AsyncIterator[aiomqtt.Client]:
    """A client whose messages go straight to `deliver(topic, payload, retained)`."""

    class Direct(asyncio.Queue[aiomqtt.Message]):
        # `client.messages` makes a task for each message, which costs more than parsing it.
        def put_nowait(self, item: aiomqtt.Message) -> None:
            deliver(item.topic.value, item.payload, item.retain)

    quiet = logging.getLogger(f"{__name__}.paho")
    quiet.setLevel(logging.CRITICAL)
    client = aiomqtt.Client(
        *broker_address(broker),
        will=will,
        logger=quiet,
        queue_type=Direct,
        keepalive=30,
        max_concurrent_outgoing_calls=20,
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
    )
    async with client:
        paho: Any = client._client
        if paho._sock is not None:
            paho._sock = _ReadAhead(paho._sock)
        yield client


async def until_lost(client: aiomqtt.Client) -> None:
    """Wait on a client from `connect`, and raise `MqttError` when its connection is lost."""
    await anext(aiter(client.messages))
