"""Writing a daemon's store. One process holds it at a time."""

import hashlib
import json
import logging
import os
import secrets
import sqlite3
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dlmp.common.errors import InputError
from dlmp.common.events import Event
from dlmp.common.text_files import writing
from dlmp.common.times import SECOND_NS, duration_ns, from_ns, to_ns
from dlmp.config import Config
from dlmp.daemon.store.billing_rows import stand_in_rows, uplift_rows
from dlmp.daemon.store.changes import ChangeLog
from dlmp.daemon.store.codec import CodecError, decode, encode
from dlmp.daemon.store.history import History
from dlmp.daemon.store.ledger import Ledger, Share
from dlmp.daemon.store.schema import FILE, StoreError, open_to_write
from dlmp.daemon.store.shadow import ShadowLog, unsent
from dlmp.engine.bid_book import Bid
from dlmp.engine.pipeline import Result
from dlmp.estimators.readings import Reading
from dlmp.estimators.window import Window
from dlmp.grid.nodes import Node

log = logging.getLogger(__name__)

DAY_NS = 86_400 * SECOND_NS
_PRICE_COLUMNS = ["bus", "phase", "price_p", "price_q", "energy", "loss", "congestion", "voltage"]
_SETPOINT_COLUMNS = ["p_mw", "q_mvar", "energy_mwh"]


def require_same_market(ledger: Ledger, config: Config, clock: str | None = None) -> None:
    """Periods of two markets, lengths or clocks would overlap in one ledger."""
    for key, value in _identity(config, clock).items():
        if value is not None and (stored := ledger.meta(key)) not in (None, value):
            raise InputError(
                f"{ledger.path}: its {key} is {stored!r}, not {value!r}: "
                "change that back, or give a new state folder"
            )


