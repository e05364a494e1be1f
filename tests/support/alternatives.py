"""The market and each alternative to it, run in closed loop in the simulator.

The alternatives share no code with the benefit report. Each participant solves its own linear
programme, and the utility curtails every minute by bisection on the true power flow.
"""

from dataclasses import dataclass
from datetime import timedelta

import numpy as np
from scipy.optimize import linprog

from dlmp.common.times import duration_ns
from dlmp.engine.evidence import Cleared, of_run
from dlmp.grid.participants import Generator, Storage
from dlmp.market.benefit.report import benefit_of
from dlmp.simulators.loop import Loop, setpoints
from dlmp.simulators.powerflow import PowerFlow
from dlmp.simulators.world import MINUTE_NS, Truth, World

FIGURES = ("cost", "losses_mwh", "solar_curtailed_mwh", "hours_over")


@dataclass
class Comparison:
    report: object
    true: dict
    """By figure: the market's, the flat price's, and that with curtailment."""
    bill: float
    """The load at the wholesale price."""


def compared(scenario, periods, reports=True):
    """Over the periods that the report counts. With `reports`, participants send their power."""
    loop = Loop(scenario, scenario.config.market.period * periods)
    names, hours = [u.id for u in scenario.config.participants], _hours(scenario)
    cleared, market, minutes = [], _Log(loop.world), []
    for _, results in loop.batches():
        truth = loop.world.truth
        minutes.append(truth)
        if reports:
            for name, power in zip(names, truth.power.mean(axis=0), strict=True):
                energy = loop.world.energy_mwh.get(name)
                loop.pipeline.book.reports[name].add(truth.time_ns[0], power.real, power.imag, None)
                if energy is not None:
                    loop.pipeline.book.reports[name].add(truth.time_ns[-1], None, None, energy)
        for result in results:
            means = Truth.join(minutes).power.mean(axis=0)
            readings = dict(zip(names, means, strict=True)) if reports else {}
            own = result.case, result.assessment, result.clearing, result.metered, readings
            cleared.append(Cleared(*own))
            market.close(minutes)
            minutes = []
    report = benefit_of(of_run(cleared))
    counted = np.append(False, report.periods["counted"])
    # Until the first period that counts, every way is the market's.
    early = [{}, *(setpoints(each.clearing) for each in cleared)][: counted.argmax()]
    logs = [market, *(_alternative(scenario, periods, early, cuts) for cuts in (False, True))]
    price = scenario.price(scenario.period_starts(scenario.start, periods))[counted]
    rows = np.array([log.rows for log in logs])[:, counted]
    rows[..., 1] *= report.periods["stored_price"].dropna().to_numpy()
    paid, stored, losses, solar, over, load = rows.sum(axis=1).T
    true = paid - stored, losses, solar[1] - solar, over
    return Comparison(report, dict(zip(FIGURES, true, strict=True)), price.mean() * load[0] * hours)


class _Log:
    def __init__(self, world):
        self.world, self.rows, self._before = world, [], (0, self._held(world))

    def close(self, minutes):
        world, truth = self.world, Truth.join(minutes)
        scenario, now = world.scenario, (world.cost, self._held(world))
        solar = [isinstance(u, Generator) and u.is_forecast for u in scenario.config.participants]
        excess, tolerance = _excess(scenario, abs(truth.voltage).mean(0), truth.flow.mean(0))
        energies = [truth.injection.sum(axis=1), truth.power @ solar]
        load = truth.substation + truth.power.sum(axis=1)
        self.rows.append(
            [
                *np.subtract(now, self._before),
                *(_hours(scenario) * np.mean(each).real for each in energies),
                _hours(scenario) * (excess > tolerance).any(),
                load.mean().real,
            ]
        )
        self._before = now

    @staticmethod
    def _held(world):
        batteries = {unit.id for unit in world.scenario.config.storage}
        return sum(mwh if name in batteries else -mwh for name, mwh in world.energy_mwh.items())


