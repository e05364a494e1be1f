"""`dlmp benefit`"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dlmp.cli.options import End, Start, Tariff

if TYPE_CHECKING:
    import pandas as pd

_TABLES = ("summary", "accounts", "limits", "periods")
_LISTED = 12


def benefit(
    run: Annotated[
        Path,
        typer.Argument(
            metavar="RUN",
            help="The --out of a replay, a simulation or a clearing, or a daemon's --state.",
        ),
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A folder for benefit-*.csv.")
    ] = None,
    tariff: Tariff = None,
    good_only: Annotated[
        bool, typer.Option("--good-only", help="Count only the periods of quality good.")
    ] = False,
    start: Start = None,
    end: End = None,
) -> None:
    """Compare a run with a flat price, with and without curtailment."""
    from dlmp.common.text_files import make_folder, writing
    from dlmp.files.results import write_table
    from dlmp.web.benefit import read_benefit
    from dlmp.web.run import chosen_span

    found = read_benefit(run, chosen_span(start, end, prefix="--"), tariff, good_only)
    ways = {"market": "market", "flat": "flat price", "curtailed": "curtailment"}
    saved = {"saved_on_flat": "saved on flat", "saved_on_curtailed": "on curtailment"}
    _show(found.summary, {"meaning": "", "basis": "", **ways, **saved})
    largest = found.accounts["gain_on_curtailed"].abs().nlargest(_LISTED).index.sort_values()
    gains = {"gain_on_flat": "gain on flat", "gain_on_curtailed": "on curtailment"}
    _show(found.accounts.loc[largest], {"kind": "", "account": "", **gains}, len(found.accounts))
    over = {f"hours_over_{way}": f"h over: {words}" for way, words in ways.items()}
    worth = {"limit": "", "rent": "rent", "worth": "worth", "unit": "per"}
    _show(found.limits.head(_LISTED), worth | over, len(found.limits))
    typer.echo("\n".join(found.notes))
    if out:
        with writing(out):
            make_folder(out)
        for name in _TABLES:
            write_table(out / f"benefit-{name}.csv", getattr(found, name))
        typer.echo(f"Wrote {', '.join(f'benefit-{name}.csv' for name in _TABLES)} in {out}.")


def _show(table: "pd.DataFrame", headings: dict[str, str], whole: int = 0) -> None:
    if table.empty:
        return
    columns = []
    for name, heading in headings.items():
        if numbers := table[name].dtype.kind == "f":
            cells = [f"{round(x, 3) + 0:,.3f}" if x == x else "-" for x in table[name]]
        else:
            cells = list(table[name])
        width = max(map(len, [heading, *cells]))
        columns.append([c.rjust(width) if numbers else c.ljust(width) for c in (heading, *cells)])
    typer.echo("\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True)))
    more = f"and {whole - len(table):,} more, in the files of --out\n" * (whole > len(table))
    typer.echo(more)
