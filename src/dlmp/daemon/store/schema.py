"""The tables of `ledger.sqlite`. Times are Unix nanoseconds, and blobs are the codec's."""

import re
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dlmp.common.errors import InputError
from dlmp.daemon.store.codec import CodecError
from dlmp.daemon.store.migration import upgrade, view_as_present

FILE = "ledger.sqlite"
VERSION = 2
_APPLICATION_ID = int.from_bytes(b"dlmp")
_LEDGER = ("prices", "setpoints", "metered", "faults", "smart_metered", "stand_ins", "uplifts")
_TABLES = """
CREATE TABLE meta (key TEXT PRIMARY KEY, value) WITHOUT ROWID;

-- The ledger: binding periods, kept for ever. `extra` is a JSON object of further columns.
CREATE TABLE clearings (
    start_ns INTEGER PRIMARY KEY, quality TEXT NOT NULL, reason TEXT NOT NULL,
    wholesale_p REAL NOT NULL, wholesale_q REAL NOT NULL, seconds REAL NOT NULL,
    delay_seconds REAL  -- From the period's start to its publication. NULL while that is owed.
);
CREATE INDEX owed ON clearings (start_ns) WHERE delay_seconds IS NULL;
CREATE TABLE prices (  -- The phase is empty where the market is balanced.
    start_ns INTEGER, bus TEXT, phase TEXT, price_p REAL NOT NULL, price_q REAL NOT NULL,
    energy REAL, loss REAL, congestion REAL, voltage REAL, extra TEXT, has_device INTEGER NOT NULL,
    PRIMARY KEY (start_ns, bus, phase)
) WITHOUT ROWID;
CREATE TABLE setpoints (  -- Of every registered participant. NULL where it was given none.
    start_ns INTEGER, participant TEXT, bus TEXT NOT NULL,
    p_mw REAL, q_mvar REAL, energy_mwh REAL, extra TEXT,
    legs TEXT NOT NULL,  -- Such as 'a b c' or 'ab', where prices are by phase.
    PRIMARY KEY (start_ns, participant)
) WITHOUT ROWID;
-- Mean injection over the period, by `source`: bus, own_meter or report. Under dead, unmeasured
-- and stood, p_mw is a share of the period instead. One phase of a bus is named as in 671.a.
CREATE TABLE metered (
    start_ns INTEGER, source TEXT, name TEXT, p_mw REAL NOT NULL, q_mvar REAL NOT NULL,
    PRIMARY KEY (start_ns, source, name)
) WITHOUT ROWID;
CREATE TABLE faults (  -- The devices that were not sound at a clearing.
    start_ns INTEGER, device TEXT, reason TEXT NOT NULL, PRIMARY KEY (start_ns, device)
) WITHOUT ROWID;
CREATE TABLE smart_metered (  -- Mean injection by a participant's smart meter. The latest counts.
    number INTEGER PRIMARY KEY, start_ns INTEGER NOT NULL, name TEXT NOT NULL,
    p_mw REAL NOT NULL, q_mvar REAL NOT NULL
);
CREATE INDEX smart_metered_by_time ON smart_metered (start_ns, name);
CREATE TABLE stand_ins (  -- Periods with no wholesale price of their own, or only a `held` one.
    start_ns INTEGER PRIMARY KEY, held REAL
);
CREATE TABLE uplifts (  -- Owed per hour, and how that falls for each MW and MVAr off the setpoint.
    start_ns INTEGER, participant TEXT, uplift REAL,  -- NULL if it could not be worked out.
    slope_p REAL NOT NULL, slope_q REAL NOT NULL, PRIMARY KEY (start_ns, participant)
) WITHOUT ROWID;

-- Kept for [store] inputs_days.
CREATE TABLE configs (digest TEXT PRIMARY KEY, config TEXT NOT NULL);
CREATE TABLE details (
    start_ns INTEGER PRIMARY KEY, config TEXT NOT NULL REFERENCES configs, size INTEGER NOT NULL,
    clearing BLOB NOT NULL, inputs BLOB
);
CREATE TABLE parts (  -- Of networks: blobs name them by digest, the last at `used_ns`.
    digest TEXT PRIMARY KEY, used_ns INTEGER NOT NULL, part BLOB NOT NULL
);
CREATE TABLE requests (
    sender TEXT, id TEXT, time_ns INTEGER, request TEXT NOT NULL, reply TEXT NOT NULL,
    PRIMARY KEY (sender, id)
);
CREATE INDEX requests_by_time ON requests (time_ns);
CREATE TABLE events (
    time_ns INTEGER, kind TEXT, message TEXT, PRIMARY KEY (time_ns, kind, message)
) WITHOUT ROWID;

-- What a restart needs.
CREATE TABLE state (key TEXT PRIMARY KEY, value BLOB NOT NULL);
CREATE TABLE samples (last_ns INTEGER PRIMARY KEY, samples BLOB NOT NULL);
CREATE TABLE bids (  -- Those that stand, oldest first.
    number INTEGER PRIMARY KEY, participant TEXT NOT NULL, id TEXT NOT NULL,
    end_ns INTEGER NOT NULL, bid BLOB NOT NULL
);
CREATE TABLE reports (
    time_ns INTEGER, participant TEXT, p_mw REAL, q_mvar REAL, energy_mwh REAL,
    PRIMARY KEY (time_ns, participant)
) WITHOUT ROWID;
CREATE TABLE schedule (  -- The name of the wholesale price is empty.
    time_ns INTEGER, name TEXT, phase TEXT, active REAL NOT NULL, reactive REAL NOT NULL,
    PRIMARY KEY (time_ns, name, phase)
) WITHOUT ROWID;
CREATE TABLE readings (  -- Of smart meters: consumption, and volts to ground.
    start_ns INTEGER, name TEXT, phase TEXT, end_ns INTEGER NOT NULL,
    p_mw REAL NOT NULL, q_mvar REAL, volts REAL,
    PRIMARY KEY (start_ns, name, phase)
) WITHOUT ROWID;
""" + "".join(
    f"CREATE TRIGGER no_{verb}_{table} BEFORE {verb} ON {table} "
    "BEGIN SELECT RAISE(ABORT, 'the ledger is never changed'); END;"
    for table in _LEDGER
    for verb in ("update", "delete")
)

