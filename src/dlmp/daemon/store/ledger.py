"""Reading a daemon's store, also while it runs."""

import json
import sqlite3
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, Literal, Self, TypeAlias

import pandas as pd

from dlmp.common.errors import InputError
from dlmp.common.events import Event
from dlmp.common.times import from_ns, iso, to_ns
from dlmp.config import Config
from dlmp.daemon.store.codec import CodecError, decode
from dlmp.daemon.store.schema import FILE, open_to_read
from dlmp.engine.assessment import Assessment
from dlmp.grid.nodes import Node
from dlmp.market.case import Case
from dlmp.market.clearing import Clearing
from dlmp.market.settlement import Forgone, Period, Position

Share: TypeAlias = Literal["dead", "unmeasured", "stood"]
"""Sources in `metered` whose `p_mw` is a share of the period: for which a bus had no voltage or no
sample, or for which a setpoint stood before it was withdrawn."""

SAME_PRICE = 1e-6
"""Per MWh: prices are published with six decimals."""
_SPAN = "start_ns >= ? AND start_ns < ?"
_FOR_SETTLEMENT = ("has_device", "legs")
_LAST_NS = 2**63 - 1


@dataclass(frozen=True, eq=False)
class Inputs:
    """What `reproduce` needs to clear a period again."""

    config: Config
    case: Case
    assessment: Assessment


@dataclass(frozen=True)
class Extent:
    """How far a ledger had come. Within it, no later row changes what a period is settled on."""

    last_ns: int
    """The last clearing, whose period has not ended."""
    smart_readings: int
    unpublished_ns: Sequence[int]


