"""Files of revenue meters' readings: what is new in them, and whether that can be believed."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np

from dlmp.common.errors import InputError
from dlmp.common.text import counted, first_few
from dlmp.common.times import from_ns, iso, to_ns
from dlmp.config.field import RecordingTable
from dlmp.daemon.store.journal import Journal, Span
from dlmp.daemon.store.ledger import Ledger
from dlmp.engine.revenue_meters import BUS, PARTICIPANT, overlay
from dlmp.estimators.readings import MeterLog, Reading
from dlmp.files.meter_file import MINUTE_NS, read_meters
from dlmp.grid.nodes import BETWEEN_PHASES, PHASES, Node
from dlmp.market.settlement import REVENUE, SOURCES, Line, Period

# A wrong sign, unit or name, or power taken for energy, is off by at least this share.
FAR_SHARE, FAR_MWH = 0.45, 1e-3


@dataclass(frozen=True)
class MeterFiles:
    """Later files replace the readings of earlier ones."""

    paths: Collection[Path] = ()
    options: RecordingTable = field(default_factory=RecordingTable)
    minutes: float | None = None
    stamp: Literal["start", "end"] = "start"


@dataclass(frozen=True)
class Delivery:
    """What one file adds to the readings that are known."""

    readings: MeterLog
    span: Span
    what: str


def account_names(units: Collection[str], nodes: Iterable[Node]) -> dict[str, str]:
    """Each name that a file may give, and its meter's. One that means two things needs its kind."""
    buses = {node.bus for node in nodes}
    keys = {PARTICIPANT + name: name for name in units} | {BUS + bus: bus for bus in buses}
    return {key if name in units and name in buses else name: key for key, name in keys.items()}


def deliveries(ledger: Ledger, journal: Journal, files: MeterFiles, span: Span) -> list[Delivery]:
    """One for each file, also if nothing in it is new."""
    if not files.paths:
        return []
    names, found = account_names(*ledger.names(None, None)), list[Delivery]()
    market = ledger.config(from_ns(ledger.extent().last_ns)).market.model_copy(
        update={"meter_minutes": files.minutes, "meter_stamp": files.stamp}
    )
    for path in files.paths:
        read = _named(path, read_meters(path, files.options, market, list(names)), names)
        rows = [row for own in read.rows.values() for row in own.values()]
        reach = min(row.start_ns for row in rows), max(row.end_ns for row in rows)
        if reach[1] <= span[0] or reach[0] >= span[1]:
            first, last = (iso(from_ns(time_ns)) for time_ns in reach)
            raise InputError(
                f"{path}: its readings, from {first} to {last}, lie outside the periods to "
                "settle: check its times, --start and --end"
            )
        known = journal.readings("meters", (reach[0] - 24 * 60 * MINUTE_NS, reach[1]))
        for earlier in found:
            overlay(known, earlier.readings)
        new = MeterLog()
        for meter, own in read.rows.items():
            before = known.rows.get(meter, {})
            if files.minutes is None and before:
                _require_same_interval(path, meter, own, before)
            for row in own.values():
                if not _is_same(row, before.get(row.start_ns)):
                    new.add(meter, row)
        minutes = " or ".join(f"{m:g}" for m in sorted({_minutes(row) for row in rows}))
        count = sum(map(len, new.rows.values()))
        what = f"{path.name} has {counted(len(rows), 'reading')} of {minutes} minutes "
        what += f"from {counted(len(read.rows), 'meter')}, "
        what += f"{count:,} of them new" if count else "none of them new"
        found.append(Delivery(new, reach, what))
    return found


def _named(path: Path, read: MeterLog, names: Mapping[str, str]) -> MeterLog:
    """Under the meters' own names, and without the rows that have no value."""
    log, lengths = MeterLog(), dict[str, float]()
    for meter, own in read.rows.items():
        for row in own.values():
            if math.isfinite(row.power.real):
                log.add(Node(names[meter.bus], meter.phase), row)
            if meter.phase and lengths.setdefault(meter.bus, _minutes(row)) != _minutes(row):
                raise InputError(
                    f"{path}: the phases of {meter.bus} show different intervals: give their "
                    "total, or [market] meter_minutes"
                )
    if not log.rows:
        raise InputError(f"{path}: no row has a reading: export it again")
    return log


def _require_same_interval(
    path: Path, meter: Node, new: Mapping[int, Reading], old: Mapping[int, Reading]
) -> None:
    """A few late rows may lie far apart, and would be taken for long intervals."""
    now, before = _minutes(new[min(new)]), _minutes(old[max(old)])
    if now != before:
        raise InputError(
            f"{path}: the times of {meter} show intervals of {now:g} minutes, and its earlier "
            f"readings have {before:g}: give [market] meter_minutes"
        )


def _minutes(row: Reading) -> float:
    return (row.end_ns - row.start_ns) / MINUTE_NS


def _is_same(new: Reading, old: Reading | None) -> bool:
    return (
        old is not None
        and old.end_ns == new.end_ns
        and all(
            math.isclose(a, b, rel_tol=1e-12) or (math.isnan(a) and math.isnan(b))
            for a, b in ((new.power.real, old.power.real), (new.power.imag, old.power.imag))
        )
    )


class MeterCheck:
    """Holds new readings against the next best source, since a wrong sign or unit looks right."""

    def __init__(self, new: Iterable[Delivery]) -> None:
        self._spans: dict[str, list[Span]] = {}
        for meter, own in (item for each in new for item in each.readings.rows.items()):
            span = min(own), own[max(own)].end_ns
            kind, name = meter.bus.split(" ", 1)
            for phase in ("", *PHASES, *BETWEEN_PHASES) if meter.bus.startswith(BUS) else ("",):
                if not (phase and meter.phase and phase != meter.phase):
                    self._spans.setdefault(f"{kind} {Node(name, phase).label}", []).append(span)
        self._pairs: dict[str, list[tuple[float, float]]] = {}

    def watch(self, period: Period, line: Line) -> None:
        name = (PARTICIPANT if line.kind == "participant" else BUS) + line.account
        if line.source != REVENUE or name not in self._spans:
            return
        start_ns = to_ns(period.start)
        end_ns = start_ns + round(period.hours * 60 * MINUTE_NS)
        if any(first < end_ns and start_ns < end for first, end in self._spans[name]):
            best = min(line.others_mwh, key=SOURCES.index, default="")
            other = line.others_mwh.get(best, line.scheduled_mwh)
            self._pairs.setdefault(name, []).append((line.metered_mwh, other))

    def doubts(self) -> str:
        far = []
        for name, pairs in self._pairs.items():
            read, other = np.array(pairs).T
            size = max(abs(read).sum(), abs(other).sum())
            if abs(read - other).sum() > max(FAR_SHARE * size, FAR_MWH):
                far.append(f"{name} ({read.sum():.4g} MWh injected, against {other.sum():.4g})")
        return (
            f"The new readings are far from the next source for {first_few(far)}: check their "
            "names and units, and that consumption is positive"
        ) * bool(far)
