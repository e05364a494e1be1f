"""The metered currents as regressors. They are noisy, and respond to the voltages they move."""

from dataclasses import dataclass

import numpy as np

from dlmp.common.arrays import Complexes, Reals
from dlmp.estimators.phasor import prior
from dlmp.estimators.phasor.bands import Bands
from dlmp.estimators.phasor.noise import VoltageNoise, current_noise, denoised
from dlmp.estimators.phasor.products import gram
from dlmp.estimators.phasor.samples import Samples

FOLLOWED_PATTERNS = 4


@dataclass(frozen=True, eq=False)
class Currents:
    """The currents' moves without their noise, and their response to the voltage."""

    clean: Complexes
    """Their moves without their noise."""
    noise: Reals
    voltage_response: Complexes
    """(rows, columns): nuisances for the moves that may be an answer to unmetered load."""

    @classmethod
    def of(
        cls, samples: Samples, missed: Complexes, bands: Bands, noise: VoltageNoise
    ) -> "Currents":
        """`missed` is what the metered currents leave unexplained in the drops."""
        blur, whole = current_noise(samples, noise), samples.bands
        parts = zip(whole.slices, whole.freedom, strict=True)
        clean = np.vstack([denoised(samples.moves.current[b], count, blur) for b, count in parts])
        if not samples.partly_metered:
            return cls(clean, blur, clean[:, :0])
        slices = enumerate(bands.slices)
        moved = np.vstack([noise.physical(index, missed[band]) for index, band in slices])
        answer = prior.LOAD_EXPONENT * samples.sizes * np.sqrt(bands.power(moved))
        return cls(clean, blur, _voltage_response(bands.of(clean), bands, answer))


def unmetered_moves(samples: Samples) -> Complexes:
    """(rows, 2): the unmetered load may be anywhere, and its common part a little apart."""
    moves = np.column_stack([samples.moves.unmetered, samples.common_moves])
    return np.asarray(moves * [prior.ANYWHERE, prior.COMMON_SHARE])


def following_moves(
    samples: Samples, current: Complexes, impedance: Complexes, source: complex
) -> Complexes:
    """(rows, patterns): how far the unmetered load may follow the voltages that these move."""
    if not samples.partly_metered:
        return current[:, :0]
    voltage = current @ (impedance + source)
    directions = np.linalg.eigh(gram(voltage))[1][:, -FOLLOWED_PATTERNS:]
    return np.asarray(voltage @ directions * samples.unmetered_size / np.sqrt(samples.nodes))


def _voltage_response(current: Complexes, bands: Bands, answer: Reals) -> Complexes:
    """Nuisances for the currents' response to the voltage.

    A load that follows its voltage lends every row the same false slope.
    More rows do not lessen that, so a current tells no more than its own moves exceed its answer.
    """
    found = np.zeros((len(current), current.shape[1]), complex)
    for band, count, size in zip(bands.slices, bands.freedom, answer, strict=True):
        if size.max() > 0:
            white = current[band] / np.maximum(size, 1e-3 * size.max())
            squares, ways = np.linalg.eigh(gram(white))
            kept = squares > 1e-12 * squares[-1]
            found[band, : kept.sum()] = white @ (ways[:, kept] * count / squares[kept])
    return found
