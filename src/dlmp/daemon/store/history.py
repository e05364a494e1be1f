"""What a replay needs: each clearing's samples and circumstances, and every input as it came.

Triggers copy each row of the inputs' own tables, so nothing that changes them can be missed.
"""

import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from dlmp.common.times import SECOND_NS, duration_ns
from dlmp.config import Config
from dlmp.daemon.store.changes import Setup
from dlmp.daemon.store.codec import CodecError, decode, encode
from dlmp.daemon.store.tables import Tables
from dlmp.engine.state import PipelineState
from dlmp.engine.trace import Circumstances, Trace
from dlmp.estimators.window import Window

INPUTS = ("bids", "reports", "schedule", "readings")
_WIDTH = 10
_COLUMNS = [f"c{k}" for k in range(_WIDTH)]
_ARRIVAL_BYTES = 130
_HOUR_NS = 3600 * SECOND_NS
_TABLES = (
    """steps (  -- One for each clearing.
    start_ns INTEGER PRIMARY KEY, setup INTEGER NOT NULL,  -- Its number in `changes`.
    arrived INTEGER NOT NULL,  -- The last of the `arrivals` before it.
    restored INTEGER NOT NULL, first_ns INTEGER,  -- As in an `Opening`.
    from_ns INTEGER NOT NULL,  -- Its `samples` are all that there were from here on.
    size INTEGER NOT NULL, circumstances BLOB NOT NULL,
    state BLOB,  -- The opening one: after a start or a change, and every hour.
    samples BLOB NOT NULL)""",
    f"""arrivals (
    number INTEGER PRIMARY KEY AUTOINCREMENT, kind TEXT NOT NULL, key TEXT NOT NULL,
    until_ns INTEGER,  -- The last clearing before the row went. NULL while it stands.
    {", ".join(_COLUMNS)})""",
    "files (digest TEXT PRIMARY KEY, content BLOB NOT NULL)",
)


@dataclass(frozen=True)
class Step:
    """A clearing's row, without its blobs."""

    start_ns: int
    setup: int
    arrived: int
    restored: bool
    first_ns: int | None
    from_ns: int
    has_state: bool


