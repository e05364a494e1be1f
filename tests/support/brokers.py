"""Brokers on free loopback ports, and a client that keeps what it hears."""

import asyncio
import json
import os
import shutil
import socket
import subprocess
import time
from collections import defaultdict
from contextlib import asynccontextmanager

from dlmp.streamer.config.service import broker_address
from dlmp.streamer.live.broker import LOOPBACK, free_port
from dlmp.streamer.live.connection import connect

MOSQUITTO = shutil.which(
    "mosquitto", path=os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/usr/local/sbin"])
)


class Mosquitto:
    """A real broker with its default limits. It can be stopped and started on the same port."""

    def __init__(self, folder, settings="allow_anonymous true"):
        self.port = free_port()
        self.url = f"mqtt://{LOOPBACK}:{self.port}"
        self._conf = folder / "mosquitto.conf"
        self._conf.write_text(f"listener {self.port} {LOOPBACK}\nlog_dest none\n{settings}\n")

    def start(self):
        self._process = subprocess.Popen([MOSQUITTO, "-c", self._conf])
        deadline = time.monotonic() + 20
        while self._process.poll() is None and time.monotonic() < deadline:
            try:
                socket.create_connection((LOOPBACK, self.port), 1).close()
                return self
            except OSError:
                time.sleep(0.01)
        self.stop()
        raise RuntimeError("Mosquitto did not start")

    def stop(self):
        self._process.kill()
        self._process.wait()

    __enter__ = start

    def __exit__(self, *_):
        self.stop()


async def until(condition, seconds=60):
    async with asyncio.timeout(seconds):
        while not (value := condition()):
            await asyncio.sleep(0.01)
    return value


@asynccontextmanager
async def listening(url, *filters):
    """A client, and the JSON payloads that it has heard, by topic."""
    assert broker_address(url)[0] == LOOPBACK
    heard = defaultdict(list)
    async with connect(url, lambda topic, data, _: heard[topic].append(json.loads(data))) as client:
        for pattern in filters:
            await client.subscribe(pattern, qos=1)
        yield client, heard
