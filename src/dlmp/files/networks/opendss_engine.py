"""The process that holds the OpenDSS engine, started with a script's path in an empty folder.

It writes a pickled `Outcome` to its output, and keeps the line in hand in the file `PLACE`.
"""

import gc
import mmap
import os
import pickle
import re
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from dlmp.common.errors import InputError
from dlmp.files.networks.opendss_adjustables import copy_adjustables
from dlmp.files.networks.opendss_circuit import (
    PLACE,
    PLACE_BYTES,
    ElementError,
    Outcome,
    copy_circuit,
)
from dlmp.files.networks.opendss_commands import Interpreter


def start_engine() -> Any:
    # It imports pandas if it can, which doubles the time to start.
    sys.modules["pandas"] = None  # type: ignore[assignment]
    from opendssdirect.OpenDSSDirect import OpenDSSDirect

    dss: Any = OpenDSSDirect(prefer_lists=False)
    for allow in ("AllowChangeDir", "AllowDOScmd", "AllowEditor", "AllowForms"):
        getattr(dss.Basic, allow)(False)
    return dss


def _limit_resources() -> None:
    """Write no byte to any file, and do not exhaust the machine for a mistyped size."""
    if sys.platform != "win32":
        import resource

        for limit, most in (
            (resource.RLIMIT_FSIZE, 0),
            (resource.RLIMIT_CORE, 0),
            (resource.RLIMIT_CPU, 900),
            (resource.RLIMIT_AS, 8 << 30),
        ):
            with suppress(ValueError, OSError):
                resource.setrlimit(limit, (most, most))


def _engine_fault(text: str) -> str:
    text = " ".join(re.sub(r"^\(#\d+\)", "", text).split())[:400].rstrip(".")
    if "control iterations" in text.lower():
        return "the controls do not settle: widen their bands, or `Set ControlMode=Off`"
    return f"OpenDSS says: {text}: correct the script there"


def _read(path: Path, board: mmap.mmap) -> Outcome:
    def report(place: str) -> None:
        text = os.fsencode(place)[1 - PLACE_BYTES :] + b"\0"
        board[: len(text)] = text

    dss = start_engine()
    _limit_resources()
    script = Interpreter(dss, report)
    try:
        script.run(path)
        solved = copy_circuit(dss, script.is_rated, script.has_bases)
        copy_adjustables(dss, solved, script.is_rated)
    except ElementError as error:
        return f"{script.defined.get(error.name, script.place)}: {error}"
    except InputError as error:
        return f"{script.place}: {error}" if script.place else str(error)
    except dss.DSSException as error:
        return f"{script.place}: {_engine_fault(str(error))}"
    return solved, script.defined, list(script.files)


def main() -> None:
    gc.disable()
    # The engine's own prints must not mix with the outcome.
    with os.fdopen(os.dup(1), "wb") as output, Path(PLACE).open("r+b") as file:
        os.dup2(2, 1)
        pickle.dump(_read(Path(sys.argv[1]), mmap.mmap(file.fileno(), PLACE_BYTES)), output)
    # Freeing the circuit object by object is wasted time.
    os._exit(0)


if __name__ == "__main__":
    main()
