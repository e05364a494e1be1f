"""Kill the daemon and restart Mosquitto at random moments, then audit what was kept.

Run from the checkout: python -m benchmarks.faults
"""

import argparse
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.support.campaign import Campaign, failures


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--restarts", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, help="a new folder for the state and the log")
    options = parser.parse_args()
    with TemporaryDirectory() as scratch:
        folder = options.keep or Path(scratch)
        folder.mkdir(exist_ok=True)
        counts = Campaign(folder, options.seed).run(options.kills, options.restarts)
    for name, count in counts.items():
        print(f"{name:36}{count:8,}")
    return int(bool(failures(counts)))


if __name__ == "__main__":
    sys.exit(main())
