"""`settlement.sqlite`: corrections, revenue meters' readings and settlement runs, only ever added.

It lies beside the ledger and the daemon never opens it, so no writer here can hold up a clearing.
"""

import getpass
import json
import math
import sqlite3
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from typing import Any, Literal, TypeAlias

from dlmp.common.errors import InputError
from dlmp.common.times import from_ns, iso
from dlmp.daemon.store.ledger import Extent, Ledger
from dlmp.engine.revenue_meters import overlay
from dlmp.estimators.readings import MeterLog, Reading
from dlmp.files.meter_file import LONGEST_MINUTES, MINUTE_NS
from dlmp.grid.nodes import Node

Kind: TypeAlias = Literal["price", "reading", "void", "meters", "undo"]
Span: TypeAlias = tuple[int, int]

FILE = "settlement.sqlite"
VERSION = 1
MAX_REASON = 1000
WAIT_SECONDS = 30.0
_APPLICATION_ID = int.from_bytes(b"dlms")
_TABLES = {
    "ledger": "(id TEXT NOT NULL)",
    # `meters` is a JSON list of [name, phase].
    "corrections": "(number INTEGER PRIMARY KEY, made TEXT NOT NULL, user TEXT NOT NULL,"
    " reason TEXT NOT NULL, kind TEXT NOT NULL, start_ns INTEGER NOT NULL, end_ns INTEGER NOT NULL,"
    " what TEXT NOT NULL, undoes INTEGER, meters TEXT NOT NULL)",
    # `wholesale` is NULL where only a later period's was wrong, and `outcome` if it is as cleared.
    "prices": "(start_ns INTEGER, correction INTEGER, wholesale REAL, outcome TEXT,"
    " PRIMARY KEY (start_ns, correction))",
    # Consumption, as a meter's file gives it.
    "readings": "(correction INTEGER, start_ns INTEGER, name TEXT, phase TEXT,"
    " end_ns INTEGER NOT NULL, p_mw REAL NOT NULL, q_mvar REAL,"
    " PRIMARY KEY (correction, start_ns, name, phase)) WITHOUT ROWID",
    "runs": "(number INTEGER PRIMARY KEY, made TEXT NOT NULL, user TEXT NOT NULL,"
    " reason TEXT NOT NULL, basis TEXT NOT NULL, replaces TEXT NOT NULL, statements TEXT NOT NULL)",
}


@dataclass(frozen=True)
class Entry:
    number: int
    made: str
    user: str
    reason: str


@dataclass(frozen=True)
class Correction(Entry):
    kind: Kind
    start_ns: int
    end_ns: int
    what: str
    undoes: int | None
    meters: tuple[Node, ...]


@dataclass(frozen=True)
class Basis:
    """All that a settlement rests on."""

    start_ns: int
    end_ns: int
    deviation_price: float
    corrections: int
    """The number of the last that counts."""
    extent: Extent


@dataclass(frozen=True)
class Run(Entry):
    basis: Basis
    replaces: tuple[int, ...]
    statements: list[dict[str, str]]
    """The rows of its `statements.csv`."""


class Journal:
    """As it was when it was opened, with whatever has been added through it."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database
        # Runs first: each names only corrections that were there before it.
        self.runs = [_run(*row) for row in self._rows("SELECT * FROM runs ORDER BY number")]
        rows = self._rows("SELECT * FROM corrections ORDER BY number")
        self.corrections = list(map(_correction, rows))

    def in_force(self, kind: Kind, last: int | None = None) -> list[Correction]:
        known = self.corrections[:last]
        undone = {each.undoes for each in known}
        return [each for each in known if each.kind == kind and each.number not in undone]

    def standing_runs(self, span: Span) -> list[Run]:
        """Those that a span touches, and that no later run has replaced."""
        replaced = {number for run in self.runs for number in run.replaces}
        runs = (run for run in self.runs if run.number not in replaced)
        return [run for run in runs if run.basis.start_ns < span[1] and span[0] < run.basis.end_ns]

    def prices(self, span: Span, last: int | None = None) -> dict[int, tuple[int, Any, Any]]:
        """By period: the latest correction's number, wholesale price and outcome as JSON."""
        query = "SELECT * FROM prices WHERE start_ns >= ? AND start_ns < ? AND correction <= ? "
        rows = self._rows(query + "ORDER BY correction", *span, len(self.corrections[:last]))
        return {start_ns: (number, price, outcome) for start_ns, number, price, outcome in rows}

    def readings(self, kind: Kind, span: Span, last: int | None = None) -> MeterLog:
        """Those in force. A meter that has none in the span is there, and empty."""
        log, query = MeterLog(), "SELECT * FROM readings WHERE correction = ? AND "
        for each in self.in_force(kind, last):
            own = MeterLog({meter: {} for meter in each.meters})
            for _, start_ns, name, phase, end_ns, p, q in self._rows(
                query + "start_ns >= ? AND start_ns < ?",
                *(each.number, span[0] - LONGEST_MINUTES * MINUTE_NS, span[1]),
            ):
                power = complex(p, math.nan if q is None else q)
                own.add(Node(name, phase), Reading(start_ns, end_ns, power, math.nan))
            overlay(log, own)
        return log

    def add_correction(
        self,
        reason: str,
        kind: Kind,
        span: Span,
        what: str,
        *,
        undoes: int | None = None,
        readings: MeterLog | None = None,
        prices: Mapping[int, tuple[float | None, str | None]] | None = None,
    ) -> Correction:
        entry, rows = _entry(self.corrections, reason), (readings or MeterLog()).rows
        # A file's name may hold bytes that are no text.
        what, number = what.encode(errors="replace").decode(), entry[0]
        self._add("corrections", [(*entry, kind, *span, what, undoes, json.dumps(list(rows)))])
        self._add("prices", [(ns, number, *row) for ns, row in (prices or {}).items()])
        self._add(
            "readings",
            [
                (number, row.start_ns, *meter, row.end_ns, row.power.real, row.power.imag)
                for meter, own in rows.items()
                for row in own.values()
            ],
        )
        self.corrections.append(Correction(*entry, kind, *span, what, undoes, tuple(rows)))
        return self.corrections[-1]

    def add_run(
        self, reason: str, basis: Basis, replaces: Iterable[int], statements: list[dict[str, str]]
    ) -> Run:
        texts = map(json.dumps, (asdict(basis), list(replaces), statements))
        row: list[Any] = [*_entry(self.runs, reason), *texts]
        self._add("runs", [row])
        self.runs.append(_run(*row))
        return self.runs[-1]

    def _rows(self, query: str, *values: object) -> list[Any]:
        return self._database.execute(query, values).fetchall()

    def _add(self, table: str, rows: Sequence[Sequence[object]]) -> None:
        if rows:
            marks = ", ".join("?" * len(rows[0]))
            self._database.executemany(f"INSERT INTO {table} VALUES ({marks})", rows)


