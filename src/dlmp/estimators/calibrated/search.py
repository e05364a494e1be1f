"""The search for the network that explains the measurements: its switches, and then the rest."""

from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular

from dlmp.common.errors import ModelError
from dlmp.estimators.calibrated.feeder import Feeder, Setting
from dlmp.estimators.calibrated.fit import Block, Flows, Problem, State
from dlmp.estimators.calibrated.posterior import Posterior
from dlmp.estimators.calibrated.unknowns import KINDS

MOST_ROUNDS, FEWEST_ROUNDS = 8, 3
# In standard deviations of a reading: a round that moves the fit by less is the last.
SETTLED = 0.1
# The logarithm of the odds that a given switch stands otherwise than the file says.
SWITCH_ODDS = -8.0
# In logarithms of the evidence: how far behind another topology may be after a first round and
# still be fitted to the end, and how near it must then be to leave the switches in doubt.
CONTENDING, IN_DOUBT = 20.0, 3.0
MOST_SWITCHINGS, MOST_TOPOLOGIES, REFITTED = 3, 100, 4
_LEVELS, _ROUGH = ("source", "regulator", "load", "reactive load"), 10.0


@dataclass(frozen=True, eq=False)
class Fitted:
    """A state, and the linearisation that gave it."""

    point: State
    """Where it was linearised."""
    state: State
    blocks: list[Block]
    posterior: Posterior
    flows: Flows
    evidence: float
    """The logarithm of the marginal likelihood, but for a constant."""
    misfit: np.ndarray
    """(intervals,): the mean square of the whitened misses."""


@dataclass(frozen=True, eq=False)
class Calibration:
    problem: Problem
    fitted: Fitted
    spreads: np.ndarray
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
    start = _levelled(problem, problem.start(spreads))
    fitted = _settled(problem, first := _round(problem, start))
    odds, rivals = dict[object, float](), {start.flipped: fitted.evidence}
    for _ in range(MOST_SWITCHINGS * ("length" in spreads)):
        if not _strained(problem, fitted):
            break
        before = fitted
        for other in _switched(problem, first, rivals.keys()):
            rivals[other.point.flipped] = -np.inf
            if other.evidence > first.evidence - CONTENDING:
                with suppress(ModelError):
                    settled = _settled(problem, other)
                    rivals[other.point.flipped] = settled.evidence
                    if settled.evidence > fitted.evidence:
                        first, fitted = other, settled
        if fitted is before:
            break
        odds[fitted.state.flipped ^ before.state.flipped] = fitted.evidence - before.evidence
    for other in _rephased(problem, fitted) if "phase" in spreads else ():
        with suppress(ModelError):
            settled = _settled(problem, _round(problem, other))
            fitted = max(fitted, settled, key=lambda each: each.evidence)
    posterior, errors = fitted.posterior, fitted.posterior.error
    odds |= {("phase", load): gain for load, (_, gain) in problem.seen.items()}
    for k, (load, node) in enumerate(problem.unknowns.moves, problem.unknowns.phases.start):
        if node == problem.customers.node[load] and load in fitted.point.moved:
            odds["phase", load] = posterior.margin(k)
    odds |= dict(posterior.admitted.items())
    posterior.round()
    state = problem.after(fitted.point, fitted.blocks, posterior)
    close = [k for k, v in rivals.items() if k != state.flipped and v > fitted.evidence - IN_DOUBT]
    doubted = frozenset().union(*(state.flipped ^ each for each in close))
    return Calibration(problem, replace(fitted, state=state), errors, odds, doubted)


def _settled(problem: Problem, fitted: Fitted) -> Fitted:
    """After more rounds. The noise is then the data's own, so the evidence is at its sharpest."""
    for count in range(2, MOST_ROUNDS + 1):
        before = fitted
        fitted = _round(problem, before.state)
        misses = [problem.misses(fitted.blocks, each.state.values) for each in (before, fitted)]
        step = np.sqrt(np.mean((np.concatenate(misses[0]) - np.concatenate(misses[1])) ** 2))
        if count >= FEWEST_ROUNDS and step < SETTLED and fitted.state.moved == before.state.moved:
            break
    return fitted


def _levelled(problem: Problem, start: State) -> State:
    """The state with only the source's voltage, the regulators and the loads roughly found."""
    spreads = {kind: own for kind, own in start.spreads.items() if kind in _LEVELS}
    rough = replace(start, spreads=spreads, noise=_ROUGH * start.noise)
    found = _round(problem, rough, select=False).state
    return replace(start, values=found.values, own=found.own)


def _round(problem: Problem, state: State, select: bool = True) -> Fitted:
    flows = problem.flows(state)
    blocks = problem.blocks(state, flows)
    posterior = problem.posterior(state, blocks)
    if select:
        posterior.select()
    plain = sum(b.target @ b.target / 2 + np.log(np.diag(b.root)).sum() for b in blocks)
    # A transfer of load, which closes one switch and opens another, is one event.
    closings = int((problem.sites.feeder.closed[list(state.flipped)] == 0).sum())
    events = max(closings, len(state.flipped) - closings)
    odds = SWITCH_ODDS * events + KINDS["phase"].odds * len(state.moved)
    misfit = np.array([np.mean(miss**2) for miss in problem.misses(blocks, posterior.mean)])
    after = problem.after(state, blocks, posterior)
    return Fitted(state, after, blocks, posterior, flows, posterior.evidence() - plain + odds, misfit)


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


def _switched(
    problem: Problem, first: Fitted, tried: Collection[frozenset[int]]
) -> list[Fitted]:
    """First rounds after the likeliest changes of one or two switches, the best first."""
    state, gains = first.point, []
    # With nothing far out, since that would stand in for the switch.
    plain = problem.posterior(state, first.blocks)
    new = [each for each in _topologies(problem.sites.feeder, state.flipped) if each not in tried]
    for flipped in new[:MOST_TOPOLOGIES]:
        try:
            change = problem.flows(replace(state, flipped=flipped)).rows - first.flows.rows
        except ModelError:
            continue
        pairs = [
            (block, solve_triangular(block.root, own[block.heard], lower=True))
            for block, own in zip(first.blocks, change, strict=True)
        ]
        cross = np.array([own @ block.lasting for block, own in pairs])
        sums = np.sum([(own @ own, own @ block.target) for block, own in pairs], axis=0)
        gains.append((plain.gain(problem.unknowns.with_steps(cross), *sums), flipped))
    found = []
    # The slopes are another topology's, so they only put the candidates in order.
    for _, flipped in sorted(gains, key=lambda pair: -pair[0])[:REFITTED]:
        with suppress(ModelError):
            found.append(_round(problem, _levelled(problem, replace(state, flipped=flipped))))
    return sorted(found, key=lambda each: -each.evidence)


def _rephased(problem: Problem, fitted: Fitted) -> Iterator[State]:
    """With the smart meters that read far out on their nearest phases, and then on the file's.

    A round's slopes are those of one phase, so they may not lead to another.
    """
    unknowns, sensors, state = problem.unknowns, problem.sensors, fitted.state
    home, volts = problem.customers.node, abs(problem.sites.model.across @ fitted.flows.voltage.T)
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
