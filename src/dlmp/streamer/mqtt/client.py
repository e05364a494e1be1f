"""A connection to the broker that hands over messages as fast as they can be read."""

import asyncio
import logging
import socket
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Any, TypeAlias

import aiomqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from dlmp.config.service import broker_address
from dlmp.streamer.mqtt.login import Login

Deliver: TypeAlias = Callable[[str, bytes, bool], None]

_READ_BYTES = 1 << 18
_GREETING_SECONDS = 5
_CALL_SECONDS = 30
_SESSION_SECONDS = 7 * 86_400


class ProtocolRefused(aiomqtt.MqttError):
    """The broker does not speak this version of MQTT: it said so, or it said nothing."""


@dataclass(frozen=True)
class Session:
    """What the broker keeps for a client that is away: its subscriptions and their messages."""

    identifier: str
    version5: bool
    unconfirmed: Callable[[int], None]
    """Told the number of each QoS 1 message after its delivery. Pass it to `confirm` later."""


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


class _Client(aiomqtt.Client):
    deliver: Deliver
    session: Session | None

    def _on_message(self, client: Any, userdata: Any, message: Any) -> None:
        # `messages` makes a task for each message, which costs more than parsing it.
        self.deliver(message.topic, message.payload, message.retain)
        if message.qos and self.session:
            self.session.unconfirmed(message.mid)

    def _on_publish(self, client: Any, userdata: Any, mid: int, code: Any, *more: Any) -> None:
        # MQTT 5 tells of a message that the ACL kept out, and aiomqtt would call it delivered.
        if not code.is_failure:
            super()._on_publish(client, userdata, mid, code, *more)
        elif not self._disconnected.done():
            self._disconnected.set_exception(aiomqtt.MqttError(f"a publication failed: {code}"))

    def _on_disconnect(self, *arguments: Any, **named: Any) -> None:
        # aiomqtt would wait out its timeout for the greeting.
        if not self._connected.done():
            self._connected.set_exception(aiomqtt.MqttError("the broker hung up before its answer"))
        super()._on_disconnect(*arguments, **named)


@asynccontextmanager
async def connect(
    broker: str,
    deliver: Deliver,
    will: aiomqtt.Will | None = None,
    *,
    login: Login | None = None,
    session: Session | None = None,
) -> AsyncIterator[aiomqtt.Client]:
    """A client whose messages go straight to `deliver(topic, payload, retained)`.

    An exception drops the connection without a goodbye, so that the broker sends the will.
    """
    login = login or Login.of(broker)
    quiet = logging.getLogger(f"{__name__}.paho")
    quiet.setLevel(logging.CRITICAL)
    client = _Client(
        *broker_address(broker),
        username=login.username,
        password=login.password,
        tls_context=login.tls,
        will=will,
        logger=quiet,
        keepalive=30,
        timeout=_GREETING_SECONDS,
        max_concurrent_outgoing_calls=20,
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        **_session_options(session),
    )
    client.deliver, client.session = deliver, session
    paho: Any = client._client
    paho.manual_ack_set(session is not None)
    try:
        try:
            await client.__aenter__()
        except aiomqtt.MqttError as error:
            silent = "timed out" in str(error) and paho._sock is not None
            if silent or "protocol version" in str(error):
                raise ProtocolRefused(str(error)) from None
            raise
        client.timeout = _CALL_SECONDS
        if paho._sock is not None:
            paho._sock = _ReadAhead(paho._sock)
        yield client
        await client.__aexit__(None, None, None)
    finally:
        paho._sock_close()
        for outcome in (client._connected, client._disconnected):
            # Or asyncio logs an error that nobody was left to hear.
            if outcome.done() and not outcome.cancelled():
                outcome.exception()


def confirm(client: aiomqtt.Client, number: int) -> None:
    """Tell the broker that a message of a session need not be sent again."""
    client._client.ack(number, 1)


async def until_lost(client: aiomqtt.Client) -> None:
    """Wait on a client from `connect`, and raise `MqttError` when its connection is lost."""
    await asyncio.wait([client._disconnected])
    raise aiomqtt.MqttError("the connection was lost") from client._disconnected.exception()


def _session_options(session: Session | None) -> dict[str, Any]:
    if session is None:
        return {}
    if not session.version5:
        return {"identifier": session.identifier, "clean_session": False}
    properties: Any = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
    properties.SessionExpiryInterval = _SESSION_SECONDS
    # Otherwise Mosquitto sends 20 messages ahead, queues 1,000 and drops the rest in silence.
    properties.ReceiveMaximum = 65_535
    return {
        "identifier": session.identifier,
        "protocol": aiomqtt.ProtocolVersion.V5,
        "clean_start": False,
        "properties": properties,
    }
