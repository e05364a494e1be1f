"""Revenue meters' intervals, turned into each account's reading for each period.

A meter gives the energy of its interval. The next best source gives only the shape within it, and
stands in where the meter has a gap. Meters go by `participant NAME` or `bus NAME`.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Self

import numpy as np

from dlmp.common.arrays import Complexes, Integers, Mask, Reals
from dlmp.common.times import duration_ns, to_ns
from dlmp.estimators.readings import MeterLog, Reading
from dlmp.grid.nodes import PHASES, Node
from dlmp.market.settlement import REVENUE, Period, lines

PARTICIPANT, BUS = "participant ", "bus "
_NONE = complex(np.nan, np.nan)
_SLIVER = 1e-9


@dataclass(frozen=True, eq=False)
class _Series:
    """One meter's intervals in order, and its mean injection in each."""

    start_ns: Integers
    end_ns: Integers
    power: Complexes

    @classmethod
    def of(cls, readings: Iterable[Reading]) -> Self:
        rows = sorted(readings, key=lambda row: row.start_ns)
        return cls(
            np.array([row.start_ns for row in rows], np.int64),
            np.array([row.end_ns for row in rows], np.int64),
            -np.array([row.power for row in rows], complex),
        )

    def overlaps(self, other: "_Series") -> Mask:
        after = np.searchsorted(other.end_ns, self.start_ns, "right")
        return np.asarray(after < np.searchsorted(other.start_ns, self.end_ns))

    def by_period(self, first_ns: int, period_ns: int, other: Complexes) -> tuple[Complexes, Reals]:
        """Each period's mean, and the share of it that was read. `other` is NaN where unknown."""
        begin, end = ((times - first_ns) / period_ns for times in (self.start_ns, self.end_ns))
        near = (end > 0) & (begin < len(other))
        begin, end, power = begin[near], end[near], self.power[near]
        p, q = (
            _profiled(begin[known], end[known], own[known], shape)
            for own, shape in ((power.real, other.real), (power.imag, other.imag))
            for known in [np.isfinite(own)]
        )
        return p + 1j * q, _spread(begin, end, np.ones(len(begin)), len(other))


def overlay(log: MeterLog, later: MeterLog) -> None:
    """Add readings. Each replaces all that it overlaps, and a total replaces its phases too."""
    for meter in sorted(later.rows, key=lambda meter: not meter.phase):
        new = _Series.of(later.rows[meter].values())
        for rival in [m for m in log.rows if m.bus == meter.bus]:
            if rival == meter or not (rival.phase and meter.phase):
                old = _Series.of(log.rows[rival].values())
                for start_ns in old.start_ns[old.overlaps(new)].tolist():
                    del log.rows[rival][start_ns]
        log.rows.setdefault(meter, {}).update(later.rows[meter])


