"""A simulated day in closed loop, against the same day dispatched at the exact AC optimum (IPOPT).

Run from the checkout: python -m benchmarks.day
"""

import argparse
from collections import Counter
from datetime import timedelta

import numpy as np

from dlmp.common.times import from_ns, to_ns
from dlmp.engine.pipeline import Pipeline
from dlmp.simulators.loop import Loop
from dlmp.simulators.study import study33
from dlmp.simulators.world import World
from tests.support.opf import optimum


def exact_day(scenario, duration):
    """The cost and the energy left, with the first period dispatched as the market's is."""
    world = World(scenario)
    while world.time_ns < to_ns(scenario.start + duration):
        if (now := from_ns(world.time_ns)) > scenario.start:
            world.dispatch(optimum(scenario, now, energy_mwh=world.energy_mwh).setpoints())
        world.advance(world.time_ns + scenario.period_ns)
    return world


def worth(scenario, world):
    """The day's cost, with stored energy and deficits left over valued at the mean price."""
    price = scenario.price(scenario.period_starts(scenario.start, 96)).mean()
    stored = {unit.id for unit in scenario.config.storage}
    left = sum(mwh if name in stored else -mwh for name, mwh in world.energy_mwh.items())
    return world.cost - price * left


def excess_pu(scenario, truth):
    """How far true voltages at metered buses are outside their limits: at worst, and on average."""
    voltage = abs(truth.voltage[:, scenario.metered])[:, 1:]
    low, high = np.array([(bus.v_min_pu, bus.v_max_pu) for bus in scenario.config.buses[1:]]).T
    excess = np.maximum(low - voltage, voltage - high)
    return excess.max(), excess.mean(axis=0).max()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=float, default=24)
    duration = timedelta(hours=parser.parse_args().hours)
    exact = worth(study33(), exact_day(study33(), duration))
    for partial, forecasts in ((False, True), (True, True), (True, False)):
        scenario = study33(partial=partial)
        if partial:
            # The limits are at metered buses, so the optimum depends on the metering.
            exact = worth(scenario, exact_day(scenario, duration)) if forecasts else exact
        pipeline = Pipeline(scenario.config, scenario.schedule(duration, forecasts=forecasts))
        loop, excess, qualities = Loop(scenario, duration, pipeline), [], Counter()
        for count, step in enumerate(loop.steps()):
            end, period = step.result.case.start, step.result.case.period
            qualities[step.result.clearing.quality().value] += 1
            if count and not any(end - period <= event.time < end for event in scenario.events):
                excess.append(excess_pu(scenario, step.truth))
        cost, (instant, mean) = worth(scenario, loop.world), np.max(excess, axis=0)
        print(
            f"{len(scenario.config.bus)} meters, {'exact' if forecasts else 'own'} forecasts: "
            f"cost {cost:.2f} against {exact:.2f} ({cost / exact - 1:+.3%}); voltages beyond their "
            f"limits by {instant:.4f} p.u. at worst, {mean:.4f} over a period; {dict(qualities)}",
            flush=True,
        )


if __name__ == "__main__":
    main()
