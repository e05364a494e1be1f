"""Prices by phase on random unbalanced feeders in closed loop, against the true network's.

Run from the checkout: python -m benchmarks.phases
"""

import argparse
import json
import warnings
from datetime import timedelta
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.accuracy import ALARMS, BAND, _markdown
from dlmp.common.flags import Quality
from dlmp.grid.nodes import Node, nodes_of
from dlmp.simulators.loop import Loop
from dlmp.simulators.phased_market import phased_market, tap_steps
from dlmp.simulators.presets import PRESETS, with_preset
from dlmp.simulators.random_script import KINDS, random_script
from dlmp.simulators.scenario import START
from dlmp.simulators.truth import true_clearing
from dlmp.simulators.wrong_file import FileErrors, true_feeder
from tests.support.scenarios import errors_percent, with_horizon, with_table

BUSES, FEW_METERS = 30, 12
# Near the day's peak, when limits bind.
EVENING = START.replace(hour=17)


def scenario_of(seed, kind, metered, preset, duration, model="phasor", meshed=False):
    """Any regulators step every 10 to 40 minutes."""
    script = random_script(seed, kind, BUSES)
    script = script.replace("Open Line.tie term=1", "") if meshed else script
    feeder, _ = true_feeder(script, FileErrors(length=0, load=0, tap_steps=0), seed)
    events = tap_steps(seed, feeder, EVENING, duration) if feeder.regulators else ()
    scenario = phased_market(seed, feeder, metered=metered or None, events=events, start=EVENING)
    return with_table(with_horizon(with_preset(scenario, preset), 1), "market", model=model)


def clearings(scenario, duration):
    """Each clearing's errors in percent, and how far the period before it passed its limits."""
    loop = Loop(scenario, duration)
    for count, step in enumerate(loop.steps()):
        clearing = step.result.clearing
        prices, exact = clearing.prices, true_clearing(scenario, step.result.case.start, None, 1)
        table = pd.DataFrame(nodes_of(prices)).assign(price=prices.price_p[0])
        table["se"] = prices.extra.get("price_p_se", [np.nan])[0]
        table = table.merge(
            pd.DataFrame(nodes_of(exact.prices)).assign(exact=exact.prices.price_p[0])
        )
        common, banded = table.groupby("bus").exact.transform("median"), table[table.se > 0]
        kinds = [event.kind for event in loop.pipeline.take_events()]
        yield (
            {kind: kinds.count(kind) for kind in ALARMS}
            | _breaches(scenario, step.truth)
            | {
                "clearing": count,
                "quality": clearing.quality().value,
                "reason": "; ".join(flag.reason for flag in clearing.flags),
                "scarce": exact.quality() is Quality.SCARCITY,
                "error": errors_percent(table.price, table.exact).mean(),
                "common": errors_percent(common, table.exact).mean(),
                "flat": errors_percent(step.result.case.price[0].real, table.exact).mean(),
                "within": (abs(banded.price - banded.exact) <= BAND * banded.se).mean(),
            }
        )


def _breaches(scenario, truth):
    """How far the period's mean passed a voltage limit in p.u., and a current limit in percent."""
    config, index = scenario.config, scenario.feeder.index
    voltage, over_pu, over_percent = abs(truth.voltage), 0.0, 0.0
    conductors = [meter.node for meter in config.meters if meter.on_line]
    ends = {line.id: line.from_bus for line in config.line}
    for limit in config.limits:
        if limit.kind == "voltage":
            mean = voltage[:, index[Node(limit.element, limit.phase).label]].mean()
            over_pu = max(over_pu, limit.lower - mean, mean - limit.upper)
        elif limit.kind == "line_i":
            flow = truth.flow[:, conductors.index(Node(limit.element, limit.phase))]
            at_end = voltage[:, index[Node(ends[limit.element], limit.phase).label]]
            over_percent = max(
                over_percent, 100 * (3 * np.mean(abs(flow) / at_end) / limit.upper - 1)
            )
    return {"over_pu": float(over_pu), "over_percent": float(over_percent)}


def figures(everything):
    """A period in which the true market cannot meet a limit counts only for its alarms."""
    rows = everything[~everything.scarce]
    good, steered = rows[rows.quality == "good"], rows[rows.clearing > 0]
    return {
        "clearings": len(rows),
        "mean error, %": rows.error.mean(),
        "median error, %": rows.error.median(),
        "the best single price for each bus, %": rows.common.mean(),
        "flat price's error, %": rows.flat.mean(),
        "`good`, % of clearings": 100 * len(good) / len(rows),
        "`good` and over 1 % out": int((good.error > 1).sum()),
        "true price in the 90 % band, %": 100 * rows.within.mean(),
        "clearings clearly worse than flat": int((rows.error > 1.25 * rows.flat + 0.1).sum()),
        "worst period's mean beyond a voltage limit, p.u.": f"{steered.over_pu.max():.4f}",
        "and beyond a current limit, %": steered.over_percent.max(),
        "false switchings": int(everything.switching.sum()),
        "devices falsely blamed": int(everything.device_miswired.sum()),
    }


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--preset", nargs="+", choices=PRESETS, default=["precise", "rough", "field"])
    add("--kind", nargs="+", choices=KINDS, default=list(KINDS))
    add("--metered", nargs="+", type=int, default=[FEW_METERS, 0], help="0 is every load")
    add("--model", choices=("phasor", "pls"), default="phasor")
    add("--meshed", action="store_true", help="close the tie")
    add("--hours", type=float, default=1.5)
    add("--first-seed", type=int, default=20_000)
    add("--seeds", type=int, default=1, help="how many feeders of each kind and metering")
    add("--keep", type=Path, help="a file to add each clearing's row to")
    options = parser.parse_args(arguments)
    duration, rows = timedelta(hours=options.hours), []
    jobs = product(range(options.seeds), options.preset, options.kind, options.metered)
    for seed, (_, preset, kind, metered) in enumerate(jobs, options.first_seed):
        job = {"seed": seed, "kind": kind, "metered": metered, "preset": preset}
        with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
            scenario = scenario_of(
                **job, duration=duration, model=options.model, meshed=options.meshed
            )
            new = [job | row for row in clearings(scenario, duration)]
        print(job, *(f"{row['error']:.2f}" for row in new), flush=True)
        rows += new
        if options.keep:
            with options.keep.open("a") as file:
                file.writelines(json.dumps(row) + "\n" for row in new)
    table = pd.DataFrame(rows)
    for key in ("preset", "kind"):
        found = {name: pd.Series(figures(own), dtype=object) for name, own in table.groupby(key)}
        print(f"\n{_markdown(key, pd.DataFrame(found))}")


if __name__ == "__main__":
    main()
