"""Settlement runs: a draft, one that is recorded under a number, and one that is reproduced."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from decimal import Decimal
from pathlib import Path

from dlmp.common.errors import InputError
from dlmp.common.text import first_few
from dlmp.common.text_files import writing
from dlmp.common.times import duration_ns, from_ns, iso, to_ns
from dlmp.daemon.store.corrected import corrected_periods
from dlmp.daemon.store.journal import (
    Basis,
    Correction,
    Entry,
    Journal,
    Run,
    Span,
    open_journal,
    out_of_date,
)
from dlmp.daemon.store.ledger import Extent, Ledger
from dlmp.daemon.store.revenue_files import Delivery, MeterCheck, MeterFiles, deliveries
from dlmp.daemon.store.statement_files import Accounts, settle_periods, write_table


@dataclass(frozen=True)
class Difference:
    """One account's total against what the runs before had for the same periods."""

    kind: str
    account: str
    mwh: Decimal
    before: Decimal
    total: Decimal


@dataclass
class Settled(Accounts):
    deviation_price: float = 0.0
    run: Run | None = None
    """None for a draft."""
    unchanged: bool = False
    """Whether the one run that it would replace has the same statements, and so stands."""
    replaces: Sequence[Run] = ()
    differences: list[Difference] = field(default_factory=list)
    corrections: list[Correction] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def settle_ledger(
    ledger: Ledger,
    start: datetime | None,
    end: datetime | None,
    deviation_price: float | None,
    out: Path | None,
    *,
    meters: MeterFiles | None = None,
    reason: str | None = None,
    confirm: bool = False,
) -> Settled:
    """With a `reason`, the run and the meters' readings are recorded. Otherwise nothing is."""
    with open_journal(ledger, write=reason is not None) as journal:
        extent = ledger.extent()
        span = _span(ledger, extent, start, end, whole=reason is not None)
        replaces, cut = _replaced(journal, span)
        if cut and reason:
            raise InputError(f"{cut}: settle all of that span, or none of it")
        price = _deviation_price(replaces) if deviation_price is None else deviation_price
        basis = Basis(*span, price, len(journal.corrections), extent)
        new = deliveries(ledger, journal, meters or MeterFiles(), span)
        settled, doubts = _settle(ledger, journal, basis, new, replaces, out)
        if cut:
            settled.differences, settled.replaces = [], ()
            settled.notes.append(f"No differences are given, since {cut}.")
        elif len(replaces) == 1:
            old = replaces[0].basis
            same = (old.start_ns, old.end_ns, old.deviation_price) == (*span, price)
            settled.unchanged = same and replaces[0].statements == settled.rows
        if reason is not None:
            if doubts and not confirm:
                raise InputError(f"{doubts}. Nothing is recorded: if they are right, add --confirm")
            for each in (each for each in new if each.new.rows):
                journal.add_correction(
                    reason, "meters", each.span, each.what, readings=each.readings
                )
                others = (r for r in journal.standing_runs(each.new_span) if r not in replaces)
                settled.notes += [n for n in map(out_of_date, others) if n not in settled.notes]
            if not settled.unchanged:
                basis = replace(basis, corrections=len(journal.corrections))
                numbers = [run.number for run in replaces]
                settled.run = journal.add_run(reason, basis, numbers, settled.rows)
        _write_record(journal, settled, basis, out)
    # Only now is its number sure.
    _write_run(settled, basis, out)
    return settled


def reproduce_run(ledger: Ledger, number: int, out: Path | None) -> Settled:
    """Work a run out again from what was known then. Raises `InputError` if it differs."""
    with open_journal(ledger) as journal:
        if not 1 <= number <= len(journal.runs):
            mend = f"the last is {len(journal.runs)}" if journal.runs else "none is recorded"
            raise InputError(f"{ledger.path.parent}: there is no run {number}: {mend}")
        run = journal.runs[number - 1]
        replaces = [journal.runs[earlier - 1] for earlier in run.replaces]
        settled, _ = _settle(ledger, journal, run.basis, (), replaces, out)
        if (rows := settled.rows) != run.statements:
            odd = [
                r["account"]
                for r in (*rows, *run.statements)
                if (r in rows) != (r in run.statements)
            ]
            raise InputError(
                f"run {number} does not come out as it was recorded, for "
                f"{first_few(dict.fromkeys(odd))}: restore the ledger that it was made from"
            )
        settled.run = run
        _write_record(journal, settled, run.basis, out)
    _write_run(settled, run.basis, out)
    return settled