class Store(Ledger):
    """Every write goes inside `transaction`."""

    def __init__(self, folder: Path, config: Config, clock: str, durable: bool = True) -> None:
        """A store that is not `durable` is temporary: it takes no lock, and never syncs."""
        self._parts_bytes = 0
        with ExitStack() as stack:
            if durable:
                stack.enter_context(_locked(folder))
            database = open_to_write(folder / FILE, durable)
            stack.callback(database.close)
            super().__init__(folder, database)
            if self.last() is not None:
                require_same_market(self, config, clock)
            with self.transaction():
                self._put("meta", _identity(config, clock).items())
                self._put("meta", [("id", secrets.token_hex(8))], "IGNORE")
                self.configure(config)
                self.changes = ChangeLog(self)
                self.changes.create()
                ShadowLog(self).create()
                History(self).create()
                self.history = History(self) if durable else None
                if self.history:
                    self.history.follow()
            self._stack = stack.pop_all()

    def configure(self, config: Config) -> None:
        """Inside a transaction: take the configuration of the clearings to come."""
        text = config.model_dump_json(exclude={"mqtt", "metrics", "store"})
        self._config, self._digest = config, hashlib.sha256(text.encode()).hexdigest()
        self._put("configs", [(self._digest, text)], "IGNORE")

    def close(self) -> None:
        self._stack.close()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """All of it is on disk when this ends, or none of it."""
        try:
            with self._database:
                self._database.execute("BEGIN IMMEDIATE")
                yield
        except sqlite3.Error as error:
            raise StoreError(
                f"{self.path}: cannot be written ({error}): free some space or mend the disk, "
                "and start again. Nothing uncommitted was published or acknowledged"
            ) from None

    def add_clearing(
        self, result: Result, reported: Mapping[str, complex], ended: Config | None = None
    ) -> None:
        """Add a clearing, and the readings of the period that it ends. A second one fails.

        `ended` is that period's configuration, if it was another.
        """
        clearing, wholesale = result.clearing, complex(result.case.price[0])
        at_ns = to_ns(clearing.cleared_at)
        summary = (clearing.quality().value, clearing.reason(), wholesale.real, wholesale.imag)
        self._put("clearings", [(at_ns, *summary, result.seconds, None)], "ABORT")
        prices = clearing.price_table().iloc[: len(clearing.prices.buses)]
        prices = prices.assign(phase=clearing.prices.phases or "")
        rows = _binding(prices, _PRICE_COLUMNS, clearing.prices.extra)
        labels = _labels(self._config)
        self._put("prices", [(at_ns, *row, row[0] in labels) for row in rows], "ABORT")
        dispatch = clearing.dispatch
        table = clearing.dispatch_table().iloc[: len(dispatch.participants)]
        rows = _binding(table, _SETPOINT_COLUMNS, dispatch.extra)
        if self._config.market.shadow:
            ShadowLog(self).add(at_ns)
            rows = [unsent(*row) for row in rows]
        given = dict(zip(dispatch.participants, rows, strict=True))
        units = {u.id: u for u in (*self._config.participants, *result.case.participants[0])}
        none, by_phase = [None] * (len(_SETPOINT_COLUMNS) + 1), bool(clearing.prices.phases)
        rows = [
            (at_ns, name, unit.bus, *given.get(name, none), " ".join(unit.legs) * by_phase)
            for name, unit in units.items()
        ]
        self._put("setpoints", rows, "ABORT")
        self._put("uplifts", uplift_rows(result), "ABORT")
        self._put("stand_ins", stand_in_rows(result), "ABORT")
        # Each one's bus in the period that has ended, which a restart may have changed.
        buses = dict(
            self._of("participant, bus", "setpoints", at_ns - duration_ns(clearing.period))
        )
        ended = ended or self._config
        own = {
            unit.id: sum(result.metered[label] for label in nodes)
            for unit in ended.participants
            if unit.id in ended.bids.own_meter
            and buses.get(unit.id, unit.bus) == unit.bus
            and (nodes := _labels(ended).get(unit.bus))
            and result.metered.keys() >= set(nodes)
        }
        sources = {"bus": result.metered.items(), "own_meter": own.items()}
        rows = [
            (at_ns - duration_ns(clearing.period), source, name, power.real, power.imag)
            for source, readings in {**sources, "report": reported.items()}.items()
            for name, power in readings
        ]
        self._put("metered", rows, "ABORT")
        began = clearing.cleared_at - clearing.period
        self.add_shares(began, "dead", result.coverage.dead)
        self.add_shares(began, "unmeasured", result.coverage.unmeasured)
        self._put("faults", [(at_ns, *fault) for fault in result.faults.items()], "ABORT")
        whole = encode(clearing)
        self._parts_bytes = 0
        inputs = self._encoded((result.case, result.assessment), "A clearing's inputs")
        size = len(whole) + len(inputs or b"") + self._parts_bytes
        self._put("details", [(at_ns, self._digest, size, whole, inputs)], "ABORT")
        self._put("meta", [("attempts", 0)])
        if self.history and result.trace and self._config.store.replay_days:
            setup = self.changes.in_force()
            self.history.add(at_ns, result.trace, self._config, setup, self.samples)

    def add_shares(self, start: datetime, kind: Share, shares: Mapping[str, float]) -> None:
        rows = [(to_ns(start), kind, name, share, 0.0) for name, share in shares.items()]
        self._put("metered", rows, "ABORT")

    def owed(self, after: datetime | None, limit: int) -> list[datetime]:
        """The clearings that have not been published, oldest first."""
        query = "SELECT start_ns FROM clearings WHERE delay_seconds IS NULL AND start_ns > ? "
        rows = self._rows(query + "ORDER BY start_ns LIMIT ?", to_ns(after) if after else -1, limit)
        return [from_ns(start_ns) for (start_ns,) in rows]

    def published_within(self, start_ns: int, seconds: float) -> bool:
        query = "SELECT 1 FROM clearings WHERE start_ns = ? AND delay_seconds < ?"
        return bool(self._rows(query, start_ns, seconds))

    def count_owed(self) -> int:
        return int(self._value("SELECT count(*) FROM clearings WHERE delay_seconds IS NULL"))

    def mark_published(self, at: datetime, delay_seconds: float) -> None:
        query = "UPDATE clearings SET delay_seconds = ? WHERE start_ns = ?"
        self._database.execute(query, (delay_seconds, to_ns(at)))

    def count_attempt(self, change: int) -> int:
        """Count a start on the next clearing, or take one back. Gives the count before."""
        before = int(self.meta("attempts") or 0)
        with self.transaction():
            self._put("meta", [("attempts", before + change)])
        return before

    def add_events(self, events: Iterable[Event]) -> None:
        self._put("events", [(to_ns(e.time), e.kind, e.message) for e in events], "IGNORE")

    def state(self, key: str) -> Any:
        """Raises `CodecError` if it cannot be read."""
        data = self._value("SELECT value FROM state WHERE key = ?", key)
        return None if data is None else decode(data, self._part)

    def set_state(self, key: str, value: object) -> None:
        data = self._encoded(value, f"The state of the {key}")
        self._put("state", [(key, data or encode(None))])

    def samples(self) -> Window | None:
        rows = self._rows("SELECT samples FROM samples ORDER BY last_ns")
        parts: list[Window] = [decode(data) for (data,) in rows]
        return parts[0].followed_by(*parts[1:]) if parts else None

    def add_samples(self, samples: Window | None) -> None:
        if samples is not None and len(samples):
            self._put("samples", [(int(samples.time_ns[-1]), encode(samples))])

    def change_samples(self, change: Callable[[Window], Window | None]) -> None:
        for (data,) in self._rows("SELECT samples FROM samples"):
            self.add_samples(change(decode(data)))

    def clear_samples(self) -> None:
        self._database.execute("DELETE FROM samples")

    def delete(self, table: str, **where: object) -> None:
        test = " AND ".join(f"{column} = :{column}" for column in where)
        self._database.execute(f"DELETE FROM {table} WHERE {test}", where)

    def fill(self, table: str, rows: Iterable[Sequence[object]]) -> None:
        """Leave just these rows in a table, each cut to its width."""
        self._database.execute(f"DELETE FROM {table}")
        width = self._value("SELECT count(*) FROM pragma_table_info(?)", table)
        self._put(table, (row[:width] for row in rows))

    def bids(self) -> dict[str, tuple[Bid, ...]]:
        bids: dict[str, list[Bid]] = {}
        for name, data in self._rows("SELECT participant, bid FROM bids ORDER BY number"):
            bids.setdefault(name, []).append(decode(data))
        return {name: tuple(own) for name, own in bids.items()}

    def reports(self) -> list[Any]:
        return self._rows("SELECT * FROM reports ORDER BY time_ns")

    def schedule(self) -> list[tuple[int, Node, complex]]:
        """A name's total comes before the phases that were sent after it."""
        rows = self._rows("SELECT * FROM schedule ORDER BY time_ns, name, phase")
        return [(time_ns, Node(name, phase), complex(p, q)) for time_ns, name, phase, p, q in rows]

    def change_bids(self, name: str, old: Iterable[Bid], new: Iterable[Bid]) -> tuple[Bid, ...]:
        """Write only what differs. Gives the new bids, each with its number."""
        bids, gone = [], {bid.number: bid for bid in old}
        for bid in new:
            if gone.pop(bid.number, None) is not bid:
                last = self._value("SELECT coalesce(max(number), 0) FROM bids")
                bid = replace(bid, number=bid.number or last + 1)
                self._put("bids", [(bid.number, name, bid.id, bid.end_ns, encode(bid))])
            bids.append(bid)
        for number in gone:
            self.delete("bids", number=number)
        return tuple(bids)

    def add_report(self, *row: object) -> None:
        self._database.execute(
            "INSERT INTO reports VALUES (?, ?, ?, ?, ?) "
            "ON CONFLICT (time_ns, participant) DO UPDATE SET "
            + ", ".join(f"{c} = coalesce(excluded.{c}, {c})" for c in _SETPOINT_COLUMNS),
            row,
        )

    def add_schedule(self, time_ns: int, node: Node, value: complex) -> None:
        if not node.phase:
            self.delete("schedule", time_ns=time_ns, name=node.bus)
        self._put("schedule", [(time_ns, *node, value.real, value.imag)])

    def readings(self) -> Iterator[tuple[Node, Reading]]:
        for start_ns, name, phase, end_ns, *values in self._rows("SELECT * FROM readings"):
            # SQLite keeps NaN as NULL.
            p_mw, q_mvar, volts = (np.nan if value is None else value for value in values)
            yield Node(name, phase), Reading(start_ns, end_ns, complex(p_mw, q_mvar), volts)

    def add_reading(self, meter: Node, row: Reading) -> None:
        values = row.power.real, row.power.imag, row.volts
        self._put("readings", [(row.start_ns, *meter, row.end_ns, *values)])

    def add_smart_readings(self, rows: Iterable[tuple[int, str, complex]]) -> None:
        """Participants' mean injections, by period. A corrected reading follows the first."""
        self._database.executemany(
            "INSERT INTO smart_metered SELECT NULL, :ns, :name, :p, :q WHERE NOT coalesce(("
            " SELECT abs(p_mw - :p) + abs(q_mvar - :q) < 1e-12 FROM smart_metered"
            " WHERE start_ns = :ns AND name = :name ORDER BY number DESC LIMIT 1), 0)",
            [{"ns": ns, "name": name, "p": s.real, "q": s.imag} for ns, name, s in rows],
        )

    def senders(self) -> list[str]:
        return [name for (name,) in self._rows("SELECT DISTINCT sender FROM requests")]

    def set_reply(self, sender: str, id: str, reply: str) -> None:
        query = "UPDATE requests SET reply = ? WHERE sender = ? AND id = ?"
        self._database.execute(query, (reply, sender, id))

    def add_request(
        self, sender: str, id: str, time_ns: int | None, request: str, reply: str
    ) -> None:
        self._put("requests", [(sender, id, time_ns, request, reply)], "ABORT")

    def prune(self, now_ns: int, reports_ns: int) -> None:
        """Apply the limits. The ledger, the last clearing and those still owed are never cut."""
        table, run = self._config.store, self._database.execute
        oldest_ns = now_ns - round(table.inputs_days * DAY_NS)
        run(
            "DELETE FROM details WHERE start_ns IN ("
            " SELECT start_ns FROM ("
            "  SELECT start_ns, sum(size) OVER (ORDER BY start_ns DESC) AS total FROM details"
            " ) JOIN clearings USING (start_ns)"
            " WHERE (start_ns < ? OR total > ?) AND start_ns < ? AND delay_seconds IS NOT NULL)",
            (oldest_ns, table.inputs_mb * 1e6, now_ns),
        )
        run("DELETE FROM parts WHERE used_ns < (SELECT min(start_ns) FROM details)")
        run("DELETE FROM bids WHERE end_ns <= ?", (now_ns,))
        standing = "SELECT participant, id FROM bids"
        query = f"DELETE FROM requests WHERE time_ns < ? AND (sender, id) NOT IN ({standing})"
        run(query, (oldest_ns,))
        run("DELETE FROM events WHERE time_ns < ?", (oldest_ns,))
        run("DELETE FROM reports WHERE time_ns < ?", (now_ns - reports_ns,))
        run("DELETE FROM readings WHERE end_ns <= ?", (now_ns - reports_ns,))
        run("DELETE FROM schedule WHERE time_ns < ?", (now_ns - 2 * DAY_NS,))
        window_ns = self._config.estimator.window_ns
        query = "DELETE FROM samples WHERE last_ns < (SELECT max(last_ns) FROM samples) - ?"
        run(query, (window_ns,))
        if self.history:
            self.history.prune(now_ns, self._config)

    def _encoded(self, value: object, what: str) -> bytes | None:
        """A plug-in's own classes cannot be stored, which must not stop its market."""
        try:
            return encode(value, self._keep)
        except CodecError as error:
            log.warning("%s cannot be stored: %s", what, error)
            return None

    def _keep(self, part: bytes) -> str:
        digest = hashlib.sha256(part).hexdigest()
        used_ns = self._value("SELECT coalesce(max(start_ns), 0) FROM clearings")
        query = "UPDATE parts SET used_ns = ? WHERE digest = ?"
        if not self._database.execute(query, (used_ns, digest)).rowcount:
            self._put("parts", [(digest, used_ns, part)])
            self._parts_bytes += len(part)
        return digest

    def _put(self, table: str, rows: Iterable[Sequence[object]], clash: str = "REPLACE") -> None:
        if rows := list(rows):
            marks = ", ".join("?" * len(rows[0]))
            self._database.executemany(f"INSERT OR {clash} INTO {table} VALUES ({marks})", rows)


