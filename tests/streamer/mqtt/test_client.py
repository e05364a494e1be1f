"""The client, against a broker whose every packet the test writes."""

import asyncio
import socket
import threading
from contextlib import AsyncExitStack, asynccontextmanager

import pytest

from dlmp.streamer.mqtt import client as module
from dlmp.streamer.mqtt.broker import LOOPBACK
from dlmp.streamer.mqtt.client import MqttError, ProtocolRefused, Session, connect
from tests.support.brokers import until

CONNACK, PUBLISH, PUBACK, SUBSCRIBE, SUBACK = 0x20, 0x30, 0x40, 0x82, 0x90
PINGREQ, DISCONNECT = 0xC0, 0xE0
WELCOME = b"\0\0\0"


class Wire:
    """The broker's end of a connection. Packets are shorter than 128 bytes."""

    def __init__(self, reader, writer):
        self.reader, self.writer = reader, writer

    def send(self, kind, body, times=1):
        self.writer.write((bytes([kind, len(body)]) + body) * times)

    async def take(self):
        kind, size = await self.reader.readexactly(2)
        return kind, await self.reader.readexactly(size)


@asynccontextmanager
async def listener():
    wires, writers = asyncio.Queue(), []

    def accept(reader, writer):
        writers.append(writer)
        wires.put_nowait(Wire(reader, writer))

    async with asyncio.timeout(60), await asyncio.start_server(accept, LOOPBACK, 0) as server:
        try:
            yield f"mqtt://{LOOPBACK}:{server.sockets[0].getsockname()[1]}", wires
        finally:
            for writer in writers:
                writer.close()


@asynccontextmanager
async def connected(greeting=WELCOME, deliver=print, unconfirmed=print):
    async with listener() as (url, wires), AsyncExitStack() as stack:
        opening = connect(url, deliver, session=Session("own", True, unconfirmed))
        entering = asyncio.create_task(stack.enter_async_context(opening))
        wire = await wires.get()
        await wire.take()
        if greeting:
            wire.send(CONNACK, greeting)
        yield await entering, wire


async def sent_so_far(client, wire):
    """The packets ahead of a subscription that is made now."""
    subscribing, packets = asyncio.create_task(client.subscribe("mark")), []
    while (packet := await wire.take())[0] != SUBSCRIBE:
        packets.append(packet)
    wire.send(SUBACK, packet[1][:2] + b"\0\0")
    await subscribing
    return packets


@pytest.mark.parametrize(("greeting", "window"), [(b"\0\0\3\x21\0\3", 3), (WELCOME, 20)])
def test_publications_in_flight_keep_within_the_brokers_receive_maximum(greeting, window):
    async def scene():
        async with connected(greeting) as (client, wire):
            jobs = [asyncio.create_task(client.publish("t", bytes([k]), 1)) for k in range(60)]
            seen = []
            while len(seen) < 60:
                flight = [await wire.take()]
                # Giving up the wait does not take a publication out of the broker's count.
                jobs[len(seen)].cancel()
                await asyncio.wait([jobs[len(seen)]])
                flight += await sent_so_far(client, wire) + await sent_so_far(client, wire)
                assert len(flight) == window
                seen += [body[-1] for _, body in flight]
                wire.writer.write(b"".join(bytes([PUBACK, 2]) + body[3:5] for _, body in flight))
            assert seen == [*range(60)]
            await jobs[-1]

    asyncio.run(scene())


def test_a_refused_publication_fails_it_and_all_that_wait_behind_it():
    async def scene():
        async with connected(b"\0\0\3\x21\0\1") as (client, wire):
            jobs = [client.publish("t", b"", 1) for _ in range(3)]
            outcomes = asyncio.gather(*jobs, client.until_lost(), return_exceptions=True)
            wire.send(PUBACK, (await wire.take())[1][3:5] + b"\x87\0")
            return [str(outcome) for outcome in await outcomes]

    assert asyncio.run(scene()) == ["a publication failed: Not authorized"] * 4


