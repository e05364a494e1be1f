"""The model `calibrated` on fresh pilots: its prices against the true ones, and faults found.

Run from the checkout: python -m benchmarks.calibration [--network FILE.dss]
"""

import argparse
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from datetime import timedelta
from itertools import islice, product
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from dlmp.common.errors import InputError
from dlmp.config import load_config
from dlmp.engine.calibration import last_calibration, uncleared
from dlmp.engine.replay import Replay
from dlmp.estimators.calibrated.discrepancies import discrepancies
from dlmp.simulators.choices import Unbalanced, chosen_scenario
from dlmp.simulators.files import write_world
from dlmp.simulators.wrong_file import FileErrors

KINDS = ("suburban", "rural", "low-voltage")
PLANTED = ("tap", "switch", "capacitor", "phase")
BAND = 1.645


def world(job, folder):
    duration, kind = timedelta(hours=job["hours"]), job["feeder"]
    planted = PLANTED if job["planted"] else ()
    if kind == "low-voltage":
        planted = tuple(fault for fault in planted if fault in ("switch", "phase"))
    if kind not in KINDS:
        # A published feeder need have no tie.
        planted = tuple(fault for fault in planted if fault != "switch")
    own = Unbalanced(
        kind=kind if kind in KINDS else None,
        pilot=True,
        errors=FileErrors(planted=planted),
        stepping=duration if job["stepping"] and kind != "low-voltage" else None,
    )
    network = None if kind in KINDS else Path(kind)
    scenario = chosen_scenario(
        seed=job["seed"], network=network, preset=job["preset"], unbalanced=own
    )
    return load_config(write_world(scenario, duration, folder, closed=False))


def errors(config, folder):
    """A row for each binding price, and the last clearing's pipeline."""
    true = pd.read_csv(folder / "expected.csv", dtype={"bus": str}, parse_dates=["cleared_at"])
    replay, tables = Replay(config, [folder / "recording.csv.gz"]), []
    for result in replay.results():
        clearing, prices = result.clearing, result.clearing.prices
        own = {"bus": prices.buses, "phase": prices.phases, "found": prices.price_p[0]}
        own |= {"se": prices.extra["price_p_se"][0], "flat": prices.energy[0]}
        own |= {"voltage": abs(prices.voltage[0]).max() > 0.01, "quality": str(clearing.quality())}
        tables.append(pd.DataFrame(own).assign(cleared_at=clearing.cleared_at))
    table = true.merge(pd.concat(tables), on=["cleared_at", "bus", "phase"])
    scale, miss = table["price_p"].abs().clip(10), (table["found"] - table["price_p"]).abs()
    table["held"] = (miss <= BAND * table["se"]).where(table["se"] > 0)
    table["flat"] = 100 * (table["flat"] - table["price_p"]).abs() / scale
    return table.assign(error=100 * miss / scale), replay.pipeline


def faults(pipeline, folder):
    """How many of the planted faults are named, of how many, and what is named falsely."""
    found = discrepancies(last_calibration(pipeline)[0])
    named = {
        (each.kind, each.element.split(" bus ")[-1]) for each in found if each.kind != "length"
    }
    true = pd.read_csv(folder / "faults.csv", dtype={"in_file": str})
    true["element"] = true["element"].where(true["kind"] != "phase", true["in_file"].str[:-2])
    keys = list(zip(true["kind"], true["element"], strict=True))
    planted = {key for key, own in zip(keys, true["planted"], strict=True) if own}
    return {
        "planted": len(planted),
        "missed": sorted(planted - named),
        "false": sorted(named - set(keys)),
    }


def run(job):
    with threadpool_limits(1), tempfile.TemporaryDirectory() as name:
        config, started = world(job, folder := Path(name)), time.process_time()
        table, pipeline = errors(config, folder)
        periods = table.groupby("cleared_at").agg(
            error=("error", "mean"), flat=("flat", "mean"), quality=("quality", "first")
        )
        row = {
            **job,
            "error": table["error"].mean(),
            "file": errors(config.overridden(model="ac"), folder)[0]["error"].mean()
            if job["file"]
            else np.nan,
            "flat": table["flat"].mean(),
            "held": table["held"].astype(float).mean(),
            "voltage": table["voltage"].mean(),
            "good": (periods["quality"] == "good").mean(),
            "misleading": int(((periods["quality"] == "good") & (periods["error"] > 1)).sum()),
            "worse": int((periods["error"] > 1.25 * periods["flat"] + 0.1).sum()),
            "seconds": (time.process_time() - started) / len(periods),
        }
        return row | ({} if job["stepping"] else {"found": faults(pipeline, folder)})


def watch(job):
    """What an hourly `dlmp calibrate` names falsely, each thing counted once."""
    with threadpool_limits(1), tempfile.TemporaryDirectory() as name:
        config, false = world(job, folder := Path(name)), set()
        periods = uncleared(config, [folder / "recording.csv.gz"])
        for pipeline in islice(periods, 3, None, 4):
            found = faults(pipeline, folder)
            false.update(found["false"])
        return job | {"found": found | {"false": sorted(false)}}


def attempt(job):
    """A random feeder may be too weak for its load. It is then passed over, and that is said."""
    try:
        return watch(job) if job["alarms"] else run(job)
    except InputError as error:
        if "cannot be simulated" not in str(error):
            raise
        print(f"Passed over {job['feeder']} {job['seed']}: {error}", flush=True)
        return None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--network", action="append", default=[], help="a further feeder")
    parser.add_argument("--seeds", type=int, default=6)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--hours", type=float, default=3)
    parser.add_argument("--preset", default="field")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--no-file", action="store_true", help="skip the uncorrected file")
    parser.add_argument("--alarms", action="store_true", help="only report faults, every hour")
    given = parser.parse_args()
    seeds = range(given.first_seed, given.first_seed + given.seeds)
    # Of every three worlds, one has planted faults and one has regulators that step.
    jobs = [
        {"feeder": feeder, "seed": seed, "planted": seed % 3 == 0, "stepping": seed % 3 == 1}
        | {"hours": given.hours, "preset": given.preset, "file": not given.no_file}
        | {"alarms": given.alarms}
        for seed, feeder in product(seeds, [*KINDS, *given.network])
    ]
    jobs = [job for job in jobs if not (given.alarms and job["stepping"])]
    with ProcessPoolExecutor(given.jobs, get_context("spawn")) as pool:
        rows = []
        for row in filter(None, pool.map(attempt, jobs)):
            rows.append(row)
            print(
                {k: round(float(v), 3) if isinstance(v, float) else v for k, v in row.items()},
                flush=True,
            )
    table = pd.DataFrame(rows)
    means = dict.fromkeys(["error", "file", "flat", "held", "voltage", "good"], "mean")
    if not given.alarms:
        counts = {"misleading": "sum", "worse": "sum", "seconds": "mean"}
        print(table.groupby("feeder").agg(means | counts).round(3))
        print(table[list(means)].mean().round(3).to_dict())
    found = pd.DataFrame(table["found"].dropna().tolist())
    planted, missed, false = (
        found["planted"].sum(),
        *(found[k].map(len).sum() for k in ("missed", "false")),
    )
    print(f"Found {planted - missed} of {planted} planted faults.")
    print(f"Named {false} falsely in {len(found)} worlds of {given.hours:g} hours.")


if __name__ == "__main__":
    main()
