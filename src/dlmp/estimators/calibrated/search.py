"""The search for the network that explains the measurements: its switches, then its phases."""

from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular

from dlmp.common.arrays import Reals
from dlmp.common.errors import ModelError
from dlmp.estimators.calibrated.feeder import Feeder, Setting
from dlmp.estimators.calibrated.fit import Problem, State
from dlmp.estimators.calibrated.rounds import Fitted, first_round, settled, switch_odds
from dlmp.estimators.calibrated.unknowns import KINDS

# In logarithms of the evidence: how far behind another topology may be at first and still be
# fitted to the end, how near it must then be to leave the switches in doubt, and a difference
# that is none.
CONTENDING, IN_DOUBT, UNSEEN = 20.0, 3.0, 1.0
# A metered load's phase is beyond doubt at this margin.
SURE = 50.0
MOST_SWITCHINGS, MOST_TOPOLOGIES, REFITTED = 3, 100, 4
# Other topologies are put in order by their power flows in so many intervals.
SCREENED = 4


@dataclass(frozen=True, eq=False)
class Calibration:
    problem: Problem
    fitted: Fitted
    spreads: Reals
    """The unknowns' standard errors, before the whole ones were rounded."""
    odds: dict[object, float]
    """The logarithms of the Bayes factors: by far unknown, moved load, or set of switches."""
    doubted: frozenset[int] = frozenset()
    """The switches that may as well stand otherwise."""
    left_out: tuple[str, ...] = ()
    """Doubts that name the readings that it did without."""

    @property
    def setting(self) -> Setting:
        """The network as it now stands."""
        state = self.fitted.state
        return self.problem.unknowns.setting(state.values, -1, state.flipped)


def calibrate(problem: Problem, spreads: dict[str, float]) -> Calibration:
    """Raises `ModelError` if no power flow comes near the measurements."""
    odds: dict[object, float] = {}
    fitted, doubted = _with_switches(problem, spreads, odds)
    if "phase" in spreads:
        fitted = _with_phases(problem, fitted, odds)
    posterior, errors = fitted.posterior, fitted.posterior.error
    odds |= dict(posterior.admitted.items())
    posterior.round()
    state = problem.after(fitted.point, fitted.blocks, posterior)
    return Calibration(problem, replace(fitted, state=state), errors, odds, doubted)


def _with_switches(
    problem: Problem, spreads: dict[str, float], odds: dict[object, float]
) -> tuple[Fitted, frozenset[int]]:
    """The fit on the likeliest topology, and the switches that remain in doubt."""
    first = first_round(problem, problem.start(spreads))
    fitted = settled(problem, first.state)
    rivals = {fitted.state.flipped: fitted.evidence}
    for _ in range(MOST_SWITCHINGS * ("length" in spreads)):
        before, evidence, start = fitted.state.flipped, fitted.evidence, first.point
        for flipped in _likeliest(problem, first, rivals) if _strained(problem, fitted) else ():
            rivals[flipped] = -np.inf
            with suppress(ModelError):
                other = first_round(problem, replace(start, flipped=flipped))
                if other.evidence > first.evidence - CONTENDING:
                    last = settled(problem, other.state)
                    rivals[flipped] = last.evidence
                    if last.evidence > fitted.evidence:
                        first, fitted = other, last
        if fitted.state.flipped == before:
            break
        odds[fitted.state.flipped ^ before] = fitted.evidence - evidence
    close = [each for each, evidence in rivals.items() if evidence > fitted.evidence - IN_DOUBT]
    return fitted, frozenset().union(*(fitted.state.flipped ^ each for each in close))


def _with_phases(problem: Problem, fitted: Fitted, odds: dict[object, float]) -> Fitted:
    """A round's slopes are those of the present phases, so their rivals need fits of their own."""
    unknowns, home, margins = problem.unknowns, problem.customers.node, dict[int, float]()
    for state in _far_meters_moved(problem, fitted):
        with suppress(ModelError):
            fitted = max(fitted, settled(problem, state, 0), key=lambda each: each.evidence)
    for loads, state in list(_unread_exchanged(problem, fitted)):
        with suppress(ModelError):
            other = settled(problem, state, 0)
            margins |= dict.fromkeys(loads, abs(other.evidence - fitted.evidence))
            fitted = max(fitted, other, key=lambda each: each.evidence)
    odds |= {("phase", load): gain for load, (_, gain) in problem.seen.items()}
    for k, (load, node) in enumerate(unknowns.moves, unknowns.phases.start):
        if node == home[load] and load in fitted.point.moved:
            odds["phase", load] = min(fitted.posterior.margin(k), margins.get(load, np.inf))
    return fitted


