"""The MQTT connection to other operators, kept apart so that its faults stop no prices."""

import asyncio
import logging

from dlmp.common.retry import Retry
from dlmp.daemon.exchange import Exchange
from dlmp.streamer.mqtt.client import Client, MqttError, connect, run_jobs
from dlmp.streamer.mqtt.login import Login

log = logging.getLogger(__name__)


async def carry_rounds(exchange: Exchange, broker: str, login: Login) -> None:
    """Until cancelled. The broker keeps nothing for it: whoever waits for an answer asks again."""
    loop, ready = asyncio.get_running_loop(), asyncio.Event()
    exchange.wake = lambda: loop.is_closed() or loop.call_soon_threadsafe(ready.set)

    async def send(client: Client) -> None:
        while True:
            ready.clear()
            while exchange.outbox:
                await client.publish(*exchange.outbox.popleft(), qos=1)
            await ready.wait()

    retry = Retry(log, "No connection to the other operators")
    while True:
        try:
            async with connect(broker, exchange.put, login=login) as client:
                await client.subscribe(*exchange.senders, *exchange.statuses, qos=1)
                retry.reset()
                await run_jobs([send(client), client.until_lost()])
        except MqttError as error:
            await asyncio.sleep(retry.failed(str(error)))
