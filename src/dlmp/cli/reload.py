"""`dlmp reload`"""

from pathlib import Path
from typing import Annotated

import typer


def reload(
    state: Annotated[Path, typer.Argument(metavar="STATE", help="The daemon's state folder.")],
    history: Annotated[
        bool, typer.Option("--history", help="Only list every change and attempt so far.")
    ] = False,
    wait: Annotated[
        float, typer.Option(metavar="SECONDS", min=2, help="How long to wait for the answer.")
    ] = 80,
) -> None:
    """Make a running daemon read its configuration again, and say what came of it."""
    from dlmp.common.errors import InputError
    from dlmp.common.times import iso
    from dlmp.daemon.reload_request import request_reload
    from dlmp.daemon.store.changes import ChangeLog
    from dlmp.daemon.store.ledger import Ledger

    if state.suffix == ".toml" and state.is_file():
        raise InputError(f"{state}: the daemon knows its file: give the folder of its --state")
    if history:
        with Ledger(state) as ledger:
            changes = ChangeLog(ledger).all()
        for each in changes:
            time = iso(each.time.replace(microsecond=0))
            typer.echo("\n  ".join([f"{time} {each.heading}.", *each.lines]))
        if not changes:
            typer.echo("No configuration is recorded yet: the daemon's next start records one.")
        return
    if (change := request_reload(state, wait)) is None:
        typer.echo(
            f"The daemon has the request, and has not answered in {wait:g} s: "
            "see its answer later with --history."
        )
        raise typer.Exit(1)
    text = "\n  ".join([f"{change.heading}.", *change.lines])
    if change.outcome == "refused":
        raise InputError(text)
    typer.echo(text)
