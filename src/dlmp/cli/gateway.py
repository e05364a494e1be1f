"""`dlmp gateway`"""

from pathlib import Path
from typing import Annotated, Literal

import typer


def gateway(
    config: Annotated[Path, typer.Argument(metavar="CONFIG", help="The market's TOML file.")],
    broker: Annotated[
        str | None,
        typer.Option(metavar="mqtt://HOST:PORT", help="The broker, in place of [mqtt] broker."),
    ] = None,
    log_format: Annotated[
        Literal["text", "json"], typer.Option(help="The form of the log, on standard error.")
    ] = "text",
) -> None:
    """Read PMUs or a concentrator over IEEE C37.118, and publish their frames to MQTT."""
    import asyncio
    import signal

    from dlmp.common.errors import InputError
    from dlmp.config import load_config
    from dlmp.daemon.logs import log_to_stderr
    from dlmp.streamer.gateway import Gateway

    log_to_stderr(log_format)
    market = load_config(config)
    try:
        service = Gateway(market, broker=broker)
    except InputError as error:
        raise InputError(f"{config}: {error}") from None

    async def serve() -> None:
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, service.stop)
        await service.run()

    asyncio.run(serve())
