"""`dlmp inspect` on a file of wholesale prices or of smart meters' readings."""

import json
from collections.abc import Sequence
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dlmp.common.channel_names import meaning_of
from dlmp.common.errors import InputError
from dlmp.common.text import first_few
from dlmp.common.times import from_ns, iso
from dlmp.config.checks import validate
from dlmp.config.field import RecordingTable
from dlmp.config.market import PriceFileKeys
from dlmp.files.meter_file import MINUTE_NS, read_meters
from dlmp.files.prices.choices import LIKE_A_PRICE, ChoiceNeeded
from dlmp.files.prices.layouts import columns, layout_of, layout_options
from dlmp.files.prices.read import read_prices
from dlmp.files.tables import read_table

_LONE_ROW = timedelta(hours=1)
_SHOWN_METERS = 50


def series_text(
    paths: Sequence[Path],
    options: RecordingTable,
    pairs: Sequence[str],
    *,
    as_json: bool,
    draft: bool,
) -> str | None:
    """The summary of a price or meter file, or None for another kind. `pairs` are KEY=VALUE."""
    path, kind = paths[0], "prices" if pairs else _kind(paths[0], options)
    if kind is None:
        return None
    if len(paths) > 1 or draft:
        raise InputError(f"{path}: a file of {kind} is inspected alone, and with no --draft")
    if kind == "prices":
        summary, lines = _prices(price_keys(path, pairs), options)
    else:
        summary, lines = _meters(path, options)
    if as_json:
        return json.dumps({"kind": kind, **summary}, indent=2)
    # Names come from the file, and must not steer the terminal.
    return "\n".join("".join(c if c.isprintable() else "?" for c in line) for line in lines)


def _kind(path: Path, options: RecordingTable) -> str | None:
    if not path.is_file():
        return None
    try:
        names = next(read_table(path, partial(layout_options, options=options))).sheet.header.names
    except InputError:
        return None
    if layout_of(names).published:
        return "prices"
    phasors = any((meaning := meaning_of(name)) and meaning.quantity == "i" for name in names)
    if phasors or columns(names, "device|.*[vi]ang(?:le)?"):
        return None
    if any(map(LIKE_A_PRICE.search, names)):
        return "prices"
    return "meters" if columns(names, "name|meter|bus") and columns(names, ".*kwh?") else None


def price_keys(path: Path, pairs: Sequence[str]) -> PriceFileKeys:
    keys: dict[str, Any] = {"price_file": path}
    for key, _, value in (pair.partition("=") for pair in pairs):
        key, _, column = key.strip().partition(".")
        if column:
            keys[key] = {**keys.get(key, {}), column: value} if key == "price_where" else {}
        else:
            keys[key] = value.strip("[]").split(",") if key == "price_range" else value
    return validate(PriceFileKeys, keys, "--substation")


def _prices(keys: PriceFileKeys, options: RecordingTable) -> tuple[dict[str, Any], list[str]]:
    try:
        prices = read_prices(keys, options, _LONE_ROW)
    except ChoiceNeeded as choice:
        hint = "Here, give it as --substation KEY=VALUE, or --substation price_where.COLUMN=VALUE."
        return {"choice": str(choice)}, [
            "Wholesale prices, with a choice to make.",
            str(choice),
            hint,
        ]
    start, end, per_mwh = prices.start_ns, prices.end_ns, prices.per_mwh
    holes = [(_time(end[k]), _time(start[k + 1])) for k in np.flatnonzero(end[:-1] < start[1:])]
    minutes, counts = np.unique((end - start) / MINUTE_NS, return_counts=True)
    mean = float(np.average(per_mwh, weights=end - start))
    summary = {
        "layout": prices.layout,
        "column": prices.column,
        "stamp": "end" if prices.ending else "start",
        "intervals": len(start),
        "minutes": minutes[np.argsort(-counts)].tolist(),
        "start": _time(start[0]),
        "end": _time(end[-1]),
        "holes": holes,
        "lowest": per_mwh.min(),
        "mean": mean,
        "highest": per_mwh.max(),
    }
    lowest, highest = (
        f"{per_mwh[k]:,.2f} at {_time(start[k])}" for k in (per_mwh.argmin(), per_mwh.argmax())
    )
    lengths = first_few(f"{length:g}" for length in minutes[np.argsort(-counts)])
    return summary, [
        f"Wholesale prices. Layout: {prices.layout}. Column: {prices.column}. "
        f"Times {summary['stamp']} their intervals.",
        f"From {summary['start']} to {summary['end']}: {len(start):,} of {lengths} minutes.",
        f"Per MWh: mean {mean:,.2f}, lowest {lowest}, highest {highest}.",
        f"Holes: {first_few(' to '.join(hole) for hole in holes) or 'none'}.",
    ]


def _meters(path: Path, options: RecordingTable) -> tuple[dict[str, Any], list[str]]:
    log, meters = read_meters(path, options), list[dict[str, Any]]()
    first = min(min(own) for own in log.rows.values())
    last = max(row.end_ns for own in log.rows.values() for row in own.values())
    for node, own in log.rows.items():
        values = np.array([(1e3 * r.power.real, 1e3 * r.power.imag, r.volts) for r in own.values()])
        length = next(row.end_ns - row.start_ns for row in own.values())
        known = [column[np.isfinite(column)] for column in values.T]
        means = [float(column.mean()) if len(column) else None for column in known]
        meters.append(
            {
                "name": node.label,
                "minutes": length / MINUTE_NS,
                "readings": len(known[0]),
                "missing_share": 1 - len(known[0]) * length / (last - first),
                **dict(zip(("p_kw", "q_kvar", "v_mag"), means, strict=True)),
            }
        )
    total = sum(meter["p_kw"] or 0 for meter in meters)
    forms = ("{}", "{:g}", "{:,}", "{:.1%}", "{:+,.2f}", "{:+,.2f}", "{:,.1f}")
    table = [["meter", "minutes", "readings", "missing", "kW", "kvar", "V"]]
    for meter in meters[:_SHOWN_METERS]:
        cells = zip(forms, meter.values(), strict=True)
        table.append(["-" if value is None else form.format(value) for form, value in cells])
    widths = [min(max(map(len, column)), 40) for column in zip(*table, strict=True)]
    lines = [
        f"Smart meters: {len(meters):,}. From {_time(first)} to {_time(last)}.",
        f"Their means add up to {total:+,.1f} kW. Consumption is positive.",
        "",
        *("  ".join(map(str.ljust, row, widths)).rstrip() for row in table),
    ]
    if len(meters) > _SHOWN_METERS:
        lines.append(f"And {len(meters) - _SHOWN_METERS:,} more, which --json lists.")
    return {"start": _time(first), "end": _time(last), "p_kw": total, "meters": meters}, lines


def _time(time_ns: int | np.integer[Any]) -> str:
    return iso(from_ns(int(time_ns)))
