"""Circuits whose `Z` and `K` are regressions of the drops and line currents on the buses'."""

from dataclasses import dataclass, replace

import numpy as np

from dlmp.common.arrays import Complexes, Reals
from dlmp.estimators.estimate import Estimate
from dlmp.estimators.phasor import prior
from dlmp.estimators.phasor.bands import Bands, unbounded
from dlmp.estimators.phasor.circuit_builder import DRAWS, CircuitBuilder
from dlmp.estimators.phasor.impedance import fit_impedance
from dlmp.estimators.phasor.impedance_basis import ImpedanceBasis, from_parts
from dlmp.estimators.phasor.noise import normal
from dlmp.estimators.phasor.samples import Samples
from dlmp.estimators.phasor.source import SourceEvidence, SourceImpedance
from dlmp.estimators.phasor.tree import Tree
from dlmp.estimators.phasor.voltage_offset import OffsetPosterior
from dlmp.estimators.pls.regression import Regression, SlopePrior
from dlmp.estimators.window import Window

# The layout is a guess, so each node's slope may part from it by this share of an edge's variance.
STRAY = 0.5
# `Z` is expected to drop the voltage within this range at the feeder's total current, in p.u.
DROPS = (0.05, 1.0)
# About this share of the nodes lies beyond a line, and a poor layout misplaces this share.
BEYOND, MISPLACED = 0.4, 0.15
# So many errors of `Z` are drawn for each node, as far as memory allows.
ERRORS_A_NODE, MOST_ENTRIES = 12, 10**7


def fit_circuit(recent: Window, samples: Samples) -> Estimate:
    # A fixed seed: the same samples must give the same standard errors.
    random = np.random.default_rng(0)
    regressions = _Regressions(samples)
    posterior = regressions.posterior(random)
    lines = [regressions.line(line, posterior) for line in range(len(recent.lines))]
    source, best = SourceImpedance.of(samples, SourceEvidence.of(samples)), posterior.best()
    builder = CircuitBuilder(recent, samples, best, float(posterior.meter_error))
    model = builder.circuit(best, source.best(), [line.best() for line in lines])
    draws = [
        builder.circuit(
            posterior.draw(random), source.draw(random), [line.draw(random) for line in lines]
        )
        for _ in range(DRAWS)
    ]
    return Estimate(
        model=model, unmetered=builder.unmetered(), draws=builder.drifted(model, draws, random)
    )


@dataclass(frozen=True, eq=False)
class _Errors(ImpedanceBasis):
    """A basis of errors in `Z`, each of which takes a standard normal parameter."""

    members: Complexes

    def matrix(self, parameters: Reals) -> Complexes:
        return np.tensordot(parameters, self.members, 1)

    def slopes(self, current: Complexes) -> Complexes:
        return (self.members @ current).T


