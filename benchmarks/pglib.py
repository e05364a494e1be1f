"""Clear PGLib-OPF's cases with `ac`, and compare each cost with the one in its BASELINE.md.

Run from the checkout: python -m benchmarks.pglib FOLDER, on a copy of power-grid-lib/pglib-opf
"""

import argparse
import re
import sys
import time
from collections import Counter
from pathlib import Path

import dlmp
from dlmp.common.errors import ClearingError, InputError

# The baseline's costs have five digits.
RIGHT = 1e-4
VERDICTS = ("right", "flagged", "refused", "wrong but good")


def baseline(folder: Path) -> dict[str, tuple[int, float]]:
    """Each case's buses, and its cost per hour by IPOPT."""
    row = re.compile(r"\| (pglib_\w+) \| (\d+) \| \d+ \| [^|]+ \| ([\d.e+]+) \|")
    found = row.findall((folder / "BASELINE.md").read_text())
    return {name: (int(buses), float(cost)) for name, buses, cost in found}


def judged(path: Path, cost: float) -> tuple[str, str]:
    """A verdict, and what it rests on."""
    try:
        clearing = dlmp.clear(path)
    except (ClearingError, InputError) as error:
        return "refused", str(error)
    excess = clearing.cost / (clearing.period.total_seconds() / 3600) / cost - 1
    said = f"{excess:+.3%} {clearing.reason()}"
    if clearing.flags:
        return "flagged", said
    return "right" if abs(excess) <= RIGHT else "wrong but good", said


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--buses", type=int, default=300, help="the most that a case may have")
    parser.add_argument("--only", default="", help="a pattern in the names of the cases")
    options = parser.parse_args()
    paths, counts = {path.stem: path for path in options.folder.rglob("*.m")}, Counter[str]()
    for name, (buses, cost) in baseline(options.folder).items():
        if buses <= options.buses and re.search(options.only, name):
            start = time.process_time()
            verdict, said = judged(paths[name], cost)
            counts[verdict] += 1
            print(f"{name:36}{verdict:15}{time.process_time() - start:6.2f} s  {said}", flush=True)
    print(", ".join(f"{counts[verdict]} {verdict}" for verdict in VERDICTS))
    return int(bool(counts["wrong but good"]))


if __name__ == "__main__":
    sys.exit(main())
