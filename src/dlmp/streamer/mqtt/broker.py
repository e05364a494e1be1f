"""An MQTT broker inside this process, for the demo and for tests."""

import asyncio
import logging
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any

from amqtt.broker import Broker
from paho.mqtt.client import topic_matches_sub

LOOPBACK = "127.0.0.1"
_REFUSED = 0x80


class _Broker(Broker):  # type: ignore[misc]
    """Retains messages itself: amqtt 0.12 sends a new client those of others' subscriptions."""

    def __init__(self, config: dict[str, Any]) -> None:
        super().__init__(config)
        self._kept: dict[str, tuple[bytes, int | None]] = {}
        self._sending: set[asyncio.Future[Any]] = set()

    async def stream_connected(self, *arguments: Any, **named: Any) -> None:
        # amqtt 0.12 lets a traceback escape when it closes a socket that its client has left.
        with suppress(OSError):
            await super().stream_connected(*arguments, **named)

    async def retain_message(
        self, source_session: Any, topic_name: str, data: bytes | None, qos: int | None = None
    ) -> None:
        if data:
            self._kept[topic_name] = data, qos
        else:
            self._kept.pop(topic_name, None)

    async def add_subscription(self, subscription: tuple[str, int], session: Any) -> int:
        granted: int = await super().add_subscription(subscription, session)
        _, handler = self.sessions[session.client_id]
        sends = [
            handler.mqtt_publish(topic, data, min(granted, qos or granted), retain=True)
            for topic, (data, qos) in self._kept.items()
            if granted != _REFUSED and topic_matches_sub(subscription[0], topic)
        ]
        # Not awaited, since a client may acknowledge nothing until it is subscribed.
        sending = asyncio.gather(*sends, return_exceptions=True)
        self._sending.add(sending)
        sending.add_done_callback(self._sending.discard)
        return granted


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        return int(probe.getsockname()[1])


@asynccontextmanager
async def embedded_broker(port: int | None = None) -> AsyncIterator[str]:
    """Run amqtt on loopback, on a free port unless one is given, and give its address."""
    for name in ("amqtt", "transitions"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    address = f"{LOOPBACK}:{port or free_port()}"
    broker = _Broker(
        {
            "listeners": {"default": {"type": "tcp", "bind": address}},
            "plugins": {
                "amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}
            },
        }
    )
    await broker.start()
    try:
        yield f"mqtt://{address}"
    finally:
        await broker.shutdown()
