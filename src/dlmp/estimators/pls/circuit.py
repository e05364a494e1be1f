"""Circuits whose `Z` and `K` are regressions of the drops and line currents on the buses'."""

from dataclasses import dataclass, replace

import numpy as np

from dlmp.common.arrays import Complexes, Reals
from dlmp.estimators.estimate import Estimate
from dlmp.estimators.phasor import prior
from dlmp.estimators.phasor.bands import unbounded
from dlmp.estimators.phasor.circuit_builder import DRAWS, CircuitBuilder
from dlmp.estimators.phasor.impedance import fit_impedance
from dlmp.estimators.phasor.impedance_basis import ImpedanceBasis, from_parts
from dlmp.estimators.phasor.noise import normal
from dlmp.estimators.phasor.samples import Samples
from dlmp.estimators.phasor.source import SourceEvidence, SourceImpedance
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
    model = builder.circuit(best, source.best(), [from_parts(line.best)[:, 0] for line in lines])

    def drawn(line: Regression) -> Complexes:
        # The line's current transformer is in every share, and each bus's in its own.
        gains = normal(random, 1) + normal(random, samples.nodes)
        gains *= prior.CURRENT_ERROR_RATIO * posterior.meter_error
        return np.asarray(from_parts(line.best + line.error(random))[:, 0] * (1 + gains))

    draws = [
        builder.circuit(posterior.draw(random), source.draw(random), list(map(drawn, lines)))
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
        # Neighbours have like slopes, so the regressors are the currents summed along the layout.
        alike = first.basis.tree.shared(np.ones(samples.nodes)) + STRAY * np.eye(samples.nodes)
        self._root = np.linalg.cholesky(alike)

    def posterior(self, random: np.random.Generator) -> OffsetPosterior:
        """The posterior of `Z` and its errors, given the mean voltage offsets."""
        samples, root, nodes = self._samples, self._root, self._samples.nodes
        least, most = np.array(DROPS) / samples.total_current * nodes / np.sum(root**2)
        drops = self._regress(
            samples.moves.drop, SlopePrior(root, root, least, most, symmetric=True)
        )
        variance = np.add(*np.split(drops.variance(), 2)) + 1e-300
        trust = variance.T / (variance + variance.T)

        def symmetric(slopes: Reals) -> Complexes:
            half = from_parts(slopes) * trust
            return half + half.T

        size = max(min(ERRORS_A_NODE * nodes, MOST_ENTRIES // nodes**2), 2 * DRAWS)
        members = np.array([symmetric(drops.error(random) / size**0.5) for _ in range(size)])
        basis = _Errors(self._first.basis.tree, np.zeros((nodes, 0)), np.zeros(0), members)
        fit = replace(self._first, basis=basis, matrix=symmetric(drops.best), root=np.eye(size))
        # Where it moves with the metered load, an error in `Z` would pass for the unmetered one's.
        alone = samples.bands.without(unbounded(samples.moves.current)).of(samples.moves.unmetered)
        return OffsetPosterior(
            replace(samples, moves=replace(samples.moves, unmetered=alone)), fit, None
        )

    def line(self, line: int, posterior: OffsetPosterior) -> Regression:
        """A line's row of `K`. Its mean is the only sample of a unit that has not moved."""
        samples, nodes = self._samples, self._samples.nodes
        mean = samples.mean.current + posterior.best().unmetered
        error = np.hypot(
            prior.SHUNT_SHARE * np.linalg.norm(mean), nodes**0.5 * posterior.spread / 2
        )
        known = np.append(mean, samples.mean.line_current[line]) / (error + 1e-10)
        alike = self._root @ self._root.T
        root = np.linalg.cholesky(
            BEYOND * alike / alike.diagonal().mean() + MISPLACED * np.eye(nodes)
        )
        expected = SlopePrior(root, np.ones((1, 1)), 1, 1, prior.LOOP_ANGLE)
        return self._regress(samples.moves.line_current[:, [line]], expected, known)

    def _regress(
        self, effect: Complexes, expected: SlopePrior, known: Complexes | None = None
    ) -> Regression:
        rows = self._bands.of(np.hstack([self._first.currents.clean, effect]))
        return Regression.of(rows, self._bands, self._samples.bands.freedom, expected, known)
