"""The search for the network that explains the measurements: its switches, and then the rest."""

from collections.abc import Iterator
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
MOST_SWITCHINGS, MOST_TOPOLOGIES, REFITTED = 3, 100, 4
_LEVELS, _ROUGH = ("source", "regulator", "load", "reactive load"), 10.0


@dataclass(frozen=True, eq=False)
class Fitted:
    """A state, and the linearisation that gave it."""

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
    state = _levelled(problem, problem.start(spreads))
    fitted = _round(problem, state)
    for _ in range(MOST_SWITCHINGS * ("length" in spreads)):
        if (better := _switched(problem, state, fitted)) is None:
            break
        odds[better[0].flipped ^ state.flipped] = better[1].evidence - fitted.evidence
        state, fitted = better
    for count in range(2, MOST_ROUNDS + 1):
        unknowns, before = problem.unknowns, fitted
        for k, gain in before.posterior.admitted.items():
            if unknowns.kind[k] == "phase":
                odds["phase", unknowns.moves[k - unknowns.phases.start][0]] = gain
        fitted = _round(problem, before.state)
        misses = [problem.misses(fitted.blocks, each.state.values) for each in (before, fitted)]
        step = np.sqrt(np.mean((np.concatenate(misses[0]) - np.concatenate(misses[1])) ** 2))
        if count >= FEWEST_ROUNDS and step < SETTLED and fitted.state.moved == before.state.moved:
            break
    posterior, errors = fitted.posterior, fitted.posterior.error
    odds |= dict(posterior.admitted.items())
    posterior.round()
    state = problem.after(before.state, fitted.blocks, posterior)
    return Calibration(problem, replace(fitted, state=state), errors, odds)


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
    evidence = posterior.evidence() - plain + SWITCH_ODDS * len(state.flipped)
    misfit = np.array([np.mean(miss**2) for miss in problem.misses(blocks, posterior.mean)])
    return Fitted(
        problem.after(state, blocks, posterior), blocks, posterior, flows, evidence, misfit
    )


def _switched(problem: Problem, state: State, fitted: Fitted) -> tuple[State, Fitted] | None:
    """The best change of one or two switches, if the evidence is for it."""
    unknowns, gains = problem.unknowns, []
    strained = fitted.state.spreads["length"] > 1.5 * KINDS["length"].spread
    far = [k for k in fitted.posterior.admitted if unknowns.kind[k] != "step"]
    if not (far or strained or fitted.misfit.mean() > 1):
        return None
    # With nothing far out, since that would stand in for the switch.
    plain = problem.posterior(state, fitted.blocks)
    for flipped in list(_topologies(problem.sites.feeder, state.flipped))[:MOST_TOPOLOGIES]:
        try:
            change = problem.flows(replace(state, flipped=flipped)).rows - fitted.flows.rows
        except ModelError:
            continue
        pairs = [
            (block, solve_triangular(block.root, own[block.heard], lower=True))
            for block, own in zip(fitted.blocks, change, strict=True)
        ]
        cross = unknowns.with_steps(np.array([own @ block.lasting for block, own in pairs]))
        sums = np.sum([(own @ own, own @ block.target) for block, own in pairs], axis=0)
        gains.append((plain.gain(cross, *sums), flipped))
    best = None
    # The slopes are another topology's, so they only put the candidates in order.
    for _, flipped in sorted(gains, key=lambda pair: -pair[0])[:REFITTED]:
        try:
            other = _levelled(problem, replace(state, flipped=flipped))
            refitted = _round(problem, other)
        except ModelError:
            continue
        if refitted.evidence > (best[1] if best else fitted).evidence:
            best = other, refitted
    return best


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
