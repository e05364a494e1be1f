import asyncio
import re
import shutil
import subprocess

import numpy as np
import pytest

from dlmp.common.errors import InputError
from dlmp.simulators.pmu_server import PmuServer
from dlmp.streamer.c37118.wire import Command, Kind, Splitter, pack_command
from dlmp.streamer.mqtt.broker import LOOPBACK, free_port
from tests.support.field import assert_same, made_frames, market, phasors, read, three_phases
from tests.support.pcaps import pcap, segments

FRAMES = made_frames(4)


async def conversation(server, request, frames=FRAMES, id_codes=(1,)):
    """All that the server sends to a client that asks for a configuration and then for data."""
    port = free_port()
    async with server.serving(f"tcp://{LOOPBACK}:{port}"):
        reader, writer = await asyncio.open_connection(LOOPBACK, port)
        writer.write(pack_command(999, request))
        for code in id_codes:
            for command in (Command.SEND_HEADER, request, Command.START):
                writer.write(pack_command(code, command))
        heard = asyncio.create_task(reader.read())
        await asyncio.wait_for(server.wanted(), 60)
        await server.play([frames], np.inf)
    data = await heard
    writer.close()
    return data


@pytest.mark.skipif(not shutil.which("tshark"), reason="tshark is not installed")
def test_wireshark_reads_the_same_values(tmp_path):
    cases = [
        (form, ask) for ask in (Command.SEND_CFG2, Command.SEND_CFG3) for form in (0, 1, 2, 11)
    ]
    packets = []
    for number, (form, ask) in enumerate(cases):
        data = asyncio.run(conversation(PmuServer(market(), 2, form=form, unbalance=0.01), ask))
        packets += segments(data, 150, sender=bytes([127, 0, 1, number]))
    (path := tmp_path / "sent.pcap").write_bytes(pcap(packets))
    command = ["tshark", "-n", "-r", path, "-O", "synphasor"]
    text = subprocess.run(command, capture_output=True, encoding="utf-8", check=True).stdout
    assert text.count("[Checksum Status: Good]") == len(cases) * 6
    assert "Malformed" not in text
    assert re.findall(r'Station: "(\w+)', text) == list(FRAMES.devices) * 4 * len(cases)
    assert text.count("SOC time stamp: Jun  1, 2026 12:00:01") == 2 * len(cases)
    assert text.count("Fraction of second (raw): 500000") == 2 * len(cases)
    parts = np.array(re.findall(r" alt +(\S+)\+j *(\S+)[VA]\b", text), float)
    found = (parts[:, 0] + 1j * parts[:, 1]).reshape(len(cases), len(FRAMES), 6)
    right = np.array([p for own in phasors(FRAMES) for p in three_phases(own, 0.01, 0.005)]).T
    for (form, _), values in zip(cases, found, strict=True):
        # Integers are within a count, and floats within the digits that are printed.
        limit = [0.002] * 6 if form & 2 else [0.5] * 3 + [0.02] * 3
        assert (abs(values - right) < limit).all()


def test_many_devices_take_several_streams(tmp_path):
    frames = made_frames(2, devices=tuple(f"a long name for device {k}" for k in range(401)))
    server = PmuServer(market(frames.devices), 0.2)
    data = asyncio.run(conversation(server, Command.SEND_CFG2, frames, (1, 2)))
    assert [f.id_code for f in Splitter().feed(data) if f.kind == Kind.CFG2] == [1, 2]
    (path := tmp_path / "stream.bin").write_bytes(data)
    assert_same(read(path, server.configured(f"tcp://{LOOPBACK}:4712")), frames, rtol=3e-7)


def test_a_rate_that_the_protocol_cannot_state():
    with pytest.raises(InputError, match="whole number of frames"):
        PmuServer(market(), 2.5)
