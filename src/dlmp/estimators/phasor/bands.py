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
        spectrum = _spectrum(nuisance)
        spectrum /= np.maximum(np.linalg.norm(spectrum, axis=0), 1e-9)
        self._bases = [linalg.orth(spectrum[band], rcond=1e-7) for band in self.slices]
        self._sizes = np.array([band.stop - band.start for band in self.slices])
        self.freedom = self._sizes - np.array([basis.shape[1] for basis in self._bases])
        """How many independent rows each band has."""

    def of(self, series: Complexes) -> Complexes:
        spectrum = _spectrum(series)
        for band, basis in zip(self.slices, self._bases, strict=True):
            spectrum[band] -= basis @ (basis.conj().T @ spectrum[band])
        return spectrum

    def power(self, rows: Complexes) -> Reals:
        """(bands, ...): the mean square of each band's independent rows."""
        starts = [band.start for band in self.slices]
        return np.asarray(np.add.reduceat(abs(rows) ** 2, starts).T / self.freedom).T

    def per_row(self, values: Reals) -> Reals:
        """One value for each band, repeated for each of its rows."""
        return np.repeat(values, self._sizes, axis=0)

    def evening(self, rows: Complexes) -> Reals:
        """(rows, 1): weights halfway between the best against meters' noise and against loads'."""
        power = self.power(rows).sum(axis=1) + 1e-300
        return self.per_row((power.min() / power) ** 0.25)[:, None]


def _spectrum(series: Complexes) -> Complexes:
    return np.asarray(fft.dct(series - series.mean(axis=0), norm="ortho", axis=0)[1:], complex)
