"""Brokers on free loopback ports, and a client that keeps what it hears."""

import asyncio
import json
import os
import pwd
import shutil
import socket
import subprocess
import threading
import time
from collections import defaultdict
from contextlib import asynccontextmanager, contextmanager

import paho.mqtt.client as paho

from dlmp.config.service import broker_address
from dlmp.streamer.mqtt.broker import LOOPBACK, embedded_broker, free_port
from dlmp.streamer.mqtt.client import connect

MOSQUITTO = shutil.which(
    "mosquitto", path=os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/usr/local/sbin"])
)


class Mosquitto:
    """A real broker with its default limits. It can be stopped and started on the same port."""

    def __init__(self, folder, settings="allow_anonymous true"):
        self.port = free_port()
        self.url = f"mqtt://{LOOPBACK}:{self.port}"
        self._conf = folder / "mosquitto.conf"
        # Started by root, it would become a user who cannot read the folder.
        user = pwd.getpwuid(os.getuid()).pw_name
        self._conf.write_text(
            f"user {user}\nlistener {self.port} {LOOPBACK}\nlog_dest none\n{settings}\n"
        )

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

    def stop(self, kill=True):
        (self._process.kill if kill else self._process.terminate)()
        self._process.wait()

    __enter__ = start

    def __exit__(self, *_):
        self.stop()


@contextmanager
def embedded():
    """The embedded broker, on a thread of its own."""
    stop, urls = threading.Event(), []

    async def serve():
        async with embedded_broker() as url:
            urls.append(url)
            await until(stop.is_set, None)

    thread = threading.Thread(target=asyncio.run, args=(serve(),), daemon=True)
    thread.start()
    try:
        yield wait_for(lambda: urls)[0]
    finally:
        stop.set()
        thread.join(30)


class Peer:
    """A plain paho client, which reconnects, sends again and keeps what it hears, by topic."""

    def __init__(self, url, *filters, session="", tls=None, user=None):
        host, port = broker_address(url)
        assert host == LOOPBACK
        self.heard = defaultdict(list)
        self._filters, self._ready = filters, threading.Event()
        self.client = client = paho.Client(paho.CallbackAPIVersion.VERSION2, session, not session)
        client.on_connect, client.on_message = self._connected, self._hear
        client.on_subscribe = lambda *_: self._ready.set()
        client.reconnect_delay_set(0.05, 0.2)
        if tls:
            client.tls_set_context(tls)
        if user:
            client.username_pw_set(*user)
        client.connect(host, port)

    def _connected(self, client, *_):
        client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if self._filters:
            client.subscribe([(pattern, 1) for pattern in self._filters])
        else:
            self._ready.set()

    def _hear(self, client, userdata, message):
        self.heard[message.topic].append(json.loads(message.payload))

    def send(self, topic, body, retain=False):
        payload = body if isinstance(body, bytes) else json.dumps(body)
        return self.client.publish(topic, payload, qos=1, retain=retain)

    def last(self, topic):
        return (self.heard.get(topic) or [{}])[-1]

    def __enter__(self):
        self.client.loop_start()
        assert self._ready.wait(60)
        return self

    def __exit__(self, *_):
        self.client.disconnect()
        self.client.loop_stop()


def wait_for(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)
    return value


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
