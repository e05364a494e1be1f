"""The grid behind the substation: a wandering voltage behind an impedance."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from dlmp.common.arrays import Reals
from dlmp.estimators.phasor import prior
from dlmp.estimators.phasor.samples import Samples

# Passivity is kept by weighing these many standard deviations either way, in each part.
_GRID = np.stack(np.meshgrid(*[np.linspace(-4, 4, 33)] * 2)).reshape(2, -1).T


@dataclass(frozen=True, eq=False)
class SourceEvidence:
    """The normal equations of the source's resistance and reactance."""

    normal: Reals
    right: Reals

    @classmethod
    def of(cls, samples: Samples) -> "SourceEvidence":
        """The equations from the substation's magnitude, since its angle is the reference."""
        bands, source_current, voltage = (
            samples.bands,
            samples.moves.source_current,
            samples.moves.source.real,
        )
        causes = np.column_stack([-source_current.real, source_current.imag])
        parts: Reals = np.zeros(2)
        load = samples.mean.source_current + samples.mean.current.real.clip(0).sum()
        # Loads follow the source's wandering, which lends every row the same false slope. It is
        # larger in the bands where the loads move least, and that tells it from the true one.
        follows = -np.array([load.real, -load.imag])
        usual, range_ = (follows * each for each in (prior.EXPONENTS, prior.EXPONENT_RANGES))
        for _ in range(3):
            noise = bands.power(voltage - causes @ parts) + 1e-20
            normal, right = np.diag([0.0, 0.0, 1.0, 1.0]), np.zeros(4)
            for band, count, variance in zip(bands.slices, bands.freedom, noise, strict=True):
                own = causes[band].T @ causes[band] / variance
                effects = np.hstack([own, count * np.diag(range_)])
                weighed = effects.T @ np.linalg.pinv(own, hermitian=True)
                normal += weighed @ effects
                right += weighed @ (causes[band].T @ voltage[band] / variance - count * usual)
            through = np.linalg.solve(normal[2:, 2:], normal[2:, :2]).T
            found = cls(normal[:2, :2] - through @ normal[2:, :2], right[:2] - through @ right[2:])
            parts = np.asarray(
                np.linalg.solve(found.normal + _precision(samples), found.right), float
            )
        return found

    def __add__(self, other: "SourceEvidence") -> "SourceEvidence":
        return SourceEvidence(self.normal + other.normal, self.right + other.right)


@dataclass(frozen=True, eq=False)
class SourceImpedance:
    """The posterior of the impedance behind the substation."""

    values: Reals
    """(points, 2)"""
    chances: Reals
    stiff: float
    """The chance that there is none."""

    @classmethod
    def of(cls, samples: Samples, evidence: SourceEvidence) -> "SourceImpedance":
        before = _precision(samples)
        covariance = np.linalg.inv(evidence.normal + before)
        covariance = (covariance + covariance.T) / 2
        mean = covariance @ evidence.right
        values = mean + _GRID @ np.linalg.cholesky(covariance).T
        chances = np.exp(-np.sum(_GRID**2, axis=1) / 2)
        # A part that is found below zero is zero.
        chances *= np.where((values >= 0).all(axis=1), 1, 1e-3) / chances.sum()
        odds = (mean @ evidence.right + np.linalg.slogdet(covariance @ before)[1]) / 2
        odds += np.log(4 * chances.sum() * (1 - prior.STIFF_CHANCE) / prior.STIFF_CHANCE)
        return cls(values.clip(0), chances / chances.sum(), float(expit(-odds)))

    def best(self) -> complex:
        return 0j if self.stiff > 0.5 else complex(*self.chances @ self.values)

    def draw(self, random: np.random.Generator) -> complex:
        value = complex(*self.values[random.choice(len(self.values), p=self.chances)])
        return 0j if random.random() < self.stiff else value


def _precision(samples: Samples) -> Reals:
    return np.diag((samples.total_current / np.array(prior.SOURCE_DROP)) ** 2)
