"""CPU time, peak memory, and the words of a result."""

import re
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path


class Missing(Exception):
    """A peer is not installed."""


class Disagreement(Exception):
    """The two sides did not do the same work, so their times mean nothing."""


def require(holds, otherwise):
    if not holds:
        raise Disagreement(otherwise)


def verdict(target, met):
    return f"[{target}: {'met' if met else 'MISSED'}]"


def timed(work, *arguments, **keywords):
    """The result, and the CPU seconds of all this process's threads."""
    start = time.process_time()
    result = work(*arguments, **keywords)
    return result, time.process_time() - start


def clocked(owner, method):
    """A list that gets the CPU seconds of each call of an object's method from now on."""
    work, seconds = getattr(owner, method), []

    def call(*arguments):
        result, spent = timed(work, *arguments)
        seconds.append(spent)
        return result

    setattr(owner, method, call)
    return seconds


def apart(work, *arguments):
    """Run in a new process, whose peak memory is its own."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def peak_mb():
    """On Linux. `getrusage` would count the parent's memory from before the `exec`."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024
