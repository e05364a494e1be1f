"""Prices on random congested feeders in closed loop, against the exact AC optimum (IPOPT).

Run from the checkout: python -m benchmarks.accuracy
"""

import argparse
import json
import warnings
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd

from dlmp.estimators.gaps import complete
from dlmp.estimators.model import ModelError
from dlmp.estimators.pls import PlsEstimator
from dlmp.market.deterministic import Deterministic
from dlmp.market.errors import ClearingError
from dlmp.simulators.loop import Loop
from dlmp.simulators.random_market import random_scenario
from tests.support.opf import InfeasibleError, optimum
from tests.support.scenarios import errors_percent, with_horizon, with_table

SIZES = (40, 60, 90, 140, 220, 350, 560, 874)
# No constant of the estimator was chosen on these feeders, but their worst cases were studied.
FIRST_SEED = 3000
BAND = 1.645
# The peers are slow, so they are scored at every fourth clearing, and `pls` on small feeders.
PEERS_EVERY = 4
PLS_MOST_METERS = 70


def feeders(first_seed):
    """Every size radial and meshed, fully and partly metered, with one to three voltage levels."""
    kinds = [(n, meshed, part) for n in SIZES for meshed in (0, 1) for part in (0, 1)]
    for seed, (buses, meshed, part) in enumerate(kinds, first_seed):
        yield {
            "seed": seed,
            "buses": buses,
            "metered": min(buses // 2, 100) if part else buses,
            "loops": meshed * (2 + buses // 100),
            "levels": 1 + seed % 3,
        }


def run(feeder, hours, probe_mvar, peers):
    """One row for each clearing. The network was switched just before the first sample."""
    scenario = random_scenario(**feeder, changes={timedelta(0): "switching"})
    scenario = with_table(with_horizon(scenario, 2), "estimator", probe_mvar=probe_mvar)
    loop, window = Loop(scenario, timedelta(hours=hours)), None
    for count, step in enumerate(loop.steps(), 1):
        case, clearing = step.result.case, step.result.clearing
        state = {"start": case.start, "energy_mwh": step.energy_mwh}
        exact = optimum(scenario, **state).price[0].real
        prices = clearing.prices
        within = abs(prices.price_p[0] - exact) <= BAND * prices.extra["price_p_se"][0]
        row = feeder | {
            "clearing": count,
            "spread": np.ptp(exact) / exact.mean(),
            "quality": clearing.quality().value,
            "alarms": len(loop.pipeline.take_events()),
            "within": within[1:].mean(),
            "phasor": errors_percent(prices.price_p[0], exact).mean(),
            "substation": errors_percent(case.price[0].real, exact).mean(),
        }
        rows = loop.pipeline.take_samples()
        window = rows if window is None else window.followed_by(rows)
        if peers and count % PEERS_EVERY == 0:
            if feeder["metered"] <= PLS_MOST_METERS:
                row["pls"] = errors_percent(_pls(window, case), exact).mean()
            row["stale"] = errors_percent(_stale(scenario, state, case), exact).mean()
        yield row


def _pls(window, case):
    """Its prices whether or not it doubts them, or the substation's if it has none."""
    try:
        model = PlsEstimator().fit(complete(window)).model
        return Deterministic().clear(case, model).prices.price_p[0]
    except (ModelError, ClearingError):
        return case.price[0].real


def _stale(scenario, state, case):
    """The network before the switching, with each impedance out by a tenth."""
    random = np.random.default_rng(scenario.seed)
    lines = tuple(
        replace(line, impedance_ohm=line.impedance_ohm * random.lognormal(0, 0.1))
        for line in scenario.feeder.lines
    )
    try:
        return (
            optimum(scenario, **state, feeder=replace(scenario.feeder, lines=lines)).price[0].real
        )
    except InfeasibleError:
        return case.price[0].real


def summary(table):
    table = table.assign(
        metering=np.where(table.metered == table.buses, "full", "partial"),
        layout=np.where(table.loops > 0, "meshed", "radial"),
    )

    def figures(rows):
        peers = rows[rows.clearing % PEERS_EVERY == 0]
        return {
            "feeders": rows.seed.nunique(),
            "phasor %": rows.groupby("seed").phasor.mean().mean(),
            "first hour": rows.phasor[rows.clearing <= 4].mean(),
            "later": rows.phasor[rows.clearing > 4].mean(),
            "if good": rows.phasor[rows.quality == "good"].mean(),
            "good %": 100 * (rows.quality == "good").mean(),
            "in band %": 100 * rows.groupby("seed").within.mean().mean(),
            **{
                f"hourly {name}": peers[name].mean()
                for name in ("phasor", "pls", "stale")
                if name in peers
            },
            "substation %": rows.substation.mean(),
        }

    groups = [
        *table.groupby(["metering", "layout"]),
        *table.groupby(["metering"]),
        (("all",), table),
    ]
    return pd.DataFrame({" ".join(key): figures(rows) for key, rows in groups}).T


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=float, default=3)
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument("--probe-mvar", type=float, default=0)
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument("--only", default="seed >= 0", help="a pandas query, as 'buses < 100'")
    parser.add_argument("--keep", type=Path, help="a file of rows, from which a run resumes")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    kept = options.keep
    rows = list(map(json.loads, kept.read_text().splitlines())) if kept and kept.exists() else []
    for feeder in pd.DataFrame(feeders(options.first_seed)).query(options.only).to_dict("records"):
        if all(row["seed"] != feeder["seed"] for row in rows):
            new = list(run(feeder, options.hours, options.probe_mvar, not options.no_peers))
            print(feeder, f"{np.mean([row['phasor'] for row in new]):.2f} %", flush=True)
            rows += new
            if kept:
                with kept.open("a") as file:
                    file.writelines(json.dumps(row) + "\n" for row in new)
    table = pd.DataFrame(rows)
    print(summary(table).round(2).to_string())
    print(f"False alarms: {table.alarms.sum()} in {len(table)} periods")
    print(f"Least spread of the exact prices: {table.spread.min():.0%}")


if __name__ == "__main__":
    main()
