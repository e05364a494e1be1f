"""A ledger of version 1: a daemon upgrades it, and a reader sees it through views."""

import sqlite3
from dataclasses import replace

from dlmp.daemon.store.codec import decode, encode

# Each table whose rows gain columns, and a row of version 1 in the present form.
_ROWS = {
    "prices": "start_ns, bus, '' AS phase, price_p, price_q, energy, loss, congestion, voltage, "
    "extra, 1 AS has_device",
    "setpoints": "*, '' AS legs",
    "schedule": "time_ns, name, '' AS phase, active, reactive",
}
# The columns of each table that readers need, and version 1 lacks.
_NEW = {
    "smart_metered": "number, start_ns, name, p_mw, q_mvar",
    "stand_ins": "start_ns, held",
    "uplifts": "start_ns, participant, uplift, slope_p, slope_q",
}


def upgrade(database: sqlite3.Connection, tables: str) -> None:
    """Begins a transaction, and leaves it open. `tables` creates whatever is missing."""
    rebuilt = (*_ROWS, "bids")
    script = [
        f"DROP TRIGGER IF EXISTS no_update_{name}; DROP TRIGGER IF EXISTS no_delete_{name};"
        f"ALTER TABLE {name} RENAME TO old_{name};"
        for name in rebuilt
    ]
    database.executescript(f"BEGIN IMMEDIATE; {''.join(script)} {tables}")
    for name, columns in _ROWS.items():
        database.execute(f"INSERT INTO {name} SELECT {columns} FROM old_{name}")
    stored = database.execute("SELECT * FROM old_bids").fetchall()
    bids = [(name, bid) for name, data in stored for bid in decode(data)]
    for number, (name, bid) in enumerate(bids, 1):
        row = number, name, bid.id, bid.end_ns, encode(replace(bid, number=number))
        database.execute("INSERT INTO bids VALUES (?, ?, ?, ?, ?)", row)
    for name in rebuilt:
        database.execute(f"DROP TABLE old_{name}")


def view_as_present(database: sqlite3.Connection) -> None:
    """Writes nothing: the views are the connection's own, and hide the tables of their names."""
    database.execute("PRAGMA temp_store = MEMORY")
    for name, columns in _ROWS.items():
        database.execute(f"CREATE TEMP VIEW {name} AS SELECT {columns} FROM main.{name}")
    for name, columns in _NEW.items():
        database.execute(f"CREATE TEMP TABLE {name} ({columns})")
