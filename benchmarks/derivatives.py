"""Whether each policy's prices on each model are the derivatives of its cost, on random networks.

python -m benchmarks.derivatives [--seeds 20] [--first 0] [--model NAME]
"""

import argparse
import sys
from collections import Counter

import pandas as pd

from tests.support.pairs import MODELS, OUTCOMES, POLICIES, VARIANTS, judge


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--model", choices=MODELS + VARIANTS, action="append")
    options, rows = parser.parse_args(), []
    for model in options.model or MODELS + VARIANTS:
        for seed in range(options.first, options.first + options.seeds):
            for policy in POLICIES:
                verdict = judge(model, policy, seed)
                rows.append({"model": model, "policy": policy, **vars(verdict)})
                failed = verdict.outcome in ("wrong", "no prices")
                for remark in [verdict.why] if failed else verdict.retried:
                    print(f"{model}, {policy}, seed {seed}: {remark}", flush=True)
    table = pd.DataFrame(rows)
    for key in ("model", "policy"):
        shares = pd.crosstab(table[key], table["outcome"], normalize="index", margins=True)
        print((100 * shares.reindex(columns=OUTCOMES, fill_value=0)).round(1), end="\n\n")
    exact = table[table["outcome"] == "exact"]
    print(f"{len(table)} clearings:", dict(Counter(table["outcome"])))
    print("Flags:", dict(Counter(table["why"][table["outcome"] == "flagged"])))
    print(
        f"The exact are within {exact['error'].max():.4%}, and a margin binds in "
        f"{exact['margins_bind'].sum()} of them."
    )
    sys.exit(int((table["outcome"] == "wrong").any()))


if __name__ == "__main__":
    main()
