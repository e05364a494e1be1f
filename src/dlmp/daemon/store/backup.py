"""A copy of a state folder that is whole, though its daemon runs."""

import shutil
import sqlite3
from contextlib import closing, suppress
from pathlib import Path

from dlmp.common.errors import InputError
from dlmp.common.text_files import make_folder, rename_synced, sync_folder, writing
from dlmp.daemon.store.schema import FILE, open_to_read

_SPOOL, _RECORDINGS = "recording.spool", "recordings"


def back_up(state: Path, out: Path) -> None:
    """The copy takes its name only once it is whole, and is then a state folder itself."""
    open_to_read(state / FILE).close()
    if out.exists():
        raise InputError(f"{out}: it is there already: give a new name, so that no backup is lost")
    if state.resolve() in out.resolve().parents:
        raise InputError(f"{out}: it lies in the state folder: choose another place")
    partial = out.with_name(out.name + ".partial")
    if partial.exists():
        raise InputError(f"{partial}: another backup is under way or has failed: remove it")
    with writing(partial):
        make_folder(partial, 0o750)
        try:
            # Settlement runs first: each rests on no more than the ledger then had.
            for path in sorted(state.glob("*.sqlite"), key=lambda path: path.name == FILE):
                _copy_database(path, partial / path.name)
            # Then the frames, which must reach at least as far as the ledger. A spool that
            # turns into a file meanwhile is among the files.
            _copy(state / _SPOOL, partial / _SPOOL)
            make_folder(partial / _RECORDINGS)
            for path in sorted((state / _RECORDINGS).glob("*.parquet")):
                _copy(path, partial / _RECORDINGS / path.name)
            partial.rename(out)
        finally:
            shutil.rmtree(partial, ignore_errors=True)
        sync_folder(out.parent)


def _copy_database(path: Path, copy: Path) -> None:
    """As it stood at one commit."""
    try:
        if path.name == FILE:
            source = open_to_read(path)
        else:
            source = sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", 30, uri=True)
        with closing(source), closing(sqlite3.connect(copy)) as target:
            source.backup(target)
            # A ledger that is read with no lock checks here that it has not changed.
            source.execute("SELECT 1").fetchall()
            target.execute("PRAGMA journal_mode = DELETE")
            verdict = target.execute("PRAGMA quick_check(1)").fetchone()[0]
    except sqlite3.Error as error:
        raise InputError(f"{path}: cannot be copied ({error}): check both disks") from None
    if verdict != "ok":
        raise InputError(f"{path}: it is damaged ({verdict}): keep the earlier backups")


def _copy(path: Path, copy: Path) -> None:
    # The daemon may have pruned it since.
    with suppress(FileNotFoundError):
        rename_synced(Path(shutil.copyfile(path, copy.with_suffix(".copy"))), copy)
