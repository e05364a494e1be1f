"""From the regressions of drops and of line currents to circuits."""

from dataclasses import dataclass, replace

import numpy as np

from dlmp.estimators.arrays import Complexes, Reals
from dlmp.estimators.model import Estimate
from dlmp.estimators.phasor import DRAWS, prior
from dlmp.estimators.phasor.assembly import Assembly
from dlmp.estimators.phasor.bands import unbounded
from dlmp.estimators.phasor.impedance import fit_impedance
from dlmp.estimators.phasor.level import Levels
from dlmp.estimators.phasor.noise import normal
from dlmp.estimators.phasor.samples import Samples
from dlmp.estimators.phasor.shape import Shape, joined
from dlmp.estimators.phasor.source import Evidence, Source
from dlmp.estimators.pls.regression import Expected, Regression
from dlmp.estimators.window import Window
import os
P=lambda k,d: float(os.environ.get(k,d))

MEMBERS_A_NODE, MOST_ENTRIES = 12, 10**7
STRAY = P("STRAY",0.5)


@dataclass(frozen=True, eq=False)
class _Errors(Shape):
    """`Z` errs by a sum of these, each times a standard normal parameter."""

    members: Complexes

    def matrix(self, parameters: Reals) -> Complexes:
        return np.tensordot(parameters, self.members, 1)

    def slopes(self, current: Complexes) -> Complexes:
        return (self.members @ current).T


def fit_circuit(recent: Window, samples: Samples) -> Estimate:
    # A fixed seed: the same samples must give the same standard errors.
    random = np.random.default_rng(0)
    moves, nodes, bands = samples.moves, samples.nodes, samples.bands
    first = fit_impedance(samples)
    tree, current = first.shape.tree, first.currents.clean
    if samples.partial:
        bands = bands.without(np.hstack([unbounded(np.column_stack([moves.hidden, samples.common_moves])), P("ANS",1)*first.currents.answers]))
    root = np.linalg.cholesky(tree.shared(np.ones(nodes)) + STRAY * np.eye(nodes))
    counts = samples.bands.freedom
    drops = Regression.of(current, moves.drop, bands, counts, Expected(root, root))
    variance = np.add(*np.split(drops.variance(), 2)) + 1e-300
    trust = variance.T / (variance + variance.T)

    def symmetric(slopes: Reals) -> Complexes:
        half = joined(slopes) * trust
        return half + half.T

    matrix = symmetric(drops.best)
    size = max(min(MEMBERS_A_NODE * nodes, MOST_ENTRIES // nodes**2), 2 * DRAWS)
    members = np.array([symmetric(drops.error(random)) for _ in range(size)]) / size**0.5 * P("ZW",1)
    shape = _Errors(tree, np.zeros((nodes, 0)), np.zeros(0), members)
    levels = Levels(samples, replace(first, shape=shape, matrix=matrix, root=np.eye(size)), None)
    source, best = Source.of(samples, Evidence.of(samples)), levels.best()
    level = samples.level.current + best.unmetered
    error = np.hypot(0.02 * np.linalg.norm(level), nodes**.5 * levels.spread/2) + 1e-10
    error /= P("LV",1)
    expected = Expected(root, np.ones((1, 1)), P("IM",0.2), P("LEAST",1) / nodes, P("LEAST",1)/nodes)
    lines = [
        Regression.of(current, flow[:, None], bands, counts, expected, np.append(level, mean)[None] / error)
        for flow, mean in zip(moves.line_current.T, samples.level.line_current, strict=True)
    ]
    assembly = Assembly(recent, samples, best, levels.meter_error)
    model = assembly.circuit(best, source.best(), [joined(line.best)[:, 0] for line in lines])
    draws = []
    gain = prior.CURRENT_ERROR_RATIO * levels.meter_error
    for _ in range(DRAWS):
        rows = [joined(line.best + P("KW",1)*line.error(random))[:, 0] * (1 + gain * (normal(random, nodes)+normal(random,1))) for line in lines]
        draws.append(assembly.circuit(levels.draw(random), source.draw(random), rows))
    return Estimate(
        model=model, unmetered=assembly.unmetered(), draws=assembly.drifted(model, draws, random)
    )
