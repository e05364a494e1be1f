"""How often changes and wiring faults are declared falsely, and how often true ones are found.

Random feeders run in open loop, with a random step in dispatch at the start of every period.
The test of those steps needs a fitted model, so the parts `steps` and `loop` run in closed loop.
Run from the checkout: python -m benchmarks.alarms
"""

import argparse
from collections import Counter
from dataclasses import replace
from datetime import timedelta
from itertools import islice

import numpy as np

from benchmarks.accuracy import ALARMS, feeders, scenario_of
from dlmp.common.errors import InputError
from dlmp.simulators.loop import Loop
from dlmp.simulators.powerflow import PowerFlow
from dlmp.simulators.presets import PRESETS, with_preset
from dlmp.simulators.random_market import random_scenario
from dlmp.simulators.scenario import START
from dlmp.simulators.world import World
from dlmp.streamer.align import Aligner
from tests.support.scenarios import closed_loop, error_percent, watched, with_horizon

CHANGES = {
    "switching": "switching",
    "substation_tap": "tap",
    "transformer_tap": "tap",
    "capacitor": "capacitor",
}
GAINS = {"reversed": -1, "wrong phase": np.exp(2j * np.pi / 3), "doubled": 2}
PARTS = ("false", "changes", "wiring", "steps", "loop")
# Of their first setpoints: what generators move about.
BASE = 0.8
SHARES = (1.0, 0.5, 1.0, 0.15)
# A switching that moves a metered voltage by this much is counted apart.
LARGE_PU = 2e-3
# The closed loops take seeds so much higher, since the first ones served in developing their test.
LOOP_SEEDS = 2000
# The accuracy benchmark's first feeders, which have up to 60 buses and so run in seconds.
LOOP_FEEDERS = 28


def feeder(seed, preset, changes=None):
    random = np.random.default_rng(seed)
    buses = int(random.integers(25, 100))
    choices = {"loops": int(random.choice([0, 0, 2, 4])), "levels": int(random.integers(2, 4))}
    metered = max(round(SHARES[seed % len(SHARES)] * buses), 6)
    scenario = random_scenario(seed, buses, metered=metered, changes=changes, **choices)
    return with_preset(scenario, preset)


def run(scenario, periods):
    """The samples, with each generator moved by up to half of its range in every period."""
    world, aligner = World(scenario), Aligner(scenario.config)
    random = np.random.default_rng(scenario.seed)
    for _ in range(periods):
        aligner.add(world.advance(world.time_ns + scenario.period_ns))
        size, setpoints = 0.5 * random.random() ** 2, {}
        for unit in scenario.config.generator:
            move = complex(*random.uniform(-size, size, 2) * (unit.p_max_mw, 2 * unit.q_max_mvar))
            setpoints[unit.id] = scenario.initial.get(unit.id, 0) * BASE + move
        world.dispatch(setpoints)
    return aligner.take(world.time_ns)


def false_alarms(preset, seeds, hours, told):
    counts = Counter()
    for seed in seeds:
        scenario = feeder(seed, preset)
        for event in watched(scenario.config, run(scenario, 4 * hours)):
            counts[event.kind] += 1
            told(preset, seed, event.time - START, event.message)
    return counts


def changes(preset, seeds, told):
    """Each kind of change at a random sample."""
    counts = Counter()
    for seed in seeds:
        random = np.random.default_rng(seed)
        for change in CHANGES:
            after = timedelta(minutes=31, seconds=5 * int(random.integers(150)))
            try:
                scenario = feeder(seed, preset, {after: change})
            except InputError:
                continue
            events = watched(scenario.config, run(scenario, 3))
            late = [e for e in events if e.time >= START + after]
            name = change
            if change == "switching" and moved_pu(scenario) < LARGE_PU:
                name = "small " + name
            counts[name, "all"] += 1
            counts[name, "named"] += any(e.kind == CHANGES[change] for e in late)
            counts[name, "as a switching"] += any(e.kind == "switching" for e in late)
            counts[name, "to the row"] += [e.time for e in late] == [START + after]
            told(preset, seed, name, after, [(str(e.time - START), e.kind) for e in events])
    return counts


def moved_pu(scenario):
    """The most that the scenario's event moves a metered voltage's magnitude, at nominal load."""
    load = -np.array([[bus.load_mva for bus in scenario.feeder.buses]], complex)
    for unit in scenario.config.generator:
        load[0, scenario.feeder.index[unit.bus]] += BASE * scenario.initial.get(unit.id, 0)
    states = scenario.feeder, scenario.feeder.after(scenario.events[0])
    before, after = (abs(PowerFlow(state).solve(load).voltage[0]) for state in states)
    return abs(after - before)[scenario.metered].max()


