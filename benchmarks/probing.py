"""What reactive probing gains on the 33-bus study with 15 meters, in closed loop.

Run from the checkout: python -m benchmarks.probing
"""

from dataclasses import replace

import numpy as np

from dlmp.simulators.study import study33
from tests.support.opf import optimum
from tests.support.scenarios import closed_loop, errors_percent, with_horizon, with_table

SEEDS = 8
PROBE_MVAR = 0.01


def errors(seed, probe_mvar):
    """Over the hour after the switching, against the market that is left once probes have room."""
    scenario = with_horizon(study33(seed=seed, partial=True, storage=False, flexible=False), 1)
    steps, _ = closed_loop(with_table(scenario, "estimator", probe_mvar=probe_mvar), 135)
    for step in steps[-4:]:
        case = step.result.case
        config = scenario.config.model_copy(update={"generator": case.participants[0]})
        exact = optimum(replace(scenario, config=config), case.start).price[0].real
        yield errors_percent(step.result.clearing.prices.price_p[0], exact).mean()


def main():
    for probe_mvar in (0, PROBE_MVAR):
        found = np.array([list(errors(seed, probe_mvar)) for seed in range(SEEDS)])
        by_period = found.mean(axis=0).round(2)
        print(f"probe_mvar {probe_mvar}: mean {found.mean():.2f} %, by period {by_period}")


if __name__ == "__main__":
    main()