def _alternative(scenario, periods, early, curtails):
    world, config = World(scenario), scenario.config
    log, names = _Log(world), [unit.id for unit in config.participants]
    network = PowerFlow(scenario.feeder, [line.id for line in config.line])
    for period in range(periods):
        start = scenario.start + period * config.market.period
        wanted = np.array([_own_best(scenario, u, start, world) for u in config.participants])
        minutes = []
        for _ in range(duration_ns(config.market.period) // MINUTE_NS):
            if period < len(early):
                world.dispatch(early[period])
            else:
                power = _curtailed(world, network, wanted) if curtails else wanted
                world.dispatch(dict(zip(names, power, strict=True)))
            world.advance(world.time_ns + MINUTE_NS)
            minutes.append(world.truth)
        log.close(minutes)
    return log


def _own_best(scenario, unit, start, world):
    starts, hours = scenario.period_starts(start), _hours(scenario)
    price, count = scenario.price(starts), len(starts)
    so_far = hours * np.tri(count)
    if isinstance(unit, Generator):
        margin = price[0] - unit.cost_linear
        best = margin / (2 * unit.cost_quadratic) if unit.cost_quadratic else margin * np.inf
        return complex(np.clip(best, unit.p_min_mw, min(unit.p_max_mw, unit.s_max_mva or np.inf)))
    if isinstance(unit, Storage):
        gain = np.hstack([so_far * unit.charge_efficiency, -so_far / unit.discharge_efficiency])
        low = np.append(np.full(count - 1, unit.energy_min_mwh), unit.final_mwh)
        held = world.energy_mwh[unit.id]
        low = np.minimum(low, held + gain[:, :count].sum(axis=1) * unit.charge_max_mw)
        room = np.append(np.full(count, unit.energy_max_mwh - held), held - low)
        bounds = [(0, unit.charge_max_mw)] * count + [(0, unit.discharge_max_mw)] * count
        costs = np.append(price, unit.discharge_cost - price)
        plan = linprog(costs, np.vstack([gain, -gain]), room + 1e-9, bounds=bounds).x
        return complex(plan[count] - plan[0])
    desire = scenario.desire(starts)[:, scenario.config.flexible_load.index(unit)]
    if unit.bid_price is not None:
        steps = [(0, unit.bid_price), *((step.from_mw, step.price) for step in unit.bid_steps)]
        served = min([desire[0].real, *(mw for mw, bid in steps if bid < price[0])])
    else:
        owed = max(world.energy_mwh[unit.id], 0) + so_far @ desire.real
        whole = min(owed[-1], unit.p_max_mw * hours * count)
        served = linprog(price, so_far, owed, so_far[-1:], [whole], (0, unit.p_max_mw)).x[0]
    return -desire[0] * served / desire[0].real


def _curtailed(world, network, wanted):
    """Setpoints for the next minute, from the last one's load and the sun as it is now."""
    scenario, truth = world.scenario, world.truth
    units, feeder = scenario.config.participants, scenario.feeder
    others = truth.injection.mean(axis=0, keepdims=True)
    others[0, 0] -= truth.substation.mean()
    feeder.injected(units, -truth.power.mean(axis=0, keepdims=True), others)
    sun = np.full(len(units), np.nan)
    sun[: len(scenario.config.generator)] = scenario.sunshine(truth.time_ns[-1:])[0]
    power = np.fmin(wanted.real, sun) + 1j * wanted.imag

    def excess(powers):
        injection = np.repeat(others, len(powers), axis=0)
        feeder.injected(units, powers, injection)
        state = network.solve(injection)
        return _excess(scenario, abs(state.voltage), state.flow)

    cut, given_up = np.zeros(len(units), bool), set()
    for _ in range(10):
        (now,), tolerance = excess(power[None])
        over = [k for k in np.argsort(-now / tolerance) if now[k] > 0.05 * tolerance[k]]
        if (worst := next((k for k in over if k not in given_up), None)) is None:
            break
        mw = np.maximum(abs(power.real), 1e-9)
        step = 1e-3 * np.where(mw > 1e-6, power / mw, 1)
        relief = (now[worst] - excess(power - np.diag(step))[0][:, worst]) / 1e-3
        is_line = worst >= len(scenario.config.buses) - 1
        loading = (relief > 0.1 * max(abs(relief).max(), is_line)) & (mw > 1e-6)
        if not loading.any():
            given_up.add(worst)
            continue
        low, high = 0.0, 1.0
        for _ in range(3):
            shares = np.linspace(low, high, 11)
            kept = excess(power * (1 - np.outer(shares, loading)))[0][:, worst] <= 0
            first = kept.argmax() if kept.any() else 10
            low, high = shares[max(first - 1, 0)], shares[first]
        power, cut = power * (1 - high * loading), cut | loading
    return np.where(cut, power, wanted)


def _excess(scenario, voltage, flow):
    """Of each bus's voltage and each line's flow, and how much of it does not count."""
    config = scenario.config
    columns = [
        (np.maximum(bus.v_min_pu - v, v - bus.v_max_pu), 0.002)
        for bus, v in zip(config.buses[1:], voltage.T[scenario.metered[1:]], strict=True)
    ]
    for line, power in zip(config.line, flow.T, strict=True):
        size, most = (
            (abs(power), line.s_max_mva) if line.s_max_mva else (abs(power.real), line.p_max_mw)
        )
        columns.append((size - most, 0.02 * most))
    excess, tolerance = zip(*columns, strict=True)
    return np.array(excess).T, np.array(tolerance)


def _hours(scenario):
    return scenario.config.market.period / timedelta(hours=1)
