"""`dlmp correct`"""

from pathlib import Path
from typing import Annotated

import typer

from dlmp.cli.options import RecordingKeys, State, SubstationKeys, naming_options, recording_table


def correct(
    state: State,
    reason: Annotated[
        str | None, typer.Option(metavar="TEXT", help="Why. It is kept with the correction.")
    ] = None,
    start: Annotated[
        str | None, typer.Option(metavar="TIME", help="The first period, or a day in UTC.")
    ] = None,
    end: Annotated[
        str | None,
        typer.Option(
            metavar="TIME", help="The first period that is left out. By default the next."
        ),
    ] = None,
    price: Annotated[
        float | None, typer.Option(metavar="NUMBER", help="The right wholesale price, per MWh.")
    ] = None,
    price_file: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A file of the right wholesale prices.")
    ] = None,
    substation: SubstationKeys = None,
    recording: RecordingKeys = None,
    confirm: Annotated[
        bool, typer.Option("--confirm", help="Take a price or an energy that looks mistyped.")
    ] = False,
    flat: Annotated[
        bool, typer.Option("--flat", help="Give every node that price, and do not clear again.")
    ] = False,
    account: Annotated[
        str | None, typer.Option(metavar="NAME", help="The participant or bus that was misread.")
    ] = None,
    mwh: Annotated[
        float | None,
        typer.Option(metavar="NUMBER", help="Its energy over the span: negative for consumption."),
    ] = None,
    mvarh: Annotated[
        float | None, typer.Option(metavar="NUMBER", help="Its reactive energy, if that was wrong.")
    ] = None,
    void: Annotated[bool, typer.Option("--void", help="Settle nothing for the span.")] = False,
    undo: Annotated[
        int | None,
        typer.Option(metavar="NUMBER", help="Take back a reading, a void or a file of meters."),
    ] = None,
) -> None:
    """Correct a past wholesale price or reading, or void a period."""
    from dlmp.cli.inspect_series import price_keys
    from dlmp.common.errors import InputError
    from dlmp.common.times import from_ns, iso, option_time
    from dlmp.daemon.store.corrections import Corrector
    from dlmp.daemon.store.journal import checked_reason, open_journal, out_of_date
    from dlmp.daemon.store.ledger import Ledger

    if sum(each is not None for each in (price, price_file, account, void or None, undo)) != 1:
        raise InputError("give one of --price, --price-file, --account, --void and --undo")
    priced = price is not None or price_file is not None
    for stray, why in (
        (flat and not priced, "--flat is for a price"),
        (confirm and not priced and account is None, "--confirm is for a price or a reading"),
        ((substation or recording) and not price_file, "those keys are for a --price-file"),
        ((account is None) != (mwh is None), "--account and --mwh go together"),
        (mvarh is not None and account is None, "--mvarh goes with --account and --mwh"),
        (undo is not None and (start or end), "--undo takes no --start or --end"),
        (undo is None and start is None, "--start is missing: give the first period"),
        (price_file and end is None, "--end is missing: give the first period that is left out"),
    ):
        if stray:
            raise InputError(why)
    reason = checked_reason("--reason", reason)
    first, until = option_time("--start", start), option_time("--end", end)
    if start and len(start) <= len("2026-06-01") and until is None:
        raise InputError("--start is a day, and --end is missing: give it, or the period's time")
    with Ledger(state) as ledger, open_journal(ledger, write=True) as journal, naming_options():
        corrector = Corrector(ledger, journal, reason, confirm)
        starts = corrector.cleared(first, until) if first else []
        if undo is not None:
            made = corrector.undo(undo)
        elif account is not None:
            made = corrector.reading(account, starts, mwh or 0, mvarh)
        elif price_file is not None:
            keys = price_keys(price_file, substation or ())
            wanted = corrector.filed_prices(keys, recording_table(recording), starts)
            made = corrector.prices(wanted, flat)
        elif price is not None:
            made = corrector.prices(dict.fromkeys(starts, price), flat)
        else:
            made = corrector.void(starts)
    if made is None:
        typer.echo("This changes nothing: it is settled so already. No correction is recorded.")
        return
    span = f"{iso(from_ns(made.start_ns))} to {iso(from_ns(made.end_ns))}"
    typer.echo(f"Recorded correction {made.number}, {span}: {made.what}.")
    runs = journal.standing_runs((made.start_ns, made.end_ns))
    for note in (*corrector.notes, *map(out_of_date, runs)):
        typer.echo(note)
