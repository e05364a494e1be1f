"""`dlmp run`"""

import sys
from pathlib import Path
from typing import Annotated, Literal

import typer

from dlmp.cli.options import Model, Policy

CANNOT_GO_ON = 3


def run(
    context: typer.Context,
    config: Annotated[Path, typer.Argument(metavar="CONFIG", help="The market's TOML file.")],
    broker: Annotated[
        str | None,
        typer.Option(metavar="mqtt://HOST:PORT", help="The broker, in place of [mqtt] broker."),
    ] = None,
    clock: Annotated[
        Literal["wall", "data"],
        typer.Option(help="Clear by this machine's clock, or by the measurements' stamps."),
    ] = "wall",
    state: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="The folder of the ledger and recordings, for [store] folder."
        ),
    ] = None,
    log_format: Annotated[
        Literal["text", "json"], typer.Option(help="The form of the log, on standard error.")
    ] = "text",
    model: Model = None,
    policy: Policy = None,
    shadow: Annotated[
        bool, typer.Option("--shadow", help="Send no setpoints, whatever [market] shadow says.")
    ] = False,
) -> None:
    """Publish prices from live measurements, over MQTT."""
    import asyncio
    import faulthandler
    import logging
    import os
    import signal
    import threading

    from dlmp.daemon.interrupts import sigint_as_sigterm

    signals = (signal.SIGINT, signal.SIGTERM)
    for number in signals:
        # Until the daemon runs there is nothing to wind down.
        signal.signal(number, lambda *_: sys.exit(0))
    # One that comes as the daemon starts may be for a later file than it reads.
    hangups: list[int] = []
    hangup = getattr(signal, "SIGHUP", None)
    if hangup:
        signal.signal(hangup, lambda number, _: hangups.append(number))
    context.with_resource(sigint_as_sigterm())

    from dlmp.config import Config
    from dlmp.daemon.logs import log_to_stderr
    from dlmp.daemon.proposals import ConfigFile
    from dlmp.daemon.service import STALL_SECONDS, Daemon
    from dlmp.daemon.store.schema import StoreError
    from dlmp.daemon.worker import HungError
    from dlmp.web.routes import offer_page

    log_to_stderr(log_format)

    def with_options(own: Config) -> Config:
        table = own.market.model_copy(update={"shadow": shadow or own.market.shadow})
        return own.model_copy(update={"market": table}).overridden(model=model, policy=policy)

    file = ConfigFile(config, with_options)
    market = file.first()
    daemon = Daemon(market, broker=broker, clock=clock, state=state, file=file)
    offer_page(daemon, market)

    async def serve() -> None:
        for number in signals:
            asyncio.get_running_loop().add_signal_handler(number, daemon.stop)
        if hangup:
            asyncio.get_running_loop().add_signal_handler(hangup, daemon.reload, None, "signal")
        if hangups:
            daemon.reload(asked_by="signal")
        running = asyncio.create_task(daemon.run())
        try:
            while not running.done():
                # Native code that hangs with the interpreter's lock stops every thread but this.
                patience = market.mqtt.solve_seconds + 2 * STALL_SECONDS
                faulthandler.dump_traceback_later(patience, exit=True, file=2)
                await asyncio.wait([running], timeout=5)
        finally:
            faulthandler.cancel_dump_traceback_later()
        running.result()

    status = 0
    try:
        asyncio.run(serve())
    except (StoreError, HungError) as error:
        logging.getLogger("dlmp").critical("%s", error, extra={"fields": {"event": "failed"}})
        status = CANNOT_GO_ON
    busy = ("dlmp-solve", "dlmp-worker", "dlmp-reload")
    if any(thread.name in busy for thread in threading.enumerate()):
        # The interpreter may crash if it shuts down under a solver that still runs.
        os._exit(status)
    raise typer.Exit(status)
