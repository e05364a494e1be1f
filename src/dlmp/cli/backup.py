"""`dlmp backup`"""

from pathlib import Path
from typing import Annotated

import typer


def backup(
    state: Annotated[Path, typer.Argument(metavar="STATE", help="The daemon's state folder.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new folder for the copy.")],
) -> None:
    """Copy a state folder, also while its daemon runs."""
    from dlmp.common.times import iso
    from dlmp.daemon.store.backup import back_up
    from dlmp.daemon.store.ledger import Ledger

    back_up(state, out)
    with Ledger(out) as ledger:
        last = ledger.last()
    typer.echo(f"Wrote {out}, and it is sound. Last clearing: {iso(last) if last else 'none'}.")
