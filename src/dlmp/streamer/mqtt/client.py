"""An asyncio MQTT client over paho, for one connection to a broker."""

import asyncio
import socket
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import asynccontextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias, cast

import paho.mqtt.client as mqtt
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from dlmp.config.service import broker_address
from dlmp.streamer.mqtt.login import Login

Deliver: TypeAlias = Callable[[str, bytes, bool], None]

_READ_BYTES = 1 << 18
_GREETING_SECONDS = 5
_CALL_SECONDS = 30
_KEEPALIVE_SECONDS = 30
_SESSION_SECONDS = 7 * 86_400
_MOST_IN_FLIGHT = 20
_UNSUPPORTED_VERSION = 0x84
_HUNG_UP = "the broker hung up before its answer"
_CONNACK = 0  # It has no packet number, and no other packet has this one.


class MqttError(Exception):
    """The connection failed, or the broker refused something."""


class ProtocolRefused(MqttError):
    """The broker does not speak this version of MQTT: it said so, or it said nothing."""


@dataclass(frozen=True)
class Session:
    """What the broker keeps for a client that is away: its subscriptions and their messages."""

    identifier: str
    version5: bool
    unconfirmed: Callable[[int], None]
    """Told the number of each QoS 1 message after its delivery. Pass it to `confirm` later."""
    resumed: Callable[[], None] = lambda: None
    """Told that the broker had kept the session, before any message that waited in it."""


class _ReadAhead:
    """A socket that reads many packets in one system call.

    paho makes three calls a packet. Each gives up the interpreter lock, and during a solve must
    wait milliseconds to get it back: the broker's queue would overflow, and it drops in silence.
    paho's one public way to take a socket is from a TLS context, so this is given to it as one,
    with or without TLS. The real context checks the certificate and the host's name.
    """

    check_hostname = True

    def __init__(self, tls: ssl.SSLContext | None) -> None:
        self._tls = tls
        self._sock: Any = None
        self._data, self._at = b"", 0
        self.may_read = False

    def wrap_socket(self, sock: socket.socket, **options: Any) -> "_ReadAhead":
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._sock = self._tls.wrap_socket(sock, **options) if self._tls else sock
        return self

    def do_handshake(self) -> None:
        if isinstance(self._sock, ssl.SSLSocket):
            try:
                self._sock.do_handshake()
            except OSError:
                self._sock.close()
                raise

    def recv(self, size: int) -> bytes:
        if self._at >= len(self._data):
            if not self.may_read:
                raise BlockingIOError
            self.may_read = False
            self._data, self._at = self._sock.recv(_READ_BYTES), 0
        start, self._at = self._at, self._at + size
        return self._data[start : self._at]

    def pending(self) -> int:
        return max(len(self._data) - self._at, 0)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._sock, name)


