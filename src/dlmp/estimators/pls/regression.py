"""Complex slopes on the currents by partial least squares, and how far they may be out.

Partial least squares says nothing of its error, and shrinks what few samples show. A Gaussian
regression on the same rows tells both: its spread is the noise, and its distance is the bias.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from dlmp.common.arrays import Complexes, Reals
from dlmp.estimators.phasor.bands import Bands
from dlmp.estimators.phasor.noise import PRECISION
from dlmp.estimators.pls.components import FOLDS, validated_slopes

PASSES = 3
# The outputs' noise is independent with the weight of so many rows, and so many more for each.
INDEPENDENT_ROWS = (2.5, 0.25)
_WIDTHS_TRIED = 13


@dataclass(frozen=True, eq=False)
class SlopePrior:
    """The prior of the slopes."""

    inputs: Reals
    """A root of their covariance from one current to another."""
    outputs: Reals
    """The same from one output to another."""
    least: float
    most: float
    """The samples tell by what factor, within these, to multiply the roots' product."""
    imaginary: float = 1.0
    """The size of the imaginary parts beside the real ones."""
    symmetric: bool = False
    """Whether each slope is to be averaged with its mirror image, which lessens only its noise."""


@dataclass(frozen=True, eq=False)
class Regression:
    """Fitted slopes with their bias and noise. Real parts are stacked on imaginary ones."""

    best: Reals
    """(2 * currents, outputs)"""
    bias: Reals
    inputs: Reals
    widths: Reals
    outputs: Reals
    """The noise in the slopes is `inputs @ (widths * standard normal) @ outputs`."""

    @classmethod
    def of(
        cls,
        rows: Complexes,
        bands: Bands,
        counts: Reals,
        expected: SlopePrior,
        known: Complexes | None = None,
    ) -> "Regression":
        """A fit to `rows` of currents and then outputs. `known` are more rows, of unit noise.

        `counts` are the bands' independent rows before any nuisance was taken out.
        """
        rows, bands = _spread_out(rows, bands, counts)
        basis: Reals = linalg.block_diag(expected.inputs, expected.imaginary * expected.inputs)
        both, split = _real(rows, basis), [len(basis)]
        kept = _real(rows[:0] if known is None else np.atleast_2d(known), basis)
        x, y = np.hsplit(both, split)
        floor = PRECISION**2 * np.mean(y**2) + 1e-24
        left, used = y, np.zeros(len(y))
        for _ in range(PASSES):
            weight, free = _weights(left, used, bands, floor)
            weighed = np.vstack([both * weight, kept])
            fit = _Gaussian(weighed, _covariance(left * weight, free), expected)
            left, used = y - x @ fit.mean, fit.leverage[: len(y)]
        # The penalty's rows hold back slopes on currents that hardly move, which no fold can judge.
        white = weighed @ linalg.block_diag(np.eye(len(basis)), fit.to_white)
        kept = np.vstack([white[len(y) :], fit.penalty * np.eye(len(basis), white.shape[1])])
        # Neighbouring contrasts overlap, so a fold is one stretch of each band.
        sizes = [band.stop - band.start for band in bands.slices] * 2
        folds = np.concatenate([np.arange(size) * FOLDS // size for size in sizes])
        slopes = validated_slopes(white[: len(y)], folds, kept, len(basis)) @ fit.from_white
        bias = basis @ (slopes - fit.mean)
        return cls(basis @ slopes, bias, basis @ fit.directions, fit.widths, fit.from_white)

    def error(self, random: np.random.Generator) -> Reals:
        noise = self.inputs @ (self.widths * random.standard_normal(self.widths.shape))
        return noise @ self.outputs + self.bias * random.standard_normal()

    def variance(self) -> Reals:
        """Of the noise in each slope."""
        return self.inputs**2 @ self.widths**2 @ self.outputs**2


class _Gaussian:
    """The posterior of the slopes, along directions in which they are independent."""

    def __init__(self, rows: Reals, noise: Reals, expected: SlopePrior) -> None:
        x, y = np.hsplit(rows, [-len(noise)])
        sizes, self.to_white = linalg.eigh(expected.outputs @ expected.outputs.T, noise)
        self.from_white = self.to_white.T @ noise
        values, self.directions = np.linalg.eigh(x.T @ x)
        values, sizes = values.clip(0)[:, None], sizes.clip(1e-12 * sizes[-1])
        scores = x @ self.directions
        seen = scores.T @ y @ self.to_white
        sizes = max(
            np.geomspace(expected.least, expected.most, _WIDTHS_TRIED)[:, None] ** 2 * sizes,
            key=lambda each: np.sum(seen**2 / (values + 1 / each) - np.log1p(values * each)),
        )
        variance = 1 / (values + 1 / sizes)
        # What the samples leave to the prior is one error in a slope and in its mirror image.
        self.widths = np.sqrt(variance * (1 + expected.symmetric * variance / sizes))
        self.penalty = float(sizes.mean() ** -0.5)
        self.mean = self.directions @ (variance * seen) @ self.from_white
        share = np.sum(self.from_white**2, axis=1)
        self.leverage = scores**2 @ (variance @ share / share.sum())


def _weights(left: Reals, used: Reals, bands: Bands, floor: float) -> tuple[Reals, float]:
    """(rows, 1) weights by each band's and part's noise, and the rows that the fit left free."""
    noise, total = [], 0.0
    for part, spent in zip(np.split(left, 2), np.split(used, 2), strict=True):
        free = np.maximum(bands.freedom - [spent[band].sum() for band in bands.slices], 0.5)
        power = bands.power(part).mean(axis=1) * bands.freedom / free + floor
        # No slow band is quieter than a fast one, though one with few rows may seem so.
        noise.append(bands.per_row(np.maximum.accumulate(power)))
        total += free.sum()
    return np.concatenate(noise)[:, None] ** -0.5, total


def _covariance(left: Reals, free: float) -> Reals:
    """The weighed residuals' covariance. Variances average one, unless below the floor."""
    seen = left.T @ left / free
    own = seen.diagonal() + max(1 - seen.diagonal().mean(), 1e-6)
    independent = INDEPENDENT_ROWS[0] + INDEPENDENT_ROWS[1] * len(seen)
    noise = seen * (free / (free + independent))
    np.fill_diagonal(noise, own)
    return np.asarray(noise)


def _spread_out(rows: Complexes, bands: Bands, counts: Reals) -> tuple[Complexes, Bands]:
    """Rows that can be held out. A band kept as a root is spread over its count of rows again.

    Given their products, Gaussian rows are just such a root turned at random.
    """
    random, parts = np.random.default_rng(0), []
    for band, count in zip(bands.slices, counts, strict=True):
        own = rows[band]
        if len(own) < count:
            own = np.linalg.qr(random.standard_normal((int(count), len(own))))[0] @ own
        parts.append(own)
    ends = np.cumsum([len(part) for part in parts]).tolist()
    return np.vstack(parts), Bands(tuple(map(slice, [0, *ends], ends)), bands.freedom)


def _real(rows: Complexes, basis: Reals) -> Reals:
    """Regressors beside outputs, for the outputs' real parts and then for their imaginary ones."""
    current, effect = np.hsplit(rows, [len(basis) // 2])
    x = np.block([[current.real, -current.imag], [current.imag, current.real]])
    return np.hstack([x @ basis, np.vstack([effect.real, effect.imag])])
