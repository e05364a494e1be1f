"""Smart meter files: `time,name,phase,p_kw,q_kvar,v_mag`, or energy in place of power."""

import math
from collections.abc import Callable, Iterator, Sequence
from difflib import get_close_matches
from pathlib import Path

import numpy as np

from dlmp.common.arrays import Integers, Reals
from dlmp.common.channel_names import squeezed
from dlmp.common.errors import InputError
from dlmp.common.text import Names, listed, quoted, suggestion
from dlmp.common.times import SECOND_NS, from_ns, iso
from dlmp.config.field import RecordingTable
from dlmp.config.market import MarketTable
from dlmp.estimators.readings import MeterLog, Reading
from dlmp.files.schedules import phase_column
from dlmp.files.tables import Rows, read_table
from dlmp.files.tables.header import Header
from dlmp.files.tables.quality import bad_quality_rows, quality_columns
from dlmp.files.tables.series import ENDING_TITLE, said_to_end
from dlmp.grid.nodes import Node

MINUTE_NS = 60 * SECOND_NS
LONGEST_MINUTES = 60
_PREFIXES = {"": 1e-6, "k": 1e-3, "m": 1.0}


def _units(letter: str, word: str, unit: str) -> dict[str, tuple[float, bool]]:
    """Each squeezed column name, with its factor to mega and whether it is an energy."""
    starts = ("", letter, word, f"{word}power", f"{word}energy", "energy", "e", "consumption")
    return {
        start + prefix + unit + hour: (factor, bool(hour))
        for start in starts
        for prefix, factor in _PREFIXES.items()
        for hour in ("", "h")
    }


_ACTIVE, _REACTIVE = _units("p", "active", "w"), _units("q", "reactive", "var")


def reading(
    time_ns: int, length_ns: int, stamp: str, power: complex, volts: float, energy: Sequence[bool]
) -> Reading:
    """One row or message, in MW and MVAr or, for each part that is `energy`, MWh and MVArh."""
    start_ns = time_ns - length_ns * (stamp == "end")
    p, q = (
        value * (60 * MINUTE_NS / length_ns if summed else 1)
        for value, summed in zip((power.real, power.imag), energy, strict=True)
    )
    return Reading(start_ns, start_ns + length_ns, complex(p, q), volts)


def message_length_ns(market: MarketTable) -> int:
    """The interval of a reading that comes in a message."""
    return round((market.meter_minutes or market.period_minutes) * MINUTE_NS)


def read_meters(
    path: Path,
    options: RecordingTable,
    market: MarketTable | None = None,
    known: Sequence[str] | None = None,
    check: Callable[[Node], None] | None = None,
) -> MeterLog:
    """The readings of the `known` names, or of all. `check` may refuse a meter."""
    minutes, stamp = (market.meter_minutes, market.meter_stamp) if market else (None, "start")
    finder, rows_of = Names(known or ()), dict[Node, dict[int, tuple[float, ...]]]()
    energy = (False, False)
    for rows in read_table(path, options):
        header = rows.sheet.header
        if market:
            _require_stamp(rows, stamp)
        labels, codes = rows.names(header.require("name", "meter", "bus"))
        names = [label if known is None else finder.find(label) for label in labels]
        phases, times, (values, energy) = phase_column(rows), rows.times_ns(), _values(rows)
        for row, (code, time_ns, own) in enumerate(
            zip(codes.tolist(), times.tolist(), map(tuple, values.tolist()), strict=True)
        ):
            if (name := names[code]) is None:
                hint = suggestion(labels[code], known or (), "mend or remove the row")
                why = f"{quoted(labels[code])} is no bus of the network and no participant"
                raise rows.error(row, f"{why}: {hint}")
            if (meter := Node(name, phases[row])) not in rows_of and check:
                try:
                    check(meter)
                except InputError as error:
                    raise rows.error(row, str(error)) from None
            before = rows_of.setdefault(meter, {}).setdefault(time_ns, own)
            if before is not own and not np.array_equal(before, own, equal_nan=True):
                why = f"a row above gives {meter} another reading at {iso(from_ns(time_ns))}"
                raise rows.error(row, f"{why}: remove one")
    log = MeterLog()
    for meter, length_ns in _lengths(path, rows_of, minutes):
        for time_ns, (p, q, volts) in rows_of[meter].items():
            log.add(meter, reading(time_ns, length_ns, stamp, complex(p, q), volts, energy))
    return log


