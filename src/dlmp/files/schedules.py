"""Forecasts read by Unix nanosecond, and forecasts and prices written."""

import csv
from collections.abc import Callable, Collection, Mapping, Sequence
from datetime import timedelta
from pathlib import Path

import numpy as np

from dlmp.common.errors import InputError
from dlmp.common.text import Names, guard_cell, quoted, suggestion
from dlmp.common.text_files import write_whole
from dlmp.common.times import duration_ns, from_ns, iso
from dlmp.config.field import RecordingTable
from dlmp.config.root import UNMETERED
from dlmp.files.tables import Rows, read_table
from dlmp.files.tables.series import forecast_rows
from dlmp.grid.nodes import Node, phase_named


def read_forecasts(
    path: Path,
    options: RecordingTable,
    known: Sequence[str],
    period: timedelta,
    check: Callable[[str, complex], None],
    active_only: Collection[str] = (),
) -> dict[Node, dict[int, complex]]:
    """The power of each known name and any `phase`, MW + j MVAr. `check` may refuse a row.

    The names in `active_only` need no reactive power.
    """
    finder, forecasts = Names(known), dict[Node, dict[int, complex]]()
    for rows in read_table(path, options):
        times = rows.times_ns()
        rows.refuse(
            times % duration_ns(period) != 0,
            rows.sheet.time_columns[-1],
            f"starts no period: give one row for each {period.total_seconds() / 60:g} "
            "minutes, counted from midnight UTC",
        )
        phases = phase_column(rows)
        for names, own, power in forecast_rows(rows, lambda n: finder.find(n) in active_only):
            for label, row, value in zip(names, own.tolist(), power.tolist(), strict=True):
                name, time = finder.find(label), int(times[row])
                if name is None:
                    # Numbered buses all look alike, so the nearest is a hint and not the mend.
                    hint = suggestion(label, sorted(known), "check its spelling.")
                    raise rows.error(
                        row,
                        f"name {quoted(label)} is no [[bus]] or [[flexible_load]], nor a "
                        f"[[generator]] with an available_mw: {hint} "
                        f"Load at buses with no device is summed as {UNMETERED!r}",
                    )
                try:
                    check(name, value)
                except InputError as error:
                    raise rows.error(row, str(error)) from None
                if (
                    forecasts.setdefault(Node(name, phases[row]), {}).setdefault(time, value)
                    != value
                ):
                    raise rows.error(
                        row,
                        f"a row above gives {name!r} another forecast at "
                        f"{iso(from_ns(time))}: remove one of the rows",
                    )
    return forecasts


def phase_column(rows: Rows) -> list[str]:
    """Each row's phase, which is empty for a total."""
    if (column := rows.sheet.header.find("phase")) is None:
        return [""] * len(rows)
    cells, codes = rows.names(column, blanks=True)
    phases = [phase_named(cell) for cell in cells]
    unknown = np.array([phase is None for phase in phases])[codes]
    rows.refuse(unknown, column, "is no phase: write a, b or c, or ab, bc or ca, or nothing")
    return [phases[code] or "" for code in codes.tolist()]


def write_prices(path: Path, prices: Mapping[int, float]) -> None:
    with write_whole(path) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(("time", "price"))
        writer.writerows((iso(from_ns(time)), price) for time, price in sorted(prices.items()))


def write_forecasts(path: Path, forecasts: Mapping[Node, Mapping[int, complex]]) -> None:
    rows = [(t, node, s) for node, own in forecasts.items() for t, s in own.items()]
    by_phase = any(node.phase for node in forecasts)
    with write_whole(path) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(("time", "name", *["phase"] * by_phase, "p_mw", "q_mvar"))
        for time, node, power in sorted(rows, key=lambda row: row[0]):
            name = (guard_cell(node.bus), *[node.phase] * by_phase)
            writer.writerow((iso(from_ns(time)), *name, power.real, power.imag))