@contextmanager
def open_journal(ledger: Ledger, write: bool = False) -> Iterator[Journal]:
    """One writer has it at a time, and all that it adds is on disk at the end, or none."""
    path, own_id = ledger.path.with_name(FILE), ledger.meta("id")
    try:
        there = path.exists() and path.stat().st_size > 0
        # Where it may, even a reader opens it to write, so as to undo what a killed writer left.
        uri = f"{path.resolve().as_uri()}?mode={'rwc' if write else 'rw'}"
        uri = uri if there or write else ":memory:"
        with closing(
            sqlite3.connect(uri, WAIT_SECONDS, isolation_level=None, uri=True)
        ) as database:
            if write:
                # Readers are then kept out only by the commit itself.
                database.execute("PRAGMA cache_spill = OFF")
                database.execute("BEGIN IMMEDIATE")
            if not database.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
                _create(database, own_id)
            if database.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
                raise InputError(f"{path}: this database is not dlmp's: move it away")
            if (version := database.execute("PRAGMA user_version").fetchone()[0]) > VERSION:
                raise InputError(f"{path}: its version is {version}, not {VERSION}: upgrade dlmp")
            if database.execute("SELECT id FROM ledger").fetchall() != [(own_id,)]:
                raise InputError(
                    f"{path}: it belongs to another ledger than {ledger.path.name}: "
                    "keep each pair in a folder of its own"
                )
            yield Journal(database)
            database.commit()
    except sqlite3.Error as error:
        if error.sqlite_errorname.startswith("SQLITE_BUSY"):
            mend = "another correction or run is under way: try again when it has ended"
        elif error.sqlite_errorname.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB")):
            mend = "restore it from a backup"
        else:
            mend = "check the folder's permissions and its free space"
        verb = "written" if write else "read"
        raise InputError(f"{path}: cannot be {verb} ({error}): {mend}") from None


def out_of_date(run: Run) -> str:
    start, end = (iso(from_ns(time_ns)) for time_ns in (run.basis.start_ns, run.basis.end_ns))
    return f"Run {run.number} is now out of date: settle again with --start {start} --end {end}."


def checked_reason(option: str, reason: str | None) -> str:
    if not (reason := (reason or "").strip()):
        raise InputError(f'{option} needs a reason: say why, as in {option} "typing error"')
    if len(reason) > MAX_REASON or {"Cc", "Cs"} & set(map(unicodedata.category, reason)):
        raise InputError(f"{option} must be one line of text, of at most {MAX_REASON:,} characters")
    return reason


def _create(database: sqlite3.Connection, ledger_id: str) -> None:
    for name, columns in _TABLES.items():
        database.execute(f"CREATE TABLE {name} {columns}")
        for verb in ("update", "delete"):
            database.execute(
                f"CREATE TRIGGER no_{verb}_{name} BEFORE {verb} ON {name} "
                "BEGIN SELECT RAISE(ABORT, 'the journal is never changed'); END"
            )
    database.execute("INSERT INTO ledger VALUES (?)", (ledger_id,))
    database.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
    database.execute(f"PRAGMA user_version = {VERSION}")


def _entry(earlier: Sequence[Entry], reason: str) -> tuple[int, str, str, str]:
    try:
        user = getpass.getuser()
    except (KeyError, OSError):  # A container's user may have no name.
        user = ""
    return len(earlier) + 1, iso(datetime.now(UTC).replace(microsecond=0)), user, reason


def _run(number: int, made: str, user: str, reason: str, *texts: str) -> Run:
    basis, replaces, statements = map(json.loads, texts)
    basis = Basis(**basis | {"extent": Extent(**basis["extent"])})
    return Run(number, made, user, reason, basis, tuple(replaces), statements)


def _correction(row: Any) -> Correction:
    fields: list[Any] = [*row[:-1], tuple(Node(*meter) for meter in json.loads(row[-1]))]
    return Correction(*fields)
