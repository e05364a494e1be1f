"""`dlmp run`"""

import sys
import time
from pathlib import Path
from typing import Annotated, Literal

import typer

from dlmp.cli.options import Model, Policy


def run(
    config: Annotated[Path, typer.Argument(metavar="CONFIG", help="The market's TOML file.")],
    broker: Annotated[
        str | None,
        typer.Option(metavar="mqtt://HOST:PORT", help="The broker, in place of [mqtt] broker."),
    ] = None,
    clock: Annotated[
        Literal["wall", "data"],
        typer.Option(help="Clear by this machine's clock, or by the measurements' stamps."),
    ] = "wall",
    model: Model = None,
    policy: Policy = None,
) -> None:
    """Publish prices from live measurements, over MQTT."""
    import asyncio
    import logging
    import signal

    signals = (signal.SIGINT, signal.SIGTERM)
    for number in signals:
        # Until the daemon runs there is nothing to wind down.
        signal.signal(number, lambda *_: sys.exit(0))

    from dlmp.streamer.config import load_config
    from dlmp.streamer.live.daemon import Daemon

    formatter = logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%dT%H:%M:%SZ")
    formatter.converter = time.gmtime
    handler = logging.StreamHandler()
    handler.setFormatter(formatter)
    logging.basicConfig(handlers=[handler])
    logging.getLogger("dlmp").setLevel(logging.INFO)
    market = load_config(config).overridden(model=model, policy=policy)
    daemon = Daemon(market, broker=broker, clock=clock)

    async def serve() -> None:
        for number in signals:
            asyncio.get_running_loop().add_signal_handler(number, daemon.stop)
        await daemon.run()

    asyncio.run(serve())
