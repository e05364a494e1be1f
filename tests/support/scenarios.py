"""Small changes to simulated scenarios, their samples, and scoring against the exact optimum."""

from dataclasses import replace
from datetime import timedelta

import numpy as np

from dlmp.common.times import duration_ns, to_ns
from dlmp.engine.findings import Findings
from dlmp.engine.monitor import NetworkMonitor
from dlmp.engine.pipeline import SCAN_NS, Pipeline
from dlmp.estimators.gaps import complete
from dlmp.simulators.loop import Loop
from dlmp.simulators.noise import Jitter, Meters, Upstream
from dlmp.simulators.world import World
from dlmp.streamer.align import Aligner
from tests.support.opf import optimum


def white_jitter(size=0.01):
    return Jitter(size=size, spread=0, persistence=0, common=0, coupling=0)


def ideal(scenario):
    """As the measurement paper has it: exact meters, a stiff source, and loads that jitter 1 %."""
    exact, stiff = Meters.perfect(), Upstream.steady()
    return replace(scenario, meters=exact, upstream=stiff, jitter=white_jitter())


def with_table(scenario, table, **keys):
    config = scenario.config
    changed = {table: getattr(config, table).model_copy(update=keys)}
    return replace(scenario, config=config.model_copy(update=changed))


def with_horizon(scenario, periods):
    return with_table(scenario, "market", horizon_periods=periods)


def samples(scenario, minutes, dispatch=None, holes=False):
    """An open-loop window. `dispatch` gives setpoints by the minute at which they start."""
    world, aligner = World(scenario), Aligner(scenario.config)
    for minute in sorted({*(dispatch or {}), minutes}):
        aligner.add(world.advance(to_ns(scenario.start + timedelta(minutes=minute))))
        world.dispatch((dispatch or {}).get(minute, {}))
    window = aligner.take(world.time_ns)
    return window if holes else complete(window)


def closed_loop(scenario, minutes, forecasts=True):
    """Each step, and the events."""
    duration = timedelta(minutes=minutes)
    pipeline = Pipeline(scenario.config, scenario.schedule(duration, forecasts=forecasts))
    steps = list(Loop(scenario, duration, pipeline).steps())
    return steps, pipeline.take_events()


def errors_percent(prices, exact):
    return 100 * abs(prices - exact) / np.maximum(abs(exact), 10)


def error_percent(scenario, step):
    """The mean error of a step's binding prices, at the buses that it priced."""
    prices = step.result.clearing.prices
    exact = optimum(scenario, step.result.case.start, energy_mwh=step.energy_mwh)
    columns = [exact.buses.index(bus) for bus in prices.buses]
    return errors_percent(prices.price_p[0], exact.price[0, columns].real).mean()


def watched(config, window, scan=True):
    """The events that a monitor finds in samples, taken in a pipeline's pieces."""
    events, found, period_ns = [], Findings(), duration_ns(config.market.period)
    monitor = NetworkMonitor(config, events.append)
    for period in np.unique(window.time_ns // period_ns).tolist():
        rows = window.rows(window.time_ns // period_ns == period)
        if not scan:
            monitor.samples.add(rows)
        for piece in np.unique(rows.time_ns // SCAN_NS) if scan else ():
            found = monitor.scan(found, rows.rows(rows.time_ns // SCAN_NS == piece))
        found = monitor.check_wiring(found, (period + 1) * period_ns)
        if scan:
            found = monitor.check_slopes(found, (period + 1) * period_ns)
    return events
