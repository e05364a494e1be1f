"""OpenDSS scripts.

The engine runs in a process of its own. Within ours, even a new context moves the working folder
and shares its switches with a user's session, and a crash or a hang would take the daemon with it.
"""

import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

from dlmp.common.errors import InputError
from dlmp.files.networks.opendss_circuit import PLACE, PLACE_BYTES, ElementError, Outcome, Solved
from dlmp.files.networks.opendss_network import assemble
from dlmp.grid.multiphase import MultiphaseNetwork

PATIENCE_S = 60.0
"""How long the engine may stay on one line."""


def read_opendss(path: Path) -> MultiphaseNetwork:
    return read_opendss_with_files(path)[0]


def opendss_files(path: Path) -> list[Path]:
    """Every file that a read depends on, the script first. It costs a read."""
    return _run_engine(path)[2]


def read_opendss_with_files(path: Path) -> tuple[MultiphaseNetwork, list[Path]]:
    solved, defined, files = _run_engine(path)
    try:
        return assemble(solved), files
    except ElementError as error:
        raise InputError(f"{defined.get(error.name, path)}: {error}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def engine_environment() -> dict[str, str]:
    # The engine takes defaults, such as the frequency, from variables named DSS_.
    environment = {name: v for name, v in os.environ.items() if not name.startswith("DSS_")}
    environment["PYTHONPATH"] = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
    environment["OPENBLAS_NUM_THREADS"] = "1"
    return environment


def _run_engine(path: Path) -> tuple[Solved, dict[str, str], list[Path]]:
    if not path.is_file():
        raise InputError(f"{path}: there is no such file: check the path")
    script = path.parent.resolve() / path.name
    with tempfile.TemporaryDirectory(prefix="dlmp-") as folder:
        board = Path(folder, PLACE)
        board.write_bytes(bytes(PLACE_BYTES))
        with subprocess.Popen(
            [sys.executable, "-m", "dlmp.files.networks.opendss_engine", str(script)],
            cwd=folder,
            env=engine_environment(),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
        ) as process:
            try:
                outcome = _wait(process, board, path)
            finally:
                process.kill()
    if isinstance(outcome, str):
        raise InputError(outcome)
    return outcome


def _wait(process: "subprocess.Popen[bytes]", board: Path, path: Path) -> Outcome:
    def place() -> str:
        return os.fsdecode(board.read_bytes().partition(b"\0")[0]) or str(path)

    last = None
    while True:
        try:
            output, errors = process.communicate(timeout=PATIENCE_S)
            break
        except subprocess.TimeoutExpired:
            if (now := place()) == last:
                raise InputError(
                    f"{now}: OpenDSS has not finished this in {PATIENCE_S:g} s: check the values "
                    "here, and the limits on iterations"
                ) from None
            last = now
    if process.returncode:
        said = errors.decode(errors="replace").strip().rpartition("\n")[2][:200]
        raise InputError(
            f"{place()}: OpenDSS crashed ({said or f'status {process.returncode}'}): check the "
            "values here, and those of the elements that they name"
        )
    outcome: Outcome = pickle.loads(output)
    return outcome