def _far_meters_moved(problem: Problem, fitted: Fitted) -> Iterator[State]:
    """With the smart meters that read far out on their nearest phases, and then on the file's."""
    unknowns, sensors, state = problem.unknowns, problem.sensors, fitted.state
    home = problem.customers.node
    volts = abs(np.asarray(problem.sites.model.across @ fitted.flows.voltage.T))
    misses, values = dict[int, dict[int, float]](), state.values.copy()
    for load, node in unknowns.moves:
        row = sensors.row_of.get(problem.sites.nodes[home[load]])
        if row is not None and unknowns.gains.start + row in fitted.posterior.admitted:
            miss = np.nansum(sensors.values[:, row] - volts[node])
            misses.setdefault(load, {})[node] = abs(miss)
            values[unknowns.gains.start + row] = 0
    nearest = {load: min(own, key=own.__getitem__) for load, own in misses.items()}
    tried = [state.moved]
    for places in (nearest, {load: home[load] for load in misses}):
        moved = {k: node for k, node in (state.moved | places).items() if node != home[k]}
        if moved not in tried:
            tried.append(moved)
            yield replace(state, values=values, moved=moved, weights=np.ones_like(state.weights))


def _unread_exchanged(problem: Problem, fitted: Fitted) -> Iterator[tuple[tuple[int, int], State]]:
    """With each moved load that is not beyond doubt put back, and an unread one moved instead."""
    unknowns, state, home = problem.unknowns, fitted.state, problem.customers.node
    unread = np.isin([load for load, _ in unknowns.moves], unknowns.unread)
    values = state.values.copy()
    values[unknowns.levels] = 0
    for k, (load, node) in enumerate(unknowns.moves, unknowns.phases.start):
        if node != home[load] or load not in fitted.point.moved:
            continue
        if unread.any() and (load in unknowns.unread or fitted.posterior.margin(k) < SURE):
            worth = fitted.posterior.worth_after(k)[unknowns.phases]
            others = unread & [other not in state.moved for other, _ in unknowns.moves]
            if np.isfinite(worth[others]).any():
                other, to = unknowns.moves[int(np.where(others, worth, -np.inf).argmax())]
                moved = {j: n for j, n in state.moved.items() if j != load} | {other: to}
                yield (load, other), replace(state, values=values, moved=moved)


def _strained(problem: Problem, fitted: Fitted) -> bool:
    """Whether anything in a fit may be standing in for a switch."""
    unknowns, state, usual = problem.unknowns, fitted.state, KINDS["length"].spread
    return bool(
        any(unknowns.kind[k] != "step" for k in fitted.posterior.admitted)
        or state.moved
        or state.spreads["length"] > 1.25 * usual
        or abs(state.values[unknowns.stretch]).max(initial=0) > 3 * usual
        or fitted.misfit.mean() > 1
        or state.noise.max() > 1
    )


def _likeliest(
    problem: Problem, first: Fitted, tried: Collection[frozenset[int]]
) -> list[frozenset[int]]:
    """The changes of one or two switches that are worth a fit, the best first."""
    state, feeder, gains = first.point, problem.sites.feeder, []
    # With nothing far out, since that would stand in for the switch.
    plain = problem.posterior(state, first.blocks)
    new = [each for each in _topologies(feeder, state.flipped) if each not in tried]
    every = np.arange(len(first.blocks))
    some = every[:: -(-len(every) // SCREENED)]
    near = abs(every[:, None] - some).argmin(axis=1)
    for flipped in new[:MOST_TOPOLOGIES]:
        try:
            rows = problem.flows(replace(state, flipped=flipped), some.tolist()).rows
        except ModelError:
            continue
        pairs = [
            (block, solve_triangular(block.root, own[block.heard], lower=True))
            for block, own in zip(first.blocks, (rows - first.flows.rows[some])[near], strict=True)
        ]
        cross = np.array([own @ block.lasting for block, own in pairs])
        sums = np.sum([(own @ own, own @ block.target) for block, own in pairs], axis=0)
        gain = plain.gain(problem.unknowns.with_steps(cross), *sums)
        if abs(gain) > UNSEEN or switch_odds(feeder, flipped) >= switch_odds(feeder, state.flipped):
            gains.append((gain, flipped))
    # The slopes are another topology's, so even the right one may seem to lose.
    return [each for _, each in sorted(gains, key=lambda pair: -pair[0])[:REFITTED]]


def _topologies(feeder: Feeder, flipped: frozenset[int]) -> Iterator[frozenset[int]]:
    """Those that one switch, or a tie and a switch of its loop, give while every bus stays fed."""
    closed = feeder.joining(flipped)
    switches = [int(k) for k in (*feeder.ties, *feeder.switches)]
    for k in switches:
        others = closed.copy()
        others[k] = False
        loop = feeder.path(others, k)
        if loop:
            yield flipped ^ {k}
        if not closed[k]:
            yield from (flipped ^ {k, other} for other in switches if other in loop)
