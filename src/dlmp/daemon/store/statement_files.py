"""Settles periods one at a time, and writes the tables of a settlement."""

import csv
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import Path

from dlmp.common.text import guard_cell
from dlmp.common.text_files import write_whole
from dlmp.common.times import iso
from dlmp.market.clearing import DECIMALS
from dlmp.market.settlement import (
    AMOUNTS,
    ENERGIES,
    Line,
    Period,
    Statement,
    gaps,
    lines,
    statements,
)

# Sources agree within the error of a PMU's transformers, or within a meter's last digit.
AGREEING_SHARE, AGREEING_MWH = 0.01, 1e-4
_MARGINS = ("trim_mw", "trim_mvar", "probe_mvar")
_ENTRY = ("number", "made", "user", "reason", "start", "end")
_HEADERS = {
    "statements": ("kind", "account", "periods", "estimated", *ENERGIES, *AMOUNTS, "total"),
    "lines": (
        *("period_start", "kind", "account", "source", "quality", "price_p", "price_q"),
        *(*ENERGIES, *AMOUNTS),
    ),
    "gaps": ("period_start", "gap"),
    "disagreements": (
        *("period_start", "kind", "account", "source", "metered_mwh"),
        *("other_source", "other_mwh", "difference_mwh", "worth"),
    ),
    "uplift": ("period_start", "account", "p_mw", "q_mvar", *_MARGINS, "due", "paid"),
    "differences": ("kind", "account", "difference_mwh", "before", "total", "difference"),
    "corrections": (*_ENTRY, "kind", "what"),
    "run": (*_ENTRY, "deviation_price", "last_correction", "replaces"),
}


@dataclass
class Accounts:
    start: datetime
    end: datetime
    statements: list[Statement] = field(default_factory=list)
    qualities: Counter[str] = field(default_factory=Counter)
    by_phase: bool = False
    unbilled: bool = False
    """Whether some priced bus has no device, and so no load account."""
    gaps: int = 0
    first_gap: str = ""
    disagreements: Counter[str] = field(default_factory=Counter)
    """By account."""
    uplift: float = 0.0

    @property
    def rows(self) -> list[dict[str, str]]:
        """Those of `statements.csv`."""
        return [
            dict(zip(_HEADERS["statements"], map(_text, cells), strict=True))
            for own in self.statements
            for counts in [(own.kind, own.account, own.periods, own.estimated)]
            for cells in [(*counts, *own.energies.values(), *own.amounts.values(), own.total)]
        ]


def settle_periods(
    periods: Iterable[Period],
    span: tuple[datetime, datetime],
    deviation_price: float,
    out: Path | None,
    watch: Callable[[Period, Line], None] = lambda period, line: None,
    shadow: Sequence[datetime] = (),
) -> Accounts:
    """Writes every table that has rows by period, and the statements."""
    settled = Accounts(*span)
    with ExitStack() as stack:
        names = ("lines", "gaps", "disagreements", "uplift")
        write = {name: _writer(stack, out, name) for name in names}

        def note(time: datetime, gap: str) -> None:
            settled.gaps += 1
            settled.first_gap = settled.first_gap or f"{iso(time)}: {gap}"
            write["gaps"]([iso(time), gap])

        def note_hole(start: datetime, end: datetime) -> None:
            if count := sum(start <= time < end for time in shadow):
                note(start, f"nothing is billed until {iso(end)}: {count:,} periods ran in shadow")
            else:
                note(start, f"nothing was cleared until {iso(end)}")

        def all_lines() -> Iterator[Line]:
            reached = settled.start
            for period in periods:
                if period.start != reached:
                    note_hole(reached, period.start)
                reached, time = period.start + timedelta(hours=period.hours), iso(period.start)
                settled.by_phase |= bool(period.nodes)
                settled.unbilled |= bool(period.no_device)
                settled.qualities[period.quality] += 1
                for gap in gaps(period):
                    note(period.start, gap)
                for row, paid in _uplifts(period):
                    settled.uplift += paid
                    write["uplift"]([time, *row, paid])
                for line in lines(period, deviation_price):
                    names = [time, line.kind, line.account, line.source]
                    values = [getattr(line, name) for name in (*ENERGIES, *AMOUNTS)]
                    price = [line.price.real, line.price.imag]
                    write["lines"]([*names, period.quality, *price, *values])
                    for row in _disagreements(line):
                        settled.disagreements[line.account] += 1
                        write["disagreements"]([*names, *row])
                    watch(period, line)
                    yield line
            if reached != settled.end:
                note_hole(reached, settled.end)

        settled.statements = statements(all_lines())
        write_table(out, "statements", (row.values() for row in settled.rows))
    return settled


def write_table(out: Path | None, name: str, rows: Iterable[Iterable[object]]) -> None:
    with ExitStack() as stack:
        write = _writer(stack, out, name)
        for row in rows:
            write(row)


def _disagreements(line: Line) -> Iterator[list[object]]:
    for source, mwh in line.others_mwh.items():
        difference = line.metered_mwh - mwh
        if abs(difference) > max(AGREEING_SHARE * abs(line.metered_mwh), AGREEING_MWH):
            yield [line.metered_mwh, source, mwh, difference, difference * line.price.real]


def _uplifts(period: Period) -> Iterator[tuple[list[object], float]]:
    for own in () if period.void else period.positions:
        if own.forgone and own.scheduled is not None and own.stood:
            margins = [float(own.extra.get(name, 0)) for name in _MARGINS]
            setpoint = [own.scheduled.real, own.scheduled.imag]
            due = own.forgone.per_hour * period.hours
            yield [own.participant, *setpoint, *margins, due], own.uplift * period.hours


def _writer(stack: ExitStack, out: Path | None, name: str) -> Callable[[Iterable[object]], object]:
    if out is None:
        return lambda row: None
    writer = csv.writer(stack.enter_context(write_whole(out / f"{name}.csv")), lineterminator="\n")
    writer.writerow(_HEADERS[name])
    return lambda row: writer.writerow(guard_cell(_text(value)) for value in row)


def _text(value: object) -> str:
    if isinstance(value, float):
        return f"{round(value, DECIMALS) + 0.0:.{DECIMALS}f}"
    return str(value)
