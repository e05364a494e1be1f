"""How often binding limits are broken on the AC simulator, with a `phasor` model and learnt errors.

The 33-bus study runs in closed loop. Where generators have shares of the total error, each
sample's true loads are solved again with the generators following them.
Run from the checkout: python -m benchmarks.risk
"""

import argparse
from collections import Counter
from dataclasses import replace
from datetime import timedelta
from itertools import pairwise

from dlmp.config.network import PolicyTables
from dlmp.simulators.loop import Loop, Step
from dlmp.simulators.powerflow import PowerFlow
from dlmp.simulators.scenario import Scenario
from dlmp.simulators.study import study33

WARM_UP = 4
"""Periods in which the model and the errors are learnt."""
V_MAX_PU = 1.005
"""Low enough to bind."""
UPSTREAM = {"voltage_sigma_pu": 5e-4}
RUNS = {
    "no margins": dict.fromkeys(("generation_risk", "voltage_risk", "flow_risk"), "off"),
    "5 %, loads only": {},
    "5 %": UPSTREAM,
    "5 %, optimised shares": UPSTREAM
    | {"participation": "optimised", "substation_balancing_cost": 400},
    "1 %": UPSTREAM | {"voltage_risk": 0.01, "flow_risk": 0.01},
    "5 %, distribution-free": UPSTREAM | {"margins": "distribution-free"},
}


def scenario_of(settings: dict, seed: int, partial: bool) -> Scenario:
    study = study33(seed=seed, partial=partial, storage=False, flexible=False, switching=False)
    config = study.config
    changes = {
        "bus": tuple(bus.model_copy(update={"v_max_pu": V_MAX_PU}) for bus in config.bus),
        "market": config.market.model_copy(update={"policy": "lpv", "horizon_periods": 2}),
        "policy": PolicyTables(**{"chance-constrained": settings}),
    }
    return replace(study, config=config.model_copy(update=changes))


def breaches(scenario: Scenario, cleared: Step, after: Step) -> Counter:
    """Samples of the binding limits, and those in breach, by kind."""
    case, clearing, truth = cleared.result.case, cleared.result.clearing, after.truth
    counts: Counter = Counter()
    if clearing.grid is None or not clearing.dispatch.participants:
        return counts
    index, lines = scenario.feeder.index, [line.id for line in scenario.config.line]
    injection = truth.injection.copy()
    injection[:, 0] -= truth.substation
    load = (truth.power.sum(axis=1) - injection.sum(axis=1)).real
    error = load - scenario.expected_load(truth.time_ns).real.sum(axis=1)
    shares = clearing.dispatch.extra["participation"][0]
    for unit, share in zip(case.participants[0], shares, strict=True):
        injection[:, index[unit.bus]] += share * error
    flows = PowerFlow(scenario.feeder, lines).solve(injection, abs(truth.voltage[:, 0]))
    for limit, price in zip(clearing.grid.limits, clearing.grid.shadow_price[0], strict=True):
        if abs(price) > 1e-3:
            if limit.kind == "voltage":
                kind, value = "voltage", abs(flows.voltage[:, index[limit.element]])
            else:
                flow = flows.flow[:, lines.index(limit.element)]
                kind, value = "flow", flow.real if limit.kind == "line_p" else flow.imag
            broken = value > limit.upper if price > 0 else value < limit.lower
            counts += Counter({(kind, "samples"): len(value), (kind, "broken"): broken.sum()})
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=float, default=8)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--partial", action="store_true", help="meter only 15 buses")
    options = parser.parse_args()
    print(f"{'':24}{'flow':>24}{'voltage':>24}")
    for name, settings in RUNS.items():
        counts: Counter = Counter()
        for seed in range(options.seeds):
            scenario = scenario_of(settings, seed, options.partial)
            steps = list(Loop(scenario, timedelta(hours=options.hours)).steps())
            for cleared, after in pairwise(steps[WARM_UP:]):
                counts += breaches(scenario, cleared, after)
        cells = [
            f"{counts[kind, 'broken'] / max(total := counts[kind, 'samples'], 1):.1%} of {total:,}"
            for kind in ("flow", "voltage")
        ]
        print(f"{name:24}{cells[0]:>24}{cells[1]:>24}", flush=True)


if __name__ == "__main__":
    main()