class Ledger:
    """Read-only, and for one thread. A span includes its start, and not its end."""

    def __init__(self, folder: Path, database: sqlite3.Connection | None = None) -> None:
        self.path = folder if folder.is_file() else folder / FILE
        self._database = database or open_to_read(self.path)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._database.close()

    def meta(self, key: str) -> Any:
        return self._value("SELECT value FROM meta WHERE key = ?", key)

    @property
    def period(self) -> timedelta:
        return timedelta(minutes=self.meta("period_minutes") or 0)

    def damage(self) -> str:
        """The first fault that SQLite finds in the file, if any."""
        verdict = str(self._value("PRAGMA quick_check(1)"))
        return "" if verdict == "ok" else " ".join(verdict.split())

    def first(self) -> datetime | None:
        first_ns = self._value("SELECT min(start_ns) FROM clearings")
        return None if first_ns is None else from_ns(first_ns)

    def last(self) -> datetime | None:
        """When the last clearing was."""
        last_ns = self._value("SELECT max(start_ns) FROM clearings")
        return None if last_ns is None else from_ns(last_ns)

    def table(
        self, name: str, start: datetime | None = None, end: datetime | None = None
    ) -> pd.DataFrame:
        """`clearings`, `prices`, `setpoints`, `metered` or `faults`, with any extra columns.

        A price's `phase` is empty where the market is balanced.
        """
        if name not in ("clearings", "prices", "setpoints", "metered", "faults"):
            raise InputError(f"the ledger has no table {name!r}")
        header = self._rows("SELECT name FROM pragma_table_info(?)", name)
        columns = [column for (column,) in header if column not in _FOR_SETTLEMENT]
        query = f"SELECT {', '.join(columns)} FROM {name} WHERE {_SPAN}"
        table = pd.DataFrame(self._rows(query, *_span_ns(start, end)), columns=columns)
        table.insert(0, "period_start", pd.to_datetime(table.pop("start_ns"), unit="ns", utc=True))
        if "extra" in table:
            table = table.join(pd.DataFrame([_extra(text) for text in table.pop("extra")]))
        return table

    def events(
        self, start: datetime | None = None, limit: int = 1000, end: datetime | None = None
    ) -> list[Event]:
        """The last events of a span, oldest first."""
        query = "SELECT * FROM events WHERE time_ns >= ? AND time_ns < ? "
        rows = self._rows(query + "ORDER BY time_ns DESC LIMIT ?", *_span_ns(start, end), limit)
        return [Event(from_ns(time_ns), kind, message) for time_ns, kind, message in rows[::-1]]

    def detailed(self) -> list[datetime]:
        """The clearings whose whole horizon and inputs are still kept."""
        rows = self._rows("SELECT start_ns FROM details ORDER BY start_ns")
        return [from_ns(start_ns) for (start_ns,) in rows]

    def clearing(self, at: datetime) -> Clearing:
        clearing: Clearing = self._detail("clearing", at)
        return clearing

    def config(self, at: datetime) -> Config:
        """The configuration under which a period was cleared."""
        query = "SELECT c.config FROM details d JOIN configs c ON c.digest = d.config "
        if (text := self._value(query + "WHERE start_ns = ?", to_ns(at))) is None:
            raise self._not_kept(at)
        return Config.model_validate_json(text)

    def inputs(self, at: datetime) -> Inputs:
        return Inputs(self.config(at), *self._detail("inputs", at))

    def dispatched(self, at: datetime) -> set[str]:
        """The participants that a clearing gave a setpoint."""
        rows = self._of("participant, p_mw", "setpoints", to_ns(at))
        return {name for name, p_mw in rows if p_mw is not None}

    def shadow(self, start: datetime | None = None, end: datetime | None = None) -> list[datetime]:
        """The periods that were cleared in shadow mode, and are never billed."""
        if not self._rows("SELECT 1 FROM sqlite_master WHERE name = 'shadow'"):
            return []
        rows = self._rows(f"SELECT start_ns FROM shadow WHERE {_SPAN}", *_span_ns(start, end))
        return [from_ns(start_ns) for (start_ns,) in rows]

    def request(self, sender: str, id: str) -> tuple[str, str] | None:
        """An accepted request, and the reply that it had."""
        query = "SELECT request, reply FROM requests WHERE sender = ? AND id = ?"
        return next(iter(self._rows(query, sender, id)), None)

    def shares(self, start: datetime, kind: Share) -> dict[str, float]:
        query = "SELECT name, p_mw FROM metered WHERE start_ns = ? AND source = ?"
        return dict(self._rows(query, to_ns(start), kind))

    def wholesale(self, start: datetime | None, end: datetime | None) -> dict[int, float]:
        """The price at which each period was cleared."""
        query = f"SELECT start_ns, wholesale_p FROM clearings WHERE {_SPAN} ORDER BY start_ns"
        return dict(self._rows(query, *_span_ns(start, end)))

    def stand_ins(self, start: datetime | None, end: datetime | None) -> dict[int, float | None]:
        """The periods that had no wholesale price of their own, with any that was held."""
        query = f"SELECT start_ns, held FROM stand_ins WHERE {_SPAN}"
        return dict(self._rows(query, *_span_ns(start, end)))

    def names(self, start: datetime | None, end: datetime | None) -> tuple[set[str], set[Node]]:
        """The participants and the priced nodes of a span."""
        span = _span_ns(start, end)
        units = self._rows(f"SELECT DISTINCT participant FROM setpoints WHERE {_SPAN}", *span)
        nodes = self._rows(f"SELECT DISTINCT bus, phase FROM prices WHERE {_SPAN}", *span)
        return {name for (name,) in units}, {Node(*row) for row in nodes}

    def extent(self) -> Extent:
        # One statement, so that a daemon's commit cannot fall between its parts.
        ((last_ns, readings, owed),) = self._rows(
            "SELECT (SELECT max(start_ns) FROM clearings), (SELECT max(number) FROM smart_metered),"
            " (SELECT group_concat(start_ns) FROM clearings WHERE delay_seconds IS NULL)"
        )
        return Extent(last_ns or 0, readings or 0, json.loads(f"[{owed or ''}]"))

    def periods(
        self,
        start: datetime | None,
        end: datetime | None,
        extent: Extent | None = None,
        with_shadow: bool = False,
    ) -> Iterator[Period]:
        """The periods that have ended, as settlement needs them, or as they were at an `extent`."""
        first_ns, end_ns = _span_ns(start, end)
        length, extent = self.period, extent or self.extent()
        unpublished = set(extent.unpublished_ns)
        query = (
            f"SELECT start_ns, quality, wholesale_p, wholesale_q, delay_seconds FROM clearings "
            f"WHERE {_SPAN} ORDER BY start_ns"
        )
        shadow = set(map(to_ns, self.shadow(start, end)))
        for row in self._rows(query, first_ns, min(end_ns, extent.last_ns)):
            start_ns, quality, wholesale_p, wholesale_q, delay = row
            if start_ns in shadow and not with_shadow:
                continue
            metered: dict[str, dict[str, complex]] = defaultdict(dict)
            for source, name, p, q in self._of("source, name, p_mw, q_mvar", "metered", start_ns):
                metered[source][name] = complex(p, q)
            metered["smart_meter"] = self._smart_readings(start_ns, extent)
            owed = self._of("participant, uplift, slope_p, slope_q", "uplifts", start_ns)
            forgone = {n: Forgone(due, complex(p, q)) for n, due, p, q in owed if due is not None}
            priced = self._of("bus, phase, price_p, price_q, extra, has_device", "prices", start_ns)
            prices = {Node(bus, phase): rest for bus, phase, *rest in priced}
            in_time = delay is not None and 2 * delay < length.total_seconds()
            in_time &= start_ns not in unpublished
            began = from_ns(start_ns)
            positions, stood = [], self.shares(began, "stood")
            columns = "participant, bus, p_mw, q_mvar, extra, legs"
            for name, bus, p, q, extra, legs in self._of(columns, "setpoints", start_ns):
                sources = ("own_meter", "smart_meter", "report")
                positions.append(
                    Position(
                        participant=name,
                        bus=bus,
                        legs=tuple(legs.split()),
                        scheduled=complex(p, q) if in_time and p is not None else None,
                        metered=None,
                        extra=_extra(extra),
                        stood=stood.get(name, 1.0),
                        forgone=forgone.get(name),
                    ).read({each: metered[each][name] for each in sources if name in metered[each]})
                )
            yield Period(
                start=began,
                hours=length / timedelta(hours=1),
                quality=quality,
                substation=self.meta("substation"),
                wholesale=complex(wholesale_p, wholesale_q),
                prices={node.label: complex(p, q) for node, (p, q, *_) in prices.items()},
                nodes=tuple(node for node in prices if node.phase),
                no_device={node.bus for node, (*_, has_device) in prices.items() if not has_device},
                extra={node.label: _extra(extra) for node, (*_, extra, _) in prices.items()},
                injection=metered["bus"],
                positions=tuple(positions),
                dead=self.shares(began, "dead"),
                unmeasured=self.shares(began, "unmeasured"),
                notes=("the uplift could not be worked out",) * (len(forgone) < len(owed)),
            )

    def _smart_readings(self, start_ns: int, extent: Extent) -> dict[str, complex]:
        query = "SELECT name, p_mw, q_mvar FROM smart_metered WHERE start_ns = ? AND number <= ? "
        rows = self._rows(query + "ORDER BY number", start_ns, extent.smart_readings)
        return {name: complex(p, q) for name, p, q in rows}

    def _of(self, columns: str, table: str, start_ns: int) -> list[Any]:
        return self._rows(f"SELECT {columns} FROM {table} WHERE start_ns = ?", start_ns)

    def _detail(self, column: str, at: datetime) -> Any:
        data = self._value(f"SELECT {column} FROM details WHERE start_ns = ?", to_ns(at))
        if data is None:
            raise self._not_kept(at)
        try:
            return decode(data, self._part)
        except CodecError as error:
            raise InputError(f"{self.path}: the clearing of {iso(at)}: {error}") from None

    def _part(self, digest: str) -> bytes:
        return self._value("SELECT part FROM parts WHERE digest = ?", digest) or b""

    def _not_kept(self, at: datetime) -> InputError:
        kept = self.detailed()
        mend = f"choose a boundary from {iso(kept[0])} to {iso(kept[-1])}" if kept else "none are"
        return InputError(f"{self.path}: no inputs are kept for {iso(at)}: {mend}")

    def _rows(self, query: str, *values: object) -> list[Any]:
        try:
            return self._database.execute(query, values).fetchall()
        except sqlite3.DatabaseError as error:
            raise InputError(
                f"{self.path}: cannot be read ({error}): restore it from a backup"
            ) from None

    def _value(self, query: str, *values: object) -> Any:
        rows = self._rows(query, *values)
        return rows[0][0] if rows else None


def _extra(text: object) -> dict[str, float]:
    return dict(json.loads(text)) if isinstance(text, str) else {}


def _span_ns(start: datetime | None, end: datetime | None) -> tuple[int, int]:
    def bounded(time: datetime) -> int:
        return min(max(to_ns(time), 0), _LAST_NS)

    return 0 if start is None else bounded(start), _LAST_NS if end is None else bounded(end)
