"""`dlmp settle`"""

from pathlib import Path
from typing import Annotated

import typer

_LISTED = 8


def settle(
    state: Annotated[Path, typer.Argument(metavar="STATE", help="The daemon's state folder.")],
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The folder for statements.csv, lines.csv and gaps.csv."),
    ] = None,
    start: Annotated[
        str | None, typer.Option(metavar="TIME", help="The first period, or a day in UTC.")
    ] = None,
    end: Annotated[
        str | None, typer.Option(metavar="TIME", help="The first period that is left out.")
    ] = None,
    deviation_price: Annotated[
        float, typer.Option(metavar="PRICE", help="A charge on each MWh off a setpoint.")
    ] = 0.0,
) -> None:
    """Work out what each participant is owed, from a daemon's ledger."""
    from dlmp.common.errors import InputError
    from dlmp.common.times import iso, option_time
    from dlmp.daemon.store.accounts import settle_ledger
    from dlmp.daemon.store.ledger import Ledger

    if not 0 <= deviation_price <= 1e7:
        raise InputError("--deviation-price must lie between 0 and 10,000,000 per MWh")
    with Ledger(state) as ledger:
        span = (option_time("--start", start), option_time("--end", end))
        result = settle_ledger(ledger, *span, deviation_price, out)
    qualities = ", ".join(f"{count:,} {name}" for name, count in result.qualities.most_common())
    typer.echo(f"Settled {iso(result.start)} to {iso(result.end)}. Periods: {qualities}.")
    loads = [s for s in result.statements if s.kind == "load"]
    rows = [
        (s.account if s.kind == "participant" else f"[{s.kind}]", [s])
        for s in result.statements
        if s.kind != "load"
    ]
    places = "nodes" if result.by_phase else "buses"
    rows.insert(len(rows) - 2, (f"[load at {len(loads)} {places}]", loads))
    rows.append(("[total]", result.statements))
    width = max(len(name) for name, _ in rows)
    typer.echo(f"{'':{width}}  {'MWh':>14}  {'deviation, MWh':>14}  {'receives':>16}")
    for name, group in rows:
        energy, deviation = (
            round(sum(s.energies[column] for s in group), 3) + 0.0
            for column in ("metered_mwh", "deviation_mwh")
        )
        money = sum(s.total for s in group)
        typer.echo(f"{name:{width}}  {energy:14,.3f}  {deviation:14,.3f}  {money:16,.2f}")
    if estimated := [s.account for s in result.statements if s.estimated]:
        more = f" and {len(estimated) - _LISTED:,} more" if len(estimated) > _LISTED else ""
        typer.echo(f"Setpoints stand in for readings of: {', '.join(estimated[:_LISTED])}{more}.")
    if result.unbilled:
        typer.echo("The load at buses with no device is billed to nobody: [operator] bears it.")
    if result.gaps:
        typer.echo(f"Left out: {result.gaps:,} entries, the first at {result.first_gap}.")
    if out:
        typer.echo(f"Wrote statements.csv, lines.csv and gaps.csv in {out}.")
