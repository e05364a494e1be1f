"""Prices on random congested feeders in closed loop, against the exact AC optimum (IPOPT).

Run from the checkout: python -m benchmarks.accuracy
"""

import argparse
import json
import math
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from datetime import timedelta
from functools import partial
from itertools import product
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from dlmp.simulators.loop import Loop
from dlmp.simulators.presets import PRESETS, with_preset
from dlmp.simulators.random_market import random_scenario
from tests.support.opf import InfeasibleError, optimum
from tests.support.scenarios import errors_percent, with_horizon, with_table

SIZES = (24, 32, 40, 50, 60, 80, 110, 150)
SHARES = (10, 25, 50, 100)
# A random market needs two meters for each congested line, so thinly metered feeders are larger.
LEAST_METERS = 6
FIRST_SEED = 10_000
BAND = 1.645
# Nothing happens to the network or the wiring during a run, so each of these is false.
ALARMS = ("switching", "tap", "capacitor", "device_miswired", "gap")
PLS_MOST_METERS = 70


def feeders(first_seed):
    """Every size at every share of metering, radial and meshed, with one to three levels."""
    for seed, (size, meshed, share) in enumerate(product(SIZES, (0, 1), SHARES), first_seed):
        buses = max(size, math.ceil(100 * LEAST_METERS / share))
        yield {
            "seed": seed,
            "buses": buses,
            "share": share,
            "metered": round(buses * share / 100),
            "loops": meshed * (2 + buses // 100),
            "levels": 1 + seed % 3,
        }


def scenario_of(job, probe_mvar=0.0):
    """The network was switched just before the first sample."""
    shape = {key: job[key] for key in ("seed", "buses", "metered", "loops", "levels")}
    scenario = random_scenario(**shape, changes={timedelta(0): "switching"})
    scenario = with_horizon(with_preset(scenario, job["preset"]), 2)
    return with_table(scenario, "estimator", probe_mvar=probe_mvar)


def run(job, hours, probe_mvar, peers):
    """One row for each period's end, whether or not it was cleared."""
    scenario = scenario_of(job, probe_mvar)
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        rows = _clearings(scenario, hours, peers)
        if peers and job["metered"] <= PLS_MOST_METERS:
            pls = _clearings(with_table(scenario, "market", model="pls"), hours, False)
            rows = [row | {"pls": other["error"]} for row, other in zip(rows, pls, strict=True)]
    return [job | row for row in rows]


def _clearings(scenario, hours, stale):
    duration, period = timedelta(hours=hours), scenario.config.market.period
    blank = dict.fromkeys(("error", "flat", "within", "spread"), np.nan) | dict.fromkeys(ALARMS, 0)
    blank |= {"quality": "none", "unpriced": len(scenario.config.buses), "feasible": True}
    rows = [blank | {"clearing": k + 1} for k in range(duration // period)]
    loop = Loop(scenario, duration)
    for step in loop.steps():
        case, clearing = step.result.case, step.result.clearing
        row = rows[(case.start - scenario.start) // period - 1]
        kinds = [event.kind for event in loop.pipeline.take_events()]
        row |= {kind: kinds.count(kind) for kind in ALARMS}
        state = {"start": case.start, "energy_mwh": step.energy_mwh}
        try:
            exact = optimum(scenario, **state)
        except InfeasibleError:
            row["feasible"] = False
            continue
        row |= score(clearing, exact, case.price[0].real)
        if stale:
            guess = _stale(scenario, state, case)
            row["stale"] = errors_percent(guess, exact.price[0].real).mean()
    return rows


def score(clearing, exact, flat):
    """Errors in percent over the buses that have a binding price. The others are counted."""
    prices = clearing.prices
    table = pd.DataFrame({"price": prices.price_p[0]}, prices.buses)
    table["se"] = prices.extra.get("price_p_se", [np.nan])[0]
    table = table.reindex(exact.buses).assign(exact=exact.price[0].real)
    priced = table.dropna(subset="price")
    banded = priced[priced.se > 0]
    return {
        "quality": clearing.quality().value,
        "unpriced": len(table) - len(priced),
        "error": errors_percent(priced.price, priced.exact).mean(),
        "flat": errors_percent(flat, priced.exact).mean(),
        "within": (abs(banded.price - banded.exact) <= BAND * banded.se).mean(),
        "spread": np.ptp(exact.price[0].real) / table.exact.mean(),
    }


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


def figures(everything):
    """Of one preset. A period with no exact optimum counts only for its alarms."""
    rows = everything[everything.feasible]
    good, later = rows[rows.quality == "good"], rows[rows.clearing > 4]
    found = {
        "feeders": rows.seed.nunique(),
        "clearings": len(rows),
        "mean error, %": rows.error.mean(),
        "in the first hour, %": rows.error[rows.clearing <= 4].mean(),
        "later, %": later.error.mean(),
        "radial, %": rows.error[rows.loops == 0].mean(),
        "meshed, %": rows.error[rows.loops > 0].mean(),
        "if `good`, %": good.error.mean(),
        "flat price's error, %": rows.flat.mean(),
        "least spread of the exact prices, %": 100 * rows.spread.min(),
        "`good`, % of clearings": 100 * (rows.quality == "good").mean(),
        "over 1 % out, % of `good`": 100 * (good.error > 1).mean(),
        "`good` after the first hour, % of fully metered": 100
        * (later.quality[later.share == 100] == "good").mean(),
        "true price in the 90 % band, %": 100 * rows.within.mean(),
        "clearings clearly worse than flat": int((rows.error > 1.25 * rows.flat + 0.1).sum()),
        "clearings with a bus unpriced": int((rows.unpriced > 0).sum()),
        "periods with no exact optimum": len(everything) - len(rows),
    }
    found |= {f"false alarms: `{kind}`": int(everything[kind].sum()) for kind in ALARMS}
    for peer in ("pls", "stale"):
        if peer in rows:
            found[f"peer `{peer}`, %"] = rows[peer].mean()
            found[f"mean error where `{peer}` ran, %"] = rows.error[rows[peer].notna()].mean()
    return found


def report(table):
    """Two Markdown tables: the error by meters and metering, and each preset's other figures."""
    presets = {name: table[table.preset == name] for name in PRESETS if name in set(table.preset)}
    errors = {name: rows.groupby("share").error.mean() for name, rows in presets.items()}
    errors["flat price"] = table.groupby("share").flat.mean()
    by_share = pd.DataFrame(errors).T.rename(columns="{} % metered".format)
    others = pd.DataFrame({p: pd.Series(figures(r), dtype=object) for p, r in presets.items()})
    return f"{_markdown('mean error, %', by_share)}\n\n{_markdown('figure', others)}"


def _markdown(corner, table):
    def cell(value):
        return "-" if pd.isna(value) else f"{value:.2f}" if isinstance(value, float) else str(value)

    head = [corner, *table.columns]
    lines = [head, ["---"] * len(head), *table.itertuples()]
    return "\n".join(f"| {' | '.join(map(cell, line))} |" for line in lines)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--preset", nargs="+", choices=PRESETS, default=["field"], help="bench runs beside them")
    add("--hours", type=float, default=3)
    add("--first-seed", type=int, default=FIRST_SEED)
    add("--probe-mvar", type=float, default=0)
    add("--peers", action="store_true", help="also score pls, and a stale network model")
    add("--jobs", type=int, default=1, help="how many processes")
    add(
        "--only",
        default="seed >= 0",
        help="a pandas query, as \"share > 25 and preset != 'bench'\"",
    )
    add("--keep", type=Path, help="a file of rows, from which a run with these options resumes")
    options = parser.parse_args(arguments)
    presets = dict.fromkeys([*options.preset, "bench"])
    jobs = pd.DataFrame(f | {"preset": p} for f in feeders(options.first_seed) for p in presets)
    jobs = {_key(job): job for job in jobs.query(options.only).to_dict("records")}
    if not jobs or options.hours < 0.25 or options.jobs < 1:
        parser.error("nothing would be cleared: see --only, --hours and --jobs")
    kept = options.keep
    rows = list(map(json.loads, kept.read_text().splitlines())) if kept and kept.exists() else []
    rows = [row for row in rows if _key(row) in jobs]
    done = set(map(_key, rows))
    work = partial(run, hours=options.hours, probe_mvar=options.probe_mvar, peers=options.peers)
    with ProcessPoolExecutor(options.jobs, get_context("spawn")) as pool:
        each = pool.map if options.jobs > 1 else map
        for new in each(work, [job for key, job in jobs.items() if key not in done]):
            print(jobs[_key(new[0])], f"{pd.DataFrame(new).error.mean():.2f} %", flush=True)
            rows += new
            if kept:
                with kept.open("a") as file:
                    file.writelines(json.dumps(row) + "\n" for row in new)
    print(f"\n{report(pd.DataFrame(rows))}")


def _key(row):
    return row["preset"], row["seed"], row["buses"], row["metered"], row["loops"]


if __name__ == "__main__":
    main()
