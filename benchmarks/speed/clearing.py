"""Estimating and clearing with `phasor` on 874 buses, in rolling operation."""

from dataclasses import dataclass, replace
from datetime import timedelta
from functools import cache

import numpy as np

from benchmarks.speed.measure import apart, clocked, peak_mb, require, timed, verdict
from dlmp.estimators.gaps import complete
from dlmp.estimators.pls.paper import invert
from dlmp.market.deterministic import Deterministic
from dlmp.market.price_errors import net_injection
from dlmp.simulators.loop import Loop
from dlmp.simulators.random_market import random_scenario
from dlmp.simulators.scenario import HOUR_NS
from dlmp.streamer.align import Aligner
from tests.support.scenarios import with_horizon

SEED, BUSES, CONGESTED = 1, 874, 2
SIZES = (20, 60, 100)


@dataclass(frozen=True)
class Run:
    """CPU seconds are medians over the timed clearings."""

    whole: float
    fit: float
    policy: float
    between: float
    """Aligning and watching the period's samples, which `whole` leaves out."""
    peak_mb: float
    meters: int
    binding: int
    steps: list
    """Each timed result, with the samples of the hour before it."""

    def __str__(self):
        return (
            f"{self.whole:.2f} s (fit and draws {self.fit:.2f}, market {self.policy:.2f}, errors "
            f"and checks {self.whole - self.fit - self.policy:.2f}) and {self.between:.2f} s "
            f"between clearings, {self.peak_mb:,.0f} MB, "
            f"{self.meters} buses metered, {self.binding} limits bind"
        )


def clearing(options):
    from benchmarks.speed import paper

    for size in SIZES:
        run = measured(size, 12, None, options.window_hours, options.clearings)
        gap = _agreement(paper, *run.steps[-1])
        times = np.array([_peer(paper, *step) for step in run.steps])
        (estimating, solving, _), failed = np.median(times, axis=0), int(times[:, 2].sum())
        ratio = (estimating + solving) / (run.whole + run.between)
        yield f"{size} participants: {run}"
        yield (
            f"  paper {estimating + solving:.2f} s (PLS {estimating:.2f}, problem (24) "
            f"{solving:.2f}, {failed} unsolved); on one linear model, prices differ by {gap:.0e}; "
            f"the clearing alone is {(estimating + solving) / run.whole:.2f} times as fast, "
            f"and all the period's work {ratio:.2f} times "
            + ("as fast " + verdict("10 times", ratio >= 10) if size == SIZES[-1] else "as fast")
        )


def participants(options):
    """One timed clearing of each is long enough."""
    for meters in (_meters(SIZES[-1]), BUSES):
        run = measured(1000, 12, meters, options.window_hours, 1)
        met = run.whole < 30 and run.peak_mb < 2000
        yield f"1,000 participants: {run} {verdict('30 s and 2 GB', met)}"


def periods(options):
    short, long = (
        measured(100, count, None, options.window_hours, options.clearings) for count in (12, 96)
    )
    ratio, own = long.whole / short.whole, long.policy / short.policy
    met = long.whole < 30 and long.peak_mb < 2000 and ratio <= 1.25 * 8
    yield f"12 periods: {short}"
    yield f"96 periods: {long}"
    yield (
        f"8 times the periods take {ratio:.1f} times as long, and the market alone {own:.1f} "
        + verdict("30 s, 2 GB and about linear", met)
    )


def _meters(participants):
    """As in the paper, the participants' buses, with the substation and the limited lines'."""
    return participants + 1 + 2 * CONGESTED


@cache
def measured(*arguments):
    return apart(_rolling, *arguments)


def _rolling(participants, periods, meters, window_hours, clearings):
    loop = filled(participants, periods, meters or _meters(participants), window_hours, clearings)
    pipeline = loop.pipeline
    market = pipeline._market
    parts = clocked(pipeline, "clear"), clocked(market.estimator, "fit_after")
    parts += (
        clocked(market.policy, "clear"),
        clocked(pipeline, "ingest"),
        clocked(pipeline, "advance"),
    )
    seconds, steps = [], []
    for step in loop.steps():
        result, flags = step.result, step.result.clearing.flags
        whole, fit, policy, *driven = map(sum, parts)
        seconds.append([whole, fit, policy, sum(driven) - whole])
        for part in parts:
            part.clear()
        if len(seconds) > 1:
            require(result.assessment.price_p_se is not None, f"no fresh prices: {flags[:1]}")
            binding = np.count_nonzero(result.clearing.grid.shadow_price)
            require(binding, "no limit binds")
            window = complete(pipeline._monitor.samples.since(loop.world.time_ns - HOUR_NS))
            steps.append((result, window) if participants in SIZES else None)
    # The first clearing has no earlier one to roll from.
    medians = np.median(seconds[1:], axis=0).tolist()
    return Run(*medians, peak_mb(), len(window.buses), binding, steps)


def filled(participants, periods, meters, window_hours, clearings, seed=SEED, buses=BUSES):
    """A closed loop with a full window, from a past in which generators stepped each period."""
    scenario = random_scenario(
        seed, buses, metered=meters, participants=participants, congested=CONGESTED
    )
    scenario, past = with_horizon(scenario, periods), int(np.ceil(4 * window_hours))
    loop = Loop(scenario, timedelta(minutes=15 * (past + 1 + clearings)))
    world, aligner, random = loop.world, Aligner(scenario.config), np.random.default_rng(seed)
    for _ in range(past):
        aligner.add(world.advance(world.time_ns + scenario.period_ns))
        world.dispatch({k: mva * random.uniform(0.7, 1) for k, mva in scenario.initial.items()})
        rows = aligner.take(world.time_ns)
        loop.pipeline.restore(replace(loop.pipeline.state, done_ns=world.time_ns), rows)
    return loop


def _peer(paper, result, window):
    """Its two times, and whether noise left a model on which Clarabel gave up."""
    model, estimating = timed(paper.estimate, window)
    found, solving = timed(paper.clear, result.case, window.lines, model)
    return estimating, solving, found is None


def _agreement(paper, result, window):
    """Both markets on one linear model: the tangent of the fitted circuit at its dispatch."""
    case, random = result.case, np.random.default_rng(SEED)
    shape = (5 * len(case.buses), len(case.buses))
    injection = net_injection(case, result.clearing)[0] + 1e-5 * (
        random.normal(size=shape) + 1j * random.normal(size=shape)
    )
    injection[:, 0] = 0
    point = result.model.solve(injection, np.full(shape[0], case.unmetered[0]))
    injection[:, 0] = point.values.substation
    state, power = paper.regressors(point.voltage[:, : shape[1]], injection, point.values.flow)
    means = state.mean(axis=0), power.mean(axis=0)
    model = (*means, np.linalg.lstsq(state - means[0], power - means[1])[0])
    found = paper.clear(case, window.lines, model, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    found = found or paper.clear(case, window.lines, model)
    require(found is not None, "problem (24) was not solved")
    cost, prices = found
    ours = Deterministic().clear(case, invert(window, *model))
    gap = abs(ours.prices.price_p[:, 1:] - prices).max()
    require(
        gap < 0.01 and abs(ours.cost - cost) < 1e-5 * abs(cost),
        f"prices differ by {gap:.3g}, and the costs are {ours.cost:.4f} and {cost:.4f}",
    )
    return gap
