"""Runs each fit and solve under a time limit, so that a hung one costs a period and no more."""

import logging
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any, ParamSpec, TypeVar

from dlmp.common.errors import ClearingError, InputError, ModelError
from dlmp.daemon.store.store import Store
from dlmp.engine.trace import GivenUp

log = logging.getLogger(__name__)

P = ParamSpec("P")
T = TypeVar("T")

MAX_DEATHS = 3
"""A period that the process has died clearing this many times is not tried again."""


class Halted(BaseException):
    """The daemon is stopping. The period is cleared after the next start."""


class SolveTimeout:
    """The engine's `Timeout`. It also counts the deaths of the process within one period."""

    def __init__(self, store: Store, seconds: float, halt: threading.Event) -> None:
        self._store, self._seconds, self._halt = store, seconds, halt
        self._abandoned: list[Future[Any]] = []
        self.beat = time.monotonic()
        """When the worker was last seen to be alive."""
        self._deaths: int | None = None
        self.timeouts = 0

    @property
    def hung(self) -> int:
        """Calls that were given up and still run. Only a new process is rid of them."""
        self._abandoned = [call for call in self._abandoned if not call.done()]
        return len(self._abandoned)

    def cleared(self) -> None:
        """The next call belongs to another period."""
        self._deaths = None

    def __call__(self, work: Callable[P, T], /, *arguments: P.args, **named: P.kwargs) -> T:
        if self._deaths is None:
            self._deaths = self._store.count_attempt(1)
        if self._deaths >= MAX_DEATHS:
            raise GivenUp(f"the daemon died {self._deaths} times while clearing this period")
        outcome: Future[T] = Future()

        def run() -> None:
            try:
                outcome.set_result(work(*arguments, **named))
            except (ModelError, ClearingError, InputError) as error:
                outcome.set_exception(error)
            except Exception as error:
                log.exception("A fit or a solve failed")
                outcome.set_exception(GivenUp(f"an internal fault: {type(error).__name__}"))

        # Not an executor's thread, which would keep the process alive.
        threading.Thread(target=run, name="dlmp-solve", daemon=True).start()
        deadline = time.monotonic() + self._seconds
        while not wait([outcome], min(0.1, self._seconds)).done:
            self.beat = time.monotonic()
            if self._halt.is_set():
                self._store.count_attempt(-1)
                raise Halted
            if self.beat > deadline:
                self.timeouts += 1
                self._abandoned.append(outcome)
                raise GivenUp(f"the solve took over {self._seconds:g} s")
        return outcome.result()
