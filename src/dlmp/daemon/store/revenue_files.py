"""Files of revenue meters' readings: what is new in them, and whether that can be believed."""

import math
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

import numpy as np

from dlmp.common.arrays import Reals
from dlmp.common.channel_names import squeezed
from dlmp.common.errors import InputError
from dlmp.common.text import counted, first_few, quoted
from dlmp.common.times import from_ns, iso, to_ns
from dlmp.config.field import RecordingTable
from dlmp.daemon.store.journal import Journal, Span
from dlmp.daemon.store.ledger import Ledger
from dlmp.engine.revenue_meters import BUS, PARTICIPANT, overlay
from dlmp.estimators.readings import MeterLog, Reading
from dlmp.files.meter_file import MINUTE_NS, read_meters
from dlmp.files.tables import read_table
from dlmp.grid.nodes import BETWEEN_PHASES, PHASES, Node
from dlmp.market.settlement import REVENUE, SOURCES, Line, Period

# A wrong sign, unit or name, or power taken for energy, is off by at least this share.
FAR_SHARE, FAR_MWH = 0.45, 1e-3
# Times are taken to be shifted if that leaves only this share of a misfit that is worth a look.
_LEFT_SHARE, _MISFIT_SHARE = 0.5, 0.02
_FURTHEST_ZONE_HOURS, _FEWEST_PERIODS = 14, 12
_MEANINGS = re.compile("export|direction|multiplier|^(units?|uom)$")


@dataclass(frozen=True)
class MeterFiles:
    """Later files replace the readings of earlier ones."""

    paths: Collection[Path] = ()
    options: RecordingTable = field(default_factory=RecordingTable)
    minutes: float | None = None
    stamp: Literal["start", "end"] = "start"


@dataclass(frozen=True)
class Delivery:
    """One file's readings, and those among them that are not yet known."""

    readings: MeterLog
    """All are kept, so that they outlast an earlier file that is taken back."""
    new: MeterLog
    what: str

    @property
    def span(self) -> Span:
        return _reach(self.readings)

    @property
    def new_span(self) -> Span:
        return _reach(self.new)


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
        read = read_meters(path, files.options, market, list(names))
        _require_net_energy(path, files.options)
        read = _named(path, read, names, BUS + ledger.meta("substation"))
        rows, reach = [row for own in read.rows.values() for row in own.values()], _reach(read)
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
        found.append(Delivery(read, new, what))
    return found


def _reach(log: MeterLog) -> Span:
    rows = [row for own in log.rows.values() for row in own.values()]
    return min(row.start_ns for row in rows), max(row.end_ns for row in rows)


def _require_net_energy(path: Path, options: RecordingTable) -> None:
    """A column that changes what the readings mean must not be passed over in silence."""
    header = next(iter(read_table(path, options))).sheet.header
    energies = [name for name in header.names if re.search("[km]wh", squeezed(name))]
    if odd := [name for name in header.names if _MEANINGS.search(squeezed(name))] or energies[1:]:
        raise InputError(
            f"{header.where}: {quoted(odd[0])} may change what the readings mean: give one column "
            "kwh of import less export, and remove the others"
        )


