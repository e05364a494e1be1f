"""Complex slopes on the currents by partial least squares, and how far they may be out.

Partial least squares says nothing of its error, and shrinks what few samples show. A Gaussian
regression on the same rows tells both: its spread is the noise, and its distance is the bias.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from dlmp.estimators.arrays import Complexes, Reals
from dlmp.estimators.phasor.bands import Bands
from dlmp.estimators.phasor.noise import PRECISION
from dlmp.estimators.pls.components import validated_slopes

PASSES = 3
# The outputs' noise is independent with the weight of this many rows.
INDEPENDENT_ROWS = 10.0
_WIDTHS = np.logspace(-12, 2, 57)


@dataclass(frozen=True, eq=False)
class Expected:
    """What slopes are like, before the samples."""

    inputs: Reals
    """(currents, terms): a root of their covariance from one current to another."""
    outputs: Reals
    """The same from one output to another."""
    imaginary: float = 1.0
    """The size of the imaginary parts against the real ones."""
    least: float = 0.0
    """The samples tell by what to multiply the covariance, but never by less than this."""
    most: float = 1e9


@dataclass(frozen=True, eq=False)
class Regression:
    """Real parts are stacked on imaginary ones."""

    best: Reals
    """(2 * currents, outputs)"""
    bias: Reals
    inputs: Reals
    widths: Reals
    outputs: Reals
    """The noise in the slopes is `inputs @ (widths * standard normal) @ outputs`."""

    @classmethod
    def of(
        cls, current: Complexes, effect: Complexes, bands: Bands, counts: Reals, expected: Expected, known=None
    ) -> "Regression":
        """`counts` are the bands' rows before any nuisance was taken out."""
        rows, bands = _independent(bands.of(np.hstack([current, effect])), bands, counts)
        basis = np.kron(np.diag([1, expected.imaginary]), expected.inputs)
        x, y = _real(rows, basis)
        kept = _real(rows[:0] if known is None else known, basis)
        floor = PRECISION**2 * np.mean(y**2) + 1e-24
        left, used = y, np.zeros(len(y))
        for index in range(PASSES):
            noise, free = _band_noise(left, used, bands, floor, index == 0)
            weight = 1 / np.sqrt(noise)[:, None]
            fit = _Gaussian(np.vstack([x * weight, kept[0]]), np.vstack([y * weight, kept[1]]), left * weight, free, floor, expected)
            left, used = y - x @ fit.mean, fit.leverage[: len(y)]
        slopes = validated_slopes(x * weight, y * weight @ fit.to_white, np.vstack([np.hstack([kept[0], kept[1] @ fit.to_white]), fit.ridge * np.eye(x.shape[1], x.shape[1] + y.shape[1])])) @ fit.from_white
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

    def __init__(
        self, x: Reals, y: Reals, left: Reals, free: float, floor: float, expected: Expected
    ) -> None:
        noise = left.T @ left / free
        own = np.diag(noise.diagonal() + 1e-6 * noise.diagonal().mean() + floor)
        noise += (own - noise) * (len(noise) + INDEPENDENT_ROWS) / (len(noise) + INDEPENDENT_ROWS + 4 * free)
        sizes, self.to_white = linalg.eigh(expected.outputs @ expected.outputs.T, noise)
        self.from_white = self.to_white.T @ noise
        values, self.directions = np.linalg.eigh(x.T @ x)
        values, sizes = values.clip(0)[:, None], sizes.clip(1e-12 * sizes[-1])
        scores = x @ self.directions
        seen = scores.T @ y @ self.to_white
        widths = np.unique(_WIDTHS.clip(expected.least, expected.most))
        evidence = [
            np.sum(seen**2 / (values + 1 / (w * sizes)) - np.log1p(values * w * sizes))
            for w in widths
        ]
        sizes = widths[np.argmax(evidence)] * sizes
        self.ridge = float(sizes.mean() ** -0.5)
        variance = 1 / (values + 1 / sizes)
        self.widths = np.sqrt(variance)
        self.mean = self.directions @ (variance * seen) @ self.from_white
        share = np.sum(self.from_white**2, axis=1)
        self.leverage = scores**2 @ (variance @ share / share.sum())


def _band_noise(
    left: Reals, used: Reals, bands: Bands, floor: float, first: bool
) -> tuple[Reals, float]:
    """Each row's variance, by band and by part, and how many rows the fit has left free."""
    noise, total = [], 0.0
    for part, spent in zip(np.split(left, 2), np.split(used, 2), strict=True):
        free = np.maximum(bands.freedom - [spent[band].sum() for band in bands.slices], 0.5)
        power = bands.power(part).mean(axis=1) * bands.freedom / free + floor
        # No slow band is quieter than a fast one, though one with few rows may seem so.
        noise.append(bands.per_row(np.maximum.accumulate(power)))
        total += free.sum()
    return np.concatenate(noise), total


def _independent(rows: Complexes, bands: Bands, counts: Reals) -> tuple[Complexes, Bands]:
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
    slices = tuple(map(slice, [0, *ends], ends))
    return np.vstack(parts), Bands(slices, bands.freedom)


def _real(rows: Complexes, basis: Reals) -> tuple[Reals, Reals]:
    """Currents beside their effects, as rows for the real parts and then for the imaginary ones."""
    current, effect = np.hsplit(rows, [len(basis) // 2])
    x = np.block([[current.real, -current.imag], [current.imag, current.real]])
    return x @ basis, np.vstack([effect.real, effect.imag])
