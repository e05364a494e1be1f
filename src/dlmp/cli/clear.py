"""`dlmp clear`"""

from pathlib import Path
from typing import Annotated

import typer

from dlmp.cli.options import Model, Policy

_LISTED = 8


def clear(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="INPUT", help="A MATPOWER case, pandapower JSON, or a TOML file of a market."
        ),
    ],
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The folder for prices.csv and dispatch.csv.")
    ],
    model: Model = None,
    policy: Policy = None,
) -> None:
    """Clear a known network once, and write its prices and dispatch."""
    from dlmp.market.errors import ClearingError, InputError
    from dlmp.market.network.flow import describe
    from dlmp.streamer.networks.study import Study
    from dlmp.streamer.output import ClearingFiles

    study = Study.load(source, model=model, policy=policy)
    config, outputs = study.config, [out / "prices.csv", out / "dispatch.csv"]
    for path in (source, config.substation.price_file, config.market.forecast_file):
        if path and path.resolve() in [output.resolve() for output in outputs]:
            raise InputError(f"{path}: the results would overwrite it: choose another --out")
    typer.echo(describe(study.network))
    try:
        clearing = study.clear()
    except ClearingError as error:
        typer.echo(f"dlmp: {source} has no prices: {error}", err=True)
        raise typer.Exit(1) from None
    with ClearingFiles(out) as files:
        files.write(clearing)

    price = clearing.prices.price_p
    periods, market = len(price), config.market
    typer.echo(
        f"Cleared {periods} period{'s' * (periods > 1)} of {market.period_minutes:g} minutes with "
        f"{market.model} and {market.policy}: prices from {price.min():.4f} to {price.max():.4f} "
        f"per MWh, cost {clearing.cost / (periods * market.period_minutes / 60):.2f} an hour."
    )
    for name, figure in clearing.figures.items():
        typer.echo(f"{name}: {figure:.6g}")
    flagged = [t for t in range(periods) if clearing.reason(t)]
    for t in flagged[:_LISTED]:
        typer.echo(
            f"Period {t + 1} is flagged {clearing.quality(t)}: {clearing.reason(t)}", err=True
        )
    if len(flagged) > _LISTED:
        typer.echo(f"{len(flagged) - _LISTED} more periods are flagged.", err=True)
    typer.echo(f"Wrote {outputs[0]} and {outputs[1]}.")
