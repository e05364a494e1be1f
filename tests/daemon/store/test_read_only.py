"""A reader who may not write in the ledger's folder."""

import os
import shutil
import sqlite3
import subprocess
import sys

import pytest

from dlmp.common.errors import InputError
from dlmp.daemon.store import schema
from tests.released.test_state import RELEASE
from tests.support.bills import dlmp

pytestmark = pytest.mark.slow
READ = """
import sys, pathlib
from dlmp.daemon.store.schema import open_to_read
database = open_to_read(pathlib.Path(sys.argv[1]))
print(database.execute("SELECT count(*) FROM meta").fetchall()[0][0])
database.close()
"""
SETTLE = """
import contextlib, sys
from dlmp.cli import main
with contextlib.suppress(SystemExit):
    main(["settle", sys.argv[1], "--run", "1"])
main(["settle", sys.argv[1], "--deviation-price", "1", "--record", "second"])
"""


def python_that_heeds_permissions(code):
    if os.geteuid() == 0 and not shutil.which("setpriv"):
        pytest.skip("root writes anywhere")
    prefix = ["setpriv", "--bounding-set", "-dac_override"] * (os.geteuid() == 0)
    return [*prefix, sys.executable, "-c", code]


def test_a_run_is_reproduced_and_none_is_recorded(tmp_path):
    state = shutil.copytree(RELEASE / "state", tmp_path / "state")
    assert dlmp("settle", state, "--record", "first") == 0
    for path in (*state.glob("*.sqlite*"), state):
        path.chmod(0o555)
    try:
        done = subprocess.run(
            [*python_that_heeds_permissions(SETTLE), state], capture_output=True, check=False
        )
    finally:
        state.chmod(0o755)
    assert b"Run 1 comes out as it was recorded" in done.stdout
    assert done.returncode == 2 and b"settlement.sqlite: cannot be written" in done.stderr


@pytest.mark.parametrize("copied", [[], ["-wal"], ["-wal", "-shm"]], ids=str)
def test_every_row_is_read_and_nothing_is_written(tmp_path, copied):
    command = python_that_heeds_permissions(READ)
    database = schema.open_to_write(tmp_path / schema.FILE, durable=False)
    database.execute("INSERT INTO meta VALUES ('a', 1), ('b', 2)")
    if not copied:
        database.close()
    (backup := tmp_path / "backup").mkdir()
    for suffix in ("", *copied):
        shutil.copy(tmp_path / (schema.FILE + suffix), backup)
    database.close()
    before = {path: path.read_bytes() for path in backup.iterdir()}
    for path in (*before, backup):
        path.chmod(0o555)
    try:
        assert subprocess.check_output([*command, backup / schema.FILE]).strip() == b"2"
    finally:
        backup.chmod(0o755)
    assert {path: path.read_bytes() for path in backup.iterdir()} == before


def test_a_daemon_that_starts_meanwhile_gives_no_torn_answer(tmp_path):
    schema.open_to_write(path := tmp_path / schema.FILE, durable=False).close()
    reader = schema._AtRest(path)
    answer = reader.execute("SELECT * FROM meta")
    writer = sqlite3.connect(path, isolation_level=None)
    writer.execute("INSERT INTO meta VALUES ('a', zeroblob(100000))")
    writer.close()
    with pytest.raises(InputError, match="changed while it was read"):
        answer.fetchall()
    reader.close()
