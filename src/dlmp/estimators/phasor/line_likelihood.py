"""The Gaussian likelihood of a line's row of `K`, from the line's own current.

A row is a real vector: its real parts, and then its imaginary ones.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from dlmp.common.arrays import Complexes, Reals
from dlmp.estimators.phasor import prior
from dlmp.estimators.phasor.bands import Bands
from dlmp.estimators.phasor.currents import Currents, following_moves, unmetered_moves
from dlmp.estimators.phasor.impedance import Impedance
from dlmp.estimators.phasor.impedance_basis import from_parts, real_form, to_parts
from dlmp.estimators.phasor.noise import PRECISION
from dlmp.estimators.phasor.products import lower_inverse, products
from dlmp.estimators.phasor.samples import Samples
from dlmp.estimators.phasor.voltage_offset import VoltageOffset

# Rows are not quite independent, and filled holes add nothing: so many are worth one.
TEMPER = 1.3
NOISE_PASSES = 4
# Before it is known, a line's noise is taken as this share of the unmetered load's moves.
LINE_NOISE = 0.2


@dataclass(frozen=True, eq=False)
class Gaussian:
    """A Gaussian distribution, with the log evidence for the model that gave it."""

    mean: Reals
    root: Reals
    """`root @ root.T` is the covariance."""
    evidence: float = 0.0


@dataclass(frozen=True, eq=False)
class Likelihood:
    """A likelihood whose logarithm is `right @ row - row @ normal @ row / 2 + constant`."""

    normal: Reals
    right: Reals
    constant: float

    def given(self, mean: Reals, root: Reals) -> Gaussian:
        """The posterior, for a prior of that mean and that root of its covariance."""
        inner = root.T @ self.normal @ root
        inner[np.diag_indices(len(inner))] += 1 + 1e-14 * np.trace(inner)
        lower = np.linalg.cholesky(inner)
        root = np.asarray(root @ lower_inverse(lower).T)
        seen = (self.right - self.normal @ mean) @ root
        evidence = (self.right - self.normal @ mean / 2) @ mean + seen @ seen / 2 + self.constant
        return Gaussian(mean + root @ seen, root, evidence - np.log(lower.diagonal()).sum())

    def blurred(self, error: float) -> "Likelihood":
        """The likelihood if each entry may seem to be out by `error`."""
        inner = np.eye(len(self.right)) + error**2 * self.normal
        factor = linalg.cho_factor(inner, check_finite=False)
        both = linalg.cho_solve(factor, np.column_stack([self.normal, self.right]))
        gained = error**2 * self.right @ both[:, -1] / 2 - np.log(factor[0].diagonal()).sum()
        return Likelihood(both[:, :-1], both[:, -1], self.constant + gained)

    def signed(self, sign: int) -> "Likelihood":
        return replace(self, right=sign * self.right)


def line_bands(
    samples: Samples, currents: Currents, unmetered: Complexes, following: Complexes
) -> Bands:
    """The bands less what a line's current may owe to the `unmetered_moves`, and to loads."""
    meter_noise = LINE_NOISE * samples.bands.spread(unmetered[:, 0] / prior.ANYWHERE) + 1e-12
    unmetered = np.hstack([unmetered, prior.LOAD_EXPONENT * following]) / meter_noise[:, None]
    if not samples.partly_metered:
        # The total then tells of noise and of holes. What is neither is the shunts' current.
        total = samples.bands.power(samples.moves.unmetered)[0] + 1e-300
        unmetered *= min(np.sum(currents.noise**2) / total, 1)
    return samples.bands.without(np.hstack([unmetered, currents.voltage_response]), turned=True)


