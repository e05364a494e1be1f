"""The benefit report against the simulator's own closed-loop runs of each alternative.

Run from the checkout: python -m benchmarks.benefit
"""

import argparse
from dataclasses import replace
from datetime import timedelta

import numpy as np

from dlmp.simulators.loads import Clouds
from dlmp.simulators.presets import with_preset, with_solar
from dlmp.simulators.random_market import random_scenario
from dlmp.simulators.scenario import START
from tests.support.alternatives import FIGURES, compared
from tests.support.scenarios import with_horizon

# The preset, the buses with a device, and whether participants report their power.
KINDS = (("rough", 20, True), ("field", 14, True), ("rough", 14, False), ("field", 20, False))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--feeders", type=int, default=8)
    parser.add_argument("--periods", type=int, default=16)
    parser.add_argument("--clear-sky", action="store_true", help="solar meets its forecast")
    options = parser.parse_args()
    np.set_printoptions(precision=3, suppress=True, floatmode="fixed")
    errors = {}
    for k in range(options.feeders):
        seed, (preset, metered, reports) = options.first_seed + k, KINDS[k % len(KINDS)]
        start = START - timedelta(hours=3 * (k % 3))
        scenario = with_solar(random_scenario(seed, 20, metered=metered, start=start))
        scenario = replace(scenario, clouds=Clouds(depth=0)) if options.clear_sky else scenario
        found = compared(with_horizon(with_preset(scenario, preset), 6), options.periods, reports)
        print(f"seed {seed}, {preset}, {metered} of 20 metered, reports: {reports}")
        print(f"  {found.report.notes[0]} The load's bill is {found.bill:.1f}.")
        for name in FIGURES:
            own, true = found.report.figure(name), found.true[name]
            print(f"  {name:20} reported {own}  simulated {true}", flush=True)
        for name, error in _errors(found):
            errors.setdefault(name, []).append(abs(error))
    print(f"{'':52}  median   worst")
    for name, own in errors.items():
        print(f"{name:52}{np.median(own):8.2f}{np.max(own):8.2f}")


def _errors(found):
    own, true = {name: found.report.figure(name) for name in FIGURES}, found.true
    miss = {name: own[name] - true[name] for name in FIGURES}
    yield "cost, % of the load's bill", 100 * abs(miss["cost"]).max() / found.bill
    for way, words in ((1, "no dispatch"), (2, "curtailment")):
        saving, error = (each["cost"][way] - each["cost"][0] for each in (true, miss))
        yield f"saving on {words}, % of the bill", 100 * saving / found.bill
        yield "  error in that on " + words + ", % of the bill", 100 * error / found.bill
    yield "losses, % of themselves", 100 * abs(miss["losses_mwh"] / true["losses_mwh"]).max()
    saved = miss["losses_mwh"][1:] - miss["losses_mwh"][0]
    yield "losses saved, % of the market's losses", 100 * abs(saved).max() / true["losses_mwh"][0]
    yield "solar curtailed, MWh", abs(true["solar_curtailed_mwh"]).max()
    yield "  error in that, MWh", abs(miss["solar_curtailed_mwh"]).max()
    yield "hours over a limit", abs(miss["hours_over"]).max()


if __name__ == "__main__":
    main()
