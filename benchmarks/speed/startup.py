"""`dlmp --help`, beside a Python that does nothing."""

import resource
import subprocess
import sys
import time

from benchmarks.speed.measure import require, verdict

REPEATS = 7


def startup(_):
    text, cpu, wall = _quickest("-m", "dlmp", "--help")
    require("replay" in text, "the help does not list the commands")
    yield (
        f"{cpu:.3f} s of CPU and {wall:.3f} s by the wall; Python alone "
        f"{_quickest('-c', 'pass')[1]:.3f} s of CPU {verdict('0.3 s', cpu < 0.3)}"
    )


def _quickest(*arguments):
    def clocks():
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]), time.monotonic()

    runs = []
    for _ in range(REPEATS):
        before = clocks()
        text = subprocess.check_output([sys.executable, *arguments], text=True)
        runs.append([end - start for start, end in zip(before, clocks(), strict=True)])
    return text, *map(min, zip(*runs, strict=True))