class LineLikelihoods:
    """Regressions of each metered line's current on the nodes' currents."""

    def __init__(
        self, bands: Bands, rows: Complexes, means: Complexes, spread: float, ratios: Reals
    ) -> None:
        """`rows` and `means` have the nodes' currents and then the lines'.

        `spread` is how far each node's unmetered current may be from what is in the means.
        """
        self.ratios = ratios
        """(lines, nodes): of the taps between each line and each node."""
        nodes = ratios.shape[1]
        self._bands, self._current, self._lines = bands, rows[:, :nodes], rows[:, nodes:]
        each = [products(self._current[band]) for band in bands.slices]
        self._grams, self._products = (np.array(kind) for kind in zip(*each, strict=True))
        # The mean is one more sample, and the only one for a large unit that has not yet moved.
        self._mean_current, self._mean_flows = means[:, :nodes], means[:, nodes:]
        shunted = prior.SHUNT_SHARE * np.linalg.norm(self._mean_current, axis=1)
        self._mean_weight = 2 / (shunted**2 + nodes * spread**2 + 1e-20)

    @classmethod
    def of(
        cls, samples: Samples, fit: Impedance, offset: VoltageOffset, spread: float, source: complex
    ) -> "LineLikelihoods":
        currents, mean = fit.currents, samples.mean
        following = following_moves(samples, currents.clean, fit.matrix, source)
        bands = line_bands(samples, currents, unmetered_moves(samples), following)
        # Currents are referred to the substation's side of any tap, where they add up.
        ratios = 1 + offset.taps / offset.source
        at_ends = np.append(ratios, 1.0)[samples.line_node]
        rows = np.hstack([currents.clean * ratios, samples.moves.line_current * at_ends])
        means = np.append((mean.current + offset.unmetered) * ratios, mean.line_current * at_ends)
        return cls(bands, bands.of(rows), means[None], spread, ratios / at_ends[:, None])

    def free(self, line: int, root: Reals) -> tuple[Likelihood, Gaussian]:
        """The likelihood and the row's posterior, with the noise that a wide prior leaves."""
        bands, mean = self._bands, np.zeros(len(root))
        freedom = bands.freedom
        for _ in range(NOISE_PASSES):
            miss = self._lines[:, line] - self._current @ from_parts(mean)
            miss *= bands.per_row(np.sqrt(bands.freedom / freedom))
            seen = self._likelihood(line, miss)
            found = seen.given(0 * mean, root)
            # The row has taken up as much of each band's noise as it is unsure of there.
            covariance = products(from_parts(found.root).T)[0]
            unsure = np.tensordot(self._grams, covariance).real / bands.freedom
            taken = unsure / (TEMPER * bands.power(miss) + 1e-300)
            mean, freedom = found.mean, bands.freedom * np.maximum(1 - taken, 0.1)
        return seen, found

    def at(self, line: int, row: Reals) -> Likelihood:
        """The likelihood with the noise that this real row leaves."""
        return self._likelihood(line, self._lines[:, line] - self._current @ row)

    def _likelihood(self, line: int, miss: Complexes) -> Likelihood:
        """The likelihood with noise like the miss, which lies mostly one way, as loads do."""
        bands, flow, mean_flow = self._bands, self._lines[:, line], self._mean_flows[:, line]
        power = bands.power(miss) + PRECISION**2 * np.mean(abs(flow) ** 2) + 1e-20
        # A few more rows than there are keep a thin band's noise from lying all in one direction.
        skew = np.array([np.sum(miss[band] ** 2) for band in bands.slices]) / (bands.freedom + 4)
        area = power**2 - abs(skew) ** 2
        even, odd = 2 * power / (TEMPER * area), -2 * skew.conj() / (TEMPER * area)
        weighed = bands.per_row(even) * flow + (bands.per_row(odd) * flow).conj()
        on_mean: Complexes = self._mean_weight * self._mean_current.conj().T
        hermitian = np.tensordot(even, self._grams, 1) + on_mean @ self._mean_current
        misfit = np.vdot(flow, weighed).real + self._mean_weight @ abs(mean_flow) ** 2
        return Likelihood(
            real_form(hermitian, np.tensordot(odd, self._products, 1)),
            to_parts(self._current.conj().T @ weighed + on_mean @ mean_flow),
            -float(misfit + bands.freedom @ np.log(area) / TEMPER) / 2,
        )
