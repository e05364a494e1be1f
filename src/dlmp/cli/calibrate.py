"""`dlmp calibrate`"""

from pathlib import Path
from typing import Annotated

import typer

from dlmp.cli.options import MarketFile, Recordings

_PLACES = 8


def calibrate(
    recording: Recordings,
    config: MarketFile,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="A new file for the corrections: .dss for an OpenDSS network, and else .toml.",
        ),
    ] = None,
) -> None:
    """Say what measurements show to be wrong with a network file."""
    from dlmp.common.errors import InputError
    from dlmp.common.text_files import write_whole
    from dlmp.config import load_config
    from dlmp.engine.calibration import FileReport
    from dlmp.streamer.recording import recording_files

    market = load_config(config).overridden(model="calibrated")
    suffix = ".dss" if market.on_opendss else ".toml"
    if out and out.exists():
        raise InputError(f"{out}: exists already: remove it, or choose another --out")
    if out and out.suffix.lower() != suffix:
        raise InputError(f"{out}: this network's corrections are a {suffix} file: name it so")
    table = market.market
    inputs = [config, market.substation.price_file, table.forecast_file, table.meter_file]
    report = FileReport.of(market, recording_files(recording, inputs), typer.echo)
    typer.echo(report.describe(_PLACES))
    if out:
        with write_whole(out) as file:
            file.write(report.corrections(out.parent))
        typer.echo(f"Wrote {out}.")
