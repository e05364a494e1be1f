"""A run from the files that `dlmp replay` and `dlmp clear` write, or from prices alone."""

import json
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import get_args

import numpy as np
import pandas as pd
from pydantic import ValidationError

from dlmp.common.errors import InputError
from dlmp.common.flags import Quality
from dlmp.common.text import folded
from dlmp.common.text_files import open_bytes, read_blocks
from dlmp.config.field import RecordingTable
from dlmp.files.run_record import VERSION, RunRecord
from dlmp.files.tables import Rows, read_stream
from dlmp.files.tables.rows import Sheet
from dlmp.grid.limits import LimitKind
from dlmp.grid.nodes import phase_named
from dlmp.web.run import UNSTATED, Run, Span, binds, no_rows, node_labels, shown

_TIMES = ("cleared_at", "period_start")
_KINDS = (*get_args(LimitKind), "line_a", "substation_a")
_CHOICES = {"quality": tuple(q.value for q in Quality), "kind": _KINDS}
_TEXTS = ("bus", "phase", "participant", "element", "reason", "far_end", *_CHOICES)
_OURS = ("price_q", "energy", "loss", "congestion", "voltage", "price_p_se", "price_q_se")
_NUMBERS = (*_OURS, "q_mvar", "energy_mwh")
_FILLED = ("price_p", "p_mw", "value", "shadow_price")
_LIMIT_COLUMNS = ("element", "kind", "far_end", "lower", "upper", "value", "shadow_price")


def read_files(path: Path, span: Span) -> Run:
    """The run in a folder of results, or in a table of `period_start`, `bus` and `price_p`."""
    file = path / "prices.csv" if path.is_dir() else path
    prices = _table(file, span, "bus", "price_p")
    if prices.empty:
        within = " from --start to --end: widen them" if span.start or span.end else ": add rows"
        raise InputError(f"{file}: no period was cleared{within}")
    most = span.most(node_labels(prices).nunique())
    times = prices["cleared_at"].drop_duplicates().nlargest(most)
    kept = prices[prices["cleared_at"] >= times.min()]
    kept = kept.assign(quality=kept.get("quality", UNSTATED), reason=kept.get("reason", ""))

    def beside(name: str) -> Path | None:
        other = file.with_name(name)
        return other if file.name == "prices.csv" and other.exists() else None

    def table(name: str, *columns: str) -> pd.DataFrame:
        other = beside(name)
        rows = _table(other, replace(span, start=times.min()), *columns) if other else no_rows()
        return shown([rows], times.max())

    record = beside("run.json")
    return Run(
        record=_record(record) if record else RunRecord(),
        prices=kept,
        dispatch=table("dispatch.csv", "participant", "p_mw"),
        limits=table("limits.csv", *_LIMIT_COLUMNS),
        cut=len(kept) < len(prices),
    )


def _record(path: Path) -> RunRecord:
    mend = "run the command that wrote it again, or remove it"
    try:
        given = json.loads("".join(block for _, block in read_blocks(path)))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path}: is not JSON ({error}): {mend}") from None
    version = given.get("version") if isinstance(given, dict) else None
    if isinstance(version, int) and version > VERSION:
        raise InputError(f"{path}: its version is {version}, and this dlmp reads 1: upgrade dlmp")
    try:
        return RunRecord.model_validate(given)
    except ValidationError as error:
        first = error.errors()[0]
        field = ".".join(map(str, first["loc"])) or "its content"
        raise InputError(f"{path}: {field}: {first['msg']}: {mend}") from None


def _table(path: Path, span: Span, key: str, *required: str) -> pd.DataFrame:
    """The shown rows, read a block at a time, since most rows of a long run are advisory."""
    binding, ahead = [], no_rows()
    for block in _blocks(path, (key, *required)):
        block = block[span.holds(block["cleared_at"])]
        binding.append(block[binds(block)])
        ahead = shown([ahead, block[~binds(block)]])
    table = shown([*binding, ahead])
    if key != "element" and len(table):
        named = table.assign(bus=node_labels) if key == "bus" else table
        twice = named[named.duplicated(["period_start", key])]
        if len(twice):
            row = twice.iloc[0]
            raise InputError(
                f"{path}: {key} {row[key]!r} has two rows for {row['period_start']:%FT%TZ}: "
                "keep one run to a file"
            )
    return table


def _blocks(path: Path, required: tuple[str, ...]) -> Iterator[pd.DataFrame]:
    clearings = None
    with open_bytes(path) as stream:
        for rows in read_stream(path, stream, RecordingTable(time_column="period_start")):
            header = rows.sheet.header
            names = dict(enumerate(header.names))
            names |= {header.require(name): name for name in required}
            for name in (*_TIMES, *_TEXTS, *_NUMBERS):
                if (place := header.find(name)) is not None:
                    names[place] = name
            cleared = start = rows.times_ns()
            if "cleared_at" in names.values():
                options = RecordingTable(time_column="cleared_at")
                clearings = clearings or Sheet(path, header, options)
                cleared = replace(rows, sheet=clearings).times_ns()
                why = "is before cleared_at: mend one of them"
                rows.refuse(start < cleared, rows.sheet.time_columns[-1], why)
            columns = {
                name: column
                for place, name in names.items()
                if name and name not in _TIMES and place not in rows.sheet.time_columns
                if (column := _column(rows, place, name)) is not None
            }
            times = [pd.to_datetime(ns, unit="ns", utc=True) for ns in (cleared, start)]
            yield pd.DataFrame(dict(zip(_TIMES, times, strict=True)) | columns)


def _column(rows: Rows, place: int, name: str) -> object:
    if name in _TEXTS:
        texts, codes = rows.names(place, blanks=name in ("phase", "reason"))
        if name == "phase":
            # A limit may lie across other conductors, such as `an`.
            texts = tuple(t if (known := phase_named(t)) is None else known for t in texts)
        choices = _CHOICES.get(name)
        column = np.array([folded(text) if choices else text for text in texts], object)[codes]
        if choices:
            why = f"is none of {', '.join(choices)}: mend it"
            rows.refuse(~np.isin(column, choices), place, why)
        return column
    try:
        return rows.numbers(place, gaps=name not in _FILLED)
    except InputError:
        if name in (*_FILLED, *_NUMBERS, "lower", "upper"):
            raise
        # A column of the user's own remarks.
        return None
