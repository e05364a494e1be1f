"""`dlmp settle`"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dlmp.cli.options import RecordingKeys, State, naming_options, recording_table

if TYPE_CHECKING:
    from dlmp.daemon.store.accounts import Settled
    from dlmp.daemon.store.journal import Entry, Journal

_LISTED = 8


def settle(
    state: State,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The folder for statements.csv and the other tables."),
    ] = None,
    start: Annotated[
        str | None, typer.Option(metavar="TIME", help="The first period, or a day in UTC.")
    ] = None,
    end: Annotated[
        str | None, typer.Option(metavar="TIME", help="The first period that is left out.")
    ] = None,
    deviation_price: Annotated[
        float | None,
        typer.Option(
            metavar="PRICE",
            help="A charge on each MWh off a setpoint. By default the earlier run's, or none.",
        ),
    ] = None,
    meters: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="Revenue meters' interval data. Repeatable."),
    ] = None,
    meter_minutes: Annotated[
        float | None,
        typer.Option(metavar="MINUTES", help="Their interval, where their times do not show it."),
    ] = None,
    meter_stamp: Annotated[
        str | None,
        typer.Option(metavar="start|end", help="Which end of its interval a time is: start."),
    ] = None,
    recording: RecordingKeys = None,
    record: Annotated[
        str | None,
        typer.Option(
            metavar="REASON", help="Keep this as a numbered run, with the meters' readings."
        ),
    ] = None,
    confirm: Annotated[
        bool, typer.Option("--confirm", help="Record readings that are far from all others.")
    ] = False,
    run: Annotated[
        int | None, typer.Option(metavar="NUMBER", help="Reproduce a recorded run.")
    ] = None,
    history: Annotated[
        bool, typer.Option("--history", help="List the recorded runs and corrections.")
    ] = False,
) -> None:
    """Work out what each participant is owed, from a daemon's ledger."""
    from dlmp.common.errors import InputError
    from dlmp.common.times import option_time
    from dlmp.daemon.store.accounts import reproduce_run, settle_ledger
    from dlmp.daemon.store.journal import checked_reason, open_journal
    from dlmp.daemon.store.ledger import Ledger
    from dlmp.daemon.store.revenue_files import MeterFiles
    from dlmp.market.case import MOST_MONEY

    of_meters = (meter_minutes, meter_stamp, recording or None, confirm or None)
    inputs: list[Any] = [start, end, deviation_price, meters or None, record, *of_meters]
    if (history or run is not None) and any(each is not None for each in inputs):
        raise InputError("--run and --history take what was recorded: leave the other options out")
    if history and (out or run is not None):
        raise InputError("--history only lists: leave --run and --out out")
    if not meters and any(each is not None for each in of_meters):
        raise InputError("--meters is missing: give the file that the other options are for")
    if not 0 <= (deviation_price or 0) <= MOST_MONEY:
        raise InputError(f"--deviation-price must lie between 0 and {MOST_MONEY:g} per MWh")
    if meter_minutes is not None and not 1 <= meter_minutes <= 60:
        raise InputError("--meter-minutes must lie between 1 and 60")
    if meter_stamp not in (None, "start", "end"):
        raise InputError("--meter-stamp must be start or end")
    reason = None if record is None else checked_reason("--record", record)
    span = (option_time("--start", start), option_time("--end", end))
    with Ledger(state) as ledger, naming_options():
        if history:
            with open_journal(ledger) as journal:
                _list(journal)
            return
        if run is not None:
            result = reproduce_run(ledger, run, out)
        else:
            options = recording_table(recording)
            stamp: Any = meter_stamp or "start"
            files = MeterFiles(meters or (), options, meter_minutes, stamp)
            result = settle_ledger(
                ledger, *span, deviation_price, out, meters=files, reason=reason, confirm=confirm
            )
    _show_accounts(result)
    for remark in (*_remarks(result), _status(result, reproduced=run is not None)):
        typer.echo(remark)
    if out:
        typer.echo(f"Wrote statements.csv, lines.csv, gaps.csv and five more tables in {out}.")


