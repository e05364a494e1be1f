"""Options that several commands take."""

from pathlib import Path
from typing import Annotated

import typer

Model = Annotated[
    str | None, typer.Option(metavar="NAME", help="The grid model, in place of [market] model.")
]
Preset = Annotated[
    str,
    typer.Option(
        metavar="NAME", help="How real the feeder and meters are: bench, precise, rough or field."
    ),
]
Policy = Annotated[
    str | None, typer.Option(metavar="NAME", help="The policy, in place of [market] policy.")
]
Recordings = Annotated[
    list[Path],
    typer.Argument(
        metavar="RECORDING...", help="CSV, Parquet or capture files, or folders of them."
    ),
]
MarketFile = Annotated[Path, typer.Option(metavar="FILE", help="The market's TOML file.")]
Start = Annotated[
    str | None, typer.Option(metavar="TIME", help="The first clearing, or a day in UTC.")
]
End = Annotated[
    str | None, typer.Option(metavar="TIME", help="The first clearing that is left out.")
]
Tariff = Annotated[
    float | None,
    typer.Option(
        metavar="PRICE", help="A fixed flat price per MWh. By default, the wholesale price."
    ),
]
