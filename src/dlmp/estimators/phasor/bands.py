"""Series in time as rows in bands of frequency.

Loads drift slowly, meters' noise is white and dispatch comes in steps. After a cosine transform
the rows are nearly independent, and each band can be weighed by its own noise.
"""

from itertools import pairwise

import numpy as np
from scipy import fft, linalg

from dlmp.estimators.arrays import Complexes, Reals

# As shares of the highest frequency.
BAND_EDGES = (0.01, 0.04, 0.12, 0.35)
MIN_BAND_ROWS = 8


class Bands:
    """Leaves out the mean, and whatever the nuisance series explain within each band."""

    def __init__(self, nuisance: Complexes) -> None:
        rows, count = nuisance.shape
        edges = [1]
        for edge in (round(share * rows) for share in BAND_EDGES):
            if min(edge - edges[-1], rows - edge) >= MIN_BAND_ROWS + count:
                edges.append(edge)
        self.slices = [slice(a - 1, b - 1) for a, b in pairwise([*edges, rows])]
        causes = spectrum(nuisance)
        causes /= np.maximum(np.linalg.norm(causes, axis=0), 1e-9)
        self._bases = [linalg.orth(causes[band], rcond=1e-7) for band in self.slices]
        self._sizes = np.array([band.stop - band.start for band in self.slices])
        self.freedom = self._sizes - np.array([basis.shape[1] for basis in self._bases])
        """How many independent rows each band has."""

    def of(self, series: Complexes) -> Complexes:
        return self.of_spectrum(spectrum(series))

    def of_spectrum(self, whole: Complexes) -> Complexes:
        rows = np.empty(whole.shape, complex)
        for band, basis in zip(self.slices, self._bases, strict=True):
            np.subtract(whole[band], basis @ (basis.conj().T @ whole[band]), out=rows[band])
        return rows

    def power(self, rows: Complexes) -> Reals:
        """(bands, ...): the mean square of each band's independent rows."""
        return np.asarray(
            np.array([squares(rows[band]) for band in self.slices]).T / self.freedom
        ).T

    def per_row(self, values: Reals) -> Reals:
        """One value for each band, repeated for each of its rows."""
        return np.repeat(values, self._sizes, axis=0)

    def evening(self, rows: Complexes) -> Reals:
        """(rows, 1): weights halfway between the best against meters' noise and against loads'."""
        power = self.power(rows).sum(axis=1) + 1e-300
        return self.per_row((power.min() / power) ** 0.25)[:, None]


def squares(rows: Complexes) -> Reals:
    """Each column's sum of squared magnitudes, in one pass."""
    parts = np.ascontiguousarray(rows, complex).view(float).reshape(len(rows), -1)
    sums = np.einsum("ij,ij->j", parts, parts)
    return np.asarray(sums[::2] + sums[1::2]).reshape(rows.shape[1:])


def spectrum(series: Complexes) -> Complexes:
    """Without the mean. Both parts go through one real transform, which is the quicker."""
    centred = np.subtract(series, series.mean(axis=0), dtype=complex, order="C")
    parts = centred.view(float).reshape(len(series), -1)
    rows = fft.dct(parts, norm="ortho", axis=0, overwrite_x=True)[1:]
    return np.asarray(rows.view(complex).reshape(len(rows), *series.shape[1:]))