def _show_accounts(result: "Settled") -> None:
    from dlmp.common.times import iso

    qualities = ", ".join(f"{count:,} {name}" for name, count in result.qualities.most_common())
    typer.echo(f"Settled {iso(result.start)} to {iso(result.end)}. Periods: {qualities}.")
    statements = {(str(s.kind), s.account): s for s in result.statements}
    changes = {(d.kind, d.account): d.total - d.before for d in result.differences}
    accounts = list({**statements, **changes})
    loads = [key for key in accounts if key[0] == "load"]
    places = "nodes" if result.by_phase else "buses"
    rows = [(key[1], [key]) for key in accounts if key[0] == "participant"]
    rows.append((f"[load at {len(loads)} {places}]", loads))
    for kind in ("wholesale", "operator"):
        rows += [(f"[{kind}]", [key]) for key in accounts if key[0] == kind]
    rows.append(("[total]", accounts))
    width, compared = max(len(name) for name, _ in rows), bool(result.replaces)
    header = f"{'':{width}}  {'MWh':>14}  {'deviation, MWh':>14}  {'receives':>16}"
    typer.echo(header + f"  {'difference':>16}" * compared)
    for name, keys in rows:
        group = [statements[key] for key in keys if key in statements]
        energy, deviation = (
            round(sum(s.energies[column] for s in group), 3) + 0.0
            for column in ("metered_mwh", "deviation_mwh")
        )
        money, change = sum(s.total for s in group), sum(changes.get(key, 0) for key in keys)
        row = f"{name:{width}}  {energy:14,.3f}  {deviation:14,.3f}  {money:16,.2f}"
        typer.echo(row + f"  {change:16,.2f}" * compared)


def _remarks(result: "Settled") -> list[str]:
    from dlmp.common.text import counted, first_few

    said = []
    if estimated := [s.account for s in result.statements if s.estimated]:
        said.append(f"Setpoints stand in for readings of: {first_few(estimated, _LISTED)}.")
    if result.unbilled:
        said.append("Unread load at buses with no device is billed to nobody: [operator] bears it.")
    if result.gaps:
        said.append(f"Left out: {result.gaps:,} entries, the first at {result.first_gap}.")
    if result.disagreements:
        names = first_few((name for name, _ in result.disagreements.most_common()), _LISTED)
        count = counted(result.disagreements.total(), "reading")
        said.append(f"Another source disagrees with {count}, of: {names}.")
    if result.uplift:
        said.append(f"Services include {result.uplift:,.2f} of uplift, which [operator] pays.")
    if result.deviation_price:
        said.append(f"Deviations are charged {result.deviation_price:g} per MWh.")
    if numbers := [str(each.number) for each in result.corrections]:
        said.append(f"Corrections and meter files on record: {first_few(numbers, _LISTED)}.")
    return said + result.notes


def _status(result: "Settled", reproduced: bool) -> str:
    earlier = ", ".join(str(run.number) for run in result.replaces)
    against = f" The differences are from run {earlier}." if earlier else ""
    if result.unchanged:
        return f"This changes nothing: run {earlier} stands, and --run {earlier} gives its tables."
    if result.run is None:
        return f"This is a draft: --record REASON makes it a numbered run.{against}"
    if reproduced:
        return f"Run {result.run.number} comes out as it was recorded.{against}"
    return f"Recorded as run {result.run.number}.{against}"


def _list(journal: "Journal") -> None:
    from dlmp.common.times import from_ns, iso

    def show(noun: str, entry: "Entry", start_ns: int, end_ns: int, what: str) -> None:
        span = f"{iso(from_ns(start_ns))} to {iso(from_ns(end_ns))}"
        typer.echo(f"{noun} {entry.number}, {span}: {what}.")
        typer.echo(f"  Made {entry.made} by {entry.user or 'an unnamed user'}: {entry.reason}")

    for each in journal.corrections:
        show("Correction", each, each.start_ns, each.end_ns, each.what)
    later = {number: run.number for run in journal.runs for number in run.replaces}
    for run in journal.runs:
        fate = f"replaced by run {later[run.number]}" if run.number in later else "it stands"
        show("Run", run, run.basis.start_ns, run.basis.end_ns, fate)
    if not (journal.corrections or journal.runs):
        typer.echo("No run and no correction is recorded.")
