"""Gauss-Newton rounds from one state, and the evidence by which states are compared."""

from dataclasses import dataclass, replace

import numpy as np

from dlmp.common.arrays import Reals
from dlmp.estimators.calibrated.feeder import Feeder
from dlmp.estimators.calibrated.fit import Block, Flows, Problem, State
from dlmp.estimators.calibrated.posterior import Posterior
from dlmp.estimators.calibrated.unknowns import KINDS

MOST_ROUNDS, FEWEST_ROUNDS = 8, 3
# In standard deviations of a reading: a round that moves the fit by less is the last.
SETTLED = 0.1
# The logarithm of the odds that a given switch stands otherwise than the file says.
SWITCH_ODDS = -8.0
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
    """The logarithm of the marginal likelihood and the prior odds, but for a constant."""
    misfit: Reals
    """(intervals,): the mean square of the whitened misses."""


def first_round(problem: Problem, start: State) -> Fitted:
    """After the source's voltage, the regulators and the loads have been roughly found."""
    spreads = {kind: own for kind, own in start.spreads.items() if kind in _LEVELS}
    rough = replace(start, spreads=spreads, noise=_ROUGH * start.noise)
    found = _round(problem, rough, select=False).state
    return _round(problem, replace(start, values=found.values, own=found.own))


def settled(problem: Problem, state: State, done: int = 1) -> Fitted:
    """After more rounds. The noise is then the data's own, so the evidence is at its sharpest."""
    for count in range(done + 1, MOST_ROUNDS + 1):
        fitted = _round(problem, before := state)
        state = fitted.state
        misses = [problem.misses(fitted.blocks, each.values) for each in (before, state)]
        step = np.sqrt(np.mean((np.concatenate(misses[0]) - np.concatenate(misses[1])) ** 2))
        if count >= FEWEST_ROUNDS and step < SETTLED and state.moved == before.moved:
            break
    return fitted


def switch_odds(feeder: Feeder, flipped: frozenset[int]) -> float:
    """A transfer of load, which closes one switch and opens another, is one event."""
    closings = int((feeder.closed[list(flipped)] == 0).sum())
    return SWITCH_ODDS * max(closings, len(flipped) - closings)


def _round(problem: Problem, state: State, select: bool = True) -> Fitted:
    flows = problem.flows(state)
    blocks = problem.blocks(state, flows)
    # Their factors are much of a large feeder's memory.
    flows = replace(flows, equations=[])
    posterior = problem.posterior(state, blocks)
    if select:
        posterior.select()
    evidence = posterior.evidence() + KINDS["phase"].odds * len(state.moved)
    evidence += switch_odds(problem.sites.feeder, state.flipped)
    evidence -= sum(b.target @ b.target / 2 + np.log(np.diag(b.root)).sum() for b in blocks)
    misfit = np.array([np.mean(miss**2) for miss in problem.misses(blocks, posterior.mean)])
    after = problem.after(state, blocks, posterior)
    return Fitted(state, after, blocks, posterior, flows, evidence, misfit)
