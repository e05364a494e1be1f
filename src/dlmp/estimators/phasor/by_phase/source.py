"""The impedances behind the substation, by sequence."""

import numpy as np

from dlmp.common.arrays import Complexes
from dlmp.estimators.phasing import STEP
from dlmp.estimators.phasor.noise import normal
from dlmp.estimators.phasor.samples import Samples
from dlmp.estimators.phasor.source import SourceEvidence, SourceImpedance

# The zero sequence's impedance is the positive one's, within this share of it.
ZERO_RANGE = 0.7


class PhaseSource:
    """The negative sequence has the positive one's impedance, and none of the grid's wandering."""

    def __init__(self, samples: Samples) -> None:
        layout, heads = samples.layout, samples.layout.heads
        voltage, current = (each[:, :heads] for each in layout.split(samples.moves.columns)[:2])
        self._heads, self._zero = heads, np.exp(-1j * STEP * layout.clock[:heads]) / 3**0.5
        evidence = SourceEvidence.of(samples)
        self._of_zero = 0.0, 0j
        if heads == 3:
            self._of_zero = _slope(
                samples, voltage @ self._zero.conj(), current @ self._zero.conj()
            )
            precision, pull = _slope(samples, voltage @ self._zero, current @ self._zero)
            right = heads * np.array([pull.real, pull.imag])
            evidence += SourceEvidence(heads**2 * precision * np.eye(2), right)
        self.whole = SourceImpedance.of(samples, evidence)
        """For the phases' mean voltage and the sum of their currents."""

    def matrix(self, random: np.random.Generator | None = None) -> Complexes:
        """(heads, heads): the best, or a draw."""
        own = self._heads * (self.whole.draw(random) if random else self.whole.best())
        precision, pull = self._of_zero
        variance = 1 / (precision + 2 / (abs(ZERO_RANGE * own) ** 2 + 1e-30))
        apart = variance * (pull - precision * own)
        apart += np.sqrt(2 * variance) * normal(random, 1)[0] if random else 0
        return np.asarray(
            own * np.eye(self._heads) + apart * np.outer(self._zero, self._zero.conj())
        )


def _slope(samples: Samples, voltage: Complexes, current: Complexes) -> tuple[float, complex]:
    """The precision of either part of an impedance, and the impedance times that."""
    bands, slope = samples.bands, 0j
    for _ in range(2):
        weight = bands.per_row(1 / (bands.power(voltage + slope * current) + 1e-20))
        precision = float(weight @ abs(current) ** 2) + 1e-20
        slope = complex(-np.vdot(current, weight * voltage) / precision)
    # Transformers' errors mix the sequences, and the currents have noise.
    precision = 1 / (1 / precision + abs(0.1 * slope) ** 2)
    return precision, precision * slope
