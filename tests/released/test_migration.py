"""The ledger of version 1 that release 0b7e452 wrote becomes one of version 2."""

import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from dlmp.config import load_config
from dlmp.daemon.store import migration, schema
from dlmp.daemon.store.accounts import settle_ledger
from dlmp.daemon.store.codec import decode
from dlmp.daemon.store.ledger import Ledger
from dlmp.daemon.store.store import Store

RELEASE = Path(__file__).parent / "0b7e452"
# With a cache of one page, what is not committed is in the log on disk by the time of the kill.
KILLED = """
import os, pathlib, sys
from dlmp.daemon.store import schema
upgrade = schema.upgrade
def killed(database, tables):
    database.execute("PRAGMA cache_size = 1")
    upgrade(database, tables)
    os.kill(os.getpid(), 9)
schema.upgrade = killed
schema.open_to_write(pathlib.Path(sys.argv[1]), True)
"""


@pytest.fixture
def path(tmp_path):
    return shutil.copytree(RELEASE / "state", tmp_path / "state") / schema.FILE


def rows(path, query):
    with closing(sqlite3.connect(path)) as database:
        return database.execute(query).fetchall()


def dump(path):
    with closing(sqlite3.connect(path)) as database:
        return [database.execute("PRAGMA user_version").fetchone(), *database.iterdump()]


def statements(ledger, out):
    settle_ledger(ledger, None, None, 0, out)
    return (out / "statements.csv").read_text()


def test_nothing_is_lost_and_it_is_as_a_new_one_would_be(path, tmp_path):
    bids = {name: decode(data) for name, data in rows(path, "SELECT * FROM bids")}
    prices, schedule = (rows(path, f"SELECT * FROM {name}") for name in ("prices", "schedule"))
    with Store(path.parent, load_config(RELEASE / "market.toml"), "data") as store:
        assert store.bids() == bids and sum(map(len, bids.values())) == 3
        assert [(t, *node, s) for t, node, s in store.schedule()] == [
            (t, name, "", complex(p, q)) for t, name, p, q in schedule
        ]
        assert statements(store, tmp_path) == (RELEASE / "statements.csv").read_text()
    assert rows(path, "SELECT * FROM prices") == [(*r[:2], "", *r[2:], 1) for r in prices]
    Store(tmp_path / "new", load_config(RELEASE / "market.toml"), "data").close()
    new = tmp_path / "new" / schema.FILE
    shape = (
        "SELECT m.type, m.name, m.tbl_name, c.* FROM sqlite_master m "
        "LEFT JOIN pragma_table_info(m.name) c ORDER BY m.name, c.cid"
    )
    assert rows(path, shape) == rows(new, shape)
    assert rows(path, "PRAGMA user_version") == [(2,)]


@pytest.mark.parametrize("at_rest", [False, True])
def test_a_reader_settles_the_old_one_and_leaves_it_alone(path, tmp_path, at_rest):
    before = path.read_bytes()
    with Ledger(path, schema._ours(path, schema._AtRest(path)) if at_rest else None) as ledger:
        assert statements(ledger, tmp_path) == (RELEASE / "statements.csv").read_text()
        assert set(ledger.table("prices")["phase"]) == {""}
    assert path.read_bytes() == before


def test_a_failure_at_any_step_leaves_the_old_one(path, monkeypatch):
    before, steps = dump(path), 0

    def interrupted(database, tables):
        left = iter(range(steps))
        database.set_progress_handler(lambda: next(left, None) is None, 100)
        migration.upgrade(database, tables)
        database.set_progress_handler(None, 0)

    monkeypatch.setattr(schema, "upgrade", interrupted)
    while True:
        try:
            schema.open_to_write(path, False).close()
            break
        except schema.InputError:
            assert dump(path) == before
            steps += 1 + steps // 4
    assert steps > 10


@pytest.mark.slow
def test_a_kill_leaves_the_old_one(path):
    before = dump(path)
    assert subprocess.run([sys.executable, "-c", KILLED, path], check=False).returncode == -9
    assert Path(f"{path}-wal").stat().st_size and dump(path) == before
    schema.open_to_write(path, False).close()
    assert rows(path, "SELECT count(*) FROM bids") == [(3,)]
