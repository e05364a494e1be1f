import asyncio
import logging
import socket
from contextlib import AsyncExitStack, asynccontextmanager

import numpy as np
import pytest

from dlmp.common.errors import InputError
from dlmp.simulators.pmu_server import PmuServer
from dlmp.streamer.c37118.configuration import pack_configuration
from dlmp.streamer.c37118.wire import Command, Kind, Splitter
from dlmp.streamer.frames import Frames
from dlmp.streamer.gateway import Gateway
from dlmp.streamer.mqtt.broker import LOOPBACK, embedded_broker, free_port
from dlmp.streamer.mqtt.client import connect
from dlmp.streamer.mqtt.measurements import Decoder
from tests.support import phased_frames
from tests.support.brokers import until
from tests.support.field import assert_same, made_frames, market
from tests.support.pcaps import stream_frames

FRAMES = made_frames()
STREAM = stream_frames(market(), FRAMES)


def free_udp_port():
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind((LOOPBACK, 0))
        return probe.getsockname()[1]


def configured(devices=(), timeout_seconds=30, **stream):
    table = {"batch_seconds": 0.02, "timeout_seconds": timeout_seconds}
    return market(gateway=table | {"stream": [{"id_code": 1, **stream}]}, device=devices)


@asynccontextmanager
async def running(config):
    """A gateway, and a wait for some number of its frames as the daemon would decode them."""
    heard, decoder = [], Decoder(config)

    async def frames(count):
        await until(lambda: len(decoder.decode(heard)) >= count)
        return decoder.decode(heard)

    async with embedded_broker() as url, connect(url, lambda *m: heard.append(m[:2])) as client:
        await client.subscribe("dlmp/m/pmu/#")
        gateway = Gateway(config, broker=url)
        task = asyncio.create_task(gateway.run())
        try:
            yield gateway, frames
        finally:
            gateway.stop()
            await task


@asynccontextmanager
async def device(answer):
    """A TCP device that sends whatever `answer(command)` gives."""

    async def serve(reader, writer):
        splitter = Splitter()
        while data := await reader.read(4096):
            for frame in splitter.feed(data):
                writer.write(answer(Command(int.from_bytes(frame.body))) or b"")
        writer.close()

    server = await asyncio.start_server(serve, LOOPBACK, 0)
    try:
        yield f"tcp://{LOOPBACK}:{server.sockets[0].getsockname()[1]}"
    finally:
        server.close()


@pytest.mark.parametrize(
    ("scheme", "frame", "listen"), [("tcp", 2, False), ("udp", 3, False), ("udp", 2, True)]
)
def test_frames_arrive_converted_once(scheme, frame, listen):
    address = f"{scheme}://{LOOPBACK}:{free_port() if scheme == 'tcp' else free_udp_port()}"
    local = f"udp://{LOOPBACK}:{free_udp_port()}" if listen else None
    settings = [{"id": "pmu2", "source": "2", "direction": "reverse", "current_scale": 2}]
    config = configured(settings, address=address, listen=local, configuration_frame=frame)
    raw = FRAMES.values.copy()
    raw[FRAMES.device == 1] = raw[FRAMES.device == 1] * [1, 1, 0.5, 1] + [0, 0, 0, 180]

    async def run():
        server = PmuServer(config, 2, unbalance=0.01)
        async with server.serving(address), running(config) as (_, frames):
            await asyncio.wait_for(server.wanted(), 60)
            await server.play([Frames(FRAMES.devices, FRAMES.device, FRAMES.time_ns, raw)], 1000)
            return await frames(len(FRAMES))

    assert_same(asyncio.run(run()), FRAMES, rtol=3e-7)


def test_each_phase_arrives_as_its_own_frames():
    header, *data = phased_frames.stream()
    answers = {Command.SEND_CFG2: header, Command.START: b"".join(data)}

    async def run():
        async with device(answers.get) as address:
            config = phased_frames.by_phase(gateway=configured(address=address).gateway)
            async with running(config) as (_, frames):
                return await frames(len(phased_frames.FRAMES))

    assert_same(asyncio.run(run()), phased_frames.FRAMES, rtol=3e-7)


