"""Settles a ledger, a period at a time, and writes the statements."""

import csv
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from datetime import datetime
from itertools import chain
from pathlib import Path

from dlmp.common.errors import InputError
from dlmp.common.text import guard_cell
from dlmp.common.text_files import write_whole
from dlmp.common.times import iso
from dlmp.daemon.store.ledger import Ledger
from dlmp.market.clearing import DECIMALS
from dlmp.market.settlement import AMOUNTS, ENERGIES, Line, Statement, gaps, lines, statements

_HEADERS = {
    "statements": ("kind", "account", "periods", "estimated", *ENERGIES, *AMOUNTS, "total"),
    "lines": (
        *("period_start", "kind", "account", "source", "quality", "price_p", "price_q"),
        *(*ENERGIES, *AMOUNTS),
    ),
    "gaps": ("period_start", "gap"),
}


@dataclass
class Settled:
    start: datetime
    end: datetime
    statements: list[Statement] = field(default_factory=list)
    qualities: Counter[str] = field(default_factory=Counter)
    by_phase: bool = False
    unbilled: bool = False
    """Whether some priced bus has no device, and so no load account."""
    gaps: int = 0
    first_gap: str = ""


def settle_ledger(
    ledger: Ledger,
    start: datetime | None,
    end: datetime | None,
    deviation_price: float,
    out: Path | None,
) -> Settled:
    periods = ledger.periods(start, end)
    if (first := next(periods, None)) is None:
        last = ledger.last()
        raise InputError(
            f"{ledger.path}: no period of that span has ended: "
            + (f"choose one before {iso(last)}" if last else "wait for the second clearing")
        )
    settled = Settled(first.start, first.start)
    with ExitStack() as stack:
        write = {name: _writer(stack, out, name) for name in _HEADERS}

        def note(time: datetime, gap: str) -> None:
            settled.gaps += 1
            settled.first_gap = settled.first_gap or f"{iso(time)}: {gap}"
            write["gaps"]([iso(time), gap])

        def all_lines() -> Iterator[Line]:
            for period in chain([first], periods):
                if period.start != settled.end:
                    note(settled.end, f"nothing was cleared until {iso(period.start)}")
                settled.end = period.start + ledger.period
                settled.by_phase |= bool(period.nodes)
                settled.unbilled |= bool(period.no_device)
                settled.qualities[period.quality] += 1
                for gap in gaps(period):
                    note(period.start, gap)
                for line in lines(period, deviation_price):
                    names = [iso(period.start), line.kind, line.account, line.source]
                    values = [getattr(line, name) for name in (*ENERGIES, *AMOUNTS)]
                    price = [line.price.real, line.price.imag]
                    write["lines"]([*names, period.quality, *price, *values])
                    yield line

        settled.statements = statements(all_lines())
        for own in settled.statements:
            counts = [own.kind, own.account, own.periods, own.estimated]
            write["statements"]([*counts, *own.energies.values(), *own.amounts.values(), own.total])
    return settled


def _writer(stack: ExitStack, out: Path | None, name: str) -> Callable[[Iterable[object]], object]:
    if out is None:
        return lambda row: None
    writer = csv.writer(stack.enter_context(write_whole(out / f"{name}.csv")), lineterminator="\n")
    writer.writerow(_HEADERS[name])
    return lambda row: writer.writerow(map(_cell, row))


def _cell(value: object) -> object:
    if isinstance(value, float):
        return f"{round(value, DECIMALS) + 0.0:.{DECIMALS}f}"
    return guard_cell(value) if isinstance(value, str) else value
