"""Options that several commands take."""

from typing import Annotated

import typer

Model = Annotated[
    str | None, typer.Option(metavar="NAME", help="The grid model, in place of [market] model.")
]
Policy = Annotated[
    str | None, typer.Option(metavar="NAME", help="The policy, in place of [market] policy.")
]
