"""From the regressions of drops and of line currents to circuits."""

from dataclasses import dataclass

import numpy as np

from dlmp.estimators.arrays import Complexes, Reals
from dlmp.estimators.model import Estimate, ModelError
from dlmp.estimators.phasor import DRAWS, prior
from dlmp.estimators.phasor.assembly import Assembly
from dlmp.estimators.phasor.bands import unbounded
from dlmp.estimators.phasor.impedance import Impedance
from dlmp.estimators.phasor.level import Levels
from dlmp.estimators.phasor.noise import PRECISION, Noise, current_noise, denoised, normal
from dlmp.estimators.phasor.samples import Samples
from dlmp.estimators.phasor.shape import Shape, joined
from dlmp.estimators.phasor.source import Evidence, Source
from dlmp.estimators.phasor.tree import Tree, Voltages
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
    moves, nodes, buses = samples.moves, samples.nodes, len(recent.buses) - 1
    if not abs(moves.current).max() > 1e-9 or not abs(moves.drop).max() > 1e-12:
        raise ModelError("too little excitation: the currents or the voltages do not move")
    bands = samples.bands
    floor = PRECISION * float(np.sqrt(np.mean(bands.power(moves.drop)[0]))) + 1e-12
    noise = Noise.of(moves.drop, bands, floor, None)
    weight, count = bands.evening(noise.evened(moves.drop)[: len(moves.drop)])
    tree = Tree.of(Voltages.of(noise.evened(moves.drop * weight), 2 * count, noise.channels[0]))
    blur = current_noise(samples, noise)
    current = denoised(moves.current * weight, count, blur) / weight
    if samples.partial:
        bands = bands.without(unbounded(np.column_stack([moves.hidden, samples.common_moves])))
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
    lengths = abs(tree.across(matrix.diagonal()))
    fit = Impedance(shape, matrix, np.eye(size), lengths, noise, current, blur)
    levels = Levels(samples, fit, None)
    expected = Expected(root, np.ones((1, 1)), P("IM",0.2), P("LEAST",1) / nodes)
    lines = [
        Regression.of(current, flow[:, None], bands, counts, expected)
        for flow in moves.line_current.T
    ]
    source, best = Source.of(samples, Evidence.of(samples)), levels.best()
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
