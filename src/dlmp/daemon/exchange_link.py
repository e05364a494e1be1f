"""The connection that carries a daemon's rounds. It is apart, so that its faults stop no prices."""

import asyncio
import logging

import aiomqtt

from dlmp.daemon.broker_link import RETRY_SECONDS, run_jobs, subscribe
from dlmp.daemon.exchange import Exchange
from dlmp.streamer.mqtt.client import connect, until_lost
from dlmp.streamer.mqtt.login import Login

log = logging.getLogger(__name__)


async def carry_rounds(exchange: Exchange, broker: str, login: Login) -> None:
    """Until cancelled. The broker keeps nothing for it: whoever waits for an answer asks again."""
    loop, ready = asyncio.get_running_loop(), asyncio.Event()
    exchange.wake = lambda: loop.is_closed() or loop.call_soon_threadsafe(ready.set)

    async def send(client: aiomqtt.Client) -> None:
        while True:
            ready.clear()
            while exchange.outbox:
                await client.publish(*exchange.outbox.popleft(), qos=1)
            await ready.wait()

    delay, last_fault = RETRY_SECONDS[0], ""
    while True:
        try:
            async with connect(broker, exchange.put, login=login) as client:
                await subscribe(client, [*exchange.senders, *exchange.statuses], 1)
                delay, last_fault = RETRY_SECONDS[0], ""
                await run_jobs([send(client), until_lost(client)])
        except aiomqtt.MqttError as error:
            if (fault := str(error.__cause__ or error)) != last_fault:
                log.warning("No connection to the other operators (%s): trying again", fault)
            last_fault = fault
        await asyncio.sleep(delay)
        delay = min(2 * delay, RETRY_SECONDS[1])