_MISSING = re.sub("(CREATE [A-Z]+) ", r"\1 IF NOT EXISTS ", _TABLES)


class StoreError(Exception):
    """The disk failed the store. Nothing that was not committed has been published."""


def open_to_write(path: Path, durable: bool) -> sqlite3.Connection:
    with _opening(path):
        # The daemon opens it, its worker uses it, and the daemon closes it: never two at once.
        database = sqlite3.connect(path, 30, isolation_level=None, check_same_thread=False)
        try:
            if database.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
                if _version(path, database) < VERSION:
                    _upgrade(path, database)
            else:
                database.executescript(
                    f"BEGIN; {_TABLES} PRAGMA application_id = {_APPLICATION_ID};"
                    f"PRAGMA user_version = {VERSION}; COMMIT;"
                )
            database.executescript(
                "PRAGMA journal_mode = WAL; PRAGMA journal_size_limit = 16000000;"
                f"PRAGMA synchronous = {'FULL' if durable else 'OFF'};"
            )
        except BaseException:
            database.close()
            raise
    return database


def _upgrade(path: Path, database: sqlite3.Connection) -> None:
    """In one transaction, so that a kill leaves the old ledger or the new."""
    try:
        upgrade(database, _MISSING)
    except CodecError as error:
        raise InputError(f"{path}: the bids cannot be read: {error}") from None
    database.execute(f"PRAGMA user_version = {VERSION}")
    database.execute("COMMIT")


def open_to_read(path: Path) -> sqlite3.Connection:
    if not path.is_file():
        raise InputError(f"{path}: there is no ledger here: give the folder of `dlmp run --state`")
    with _opening(path):
        try:
            return _ours(path, sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", 30, uri=True))
        except sqlite3.OperationalError as error:
            if not error.sqlite_errorname.startswith(("SQLITE_READONLY", "SQLITE_CANTOPEN")):
                raise
        return _ours(path, _AtRest(path.resolve()))


class _AtRest(sqlite3.Connection):
    """A ledger that no daemon has open, in a folder where SQLite cannot make its shared index.

    It is read with no lock, so each answer is held against the files as they were at first.
    """

    def __init__(self, path: Path) -> None:
        log = path.with_name(path.name + "-wal")
        logged = log.exists() and log.stat().st_size > 0
        self._files = [path, log] if logged else [path]
        self._first = self._versions()
        # `immutable` would pass over the log. In exclusive mode its index is built in memory.
        options = "vfs=unix-none" if logged else "immutable=1"
        super().__init__(f"{path.as_uri()}?mode=ro&{options}", uri=True)
        self.execute("PRAGMA locking_mode = EXCLUSIVE")

    def execute(self, sql: str, parameters: Any = (), /) -> sqlite3.Cursor:
        self.require_unchanged()
        return self.cursor(_CheckedCursor).execute(sql, parameters)

    def require_unchanged(self) -> None:
        if self._versions() != self._first:
            raise InputError(f"{self._files[0]}: it changed while it was read: try again")

    def _versions(self) -> list[tuple[int, int]]:
        found = [path.stat() for path in self._files if path.exists()]
        return [(each.st_mtime_ns, each.st_size) for each in found]


class _CheckedCursor(sqlite3.Cursor):
    def fetchall(self) -> list[Any]:
        try:
            return super().fetchall()
        finally:
            assert isinstance(self.connection, _AtRest)
            self.connection.require_unchanged()


def _ours(path: Path, database: sqlite3.Connection) -> sqlite3.Connection:
    try:
        if _version(path, database) < VERSION:
            view_as_present(database)
    except BaseException:
        database.close()
        raise
    return database


def _version(path: Path, database: sqlite3.Connection) -> int:
    if database.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
        raise InputError(f"{path}: this database is not a ledger of dlmp: choose another folder")
    if not 1 <= (version := int(database.execute("PRAGMA user_version").fetchone()[0])) <= VERSION:
        raise InputError(
            f"{path}: its version is {version}, and this dlmp reads version {VERSION}: upgrade dlmp"
        )
    return version


@contextmanager
def _opening(path: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        if error.sqlite_errorname.startswith(("SQLITE_FULL", "SQLITE_IOERR")):
            raise StoreError(f"{path}: {error}: free some space, or mend the disk") from None
        raise InputError(
            f"{path}: cannot be opened ({error}): check its folder's permissions, "
            "or restore it from a backup"
        ) from None