class AccountMeters:
    """The readings of one source, which are put onto runs of periods."""

    def __init__(self, log: MeterLog, source: str) -> None:
        self._source, self._logs = source, dict[str, MeterLog]()
        for meter, rows in log.rows.items():
            self._logs.setdefault(meter.bus, MeterLog()).rows[meter] = rows
        self._made: dict[tuple[Node, int], _Series] = {}

    def onto_participants(self, periods: Sequence[Period]) -> list[Period]:
        legs = {own.participant: own.legs for period in periods for own in period.positions}
        meters = {
            Node(name): self._series(Node(PARTICIPANT + name), len(own) or len(PHASES))
            for name, own in legs.items()
            if PARTICIPANT + name in self._logs
        }
        if not meters:
            return list(periods)
        names = {meter: [meter.bus] for meter in meters}
        there = [{own.participant for own in period.positions} for period in periods]
        return [
            replace(
                period,
                positions=tuple(
                    own.read(read.get(own.participant, {})) for own in period.positions
                ),
                notes=period.notes + notes,
            )
            for period, (read, notes) in zip(
                periods, self._read(periods, PARTICIPANT, meters, names, there), strict=True
            )
        ]

    def onto_buses(self, periods: Sequence[Period]) -> list[Period]:
        """After the participants', since a bus's load is what they leave of its reading."""
        if not periods or not any(name.startswith(BUS) for name in self._logs):
            return list(periods)
        meters: dict[Node, _Series] = {}
        labels: dict[Node, list[str]] = {}
        for bus, phases in _billed_phases(periods).items():
            if (log := self._logs.get(BUS + bus)) is None:
                continue
            given = [meter.phase for meter in log.rows if meter.phase]
            apart = set(given) <= set(phases)
            for phase in given * apart:
                meters[Node(bus, phase)] = self._series(Node(BUS + bus, phase), 0)
                labels[Node(bus, phase)] = [Node(bus, phase).label]
            if not apart or Node(BUS + bus) in log.rows:
                needed = 0 if apart else len(PHASES) if phases == [""] else 1
                meters[Node(bus)] = self._series(Node(BUS + bus), needed)
                labels[Node(bus)] = [Node(bus, phase).label for phase in phases]
        there = [{period.substation, *period.prices} for period in periods]
        return [
            replace(
                period,
                readings={
                    label: {**period.readings.get(label, {}), **read.get(label, {})}
                    for label in (*period.readings, *read)
                },
                notes=period.notes + notes,
            )
            for period, (read, notes) in zip(
                periods, self._read(periods, BUS, meters, labels, there), strict=True
            )
        ]

    def _series(self, meter: Node, phases: int) -> _Series:
        """A meter's own rows, and the sums of its phases if there are at least `phases` > 0."""
        if (meter, phases) not in self._made:
            log = self._logs[meter.bus]
            log = log.totals({meter.bus: "abc"[:phases]}) if phases else log
            self._made[meter, phases] = _Series.of(log.rows.get(meter, {}).values())
        return self._made[meter, phases]

    def _read(
        self,
        periods: Sequence[Period],
        kind: str,
        meters: Mapping[Node, _Series],
        accounts: Mapping[Node, list[str]],
        there: Sequence[set[str]],
    ) -> list[tuple[dict[str, dict[str, complex]], tuple[str, ...]]]:
        """For each period, its readings by account and source, and its gaps."""
        first_ns, period_ns = (
            to_ns(periods[0].start),
            duration_ns(timedelta(hours=periods[0].hours)),
        )
        places = [(to_ns(period.start) - first_ns) // period_ns for period in periods]
        other = {name: np.full(places[-1] + 1, _NONE) for own in accounts.values() for name in own}
        for place, period in zip(places, periods, strict=True):
            for line in lines(period):
                if line.account in other and (line.kind == "participant") == (kind == PARTICIPANT):
                    energy = complex(line.metered_mwh, line.metered_mvarh)
                    other[line.account][place] = energy / period.hours
        power = {name: np.zeros(len(own), complex) for name, own in other.items()}
        covered = {name: np.zeros(len(own)) for name, own in other.items()}
        for meter, series in meters.items():
            parts = np.array([other[name] for name in accounts[meter]])
            shape = np.where(np.isnan(parts).all(axis=0), _NONE, np.nansum(parts, axis=0))
            total, share = series.by_period(first_ns, period_ns, shape)
            # A total keeps the difference between the phases that a device measured.
            for name in accounts[meter]:
                power[name] += (total - np.nan_to_num(shape)) / len(parts)
                covered[name] += share
        found = []
        for place, present in zip(places, there, strict=True):
            read, notes = {}, []
            for name in filter(present.__contains__, other):
                share, known = covered[name][place], np.isfinite(other[name][place])
                if share > _SLIVER:
                    own = power[name][place] + (other[name][place] if known else 0)
                    read[name] = {self._source: complex(own)}
                if share < 1 - _SLIVER and self._source == REVENUE:
                    rest = "the next source stands in" if known else "that is not billed"
                    missed = f"missed {1 - share:.1%} of the period"
                    notes.append(f"the revenue meter of {kind}{name} {missed}: {rest}")
            found.append((read, tuple(notes)))
        return found


def _billed_phases(periods: Sequence[Period]) -> dict[str, list[str]]:
    """The phases of each bus's accounts: only an empty one, if it has one account."""
    widest = replace(periods[0], nodes=tuple({node: 0 for p in periods for node in p.nodes}))
    phases = {bus: [""] for period in periods if not period.nodes for bus in period.prices}
    for bus, phase in widest.nodes:
        if phase in PHASES:
            phases.setdefault(bus, []).append(phase)
    return phases | widest.ungrounded | {widest.substation: [""]}


def _profiled(begin: Reals, end: Reals, mean: Reals, other: Reals) -> Reals:
    """`other`, shifted in each interval to that mean. Times count periods from its start."""
    count, shape = len(other), np.nan_to_num(other)

    def over(values: Reals) -> Reals:
        edges, sums = np.arange(count + 1), np.append(0, values.cumsum())
        return np.asarray(np.interp(end, edges, sums) - np.interp(begin, edges, sums))

    # With no shape for all of an interval, its energy is spread evenly.
    flat = over(1.0 * np.isfinite(other)) < end - begin - _SLIVER
    shift = mean - np.where(flat, 0, over(shape) / (end - begin))
    shaped = 1 - _spread(begin, end, flat.astype(float), count)
    return np.asarray(_spread(begin, end, shift, count) + shape * shaped)


def _spread(begin: Reals, end: Reals, values: Reals, count: int) -> Reals:
    """Each period's mean of values that hold over ordered intervals, and are zero between."""
    if not len(begin):
        return np.zeros(count)
    sums = np.append(0, (values * (end - begin)).cumsum()).repeat(2)[1:-1]
    knots = np.column_stack([begin, end]).ravel()
    return np.asarray(np.diff(np.interp(np.arange(count + 1), knots, sums)))
