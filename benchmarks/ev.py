"""The time that `ev-tariff` takes, beside a clearing of the same feeder with no fleets.

It fails if the Bornholm study takes a second. Run from the checkout: python -m benchmarks.ev
"""

import sys
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dlmp.market.deterministic import Deterministic
from dlmp.market.ev.policy import EvTariff
from tests.support.fleets import bornholm, unlike_fleets

MOST_SECONDS = 1.0


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    """The median of three, in seconds of one core."""
    seconds = []
    for _ in range(3):
        start = time.process_time()
        result = work()
        seconds.append(time.process_time() - start)
    return float(np.median(seconds)), result


def main() -> int:
    runs = {
        "Bornholm": bornholm(),
        "Bornholm, L23 at 2 MW": bornholm(l23_mw=2.0),
        "Bornholm, ac": bornholm("ac"),
    }
    case, model, _ = bornholm(l23_mw=2.0)
    # Power gets cheaper towards the morning, when the vehicles leave.
    case = replace(case, price=20 + 2 * abs(np.arange(24) - 6.0) + 0j)
    for patterns in (50, 500):
        settings = unlike_fleets(["LP22", "LP23", "LP24"], patterns, 30)
        runs[f"30 unlike fleets, {patterns} patterns"] = case, model, settings
    print(f"{'':32}vehicles  seconds  times no fleets       gap  deviation gain")
    took = {}
    for name, (case, model, settings) in runs.items():
        plain, _ = timed(partial(Deterministic().clear, case, model))
        took[name], clearing = timed(partial(EvTariff(settings).clear, case, model))
        vehicles = sum(fleet.vehicles for fleet in settings.fleet)
        gain = clearing.dispatch.extra["deviation_gain"][0].sum()
        print(
            f"{name:32}{vehicles:8,}{took[name]:9.2f}{took[name] / plain:17.1f}"
            f"{clearing.figures['optimality_gap']:10.4f}{gain:16.4f}",
            flush=True,
        )
    return int(took["Bornholm"] >= MOST_SECONDS)


if __name__ == "__main__":
    sys.exit(main())
