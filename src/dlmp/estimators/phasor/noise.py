"""Each channel's noise, and the patterns that stand out from it by the Marchenko-Pastur law."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import softmax

from dlmp.common.arrays import Complexes, Reals
from dlmp.estimators.phasor import prior
from dlmp.estimators.phasor.bands import Bands, unbounded
from dlmp.estimators.phasor.products import gram
from dlmp.estimators.phasor.samples import Samples

# No noise is taken as less than this share of the signal, which keeps the algebra well posed.
PRECISION = 1e-5
# A current's noise is taken at this quantile of its posterior. Noise that is taken for a move
# misleads, and the reverse only wastes.
SAFE_SIDE = 0.95
_RATIOS = np.logspace(-1, 3, 161)
_LOGS = np.log(_RATIOS)
# Devices differ, about a ratio that is the fleet's.
_ALIKE = softmax(-(((_LOGS[:, None] - _LOGS) / prior.DEVICE_RANGE) ** 2) / 2, axis=1)


def normal(random: np.random.Generator, size: int) -> Complexes:
    return np.asarray(random.standard_normal(2 * size).view(np.complex128) / np.sqrt(2))


def patterns(rows: Reals, count: float) -> tuple[Reals, Reals]:
    """The directions that stand out from white noise of unit variance, and their variances.

    The rows stand for `count` independent ones.
    """
    tall = len(rows) >= rows.shape[1]
    values, vectors = np.linalg.eigh(rows.T @ rows if tall else rows @ rows.T)
    strong = int(np.sum(values > (np.sqrt(count) + np.sqrt(rows.shape[1]) + 1) ** 2))
    # Enough rows and directions must be left to tell the noise by.
    strong = min(strong, int(count) // 2, 3 * rows.shape[1] // 4 - 1)
    values, vectors = values[::-1][:strong], vectors[:, ::-1][:, :strong]
    return vectors.copy() if tall else rows.T @ vectors / np.sqrt(values), values / count


def denoised(rows: Complexes, count: float, noise: Reals) -> Complexes:
    """The rows' expected values without their columns' noise.

    A regression on noisy currents finds slopes that are too small, and on these it does not.
    """
    noise = np.maximum(noise, 1e-12)
    white = rows * (1 / noise)
    tall = white if len(white) >= white.shape[1] else white.T
    values, vectors = np.linalg.eigh(gram(tall))
    real = values > (np.sqrt(count) + np.sqrt(rows.shape[1])) ** 2
    gain, vectors = 1 - max(count, rows.shape[1]) / values[real], vectors[:, real]
    clean = np.linalg.multi_dot([tall, vectors * gain, vectors.conj().T])
    return np.asarray((clean if tall is white else clean.T) * noise)


@dataclass(frozen=True, eq=False)
class VoltageNoise:
    """What the currents leave unexplained in the voltages: meter noise, and a few patterns.

    The channels are every node's magnitude, the substation's first, and then every angle.
    """

    channels: Reals
    """(2, 1 + nodes): each meter's standard deviation in magnitude and in angle."""
    meter_noise_factor: Reals
    """(bands, 2): by what factor a band's variance exceeds that."""
    loadings: Reals
    """(channels, patterns)"""
    along: Reals
    """(bands, patterns): variances."""

    @classmethod
    def of(
        cls, drops: Complexes, bands: Bands, floor: float | Reals, last: "VoltageNoise | None"
    ) -> "VoltageNoise":
        """A factor analysis, which goes on from the last one."""
        parts = _parts(drops)
        spread = last.channels if last else _ceiling(parts[bands.slices[0]], bands, floor)
        for _ in range(1 if last else 4):
            # Every voltage follows the source's, and every angle is against one clock.
            common = 1 / spread / np.linalg.norm(1 / spread, axis=1, keepdims=True)
            flat = parts.reshape(len(parts), -1) * (1 / spread).ravel()
            both = np.eye(2)[:, :, None] * common
            flat -= flat @ both.reshape(2, -1).T @ both.reshape(2, -1)
            weight, count = bands.weights(flat)
            directions = patterns(flat * weight, count)[0]
            along = flat @ directions
            flat -= along @ directions.T
            rest = bands.power(flat.reshape(parts.shape))
            rest *= count / (count - directions.shape[1])
            free = (1 - common**2 - np.sum(directions**2, axis=1).reshape(2, -1)).clip(1e-6)
            loadings = directions * spread.reshape(-1, 1)
            old, spread = spread, _pooled(rest[:2] * spread**2, free, bands.freedom[:2], floor)
        factor = np.sum(rest * (old / spread) ** 2, axis=2) / free.sum(axis=1)
        return cls(spread, factor.clip(1), loadings, (bands.power(along) - 1).clip(1e-3))

    @cached_property
    def precisions(self) -> list[tuple[Reals, Reals]]:
        """Each band's inverse covariance is `diag(first) - second @ second.T`."""
        return [self._precision(band) for band in range(len(self.along))]

    def _precision(self, band: int) -> tuple[Reals, Reals]:
        own = 1 / (self.channels**2 * self.meter_noise_factor[band, :, None]).ravel()
        common = np.kron(np.eye(2), np.ones((self.channels.shape[1], 1)))
        loadings = np.hstack([common, self.loadings * np.sqrt(self.along[band])])
        # By a factorisation and not by Woodbury's formula, which loses the strongest patterns.
        white = loadings * np.sqrt(own)[:, None]
        basis = np.linalg.qr(np.vstack([white, np.eye(white.shape[1])[2:]]))[0][: len(own)]
        return own, basis * np.sqrt(own)[:, None]

    def weighed(self, band: int, drops: Complexes) -> Complexes:
        """(rows, nodes): the band's inverse covariance times each row."""
        own, shared = self.precisions[band]
        flat = _parts(drops).reshape(len(drops), -1)
        return _drops(flat * own - flat @ shared @ shared.T, against_source=False)

    def physical(self, band: int, drops: Complexes) -> Complexes:
        """The part of the rows that is in the voltages themselves, and not in their meters."""
        own, shared = self.precisions[band]
        loadings = self.loadings.reshape(*self.channels.shape, -1)
        loadings = (loadings - loadings[:, :1]).reshape(self.loadings.shape)
        weighed = loadings * own[:, None] - shared @ (shared.T @ loadings)
        scores = _parts(drops).reshape(len(drops), -1) @ weighed * self.along[band]
        return _drops(scores @ self.loadings.T, against_source=True)

    def variance(self) -> Reals:
        """(bands, 2, nodes): of each drop's parts."""
        loadings = self.loadings.reshape(*self.channels.shape, -1)
        shared = (loadings[:, 1:] - loadings[:, :1]) ** 2 @ self.along.T
        own = self.channels[:, 1:] ** 2 + self.channels[:, :1] ** 2
        return np.asarray(own * self.meter_noise_factor[:, :, None] + shared.transpose(2, 0, 1))

    @property
    def angle_weight(self) -> float:
        """What an angle counts for beside a magnitude."""
        usual = np.median(self.channels, axis=1)
        return float(min(usual[0] / usual[1], 1))

    def evened(self, drops: Complexes) -> Reals:
        """(2 * rows, 1 + nodes): magnitudes and then angles, each as far as it can be trusted."""
        parts = _parts(drops)
        return np.vstack([parts[:, 0], parts[:, 1] * self.angle_weight])