def wiring(preset, seeds, told):
    """A generator's device, a load's or the substation's is miswired for an hour from the start."""
    counts = Counter()
    for seed in seeds:
        scenario = feeder(seed, preset)
        config, window = scenario.config, run(scenario, 4)
        units = {unit.bus for unit in config.participants}
        loads = [bus for bus in window.buses[1:] if bus not in units]
        faults = [("generator", config.generator[0].bus, name) for name in GAINS]
        faults += [("load", bus, "reversed") for bus in loads[-1:]]
        for place, bus, name in [*faults, ("substation", window.buses[0], "reversed")]:
            gains = np.where(np.array(window.buses) == bus, GAINS[name], 1)
            events = watched(config, replace(window, current=window.current * gains), scan=False)
            blamed = [f" at bus {bus}:" in e.message for e in events if e.kind == "device_miswired"]
            counts[f"{place} {name}", "all"] += 1
            counts[f"{place} {name}", "named"] += any(blamed)
            counts[f"{place} {name}", "another blamed"] += not all(blamed)
            told(preset, seed, place, name, bus, [event.message for event in events])
    return counts


def jobs(seeds):
    return islice(feeders(seeds[0] + LOOP_SEEDS), LOOP_FEEDERS)


def steps(preset, seeds, told):
    """A switching in the sample of the second, third or fourth dispatch, and the next clearings."""
    counts = Counter()
    for job in jobs(seeds):
        shape = {key: job[key] for key in ("seed", "buses", "metered", "loops", "levels")}
        minute = 30 + 15 * (job["seed"] % 3)
        scenario = random_scenario(**shape, changes={timedelta(minutes=minute): "switching"})
        scenario = with_horizon(with_preset(scenario, preset), 2)
        cleared, events = closed_loop(scenario, minute + 30)
        late = [e.time - scenario.events[0].time for e in events if e.kind == "switching"]
        good = [step for step in cleared[-2:] if step.result.clearing.quality() == "good"]
        errors = [error_percent(scenario, step) for step in good]
        name = "small " * bool(moved_pu(scenario) < LARGE_PU) + "switching in a step"
        counts[name, "all"] += 1
        counts[name, "named"] += any(timedelta(0) <= t < timedelta(minutes=2) for t in late)
        counts[name, "false before it"] += sum(t < timedelta(0) for t in late)
        counts[name, "good clearings"] += len(good)
        counts[name, "good and over 1 % out"] += sum(error > 1 for error in errors)
        told(preset, job["seed"], name, [str(t) for t in late], errors)
    return counts


def loop(preset, seeds, told):
    """False alarms in two hours from a cold start."""
    counts = Counter()
    for job in jobs(seeds):
        looped = Loop(scenario_of(job | {"preset": preset}), timedelta(hours=2))
        list(looped.steps())
        counts["runs of two hours", "all"] += 1
        alarms = [event for event in looped.pipeline.take_events() if event.kind in ALARMS]
        counts["runs of two hours", "false alarms"] += len(alarms)
        told(preset, job["seed"], [(str(e.time - START), e.message) for e in alarms])
    return counts


def show(counts):
    for name in sorted({name for name, _ in counts}):
        parts = [f"{what} {n}" for (own, what), n in counts.items() if own == name != what != "all"]
        print(f"  {name:26} of {counts[name, 'all']:3}: {', '.join(parts)}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--presets", nargs="+", default=["precise", "rough", "field"], choices=PRESETS
    )
    parser.add_argument("--parts", nargs="+", default=PARTS, choices=PARTS)
    parser.add_argument("--feeders", type=int, default=16)
    parser.add_argument("--hours", type=int, default=4, help="of each feeder, with no change")
    parser.add_argument("--first-seed", type=int, default=2000)
    parser.add_argument("--verbose", action="store_true")
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.feeders)
    told = print if options.verbose else lambda *_: None
    for preset in options.presets:
        print(preset)
        if "false" in options.parts:
            counts = false_alarms(preset, seeds, options.hours, told)
            print(f"  false alarms in {len(seeds) * options.hours} hours: {dict(counts) or 0}")
        for part in (changes, wiring, steps, loop):
            if part.__name__ in options.parts:
                show(part(preset, seeds, told))


if __name__ == "__main__":
    main()
