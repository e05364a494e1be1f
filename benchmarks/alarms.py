"""How often changes and wiring faults are declared falsely, and how often true ones are found.

Random feeders run in open loop, with a random step in dispatch at the start of every period.
Run from the checkout: python -m benchmarks.alarms
"""

import argparse
from collections import Counter
from dataclasses import replace
from datetime import timedelta

import numpy as np

from dlmp.market.errors import InputError
from dlmp.simulators.presets import PRESETS, with_preset
from dlmp.simulators.random_market import random_scenario
from dlmp.simulators.scenario import START
from dlmp.simulators.world import World
from dlmp.streamer.align import Aligner
from dlmp.streamer.pipeline import SCAN_NS
from dlmp.streamer.times import to_ns
from dlmp.streamer.tracker import Tracker
from tests.support.scenarios import watched

CHANGES = {
    "switching": "switching",
    "substation_tap": "tap",
    "transformer_tap": "tap",
    "capacitor": "capacitor",
}
GAINS = {"reversed": -1, "wrong phase": np.exp(2j * np.pi / 3), "doubled": 2}
SHARES = (1.0, 0.5, 1.0, 0.15)
# A switching that moves a metered voltage by this much is counted apart.
LARGE_PU = 2e-3


def feeder(seed, preset, changes=None):
    random = np.random.default_rng(seed)
    buses = int(random.integers(25, 100))
    choices = {"loops": int(random.choice([0, 0, 2, 4])), "levels": int(random.integers(2, 4))}
    metered = max(round(SHARES[seed % len(SHARES)] * buses), 6)
    scenario = random_scenario(seed, buses, metered=metered, changes=changes, **choices)
    return with_preset(scenario, preset)


def run(scenario, periods):
    """The samples, with each generator moved by up to a fifth of its range in every period."""
    world, aligner = World(scenario), Aligner(scenario.config)
    random = np.random.default_rng(scenario.seed)
    for _ in range(periods):
        aligner.add(world.advance(world.time_ns + scenario.period_ns))
        size, setpoints = 0.2 * random.random() ** 2, {}
        for unit in scenario.config.generator:
            move = complex(*random.uniform(-size, size, 2) * (unit.p_max_mw, 2 * unit.q_max_mvar))
            setpoints[unit.id] = scenario.initial.get(unit.id, 0) * 0.8 + move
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