def regressed_impedance(
    samples: Samples,
    rows: Complexes,
    bands: Bands,
    root: Reals,
    tree: Tree,
    random: np.random.Generator,
    turn: Complexes | float = 1.0,
) -> tuple[Complexes, _Errors]:
    """`Z` and its errors, from rows of currents and then drops. `Z * turn` is symmetric."""
    nodes = samples.nodes
    least, most = np.array(DROPS) / samples.total_current * nodes / np.sum(root**2)
    expected = SlopePrior(root, root, least, most, symmetric=True)
    drops = Regression.of(rows, bands, samples.bands.freedom, expected)
    variance = np.add(*np.split(drops.variance(), 2)) + 1e-300
    trust = variance.T / (variance + variance.T)

    def symmetric(slopes: Reals) -> Complexes:
        half = from_parts(slopes) * trust / turn
        return (half + half.T) / turn

    size = max(min(ERRORS_A_NODE * nodes, MOST_ENTRIES // nodes**2), 2 * DRAWS)
    members = np.array([symmetric(drops.error(random) / size**0.5) for _ in range(size)])
    return symmetric(drops.best), _Errors(tree, np.zeros((nodes, 0)), np.zeros(0), members)


@dataclass(frozen=True, eq=False)
class LineRegression:
    """A line's row of `K`."""

    slopes: Regression
    meter_error: float

    @classmethod
    def of(
        cls,
        tree: Tree,
        rows: Complexes,
        bands: Bands,
        counts: Reals,
        means: Complexes,
        spread: float,
        meter_error: float,
    ) -> "LineRegression":
        """The `means` are the only samples of a unit that has not moved."""
        nodes, layout = len(tree.parent), _layout_root(tree)
        shunted = prior.SHUNT_SHARE * np.linalg.norm(means[:, :-1], axis=1, keepdims=True)
        known = means / (np.hypot(shunted, nodes**0.5 * spread / 2) + 1e-10)
        alike = layout @ layout.T
        root = np.linalg.cholesky(
            BEYOND * alike / alike.diagonal().mean() + MISPLACED * np.eye(nodes)
        )
        expected = SlopePrior(root, np.ones((1, 1)), 1, 1, prior.LOOP_ANGLE)
        return cls(Regression.of(rows, bands, counts, expected, known), meter_error)

    def best(self) -> Complexes:
        return from_parts(self.slopes.best)[:, 0]

    def draw(self, random: np.random.Generator) -> Complexes:
        # The line's current transformer is in every share, and each bus's in its own.
        gains = normal(random, 1) + normal(random, len(self.slopes.best) // 2)
        gains *= prior.CURRENT_ERROR_RATIO * self.meter_error
        row = from_parts(self.slopes.best + self.slopes.error(random))[:, 0]
        return np.asarray(row * (1 + gains))

    def draws(self, random: np.random.Generator, count: int) -> Complexes:
        return np.array([self.draw(random) for _ in range(count)])


def _layout_root(tree: Tree) -> Reals:
    """Neighbours have like slopes, so the regressors are the currents summed along the layout."""
    nodes = len(tree.parent)
    return np.linalg.cholesky(tree.shared(np.ones(nodes)) + STRAY * np.eye(nodes))


class _Regressions:
    def __init__(self, samples: Samples) -> None:
        self._samples, self._bands = samples, samples.bands
        # It gives the currents without their noise, and the likely layout. Its `Z` is not used.
        self._first = first = fit_impedance(samples)
        if samples.partly_metered:
            unmetered = unbounded(np.column_stack([samples.moves.unmetered, samples.common_moves]))
            self._bands = samples.bands.without(
                np.hstack([unmetered, first.currents.voltage_response])
            )

    def posterior(self, random: np.random.Generator) -> OffsetPosterior:
        """The posterior of `Z` and its errors, given the mean voltage offsets."""
        samples, tree = self._samples, self._first.basis.tree
        rows, root = self._rows(samples.moves.drop), _layout_root(tree)
        matrix, basis = regressed_impedance(samples, rows, self._bands, root, tree, random)
        fit = replace(self._first, basis=basis, matrix=matrix, root=np.eye(len(basis.members)))
        # Where it moves with the metered load, an error in `Z` would pass for the unmetered one's.
        alone = samples.bands.without(unbounded(samples.moves.current)).of(samples.moves.unmetered)
        return OffsetPosterior(
            replace(samples, moves=replace(samples.moves, unmetered=alone)), fit, None
        )

    def line(self, line: int, posterior: OffsetPosterior) -> LineRegression:
        samples = self._samples
        mean = samples.mean.current + posterior.best().unmetered
        return LineRegression.of(
            self._first.basis.tree,
            self._rows(samples.moves.line_current[:, [line]]),
            self._bands,
            samples.bands.freedom,
            np.append(mean, samples.mean.line_current[line])[None],
            posterior.spread,
            posterior.meter_error,
        )

    def _rows(self, effect: Complexes) -> Complexes:
        return self._bands.of(np.hstack([self._first.currents.clean, effect]))