def current_noise(samples: Samples, noise: VoltageNoise) -> Reals:
    """Each node's current noise: the part of its current that no other current balances."""
    bands = samples.bands.without(unbounded(samples.common_moves))
    fine, count = bands.slices[0], bands.freedom[0]
    finest = replace(bands, slices=(fine,))
    current, total = (
        finest.of(rows[fine]) for rows in (samples.moves.current, samples.moves.unmetered)
    )
    power = np.sum(abs(current) ** 2, axis=0) / count
    seen = -(total.conj() @ current).real / count
    error = np.sqrt(power * np.sum(abs(total) ** 2) / count**2) + 1e-30
    unit = 2 * (samples.sizes * noise.channels[0, 1:]) ** 2
    tried = _RATIOS[:, None] ** 2 * unit
    # Neither may the noise be more than all of a current's movement.
    over = np.log(np.maximum(tried, 1e-300) / (power + 1e-300)).clip(0) ** 2 * count / 4
    likelihood = np.exp(-over) * (1 + ((seen - tried) / error) ** 2 / 4) ** -2.5 + 1e-300
    unusual = ((_LOGS - np.log(prior.CURRENT_NOISE)) / prior.CURRENT_NOISE_RANGE) ** 2 / 2
    fleet = np.argmax(np.log(_ALIKE @ likelihood).sum(axis=1) - unusual)
    chances = np.cumsum(_ALIKE[fleet, :, None] * likelihood, axis=0)
    return np.asarray(unit**0.5 * _RATIOS[np.argmax(chances >= SAFE_SIDE * chances[-1], axis=0)])


def _ceiling(parts: Reals, bands: Bands, floor: float | Reals) -> Reals:
    """An upper bound on each channel's noise: what parts it from its nearest neighbour."""
    products = parts.transpose(1, 2, 0) @ parts.transpose(1, 0, 2) / bands.freedom[0]
    own = products.diagonal(axis1=1, axis2=2)
    apart = own[:, :, None] + own[:, None] - 2 * products
    nearest = (apart + np.diag(np.full(own.shape[1], np.inf))).min(axis=2).clip(0)
    return np.asarray(np.sqrt(nearest - nearest.min(axis=1, keepdims=True) / 2 + floor**2))


def _pooled(squares: Reals, free: Reals, counts: Reals, floor: float | Reals) -> Reals:
    """Standard deviations from each band's squares, drawn toward the other devices'."""
    sums, rows = np.tensordot(counts, squares, 1), counts.sum() * free
    usual = np.exp(np.sum(free * np.log(sums / rows + floor**2), axis=1) / free.sum(axis=1))
    pooled = (sums + prior.FLEET_ROWS * usual[:, None]) / (rows + prior.FLEET_ROWS)
    return np.asarray(np.sqrt(pooled + floor**2))


def _parts(drops: Complexes) -> Reals:
    """(rows, 2, 1 + nodes)"""
    parts = np.zeros((len(drops), 2, 1 + drops.shape[1]))
    parts[:, 0, 1:], parts[:, 1, 1:] = drops.real, drops.imag
    return parts


def _drops(flat: Reals, against_source: bool) -> Complexes:
    real, imaginary = (part[:, 1:] for part in np.split(flat, 2, axis=1))
    drops = np.empty(real.shape, complex)
    drops.real, drops.imag = real, imaginary
    if against_source:
        drops -= flat[:, :1] + 1j * flat[:, real.shape[1] + 1, None]
    return drops
