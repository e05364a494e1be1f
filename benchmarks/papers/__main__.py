"""The four papers' printed results, beside ours.

python -m benchmarks.papers [measurement] [hierarchy] [chance] [ev] [--network FILE]
"""

import argparse
from pathlib import Path

import pandas as pd

from benchmarks.papers import chance, ev, hierarchy, measurement

PAPERS = {"measurement": measurement, "hierarchy": hierarchy, "chance": chance, "ev": ev}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("papers", nargs="*", metavar="PAPER", help=", ".join(PAPERS))
    parser.add_argument(
        "--network", type=Path, help="a balanced 342-node system, in place of the lumped one"
    )
    options = parser.parse_args()
    if unknown := set(options.papers) - PAPERS.keys():
        parser.error(f"no paper is named {min(unknown)!r}: choose from {', '.join(PAPERS)}")
    for name in options.papers or PAPERS:
        print(f"\n# {PAPERS[name].__doc__.splitlines()[0]}")
        for title, table in PAPERS[name].tables(*[options.network] * (name == "hierarchy")):
            shown = pd.DataFrame(table).to_string(float_format="{:z.3f}".format, na_rep="")
            print(f"\n## {title}\n\n{shown}", flush=True)


if __name__ == "__main__":
    main()