def _settle(
    ledger: Ledger,
    journal: Journal,
    basis: Basis,
    new: Sequence[Delivery],
    replaces: Sequence[Run],
    out: Path | None,
) -> tuple[Settled, str]:
    """The settlement, and what speaks against the new readings."""
    if out:
        # An earlier settlement's must not vouch for the tables that are written now.
        for name in ("run", "differences", "corrections"):
            with writing(out):
                (out / f"{name}.csv").unlink(missing_ok=True)
    periods = corrected_periods(ledger, journal, basis, [each.readings for each in new])
    span, check = (from_ns(basis.start_ns), from_ns(basis.end_ns)), MeterCheck(new)
    shadow = ledger.shadow(*span)
    accounts = settle_periods(periods, span, basis.deviation_price, out, check.watch, shadow)
    settled = Settled(**vars(accounts), deviation_price=basis.deviation_price, replaces=replaces)
    settled.differences = _differences(accounts.rows, replaces)
    doubts = check.doubts()
    settled.notes = [f"{note}." for note in (*(each.what for each in new), doubts) if note]
    return settled, doubts


def _span(
    ledger: Ledger, extent: Extent, start: datetime | None, end: datetime | None, whole: bool
) -> Span:
    """The periods that start in a span, as far as the ledger has them."""
    last, period_ns = from_ns(extent.last_ns), duration_ns(ledger.period)
    if start and end and end <= start:
        raise InputError("--end must come after --start: it is the first period left out")
    if not (ended := ledger.wholesale(start, min(end or last, last))):
        raise InputError(
            f"{ledger.path}: no period of that span has ended: "
            + (
                f"choose one before {iso(last)}"
                if extent.last_ns
                else "wait for the second clearing"
            )
        )
    if ended.keys() <= set(map(to_ns, ledger.shadow(start, end))):
        raise InputError(f"{ledger.path}: that span was cleared in shadow mode, and is not billed")
    if whole and end and end > last:
        raise InputError(
            f"{ledger.path}: periods have ended only up to {iso(last)}: wait, or give that as --end"
        )
    first = ledger.first() or last
    start_ns, end_ns = to_ns(max(start or first, first)), to_ns(min(end or last, last))
    return start_ns + -start_ns % period_ns, end_ns + -end_ns % period_ns


def _replaced(journal: Journal, span: Span) -> tuple[list[Run], str]:
    """The standing runs that a span touches, and the first of which it has only a part."""
    runs = journal.standing_runs(span)
    for run in runs:
        if run.basis.start_ns < span[0] or span[1] < run.basis.end_ns:
            start, end = (iso(from_ns(ns)) for ns in (run.basis.start_ns, run.basis.end_ns))
            return runs, f"this span has only a part of run {run.number}, from {start} to {end}"
    return runs, ""


def _deviation_price(runs: Iterable[Run]) -> float:
    """To leave the option out must not refund every penalty."""
    if len(prices := {run.basis.deviation_price for run in runs}) > 1:
        raise InputError("the earlier runs of this span differ in --deviation-price: give one")
    return max(prices, default=0.0)


def _differences(rows: list[dict[str, str]], replaces: Sequence[Run]) -> list[Difference]:
    zero, found = Decimal("0.00"), dict[tuple[str, str], Difference]()
    signed = [(row, False) for row in rows] + [
        (r, True) for run in replaces for r in run.statements
    ]
    for row, old in signed:
        key, mwh, total = (row["kind"], row["account"]), row["metered_mwh"], Decimal(row["total"])
        own = found.get(key, Difference(*key, zero, zero, zero))
        if old:
            found[key] = replace(own, mwh=own.mwh - Decimal(mwh), before=own.before + total)
        else:
            found[key] = replace(own, mwh=Decimal(mwh), total=total)
    return list(found.values())


def _write_record(journal: Journal, settled: Settled, basis: Basis, out: Path | None) -> None:
    settled.corrections = [
        each
        for each in journal.corrections[: basis.corrections]
        if each.start_ns < basis.end_ns and basis.start_ns < each.end_ns
    ]
    rows = [[*_entry(c, (c.start_ns, c.end_ns)), c.kind, c.what] for c in settled.corrections]
    write_table(out, "corrections", rows)
    rows = [
        [own.kind, own.account, own.mwh, own.before, own.total, own.total - own.before]
        for own in settled.differences
    ]
    write_table(out, "differences", rows)


def _write_run(settled: Settled, basis: Basis, out: Path | None) -> None:
    replaces = " ".join(str(run.number) for run in settled.replaces)
    entry = _entry(settled.run, (basis.start_ns, basis.end_ns))
    write_table(out, "run", [[*entry, basis.deviation_price, basis.corrections, replaces]])


def _entry(entry: Entry | None, span: Span) -> list[object]:
    own = [entry.number, entry.made, entry.user, entry.reason] if entry else ["draft", "", "", ""]
    return [*own, *(iso(from_ns(time_ns)) for time_ns in span)]