class Client:
    """An open connection, from `connect`. Once it is lost, whatever waits raises `MqttError`."""

    def __init__(self, paho: mqtt.Client, deliver: Deliver, session: Session | None) -> None:
        self._paho, self._deliver, self._session = paho, deliver, session
        self._loop = loop = asyncio.get_running_loop()
        self._sock = cast(_ReadAhead, paho.socket())
        self._file = self._sock.fileno()
        self._answers: dict[int, asyncio.Future[Any]] = {}
        self._lost: asyncio.Future[MqttError] = loop.create_future()
        self._window = asyncio.Semaphore(0)
        self._greeted = False
        paho.on_connect, paho.on_disconnect = self._on_connect, self._on_disconnect
        paho.on_message, paho.on_publish = self._on_message, self._on_publish
        paho.on_subscribe = lambda _, __, number, codes, ___: self._answered(number, codes)
        paho.on_socket_register_write = lambda *_: self._watch_writes()
        paho.on_socket_unregister_write = lambda *_: self._watch_writes()
        paho.on_socket_close = lambda *_: self._unwatch()
        loop.add_reader(self._file, self._read)
        self._watch_writes()
        self._timer = loop.call_later(1, self._keep_alive)

    async def subscribe(self, *filters: str, qos: int = 0) -> None:
        _, number = self._paho.subscribe([(topic, qos) for topic in filters])
        for topic, code in zip(filters, await self._answer(number), strict=True):
            if code.is_failure:
                raise MqttError(f"the broker refused a subscription to {topic}")

    async def publish(
        self, topic: str, payload: bytes | str, qos: int = 0, retain: bool = False
    ) -> None:
        """Return once the broker has acknowledged it, or at QoS 0 once it is written."""
        # The acknowledgement frees the place: the broker still counts a cancelled publication.
        await self._window.acquire()
        try:
            if self._lost.done():
                raise self._lost.result()
            number = self._paho.publish(topic, payload, qos, retain).mid
        except Exception:
            self._window.release()
            raise
        await self._answer(number)

    async def publish_all(
        self, messages: Iterable[tuple[str, bytes]], retain: bool = False
    ) -> None:
        """Publish at QoS 1, in order, with as many in flight as the broker allows."""
        await run_jobs(self.publish(topic, payload, 1, retain) for topic, payload in messages)

    def confirm(self, number: int) -> None:
        """Tell the broker that a message of a session need not be sent again."""
        self._paho.ack(number, 1)

    async def until_lost(self) -> None:
        """Raise `MqttError` when the connection is lost."""
        raise await asyncio.shield(self._lost)

    @asynccontextmanager
    async def _serving(self) -> AsyncIterator[None]:
        try:
            await self._answer(_CONNACK, _GREETING_SECONDS, ProtocolRefused)
            yield
            if not self._lost.done():
                self._paho.disconnect()
                if not (await asyncio.wait([self._lost], timeout=_CALL_SECONDS))[0]:
                    raise MqttError("the broker has stopped reading")
        finally:
            self._drop(MqttError("the connection is closed"))

    async def _answer(
        self, number: Any, seconds: float = _CALL_SECONDS, silence: type[MqttError] = MqttError
    ) -> Any:
        answer = self._answers[number] = self._loop.create_future()
        await asyncio.wait([answer, self._lost], timeout=seconds, return_when="FIRST_COMPLETED")
        if not answer.done():
            self._drop(silence(f"the broker gave no answer in {seconds:g} s"))
            raise self._lost.result()
        return answer.result()

    def _answered(self, number: int, answer: object = None) -> None:
        if waiting := self._answers.pop(number, None):
            waiting.set_result(answer)

    def _drop(self, error: MqttError) -> None:
        """Close without a goodbye. The first reason is the one that is told."""
        if not self._lost.done():
            self._lost.set_result(error)
            self._timer.cancel()
            self._unwatch()
            self._sock.close()
            self._window.release()

    def _unwatch(self) -> None:
        # Only once, since the descriptor may be another socket's by the second time.
        if self._file >= 0:
            self._loop.remove_reader(self._file)
            self._loop.remove_writer(self._file)
            self._file = -1

    def _watch_writes(self) -> None:
        if self._file >= 0 and self._paho.want_write():
            self._loop.add_writer(self._file, self._paho.loop_write)
        elif self._file >= 0:
            self._loop.remove_writer(self._file)

    def _read(self) -> None:
        # One system call for each turn of the event loop, so that a flood cannot hold it.
        self._sock.may_read = True
        try:
            self._paho.loop_read()
            while self._sock.pending() and self._file >= 0:
                self._paho.loop_read()
        except Exception as error:
            self._drop(MqttError(f"a packet could not be handled: {error!r}"))

    def _keep_alive(self) -> None:
        self._timer = self._loop.call_later(1, self._keep_alive)
        self._paho.loop_misc()

    def _on_connect(self, _: Any, __: Any, flags: Any, code: Any, properties: Any) -> None:
        if code.is_failure:
            kind = ProtocolRefused if code.value == _UNSUPPORTED_VERSION else MqttError
            self._drop(kind(f"the broker refused the connection: {code}"))
            return
        for _ in range(min(getattr(properties, "ReceiveMaximum", 65_535), _MOST_IN_FLIGHT)):
            self._window.release()
        if self._session and flags.session_present:
            self._session.resumed()
        self._greeted = True
        self._answered(_CONNACK)

    def _on_disconnect(self, _: Any, __: Any, flags: Any, code: Any, properties: Any) -> None:
        self._drop(MqttError(f"the connection was lost: {code}" if self._greeted else _HUNG_UP))

    def _on_message(self, _: Any, __: Any, message: mqtt.MQTTMessage) -> None:
        self._deliver(message.topic, bytes(message.payload), message.retain)
        if message.qos and self._session:
            self._session.unconfirmed(message.mid)

    def _on_publish(self, _: Any, __: Any, number: int, code: Any, properties: Any) -> None:
        if code.is_failure:
            # MQTT 5 tells of a message that the ACL kept out.
            self._drop(MqttError(f"a publication failed: {code}"))
        else:
            self._window.release()
            self._answered(number)


@asynccontextmanager
async def connect(
    broker: str,
    deliver: Deliver,
    will: tuple[str, str] | None = None,
    *,
    login: Login | None = None,
    session: Session | None = None,
) -> AsyncIterator[Client]:
    """A client whose messages go straight to `deliver(topic, payload, retained)`.

    An exception drops the connection without a goodbye, so that the broker sends the will:
    a topic and a payload, retained, at QoS 1.
    """
    login = login or Login.of(broker)
    version5 = session is not None and session.version5
    paho = mqtt.Client(
        CallbackAPIVersion.VERSION2,
        session.identifier if session else "",
        clean_session=None if version5 else session is None,
        protocol=mqtt.MQTTv5 if version5 else mqtt.MQTTv311,
        reconnect_on_failure=False,
        manual_ack=session is not None,
    )
    sock = _ReadAhead(login.tls)
    paho.tls_set_context(cast(ssl.SSLContext, sock))
    if login.username is not None:
        paho.username_pw_set(login.username, login.password)
    if will:
        paho.will_set(*will, qos=1, retain=True)
    options = _version5_options() if version5 else {}
    # DNS, TCP and the TLS handshake all block.
    opening = asyncio.get_running_loop().run_in_executor(
        None, partial(paho.connect, *broker_address(broker), _KEEPALIVE_SECONDS, **options)
    )
    try:
        await asyncio.shield(opening)
    except OSError as error:
        raise MqttError(str(error)) from None
    except asyncio.CancelledError:
        # The thread cannot be stopped, so close what it opens.
        opening.add_done_callback(lambda _: opening.exception() or sock.close())
        raise
    if paho.socket() is None:
        raise MqttError(_HUNG_UP)
    client = Client(paho, deliver, session)
    async with client._serving():
        yield client


async def run_jobs(jobs: Iterable[Awaitable[object]], until: str = asyncio.FIRST_EXCEPTION) -> None:
    """Wait for jobs, raise what any raised, and leave none running."""
    tasks = [asyncio.ensure_future(job) for job in jobs]
    if not tasks:
        return
    try:
        done, _ = await asyncio.wait(tasks, return_when=until)
        for task in done:
            task.result()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


def _version5_options() -> dict[str, Any]:
    properties: Any = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
    properties.SessionExpiryInterval = _SESSION_SECONDS
    # Otherwise Mosquitto sends 20 messages ahead, queues 1,000 and drops the rest in silence.
    properties.ReceiveMaximum = 65_535
    return {"clean_start": False, "properties": properties}
