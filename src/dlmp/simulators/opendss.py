"""Batches of unbalanced power flows, by OpenDSS's own solver."""

import atexit
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from dlmp.common.arrays import Complexes, Reals
from dlmp.common.errors import InputError
from dlmp.files.networks.opendss import engine_environment
from dlmp.files.networks.opendss_network import assemble
from dlmp.grid.multiphase import MultiphaseNetwork
from dlmp.simulators.opendss_engine import Bench, Inventory

_turn = threading.Lock()
_START = "from dlmp.simulators.opendss_engine import main; main()"


@lru_cache(maxsize=8)
def inventory(script: str) -> Inventory:
    found: Inventory = _ask("inventory", script)
    return found


@lru_cache(maxsize=8)
def network_of(script: str) -> MultiphaseNetwork:
    return assemble(inventory(script).solved)


def solve(
    script: str, bench: Bench, load_kva: Complexes, source: Reals
) -> tuple[Complexes, Complexes]:
    """Each row's volts and amperes. Raises `ModelError` on a collapse."""
    volts, amperes = _ask("solve", script, bench, load_kva, source)
    return volts, amperes


def _ask(method: str, script: str, *arguments: Any) -> Any:
    with _turn:
        process, path, stack = _engine(os.getpid())
        assert process.stdin and process.stdout
        try:
            path.write_text(script, encoding="utf-8")
            pickle.dump((method, (path, script, *arguments)), process.stdin)
            process.stdin.flush()
            answer = pickle.load(process.stdout)
        except BaseException as error:
            # An answer that is left unread would be taken for the next one.
            _engine.cache_clear()
            stack.close()
            if isinstance(error, EOFError | BrokenPipeError):
                raise InputError("OpenDSS crashed on this feeder: check its values") from None
            raise
    if isinstance(answer, Exception):
        raise answer
    return answer


@cache
def _engine(_parent: int) -> tuple["subprocess.Popen[bytes]", Path, ExitStack]:
    """One engine serves every feeder, in a process of its own for the reader's reasons."""
    stack = ExitStack()
    atexit.register(stack.close)
    folder = stack.enter_context(TemporaryDirectory(prefix="dlmp-"))
    return stack.enter_context(_started(folder)), Path(folder, "feeder.dss"), stack


@contextmanager
def _started(folder: str) -> Iterator["subprocess.Popen[bytes]"]:
    with subprocess.Popen(
        [sys.executable, "-c", _START],
        cwd=folder,
        env=engine_environment(),
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
    ) as process:
        try:
            yield process
        finally:
            process.kill()
