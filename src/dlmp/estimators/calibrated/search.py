"""The search for the network that explains the measurements: its switches, and then the rest."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular
from scipy.sparse.csgraph import breadth_first_order

from dlmp.common.errors import ModelError
from dlmp.estimators.calibrated.feeder import Feeder, Setting
from dlmp.estimators.calibrated.fit import Block, Flows, Problem, State
from dlmp.estimators.calibrated.posterior import Posterior
from dlmp.estimators.calibrated.unknowns import KINDS
from dlmp.grid.multiphase import GROUND

MOST_ROUNDS, FEWEST_ROUNDS = 8, 3
# In standard deviations of a reading: a round that moves the fit by less is the last.
SETTLED = 0.5
# The logarithm of the odds that a given switch stands otherwise than the file says.
SWITCH_ODDS = -8.0
MOST_SWITCHINGS, MOST_TOPOLOGIES, REFITTED = 3, 40, 2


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

    @property
    def setting(self) -> Setting:
        """The network as it now stands."""
        state = self.fitted.state
        return self.problem.unknowns.setting(state.values, -1, state.flipped)


def calibrate(problem: Problem, spreads: dict[str, float]) -> Calibration:
    """Raises `ModelError` if no power flow comes near the measurements."""
    odds: dict[object, float] = {}
    # The first round only finds the source's voltage and the level of the load.
    state = _round(problem, problem.start(spreads), select=False).state
    state = replace(
        state, spreads=spreads, noise=np.ones_like(state.noise), weights=0 * state.weights + 1
    )
    fitted = _round(problem, state)
    for _ in range(MOST_SWITCHINGS * ("length" in spreads)):
        if (better := _switched(problem, state, fitted)) is None:
            break
        odds[better[0].flipped ^ state.flipped] = better[1].evidence - fitted.evidence
        state, fitted = better
    for count in range(MOST_ROUNDS):
        unknowns, before = problem.unknowns, fitted
        for k, gain in before.posterior.admitted.items():
            if unknowns.kind[k] == "phase":
                odds["phase", unknowns.moves[k - unknowns.phases.start][0]] = gain
        fitted = _round(problem, before.state)
        moved = np.array(problem.misses(fitted.blocks, before.state.values), object)
        moved = np.concatenate(list(moved)) - np.concatenate(
            problem.misses(fitted.blocks, fitted.state.values)
        )
        settled = np.sqrt(np.mean(moved.astype(float) ** 2)) < SETTLED / 5
        if count + 2 >= FEWEST_ROUNDS and settled and fitted.state.moved == before.state.moved:
            break
    posterior, errors = fitted.posterior, fitted.posterior.error
    odds |= dict(posterior.admitted.items())
    posterior.round()
    state = problem.after(before.state, fitted.blocks, posterior)
    return Calibration(problem, replace(fitted, state=state), errors, odds)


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
    for gain, flipped in sorted(gains, key=lambda pair: -pair[0])[:REFITTED]:
        if gain + SWITCH_ODDS <= 0:
            break
        try:
            other = _round(problem, replace(state, flipped=flipped), select=False).state
            other = replace(state, values=other.values, own=other.own, flipped=flipped)
            refitted = _round(problem, other)
        except ModelError:
            continue
        if refitted.evidence > (best[1] if best else fitted).evidence:
            best = other, refitted
    return best


def _topologies(feeder: Feeder, flipped: frozenset[int]) -> Iterator[frozenset[int]]:
    """Those that one switch, or a tie and a switch of its loop, give while every bus stays fed."""
    closed = feeder.states(replace(feeder.file_setting, flipped=flipped)) > 0
    switches = [int(k) for k in (*feeder.ties, *feeder.switches)]
    for k in switches:
        others = closed.copy()
        others[k] = False
        loop = _path(feeder, others, k)
        if loop:
            yield flipped ^ {k}
        if not closed[k]:
            yield from (flipped ^ {k, other} for other in switches if other in loop)


def _path(feeder: Feeder, closed: np.ndarray, line: int) -> set[int]:
    """The closed elements on a shortest way between a line's two ends."""
    elements, buses = feeder.elements, int(feeder.bus.max()) + 1
    live = elements.conductor != GROUND
    bus, used = feeder.bus[elements.conductor], live & closed[elements.element]
    ends = bus[used], buses + elements.element[used]
    graph = sparse.csr_array((np.ones(used.sum()), ends), (buses + len(closed),) * 2)
    own = bus[live & (elements.element == line)]
    before = breadth_first_order(graph, int(own[0]), directed=False)[1]
    path, at = set(), before[own[-1]]
    while at >= 0:
        path.add(int(at) - buses)
        at = before[at]
    return {element for element in path if element >= 0}
