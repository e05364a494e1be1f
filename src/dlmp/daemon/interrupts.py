"""SIGINT, kept from a solver that would swallow it."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def sigint_as_sigterm() -> Iterator[None]:
    """Enter before any thread starts, since each inherits the blocking of the signal.

    OSQP puts in its own handler for each solve, and reports no signal that comes as it polishes.
    A signal that is blocked and waited for reaches no handler.
    """
    if not hasattr(signal, "sigwait"):
        yield
        return
    over = threading.Event()

    def relay() -> None:
        while signal.sigwait([signal.SIGINT]) and not over.is_set():
            os.kill(os.getpid(), signal.SIGTERM)

    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    thread = threading.Thread(target=relay, name="dlmp-sigint", daemon=True)
    thread.start()
    try:
        yield
    finally:
        over.set()
        signal.pthread_kill(thread.ident or 0, signal.SIGINT)
        thread.join()
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
