"""A summary's rows in bands by time scale, less what nuisances may explain."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from dlmp.common.arrays import Complexes, Reals

# A band with fewer rows cannot tell its own noise, and joins the next finer one.
FEWEST_ROWS = 10
# A nuisance this many times the noise may explain anything.
UNBOUNDED = 1e6


@dataclass(frozen=True, eq=False)
class Bands:
    """The rows of each time scale, with their degrees of freedom and their nuisances."""

    slices: tuple[slice, ...]
    freedom: Reals
    """How many independent rows each band stands for."""
    nuisances: tuple[tuple[Reals, Reals], ...] = ()
    """For each band, directions among its rows and the share of each that is taken out."""

    @classmethod
    def of_sizes(cls, sizes: list[int], counts: Reals) -> Self:
        ends, freedom = np.cumsum(sizes).tolist(), counts.tolist()
        while len(ends) > 1 and freedom[-1] < FEWEST_ROWS:
            del ends[-2]
            freedom[-2:] = [freedom[-2] + freedom[-1]]
        return cls(tuple(slice(*pair) for pair in pairwise([0, *ends])), np.array(freedom))

    def without(self, effects: Complexes) -> Self:
        """The bands less some nuisances. Each part of each column has its own slope in each.

        The columns are scaled so that the slopes' prior width is one standard deviation of noise.
        """
        nuisances, freedom = [], self.freedom.copy()
        for index, band in enumerate(self.slices):
            parts = np.hstack([effects[band].real, effects[band].imag])
            basis, sizes, _ = np.linalg.svd(parts, full_matrices=False)
            left = 1 / (1 + sizes**2)
            nuisances.append((basis, 1 - np.sqrt(left)))
            freedom[index] = max(freedom[index] - np.sum(1 - left), 1)
        return replace(self, freedom=freedom, nuisances=tuple(nuisances))

    def of(self, rows: NDArray[Any]) -> NDArray[Any]:
        rows = rows.copy()
        for band, (basis, share) in zip(self.slices, self.nuisances, strict=False):
            rows[band] -= (basis * share) @ (basis.T @ rows[band])
        return rows

    def power(self, rows: NDArray[Any]) -> Reals:
        """(bands, ...): the mean square of each band's independent rows."""
        squares = rows.real**2 + rows.imag**2 if np.iscomplexobj(rows) else rows**2
        sums = np.array([squares[band].sum(axis=0) for band in self.slices])
        return np.asarray(sums.T / self.freedom).T

    def spread(self, rows: NDArray[Any]) -> Reals:
        """(rows, ...): the root of its band's power, for each row."""
        return self.per_row(np.sqrt(self.power(rows)))

    def per_row(self, values: Reals) -> Reals:
        """One value for each band, repeated for each of its rows."""
        return np.repeat(values, [band.stop - band.start for band in self.slices], axis=0)

    def weights(self, rows: NDArray[Any]) -> tuple[Reals, float]:
        """(rows, 1) weights, halfway between the best against meters' noise and against loads'.

        The rows then count as the second value's number of equal ones.
        """
        power = self.power(rows).sum(axis=1) + 1e-300
        squares = np.sqrt(power.min() / power)
        total = self.freedom @ squares
        count = total**2 / (self.freedom @ squares**2)
        return self.per_row(np.sqrt(squares * count / total))[:, None], float(count)


def unbounded(columns: Complexes) -> Complexes:
    """Nuisances whose slopes may be anything."""
    return np.asarray(UNBOUNDED * columns / (np.linalg.norm(columns, axis=0) + 1e-300))
