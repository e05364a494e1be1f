"""`dlmp clear`"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dlmp.cli.options import Model, Policy

if TYPE_CHECKING:
    from dlmp.engine.study import Study
    from dlmp.market.clearing import Clearing

_LISTED = 8


def clear(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="INPUT",
            help="A MATPOWER, pandapower or OpenDSS network, or a market's TOML file.",
        ),
    ],
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The folder for prices.csv and other results.")
    ],
    model: Model = None,
    policy: Policy = None,
    rounds: Annotated[
        int | None,
        typer.Option(
            metavar="N", min=1, help="In place of [hierarchy] max_rounds. 1 clears in one shot."
        ),
    ] = None,
    compare: Annotated[
        bool, typer.Option("--compare", help="Also clear a hierarchy as one network, and compare.")
    ] = False,
) -> None:
    """Clear a known network or a hierarchy of them once, and write its prices and dispatch."""
    from dlmp.common.errors import ClearingError, InputError
    from dlmp.engine.study import Study

    study = Study.load(source, model=model, policy=policy)
    if not study.config.child and (rounds or compare):
        option = "--rounds" if rounds else "--compare"
        raise InputError(f"{source}: {option} is for a hierarchy: add a [[child]], or leave it out")
    try:
        if study.config.child:
            _clear_hierarchy(study, out, rounds, compare)
        else:
            _clear_network(study, out)
    except ClearingError as error:
        typer.echo(f"dlmp: {source} has no prices: {error}", err=True)
        raise typer.Exit(1) from None


def _clear_network(study: "Study", out: Path) -> None:
    from dlmp.daemon.store.inputs_file import writing_inputs
    from dlmp.engine.assessment import Assessment
    from dlmp.engine.evidence import Cleared
    from dlmp.files.results import FILES, INPUTS, ClearingFiles
    from dlmp.files.run_record import RunRecord
    from dlmp.grid.nodes import nodes_of

    outputs = [out / name for name in FILES]
    _spare_inputs([study], [*outputs, out / INPUTS])
    typer.echo(study.grid.describe())
    clearing = study.clear()
    record = RunRecord.of(study.config, nodes_of(clearing.prices))
    with writing_inputs(out) as kept, ClearingFiles(out, record) as files:
        files.write(clearing)
        kept.add_study(
            Cleared(study.case(), Assessment(model=study.model()), clearing), study.config
        )
    typer.echo(f"Cleared {_periods(study)}: {_outcome(clearing)}.")
    if study.path == study.config.network.file and clearing.prices.phases:
        typer.echo(
            "These are loss prices, at 100 per MWh at the source and with no limits. For others, "
            "name the file as [network] file in a TOML file."
        )
    for name, figure in clearing.figures.items():
        typer.echo(f"{name}: {figure:.6g}")
    _show_flags(clearing)
    typer.echo(f"Wrote {', '.join(map(str, outputs[:-1]))} and {outputs[-1]}.")


def _clear_hierarchy(top: "Study", out: Path, rounds: int | None, compare: bool) -> None:
    from dataclasses import replace

    from dlmp.engine.hierarchy.study import Hierarchy
    from dlmp.files.results import FILES, ClearingFiles, write_table
    from dlmp.files.run_record import RunRecord
    from dlmp.market.hierarchy.central import Central

    hierarchy, first, ties = Hierarchy.of(top), top.config.market.name, out / "ties.csv"
    hierarchy.rules = replace(hierarchy.rules, max_rounds=rounds or hierarchy.rules.max_rounds)
    folders = {name: out / "children" / name for name in hierarchy.studies} | {first: out}
    outputs = [folder / name for folder in folders.values() for name in FILES]
    _spare_inputs(list(hierarchy.studies.values()), [*outputs, ties])
    # First, so that a comparison that cannot be made leaves no results behind.
    central = Central(hierarchy.operators) if compare else None
    cleared = hierarchy.clear()
    for name, clearing in cleared.clearings.items():
        with ClearingFiles(folders[name], RunRecord.of(hierarchy.studies[name].config)) as files:
            files.write(clearing)
    write_table(ties, cleared.tie_table())
    outcome = cleared.outcomes[first]
    typer.echo(
        f"Cleared {_periods(top)}. Operators: {len(folders)}. Rounds: {outcome.rounds}. "
        f"Gap at the ties: {outcome.gap}. Exchanged: {cleared.bytes_sent:,} bytes."
    )
    for name, clearing in cleared.clearings.items():
        typer.echo(f"{name}: {_outcome(clearing)}.")
        _show_flags(clearing)
    typer.echo(
        f"Wrote {outputs[0]}, {outputs[1]} and {ties}, and each child's in {out / 'children'}."
    )
    if central:
        apart = central.difference(cleared.outcomes)
        typer.echo(
            f"Against one network: the cost differs by {100 * apart.cost_share:.2g} %, and prices "
            f"by at most {apart.price_p:.2g} per MWh and {apart.price_q:.2g} per MVArh."
        )


def _spare_inputs(studies: list["Study"], outputs: list[Path]) -> None:
    from dlmp.common.errors import InputError

    taken = {output.resolve() for output in outputs}
    for study in studies:
        config = study.config
        for path in (study.path, config.substation.price_file, config.market.forecast_file):
            if path and path.resolve() in taken:
                raise InputError(f"{path}: the results would overwrite it: choose another --out")


def _periods(study: "Study") -> str:
    market = study.config.market
    count = market.horizon_periods
    return (
        f"{count} period{'s' * (count > 1)} of {market.period_minutes:g} minutes with "
        f"{market.model} and {market.policy}"
    )


def _outcome(clearing: "Clearing") -> str:
    price = clearing.prices.price_p
    hours = len(price) * clearing.period.total_seconds() / 3600
    return (
        f"prices from {price.min():.4f} to {price.max():.4f} per MWh, "
        f"cost {clearing.cost / hours:.2f} an hour"
    )


def _show_flags(clearing: "Clearing") -> None:
    flagged = [t for t in range(len(clearing.period_starts)) if clearing.reason(t)]
    for t in flagged[:_LISTED]:
        typer.echo(
            f"Period {t + 1} is flagged {clearing.quality(t)}: {clearing.reason(t)}", err=True
        )
    if len(flagged) > _LISTED:
        typer.echo(f"{len(flagged) - _LISTED} more periods are flagged.", err=True)
