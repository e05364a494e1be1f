"""`dlmp report`"""

from collections import Counter
from pathlib import Path
from typing import Annotated

import typer

from dlmp.cli.options import End, Start, Tariff


def report(
    runs: Annotated[
        list[Path],
        typer.Argument(
            metavar="RUN...",
            help="The --out of a replay or a clearing, a daemon's --state, or a CSV of prices.",
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The HTML file.")] = Path("report.html"),
    reference: Annotated[
        Path | None,
        typer.Option(metavar="RUN", help="What to compare with. By default, the first run."),
    ] = None,
    start: Start = None,
    end: End = None,
    benefit: Annotated[
        bool, typer.Option(help="Whether to compare each run with a flat price, which takes time.")
    ] = True,
    tariff: Tariff = None,
) -> None:
    """Show runs of a market in one HTML file, and compare their prices."""
    from dlmp.common.text import counted
    from dlmp.common.times import iso
    from dlmp.web.report import write_report
    from dlmp.web.run import chosen_span

    view = write_report(runs, reference, chosen_span(start, end, prefix="--"), out, benefit, tariff)
    for run in view.runs:
        qualities = Counter(period.quality for period in run.periods if period.binding)
        tally = ", ".join(f"{count:,} {name}" for name, count in qualities.most_common())
        # A network file has no time, so its clearing starts at zero.
        first = f"from {iso(began)}" if (began := run.periods[0].start).timestamp() else "undated"
        typer.echo(f"{run.name}: {first}. Binding periods: {tally or 'none'}.")
        if run.cut:
            typer.echo("  Earlier periods are left out: choose them with --end.")
        if (found := run.comparison) and view.reference is not None:
            typer.echo(
                f"  Against {view.runs[view.reference].name}: mean {found.mean:.4f} and worst "
                f"{found.worst:.4f} per MWh, over {found.prices:,} of "
                f"{found.prices + found.unshared + found.unpriced:,} prices, in the "
                f"{counted(found.periods, 'period')} and at the {counted(found.nodes, 'node')} "
                "that all runs share."
            )
    typer.echo(f"Wrote {out}.")