def test_a_refused_subscription_is_named():
    async def scene():
        async with connected() as (client, wire):
            subscribing = asyncio.create_task(client.subscribe("open", "shut", qos=1))
            wire.send(SUBACK, (await wire.take())[1][:2] + b"\0\1\x87")
            await subscribing

    with pytest.raises(MqttError, match="subscription to shut"):
        asyncio.run(scene())


@pytest.mark.parametrize(
    ("greeting", "kind"),
    [
        (b"\0\1", ProtocolRefused),
        (b"\0\x84\0", ProtocolRefused),
        (None, ProtocolRefused),
        (b"\0\x87\0", MqttError),
    ],
)
def test_only_a_refused_version_or_silence_calls_for_the_older_protocol(
    greeting, kind, monkeypatch
):
    monkeypatch.setattr(module, "_GREETING_SECONDS", 50 if greeting else 0.01)

    async def scene():
        async with connected(greeting):
            pass

    with pytest.raises(MqttError) as caught:
        asyncio.run(scene())
    assert caught.type is kind


def test_a_message_is_acknowledged_only_when_confirmed():
    async def scene():
        numbers = []
        async with connected(unconfirmed=numbers.append) as (client, wire):
            wire.send(PUBLISH | 2, b"\0\1t\0\7\0data")
            assert await until(lambda: numbers) == [7]
            assert await sent_so_far(client, wire) == []
            client.confirm(7)
            assert await wire.take() == (PUBACK, b"\0\7")

    asyncio.run(scene())


def test_an_idle_connection_is_pinged_and_given_up_when_nothing_answers(monkeypatch):
    monkeypatch.setattr(module, "_KEEPALIVE_SECONDS", 1)

    async def scene():
        async with connected() as (client, wire):
            assert await wire.take() == (PINGREQ, b"")
            await client.until_lost()

    with pytest.raises(MqttError, match="Keep alive"):
        asyncio.run(scene())


def test_a_flood_is_read_in_bulk_with_one_system_call_for_each_turn_of_the_loop(monkeypatch):
    count, heard, reads, turn, recv = 20_000, [], [], 0, socket.socket.recv

    def counted(sock, *arguments):
        reads.append((turn, sock.fileno()))
        return recv(sock, *arguments)

    async def scene():
        nonlocal turn
        async with connected(deliver=lambda *message: heard.append(message)) as (_, wire):
            monkeypatch.setattr(socket.socket, "recv", counted)
            wire.send(PUBLISH, b"\0\1t\0" + b"x" * 99, count)
            while len(heard) < count:
                turn += 1
                await asyncio.sleep(0)
            monkeypatch.undo()

    asyncio.run(scene())
    assert heard == [("t", b"x" * 99, False)] * count
    assert 1 < len(set(reads)) == len(reads) < count / 10


@pytest.mark.parametrize("fails", [False, True])
def test_an_exception_drops_the_connection_without_a_goodbye(fails):
    async def own(url):
        async with connect(url, print):
            if fails:
                raise LookupError

    async def scene():
        async with listener() as (url, wires):
            running = asyncio.gather(own(url), return_exceptions=True)
            wire = await wires.get()
            await wire.take()
            wire.send(CONNACK, b"\0\0")
            assert isinstance((await running)[0], LookupError) == fails
            return await wire.reader.read()

    assert asyncio.run(scene()) == (b"" if fails else bytes([DISCONNECT, 0]))


def test_a_slow_lookup_leaves_the_loop_free_and_its_socket_is_closed_if_nobody_waits(monkeypatch):
    asked, answered, look_up = threading.Event(), threading.Event(), socket.getaddrinfo

    def slow(*arguments):
        asked.set()
        assert answered.wait(30)
        return look_up(*arguments)

    async def scene():
        async with listener() as (url, wires):
            monkeypatch.setattr(socket, "getaddrinfo", slow)
            opening = asyncio.create_task(connect(url, print).__aenter__())
            await until(asked.is_set)
            assert opening.cancel()
            await asyncio.wait([opening])
            answered.set()
            wire = await wires.get()
            await wire.take()
            assert await wire.reader.read() == b""

    asyncio.run(scene())
