"""Telling patterns from noise, by the Marchenko-Pastur law for the eigenvalues that noise gives."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas

from dlmp.estimators.arrays import Complexes, Reals
from dlmp.estimators.phasor.bands import Bands

# No noise is taken as less than this share of the signal, which keeps the algebra well posed.
PRECISION = 1e-5


def gram(rows: Complexes) -> Complexes:
    """`rows^H @ rows`, with half the arithmetic."""
    if not rows.size:
        return np.zeros((rows.shape[1],) * 2, complex)
    upper = blas.zherk(1.0, rows.T)
    return np.asarray(upper.conj() + np.triu(upper, 1).T)


def patterns(rows: Complexes) -> tuple[Reals, Reals, float]:
    """The real directions that stand out from white noise, their variances, and the noise's."""
    real = np.vstack([rows.real, rows.imag])
    count, size = real.shape
    values, vectors = np.linalg.eigh(real.T @ real if count >= size else real @ real.T)
    values, vectors = np.maximum(values[::-1], 1e-14 * values[-1] + 1e-300), vectors[:, ::-1]
    taken = np.arange(min(size, count // 2))
    rest = np.cumsum(values[::-1])[::-1][taken] / ((count - taken) * (size - taken))
    edge = rest * (np.sqrt(count - taken) + np.sqrt(size - taken)) ** 2
    strong = int(np.argmin((values[taken] > edge) & (taken < taken[-1])))
    vectors = np.ascontiguousarray(vectors[:, :strong])
    if count < size:
        vectors = real.T @ vectors / np.sqrt(values[:strong])
    return vectors, 2 * values[:strong] / count, 2 * float(rest[strong])


def denoised(rows: Complexes, noise: Reals) -> Complexes:
    """What each row is expected to be without its columns' noise.

    A regression on noisy currents finds slopes that are too small, and on these it does not.
    """
    noise = np.maximum(noise, 1e-12)
    white = rows * (1 / noise)
    tall = white if len(white) >= white.shape[1] else white.T
    values, vectors = np.linalg.eigh(gram(tall))
    real = values > np.sqrt(white.shape).sum() ** 2
    gain, vectors = 1 - len(tall) / values[real], vectors[:, real]
    clean = np.linalg.multi_dot([tall, vectors * gain, vectors.conj().T])
    return np.asarray((clean if tall is white else clean.T) * noise)


@dataclass(frozen=True, eq=False)
class Noise:
    """What metered currents leave unexplained in the voltages: a few strong patterns, and hiss."""

    patterns: Reals
    """(nodes, patterns), orthonormal, the strongest first."""
    along: Reals
    """(bands, patterns): variances."""
    hiss: Reals
    """(bands,): the variance in all other directions."""

    @classmethod
    def of(cls, residual: Complexes, bands: Bands, floor: float) -> "Noise":
        directions = patterns(residual * bands.evening(residual))[0]
        along = residual @ directions
        rest = bands.power(residual - along @ directions.T).sum(axis=1)
        rows, (size, count) = 2 * len(residual), directions.shape
        hiss = np.maximum(rest / (size - count) * rows / (rows - count), floor**2)
        return cls(directions, np.maximum(bands.power(along), hiss[:, None]), hiss)

    def weigh(self, band: int, columns: Reals) -> Reals:
        """The band's inverse covariance times the columns."""
        gain = 1 / self.along[band] - 1 / self.hiss[band]
        strong = (self.patterns * gain) @ (self.patterns.T @ columns)
        return np.asarray(columns / self.hiss[band] + strong)
