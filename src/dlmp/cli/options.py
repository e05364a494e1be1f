"""Options that several commands take."""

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
