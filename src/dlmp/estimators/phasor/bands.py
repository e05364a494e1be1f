"""A summary's rows in bands by time scale, less what nuisances may explain."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from dlmp.common.arrays import Complexes, Reals
from dlmp.estimators.phasor.products import lower_inverse, side_by_side

# A band with fewer rows cannot tell its own noise, and joins the next finer one.
FEWEST_ROWS = 10
# A nuisance this many times the noise may explain anything.
UNBOUNDED = 1e6
# Nuisances whose squares add up to less keep seven digits in their products.
_MODEST = 1e9


@dataclass(frozen=True, eq=False)
class Bands:
    """The rows of each time scale, with their degrees of freedom and their nuisances."""

    slices: tuple[slice, ...]
    freedom: Reals
    """How many independent rows each band stands for."""
    nuisances: tuple[tuple[Reals, Reals], ...] = ()
    """For each band, `(ways, shares)`: its rows lose `ways @ shares @ ways.T` times themselves."""

    @classmethod
    def of_sizes(cls, sizes: list[int], counts: Reals) -> Self:
        ends, freedom = np.cumsum(sizes).tolist(), counts.tolist()
        while len(ends) > 1 and freedom[-1] < FEWEST_ROWS:
            del ends[-2]
            freedom[-2:] = [freedom[-2] + freedom[-1]]
        return cls(tuple(slice(*pair) for pair in pairwise([0, *ends])), np.array(freedom))

    def without(self, effects: Complexes, turned: bool = False) -> Self:
        """The bands less some nuisances. Each part of each column has its own slope in each.

        The columns are scaled so that the slopes' prior width is one standard deviation of noise.
        It is quicker if the rows may be `turned` within their band, which keeps their products.
        """
        nuisances, freedom = [], self.freedom.copy()
        for index, band in enumerate(self.slices):
            ways, shares, spent = _nuisance(side_by_side(effects[band]), turned)
            nuisances.append((ways, shares))
            freedom[index] = max(freedom[index] - spent, 1)
        return replace(self, freedom=freedom, nuisances=tuple(nuisances))

    def of(self, rows: NDArray[Any]) -> NDArray[Any]:
        rows = rows.copy()
        parts = side_by_side(rows)
        for band, (ways, shares) in zip(self.slices, self.nuisances, strict=False):
            parts[band] -= ways @ (shares @ (ways.T @ parts[band]))
        return rows

    def power(self, rows: NDArray[Any]) -> Reals:
        """(bands, ...): the mean square of each band's independent rows."""
        parts = side_by_side(rows)
        sums = np.array([np.einsum("rc,rc->c", parts[band], parts[band]) for band in self.slices])
        if np.iscomplexobj(rows):
            sums = sums[:, ::2] + sums[:, 1::2]
        return np.asarray(sums / self.freedom[:, None]).reshape(len(sums), *rows.shape[1:])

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


def _nuisance(parts: Reals, turned: bool) -> tuple[Reals, Reals, float]:
    """The ways and shares that whiten `1 + parts @ parts.T`, and the freedom that this spends."""
    rows, count = parts.shape
    if count >= rows or not np.vdot(parts, parts) < _MODEST:
        basis, sizes, _ = np.linalg.svd(parts, full_matrices=False)
        left = 1 / (1 + sizes**2)
        return basis, np.diag(1 - np.sqrt(left)), float(np.sum(1 - left))
    inner = parts.T @ parts + np.eye(count)
    if turned:
        # The square-root form of a Kalman update.
        lower = np.linalg.cholesky(inner)
        inverse = lower_inverse(lower)
        shares = lower_inverse(lower + np.eye(count)).T @ inverse
        return parts, shares, count - float(np.sum(inverse**2))
    values, vectors = np.linalg.eigh(inner)
    shares = (vectors / (values + np.sqrt(values))) @ vectors.T
    return parts, shares, count - float(np.sum(1 / values))


def unbounded(columns: Complexes) -> Complexes:
    """Nuisances whose slopes may be anything."""
    return np.asarray(UNBOUNDED * columns / (np.linalg.norm(columns, axis=0) + 1e-300))