def _named(path: Path, read: MeterLog, names: Mapping[str, str], head: str) -> MeterLog:
    """Under the meters' own names, and without the rows that have no value."""
    log, lengths = MeterLog(), dict[str, float]()
    for meter, own in read.rows.items():
        for row in own.values():
            if math.isfinite(row.power.real):
                # What the feeder consumes from upstream is an injection at its head.
                power = -row.power if names[meter.bus] == head else row.power
                log.add(Node(names[meter.bus], meter.phase), replace(row, power=power))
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
    """Holds new readings against the next best source, since a wrong sign or zone looks right."""

    def __init__(self, new: Iterable[Delivery]) -> None:
        self._spans: dict[str, list[Span]] = {}
        for meter, own in (item for each in new for item in each.new.rows.items()):
            span = min(own), own[max(own)].end_ns
            kind, name = meter.bus.split(" ", 1)
            for phase in ("", *PHASES, *BETWEEN_PHASES) if meter.bus.startswith(BUS) else ("",):
                if not (phase and meter.phase and phase != meter.phase):
                    self._spans.setdefault(f"{kind} {Node(name, phase).label}", []).append(span)
        self._pairs: dict[str, dict[int, tuple[float, float]]] = {}
        self._unchecked: dict[str, float] = {}
        self._left_mwh: dict[int, float] = {}
        self._bought, self._hours = set[int](), 0.0

    def watch(self, period: Period, line: Line) -> None:
        name = (PARTICIPANT if line.kind == "participant" else BUS) + line.account
        start_ns, length_ns = to_ns(period.start), round(period.hours * 60 * MINUTE_NS)
        place, self._hours = start_ns // length_ns, period.hours
        self._left_mwh[place] = self._left_mwh.get(place, 0) + line.metered_mwh
        if line.kind == "wholesale":
            self._bought.add(place)
        spans = self._spans.get(name, ()) if line.source == REVENUE else ()
        if not any(first < start_ns + length_ns and start_ns < end for first, end in spans):
            return
        if line.kind == "load" and not line.others_mwh:
            self._unchecked[name] = self._unchecked.get(name, 0) + line.metered_mwh
        else:
            best = min(line.others_mwh, key=SOURCES.index, default="")
            other = line.others_mwh.get(best, line.scheduled_mwh)
            self._pairs.setdefault(name, {})[place] = line.metered_mwh, other

    def doubts(self) -> str:
        far, shifted = [], []
        for name, pairs in self._pairs.items():
            read, other = np.array(list(pairs.values())).T
            size = max(abs(read).sum(), abs(other).sum())
            if steps := _shift(pairs, round(_FURTHEST_ZONE_HOURS / self._hours)):
                minutes, way = abs(steps) * self._hours * 60, "late" if steps > 0 else "early"
                shifted.append(f"{name} ({minutes:g} minutes {way})")
            elif abs(read - other).sum() > max(FAR_SHARE * size, FAR_MWH):
                far.append(f"{name} ({read.sum():.4g} MWh injected, against {other.sum():.4g})")
        # A load with no other source is held against what the feeder had to give.
        giving = [name for name, mwh in self._unchecked.items() if mwh > FAR_MWH]
        short_mwh = -sum(self._left_mwh[place] for place in self._bought)
        taken_mwh = -sum(self._unchecked.values())
        mend = "check their names and units, and that consumption is positive"
        found = (
            (far, f"are far from the next source for {first_few(far)}: {mend}"),
            (shifted, f"seem shifted for {first_few(shifted)}: check their zone and --meter-stamp"),
            (giving, f"show a net export by the load at {first_few(giving)}: {mend}"),
            (
                taken_mwh > 0 and short_mwh > max(FAR_SHARE * taken_mwh, FAR_MWH),
                f"bill {short_mwh:.4g} MWh more than the feeder was supplied with: {mend}",
            ),
        )
        return ". ".join(f"The new readings {what}" for so, what in found if so)


def _shift(pairs: Mapping[int, tuple[float, float]], most: int) -> int:
    """By how many periods a meter's readings follow the other source's, if they clearly do."""
    places = np.array(list(pairs)) - min(pairs)
    read, other = both = np.full((2, places.max() + 1), np.nan)
    both[:, places] = np.array(list(pairs.values())).T

    def misfit(steps: int) -> float:
        late, early = max(steps, 0), max(-steps, 0)
        off: Reals = read[late : len(read) - early] - other[early : len(read) - late]
        known = abs(off[np.isfinite(off)])
        return known.mean() if len(known) >= max(_FEWEST_PERIODS, len(pairs) / 2) else math.inf

    most = min(most, len(read) // 2)
    if not max(_MISFIT_SHARE * np.nanmean(abs(other)), FAR_MWH / len(pairs)) < misfit(0) < math.inf:
        return 0
    left = {steps: misfit(steps) for steps in range(-most, most + 1)}
    # A profile that repeats fits at several shifts, of which the least is the likeliest.
    enough = min(_LEFT_SHARE * left[0], 1.5 * min(left.values()))
    dips = (k for k in left if left[k] <= min(left.get(k - 1, enough), left.get(k + 1, enough)))
    return min((steps for steps in dips if left[steps] <= enough), key=abs, default=0)