def _identity(config: Config, clock: str | None) -> dict[str, object]:
    return {
        "market": config.market.name,
        "period_minutes": config.market.period_minutes,
        "substation": config.substation.bus,
        "clock": clock,
    }


def _labels(config: Config) -> dict[str, list[str]]:
    """The metered nodes' labels, by bus."""
    labels: dict[str, list[str]] = {}
    for meter in (meter for meter in config.meters if not meter.on_line):
        labels.setdefault(meter.node.bus, []).append(meter.node.label)
    return labels


def _binding(table: pd.DataFrame, columns: list[str], extra: Iterable[str]) -> list[Any]:
    """Rows of some columns, each followed by its finite extra values as JSON."""
    names = list(extra)
    texts = [
        json.dumps(own, separators=(",", ":")) if own else None
        for row in table[names].to_numpy(float).tolist()
        for own in [{n: value for n, value in zip(names, row, strict=True) if np.isfinite(value)}]
    ]
    return list(zip(*(table[name].tolist() for name in columns), texts, strict=True))


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """The kernel drops the lock when the process dies, however it dies."""
    # Windows lacks it, and the demo needs no lock.
    import fcntl

    with writing(folder):
        folder.mkdir(mode=0o750, parents=True, exist_ok=True)
        lock = os.open(folder / "lock", os.O_RDWR | os.O_CREAT, 0o640)
    try:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            holder = os.read(lock, 20).decode(errors="replace").strip()
            raise InputError(
                f"{folder}: another daemon (process {holder}) is using this state: "
                "stop it, or give another folder"
            ) from None
        try:
            os.write(lock, f"{os.getpid():<19}\n".encode())
        except OSError as error:
            raise StoreError(f"{folder}: {error.strerror}: free some space") from None
        yield
    finally:
        os.close(lock)
