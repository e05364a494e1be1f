"""Each speed target beside its peer, in the same run. docs/speed.md gives the method.

Run from the checkout: python -m benchmarks.speed [ROW ...]
"""

import argparse
import os
import platform
import sys
from importlib import import_module

ROWS = ("clearing", "participants", "periods", "network", "single", "batched", "replay", "startup")
_MODULES = {
    "participants": "clearing",
    "periods": "clearing",
    "single": "ingest",
    "batched": "ingest",
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"of {', '.join(ROWS)} (all)")
    parser.add_argument("--clearings", type=int, default=3, help="timed, of which the median")
    parser.add_argument("--window-hours", type=float, default=6, help="of samples before them")
    parser.add_argument("--seconds", type=int, default=300, help="of batched ingest")
    options = parser.parse_args()
    if unknown := [name for name in options.rows if name not in ROWS]:
        parser.error(f"there is no row {unknown[0]!r}: choose from {', '.join(ROWS)}")
    if min(options.clearings, options.window_hours) <= 0 or options.seconds < 70:
        parser.error("give a clearing, some samples, and 70 seconds, in which one period ends")
    # As the command line does, for both sides, and before numpy is imported.
    os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"))
    from benchmarks.speed.measure import Disagreement, Missing

    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    status = 0
    for name in options.rows or ROWS:
        print(f"{name} (load average {os.getloadavg()[0]:.1f})", flush=True)
        try:
            module = import_module(f"benchmarks.speed.{_MODULES.get(name, name)}")
            for line in getattr(module, name)(options):
                print(f"  {line}", flush=True)
        except Missing as why:
            print(f"  skipped: {why}")
        except Disagreement as why:
            print(f"  WRONG: {why}")
            status = 1
    return status


if __name__ == "__main__":
    sys.exit(main())
