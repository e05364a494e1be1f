"""How near the hierarchy comes to the central clearing, in how many rounds and bytes.

python -m benchmarks.hierarchy example
python -m benchmarks.hierarchy split NETWORK KV    each connected part at KV is a child
python -m benchmarks.hierarchy random COUNT PERIODS
python -m benchmarks.hierarchy lpv COUNT           all under lpv, against differences of the cost
"""

import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from dlmp.common.errors import ClearingError
from dlmp.engine.hierarchy.messages import encode
from dlmp.engine.hierarchy.study import Hierarchy
from dlmp.engine.study import Study
from dlmp.market.hierarchy.central import Central
from dlmp.market.hierarchy.operator import Rules
from dlmp.market.hierarchy.together import clear_together
from tests.support.hierarchies import FINE, random_hierarchy, scaled, slopes, split, with_errors

EXAMPLE = Path(__file__).parents[1] / "examples" / "hierarchy" / "transmission.toml"


def compare(label, operators, rules):
    case, sizes = operators[0].case, []

    def carry(sender, receiver, message):
        sizes.append(len(encode(message, case.start, case.period)))
        return message

    began = time.process_time()
    central = Central(operators)
    between = time.process_time()
    outcomes = clear_together(operators, rules, carry)
    ratio = (time.process_time() - between) / (between - began)
    apart, top = central.difference(outcomes), outcomes[operators[0].name]
    print(
        f"{label}: {len(operators)} operators, {top.rounds} rounds, {top.published.quality()}; "
        f"cost {100 * apart.cost_share:+.2g} %, prices {apart.price_p:.2g} per MWh and "
        f"{apart.price_q:.2g} per MVArh; gap {top.gap}; {sum(sizes):,} bytes in {len(sizes)} "
        f"messages; {ratio:.0f} times the central {between - began:.2f} s",
        flush=True,
    )
    return outcomes, apart


def study(operators):
    agreed, _ = compare("to the gap", operators, Rules())
    compare("one shot, cold", operators, Rules(max_rounds=1))
    awards = {name: o.boundary.parent and o.boundary.parent.quote for name, o in agreed.items()}
    for factor in (1.02, 1.1):
        later = [replace(o, earlier=awards[o.name]) for o in scaled(operators, factor)]
        compare(f"one shot, load x {factor}", later, Rules(max_rounds=1))


def survey(count, periods):
    rounds, errors = [], []
    for seed in range(count):
        try:
            outcomes, apart = compare(f"seed {seed}", random_hierarchy(seed, periods), Rules())
        except ClearingError as error:
            print(f"seed {seed}: {error}", flush=True)
            continue
        if outcomes["top"].gap.within(Rules().gap):
            rounds.append(outcomes["top"].rounds)
            errors.append((100 * abs(apart.cost_share), max(apart.price_p, apart.price_q)))
    cost, price = np.max(errors, axis=0)
    print(
        f"{len(rounds)} of {count} met the gap, in a median of {np.median(rounds):g} rounds and at "
        f"most {max(rounds)}, within {cost:.2g} % of the cost and {price:.2g} of the prices"
    )


def under_lpv(count):
    for seed in range(count):
        operators = [with_errors(each) for each in random_hierarchy(seed)]
        try:
            outcome = clear_together(operators, FINE)[operators[-1].name]
            clearing, found = outcome.published, ""
            if not clearing.flags:
                own = clearing.prices.price_p[0, -1], clearing.prices.extra["lpv"][0, -1]
                found = (
                    f"price and lpv {np.round(own, 4)}, slopes {np.round(slopes(operators, -1), 4)}"
                )
        except ClearingError as error:
            print(f"seed {seed}: {error}", flush=True)
            continue
        print(f"seed {seed}: {outcome.rounds} rounds; {found or clearing.reason()}", flush=True)


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["example"]:
            study(Hierarchy.of(Study.load(EXAMPLE)).operators)
        case ["split", network, kv]:
            whole = Study.load(Path(network))
            study(split(whole.case(), whole.model(), float(kv)))
        case ["random", count, periods]:
            survey(int(count), int(periods))
        case ["lpv", count]:
            under_lpv(int(count))
        case _:
            sys.exit(__doc__)
