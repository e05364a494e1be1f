"""A generator that bids, follows its setpoints and reports. It needs only aiomqtt.

python examples/participant.py MARKET NAME --cost 22 [--host HOST] [--port PORT]
"""

import argparse
import asyncio
import json
import uuid
from datetime import UTC, datetime

import aiomqtt

SAFE_MW = 0.0


class Generator:
    def __init__(self, options: argparse.Namespace) -> None:
        self.root, self.name = f"dlmp/{options.market}", options.name
        # One id for all attempts, so that the daemon takes the bid once.
        self.bid = {"id": str(uuid.uuid4()), "cost_linear": options.cost}
        self.answered = False
        self.dispatch: dict | None = None
        self.power = (SAFE_MW, 0.0)

    def hear(self, topic: str, body: dict) -> None:
        if topic.startswith(f"{self.root}/dispatch/"):
            # After a restart the daemon may repeat an older clearing.
            if not self.dispatch or _time(body["cleared_at"]) >= _time(self.dispatch["cleared_at"]):
                self.dispatch = body
                # A market by phase sends the participant's own price with its setpoint.
                if body["periods"] and "price_p" in body["periods"][0]:
                    print(f"paid {body['periods'][0]['price_p']:.2f} per MWh", flush=True)
        elif topic.startswith(f"{self.root}/reply/"):
            self.answered |= body["id"] == self.bid["id"]
            outcome = "accepted" if body["accepted"] else f"refused: {body['reason']}"
            print(f"{body['request']} {outcome}", flush=True)

    def follow(self) -> None:
        """Drive the equipment. An expired setpoint is never followed, connected or not."""
        dispatch, power = self.dispatch, (SAFE_MW, 0.0)
        if dispatch and dispatch["periods"] and datetime.now(UTC) < _time(dispatch["expires_at"]):
            power = dispatch["periods"][0]["p_mw"], dispatch["periods"][0]["q_mvar"]
        if power != self.power:
            print(f"running at {power[0]:.3f} MW, {power[1]:.3f} MVAr", flush=True)
        self.power = power

    async def listen(self, client: aiomqtt.Client) -> None:
        async for message in client.messages:
            self.hear(message.topic.value, json.loads(message.payload))

    async def speak(self, client: aiomqtt.Client, seconds: float) -> None:
        while True:
            if not self.answered:
                await client.publish(f"{self.root}/bid/{self.name}", json.dumps(self.bid), qos=1)
            # A real participant reads its meter here.
            now = datetime.now(UTC).isoformat()
            report = {"time": now, "p_mw": self.power[0], "q_mvar": self.power[1]}
            await client.publish(f"{self.root}/report/{self.name}", json.dumps(report), qos=1)
            await asyncio.sleep(seconds)


def _time(text: str) -> datetime:
    return datetime.fromisoformat(text)


async def stay_connected(generator: Generator, options: argparse.Namespace) -> None:
    tls = aiomqtt.TLSParameters(options.ca, options.cert, options.key) if options.ca else None
    port = options.port or (8883 if tls else 1883)
    while True:
        try:
            async with aiomqtt.Client(options.host, port, tls_params=tls) as client:
                for kind in ("reply", "dispatch"):
                    await client.subscribe(f"{generator.root}/{kind}/{generator.name}", qos=1)
                async with asyncio.TaskGroup() as tasks:
                    tasks.create_task(generator.listen(client))
                    tasks.create_task(generator.speak(client, options.seconds))
        except* aiomqtt.MqttError as errors:
            print(f"no connection ({errors.exceptions[0]}): trying again", flush=True)
            await asyncio.sleep(options.seconds)


async def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("market")
    parser.add_argument("name", help="a [[generator]] of the market")
    parser.add_argument("--cost", type=float, required=True, help="per MWh")
    parser.add_argument("--host", default="127.0.0.1")
    parser.add_argument("--port", type=int)
    parser.add_argument("--seconds", type=float, default=5, help="between reports")
    for name in ("ca", "cert", "key"):
        parser.add_argument(f"--{name}", metavar="FILE", help="for TLS")
    options = parser.parse_args()
    generator = Generator(options)
    link = asyncio.create_task(stay_connected(generator, options))
    while not link.done():
        generator.follow()
        await asyncio.sleep(0.2)
    link.result()


if __name__ == "__main__":
    asyncio.run(main())