def test_a_device_that_starts_late_and_restarts_is_read_again():
    config = configured(address=(address := f"tcp://{LOOPBACK}:{free_port()}"))

    async def run():
        async with running(config) as (_, frames):
            for form, end in ((3, 18), (2, 36)):
                server = PmuServer(config, 2, form=form)
                async with server.serving(address):
                    await asyncio.wait_for(server.wanted(), 60)
                    await server.play([FRAMES.rows(slice(end - 18, end))], 1000)
                    found = await frames(end)
            return found

    assert_same(asyncio.run(run()), FRAMES, rtol=3e-7)


def test_a_change_of_configuration_is_asked_for_and_loses_nothing():
    changed = stream_frames(market(), FRAMES, form=1)
    damaged = STREAM[1][:20] + b"\0" + STREAM[1][20:]
    unsent = [b"".join([*STREAM[1:7], damaged, *changed[7:]])]

    def answer(command):
        if command == Command.SEND_CFG2:
            return (STREAM if unsent else changed)[0]
        return unsent.pop() if unsent else None

    async def run():
        async with (
            device(answer) as address,
            running(configured(address=address)) as (gateway, frames),
        ):
            return await frames(len(FRAMES)), gateway.faults

    found, faults = asyncio.run(run())
    assert_same(found, FRAMES, rtol=5e-3)
    assert faults == {"damaged": 1}


def test_a_device_that_sends_unasked():
    config = configured(listen=f"udp://{LOOPBACK}:{(port := free_udp_port())}")
    server = PmuServer(config, 2)

    async def run():
        async with running(config) as (gateway, frames):
            with socket.socket(type=socket.SOCK_DGRAM) as sender:
                await until(lambda: sender.sendto(STREAM[1], (LOOPBACK, port)) and gateway.faults)
                for frame in [*pack_configuration(server.streams[1], Kind.CFG3), *STREAM[1:]]:
                    sender.sendto(frame, (LOOPBACK, port))
            return await frames(len(FRAMES))

    assert_same(asyncio.run(run()), FRAMES, rtol=3e-7)


def test_one_miswired_device_does_not_stop_the_rest(caplog):
    swapped = [{"id": "pmu2", "channels": {"va": "VA", "vb": "VC", "vc": "VB"}}]
    answers = {Command.SEND_CFG2: STREAM[0], Command.START: b"".join(STREAM[1:])}

    async def run():
        async with (
            device(lambda command: answers.pop(command, None)) as address,
            running(configured(swapped, address=address)) as (_, frames),
        ):
            return await frames(24)

    assert_same(asyncio.run(run()), FRAMES.rows(FRAMES.device != 1), rtol=3e-7)
    (error,) = [r.getMessage() for r in caplog.records if r.levelno == logging.ERROR]
    assert "'pmu2' turn in the order A, C, B" in error


def test_a_wrong_id_code_is_named(caplog):
    async def run():
        async with (
            device(lambda _: STREAM[0]) as address,
            running(configured(timeout_seconds=0.2, address=address, id_code=9)),
        ):
            await until(lambda: "it sends the ID code 1: mend id_code" in caplog.text)

    asyncio.run(run())


def test_the_newest_frames_wait_for_a_broker_that_is_away():
    frames, port = made_frames(1000), free_port()
    address = f"tcp://{LOOPBACK}:{free_port()}"
    stream = {"address": address, "id_code": 1}
    config = market(gateway={"batch_seconds": 0.02, "buffer_frames": 1000, "stream": [stream]})

    async def run():
        server, gateway = PmuServer(config, 2), Gateway(config, broker=f"mqtt://{LOOPBACK}:{port}")
        async with AsyncExitStack() as stack:
            await stack.enter_async_context(server.serving(address))
            task = asyncio.create_task(gateway.run())
            await asyncio.wait_for(server.wanted(), 60)
            await server.play([frames], np.inf)
            await until(lambda: gateway.faults.total() >= 2000)
            await stack.enter_async_context(embedded_broker(port))
            await until(lambda: gateway.published + gateway.faults.total() == len(frames))
            gateway.stop()
            await task
        return gateway

    gateway = asyncio.run(run())
    assert 800 < gateway.published <= 1000
    assert list(gateway.faults) == ["not accepted by the broker"]


def test_it_needs_a_stream():
    with pytest.raises(InputError, match=r"add \[\[gateway.stream\]\]"):
        Gateway(market())
