import asyncio

from dlmp.streamer.mqtt.broker import embedded_broker
from dlmp.streamer.mqtt.client import connect
from tests.support.brokers import until


def test_a_new_client_gets_what_is_retained_for_its_own_subscriptions_only():
    heard = []

    async def scene():
        async with embedded_broker() as url, connect(url, lambda *_: None) as first:
            kept = [("theirs", b"1"), ("own/gone", b"2"), ("own/gone", b"")]
            await first.publish_all([*kept, ("own/a", b"3"), ("own/a", b"4")], retain=True)
            await first.subscribe("theirs")
            async with connect(url, lambda *message: heard.append(message)) as second:
                await second.subscribe("own/#", qos=1)
                await first.publish("own/end", b"5", qos=1)
                await until(lambda: ("own/end", b"5", False) in heard)

    asyncio.run(scene())
    assert heard == [("own/a", b"4", True), ("own/end", b"5", False)]
