"""R. Khatami, S. Nowak and Y. C. Chen, on measurement-based locational marginal prices

The paper draws its prices and prints none, so ours are scored against the exact AC optimum, from
IPOPT. As there, the meters are exact and every load moves by 1 %, with a device or without.
"""

from contextlib import nullcontext
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pandas as pd

from benchmarks.speed.clearing import measured
from benchmarks.speed.measure import Disagreement
from dlmp.simulators.study import study33
from tests.support.opf import optimum
from tests.support.scenarios import closed_loop, errors_percent, ideal, with_table

# Table I, by the number of participants: seconds to estimate, and to optimise.
SECONDS = {
    20: (0.04, 0.81),
    40: (0.09, 0.98),
    60: (0.31, 1.30),
    80: (0.53, 1.83),
    100: (0.97, 2.43),
}
# Whether half the buses are metered, the model, its regression, and whether that is validated.
RUNS = {
    "all metered, the paper's regression": (False, "pls", "paper", True),
    "half metered, the paper's regression": (True, "pls", "paper", True),
    "the same, with our validation off": (True, "pls", "paper", False),
    "half metered, pls": (True, "pls", "circuit", True),
    "half metered, phasor": (True, "phasor", "circuit", True),
}


def scored(congested, partial, model, regression, validated, minutes=180):
    """The binding prices of a closed loop. The errors are of the periods that a model priced."""
    scenario = with_table(ideal(study33(partial=partial)), "market", model=model)
    scenario = with_table(scenario, "estimator", pls_regression=regression)
    if not congested:
        scenario = replace(scenario, config=scenario.config.model_copy(update={"line": ()}))
    unchecked = patch("dlmp.estimators.pls.paper.UNEXPLAINED_LIMIT", np.inf)
    with nullcontext() if validated else unchecked:
        steps, _ = closed_loop(scenario, minutes)
    own, flat = [], []
    for step in steps:
        case, prices = step.result.case, step.result.clearing.prices
        exact = optimum(scenario, case.start, energy_mwh=step.energy_mwh)
        true = exact.price[0, [exact.buses.index(bus) for bus in prices.buses]].real
        flat.append(errors_percent(case.price[0].real, true).mean())
        if step.result.model is not None:
            own.append(errors_percent(prices.price_p[0], true).mean())
    return {
        "periods": len(steps),
        "priced": len(own),
        "good": sum(step.result.clearing.quality() == "good" for step in steps),
        "median error, %": np.median(own) if own else np.nan,
        "worst, %": max(own, default=np.nan),
        "flat price's median, %": np.median(flat),
    }


def tables():
    for congested, name in enumerate(("5a and 5b, no line limit", "5c and 5d, line 6-7 limited")):
        rows = {label: scored(congested, *run) for label, run in RUNS.items()}
        yield f"Figures {name}: drawn as nearly exact", pd.DataFrame.from_dict(rows, orient="index")
    rows = {}
    for size, (estimating, optimising) in SECONDS.items():
        try:
            run = measured(size, 12, None, 6, 3)
        except Disagreement as error:
            print(f"\n{size} participants are not timed: {error}")
            continue
        rows[size] = {
            "estimation": estimating,
            "dlmp's, with its draws": run.fit,
            "optimisation": optimising,
            "dlmp's": run.policy,
            "dlmp in all": run.whole,
        }
    yield "Table I, seconds on 874 buses by participants", pd.DataFrame(rows).T