def _values(rows: Rows) -> tuple[Reals, tuple[bool, bool]]:
    """(rows, 3) of active, reactive and volts, and whether each of the first two is an energy."""
    header, values, energy = rows.sheet.header, np.full((len(rows), 3), np.nan), [False, False]
    for part, units in enumerate((_ACTIVE, _REACTIVE)):
        found = [k for k, name in enumerate(header.names) if squeezed(name) in units]
        if len(found) > 1:
            names = listed(header.names[k] for k in found)
            raise InputError(f"{header.where}: {names} hold the same: keep one")
        if found:
            factor, energy[part] = units[squeezed(header.names[found[0]])]
            values[:, part] = factor * rows.numbers(found[0], gaps=True)
        elif not part:
            header.require("p_kw")
        else:
            _refuse_misspelt(header, "q_kvar")
    if (place := header.find("v_mag", "v_mag_v", "voltage", "voltage_v", "volts")) is not None:
        values[:, 2] = rows.numbers(place, gaps=True)
    else:
        _refuse_misspelt(header, "v_mag")
    # A reading that its own meter marks as bad is a gap.
    if (bad := bad_quality_rows(rows, quality_columns(header), by_contrast=False)) is not None:
        values[bad] = np.nan
    return np.where(np.isfinite(values), values, np.nan), (energy[0], energy[1])


def _require_stamp(rows: Rows, stamp: str) -> None:
    header = rows.sheet.header
    times = [header.names[place] for place in rows.sheet.time_columns]
    if stamp != "end" and (any(map(said_to_end, times)) or ENDING_TITLE.search(header.title)):
        raise InputError(
            f"{header.where}: the times in {listed(times)} are said to end their intervals: "
            'give [market] meter_stamp as "end"'
        )


def _refuse_misspelt(header: Header, column: str) -> None:
    """A column that may be left out would otherwise be passed over in silence."""
    for name in get_close_matches(column, [name.lower() for name in header.names], 1, 0.75):
        raise InputError(
            f"{header.where}: {quoted(name)} is not read: name it {column}, or remove it"
        )


def _lengths(
    path: Path, rows_of: dict[Node, dict[int, tuple[float, ...]]], minutes: float | None
) -> Iterator[tuple[Node, int]]:
    """Each meter's interval: as stated, or else its own usual step, or else the file's."""
    steps: dict[Node, Integers] = {meter: np.diff(sorted(own)) for meter, own in rows_of.items()}
    if minutes is not None:
        stated_ns = round(minutes * MINUTE_NS)
        for meter, own in steps.items():
            if own.min(initial=stated_ns) < stated_ns:
                raise InputError(
                    f"{path}: rows of {meter} are {own.min() / MINUTE_NS:g} minutes apart, and "
                    f"[market] meter_minutes is {minutes:g}: correct it, or leave it out"
                )
            yield meter, stated_ns
        return
    every = np.concatenate([np.zeros(0, np.int64), *steps.values()])
    sizes, counts = np.unique(every, return_counts=True)
    usual_ns = int(sizes[counts.argmax()]) if len(sizes) else 0
    for meter, own in steps.items():
        # A few rows may be far apart only for their gaps.
        length_ns = math.gcd(*own.tolist(), *[usual_ns] * (len(own) < 3))
        if not MINUTE_NS <= length_ns <= LONGEST_MINUTES * MINUTE_NS:
            raise InputError(
                f"{path}: the times of {meter} show no interval of 1 to {LONGEST_MINUTES} "
                "minutes: give [market] meter_minutes"
            )
        yield meter, length_ns
