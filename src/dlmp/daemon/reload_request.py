"""How `dlmp reload` asks a daemon: by a file in its state folder, which crosses containers."""

import secrets
import time
from contextlib import suppress
from pathlib import Path

from dlmp.common.errors import InputError
from dlmp.common.text_files import writing
from dlmp.daemon.store.changes import Change, ChangeLog
from dlmp.daemon.store.ledger import Ledger

_PREFIX = "reload-"
# A running daemon looks every second, even during a solve.
_TAKEN_SECONDS = 10.0
_LOOK_SECONDS = 0.1


def take_requests(folder: Path) -> list[str]:
    """The token of each request that waits. Each is given once."""
    tokens = []
    with suppress(OSError):
        for path in sorted(folder.glob(f"{_PREFIX}*")):
            path.unlink()
            tokens.append(path.name)
    return tokens


def request_reload(folder: Path, seconds: float) -> Change | None:
    """The daemon's answer, or None if it has taken the request and not answered in time."""
    with Ledger(folder) as ledger:
        path, began = ledger.path.with_name(_PREFIX + secrets.token_hex(4)), time.monotonic()
    with writing(path):
        path.touch()
    try:
        while (waited := time.monotonic() - began) < seconds or path.exists():
            if path.exists() and waited > min(_TAKEN_SECONDS, seconds):
                raise InputError(
                    f"{folder}: no daemon took the request: start it, and it reads the file anyway"
                )
            time.sleep(_LOOK_SECONDS)
            with Ledger(folder) as ledger:
                for change in ChangeLog(ledger).all():
                    if change.asked_by == path.name and change.outcome != "superseded":
                        return change
    finally:
        path.unlink(missing_ok=True)
    return None
