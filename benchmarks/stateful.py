"""Drive markets through random requests, sags, outages, clock jumps, registrations and kills.

Run from the checkout: python -m benchmarks.stateful --periods 10000
"""

import argparse
import gc
import sys
import time
import traceback
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.support.stateful import Run


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--periods", type=int, default=1000, help="in all")
    parser.add_argument("--each", type=int, default=500, help="periods for one seed")
    parser.add_argument("--seed", type=int, default=0, help="the first")
    parser.add_argument("--learnt", action="store_true", help="fit the model `phasor`")
    options = parser.parse_args()
    counts: Counter[str] = Counter()
    seed, began = options.seed, time.monotonic()
    gc.freeze()
    while (left := options.periods - counts["periods"]) > 0 and counts["faults"] < 100:
        with TemporaryDirectory() as folder:
            run = Run(Path(folder), seed, learnt=options.learnt)
            try:
                run.run(min(left, options.each))
            except Exception:
                traceback.print_exc()
                counts["faults"] += 1
        counts.update(run.counts)
        print(f"seed {seed}: {counts['periods']:,} periods so far", file=sys.stderr)
        seed += 1
    for name, count in sorted({"faults": 0, **counts}.items()):
        print(f"{name:40}{count:8,}")
    print(f"{time.monotonic() - began:.0f} s, and {time.process_time():.0f} s of CPU")
    return int(counts["faults"] > 0)


if __name__ == "__main__":
    sys.exit(main())