class History(Tables):
    def create(self) -> None:
        for table in _TABLES:
            self._run(f"CREATE TABLE IF NOT EXISTS {table}")
        self._run(
            "CREATE INDEX IF NOT EXISTS standing ON arrivals (kind, key) WHERE until_ns IS NULL"
        )

    def follow(self) -> None:
        """From now on, for as long as this connection lasts."""
        for table in INPUTS:
            columns = self._rows("SELECT name, pk FROM pragma_table_info(?)", table)
            key = " || ',' || ".join(f"quote(@.{name})" for name, in_key in columns if in_key)
            values = ", ".join(f"@.{name}" for name, _ in columns)
            places = ", ".join(_COLUMNS[: len(columns)])
            add = f"INSERT INTO arrivals (kind, key, {places}) SELECT '{table}', {key}, {values}"
            standing = f"kind = '{table}' AND until_ns IS NULL"
            end = (
                "UPDATE arrivals SET until_ns = (SELECT coalesce(max(start_ns), 0) FROM clearings) "
                f"WHERE {standing} AND key = {key};"
            )
            if not self._rows(f"SELECT 1 FROM arrivals WHERE {standing} LIMIT 1"):
                self._run(f"{add.replace('@', table)} FROM {table}")
            # A row that another replaces fires no trigger of its own.
            new, old = f"{end} {add};".replace("@", "NEW"), end.replace("@", "OLD")
            for verb, body in (("INSERT", new), ("UPDATE", old + new), ("DELETE", old)):
                self._run(
                    f"CREATE TEMP TRIGGER on_{verb}_{table} AFTER {verb} ON main.{table} "
                    f"BEGIN {body} END"
                )

    def add_files(self, setup: Setup) -> None:
        for digest, content in setup.copies.items():
            self._run("INSERT OR IGNORE INTO files VALUES (?, ?)", digest, content)

    def add(
        self,
        start_ns: int,
        trace: Trace,
        config: Config,
        setup: int,
        earlier: Callable[[], Window | None],
    ) -> None:
        """`earlier` gives the window before the clearing's own samples."""
        opening, samples, state = trace.opening, trace.samples, None
        period_ns = duration_ns(config.market.period)
        from_ns, last = start_ns - period_ns, self._select("steps", "arrived", _LAST)
        if not last and (before := earlier()):
            # A checkpoint may reach into the period.
            before = before.rows(before.time_ns < from_ns)
            from_ns, samples = 0, before.followed_by(samples) if samples else before
        if opening.restored or start_ns % _HOUR_NS < period_ns:
            # A plug-in's own classes cannot be stored, and a replay then says so.
            with suppress(CodecError):
                state = encode(replace(opening.state, award=None))
        blobs = encode(trace.circumstances), state, encode(samples)
        arrived = self._value("SELECT seq FROM sqlite_sequence WHERE name = 'arrivals'") or 0
        size = sum(len(blob or b"") for blob in blobs)
        size += _ARRIVAL_BYTES * (arrived - last[0][0] if last else 0)
        row = start_ns, setup, arrived, opening.restored, opening.first_ns, from_ns, size, *blobs
        self._run("INSERT INTO steps VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", *row)

    def prune(self, now_ns: int, config: Config) -> None:
        """The oldest day that can be replayed needs a window of samples before it."""
        table = config.store
        kept_ns = round(table.replay_days * 24 * _HOUR_NS) + config.estimator.window_ns
        kept_ns += _HOUR_NS + 2 * duration_ns(config.market.period)
        self._run(
            "DELETE FROM steps WHERE start_ns IN (SELECT start_ns FROM ("
            " SELECT start_ns, sum(size) OVER (ORDER BY start_ns DESC) AS total FROM steps"
            ") WHERE start_ns < ? OR total > ?)",
            now_ns - kept_ns,
            table.replay_mb * 1e6 if table.replay_days else -1,
        )
        oldest = self._select("steps", "start_ns, arrived", "ORDER BY start_ns LIMIT 1")
        start_ns, arrived = oldest[0] if oldest else (now_ns + 1, 2**62)
        self._run("DELETE FROM arrivals WHERE number <= ? AND until_ns < ?", arrived, start_ns)
        self._run(
            "DELETE FROM files WHERE NOT EXISTS (SELECT 1 FROM changes WHERE instr(files, digest)"
            " AND number >= coalesce((SELECT min(setup) FROM steps),"
            " (SELECT max(number) FROM changes WHERE config NOT NULL)))"
        )

    def steps(self) -> list[Step]:
        columns = "start_ns, setup, arrived, restored, first_ns, from_ns, state NOT NULL"
        return [Step(*row) for row in self._select("steps", columns, "ORDER BY start_ns")]

    def circumstances(self, step: Step) -> Circumstances:
        circumstances: Circumstances = self._blob("circumstances", step)
        return circumstances

    def state(self, step: Step) -> PipelineState:
        state: PipelineState = self._blob("state", step)
        return state

    def samples(self, step: Step) -> Window | None:
        samples: Window | None = self._blob("samples", step)
        return samples

    def arrivals(self, after: int, step: Step) -> Iterator[tuple[str, int | None, list[Any]]]:
        """Each row that came after a number and stood at a clearing: its table, end and values."""
        rest = "WHERE number > ? AND number <= ? AND NOT coalesce(until_ns < ?, 0) ORDER BY number"
        columns = f"kind, until_ns, {', '.join(_COLUMNS)}"
        rows = self._select("arrivals", columns, rest, after, step.arrived, step.start_ns)
        return ((kind, until_ns, values) for kind, until_ns, *values in rows)

    def file(self, digest: str) -> bytes | None:
        rows = self._select("files", "content", "WHERE digest = ?", digest)
        try:
            return zlib.decompress(rows[0][0]) if rows else None
        except zlib.error:
            return None

    def _blob(self, column: str, step: Step) -> Any:
        """Raises `CodecError`."""
        data = self._value(f"SELECT {column} FROM steps WHERE start_ns = ?", step.start_ns)
        if data is None:
            raise CodecError(f"its {column} could not be stored, or has just been pruned")
        return decode(data)


_LAST = "ORDER BY start_ns DESC LIMIT 1"
