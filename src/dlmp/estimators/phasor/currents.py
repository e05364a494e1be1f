"""The metered currents as causes. They are noisy, and they answer the voltages that they move."""

import os
from dataclasses import dataclass

import numpy as np

from dlmp.estimators.arrays import Complexes, Reals
from dlmp.estimators.phasor.bands import Bands
from dlmp.estimators.phasor.noise import Noise, current_noise, denoised, gram
from dlmp.estimators.phasor.samples import Samples

EXO = float(os.environ.get("EXO", 1))
BETA = float(os.environ.get("BETA", 0.5))

FOLLOWED_PATTERNS = 4


@dataclass(frozen=True, eq=False)
class Currents:
    own: Complexes
    """Their moves, less what they would answer at constant power."""
    clean: Complexes
    """The same without their noise."""
    answers: Complexes
    """(rows, columns): nuisances for the moves that may be an answer to unmetered load."""

    @classmethod
    def of(cls, samples: Samples, missed: Complexes, bands: Bands, noise: Noise) -> "Currents":
        """`missed` is what the metered currents leave unexplained in the drops."""
        own, answers = samples.moves.current, samples.moves.current[:, :0]
        if samples.partial:
            slices, level = enumerate(bands.slices), samples.level
            moved = np.vstack([noise.physical(index, missed[band]) for index, band in slices])
            own = own + EXO * moved.conj() * level.current / (level.drop + level.source).conj()
        weight, count = bands.evening(missed.real)
        clean = denoised(own * weight, count, current_noise(samples, noise)) / weight
        if samples.partial:
            answer = BETA * samples.sizes * np.sqrt(bands.power(moved))
            answers = _swayed(bands.of(clean), bands, answer)
        return cls(own, clean, answers)


def following_moves(
    samples: Samples, current: Complexes, impedance: Complexes, source: complex
) -> Complexes:
    """(rows, patterns): how far the unmetered load may follow the voltages that these move."""
    if not samples.partial:
        return current[:, :0]
    voltage = current @ (impedance + source)
    directions = np.linalg.eigh(gram(voltage))[1][:, -FOLLOWED_PATTERNS:]
    return np.asarray(voltage @ directions * samples.unmetered_size / np.sqrt(samples.nodes))


def _swayed(current: Complexes, bands: Bands, answer: Reals) -> Complexes:
    """A load that follows its voltage lends every row the same false slope.

    More rows do not lessen that, so a current tells no more than its own moves exceed its answer.
    """
    found = np.zeros((len(current), current.shape[1]), complex)
    for band, count, size in zip(bands.slices, bands.freedom, answer, strict=True):
        if size.max() > 0:
            white = current[band] / np.maximum(size, 1e-3 * size.max())
            basis, sizes, _ = np.linalg.svd(white, full_matrices=False)
            kept = sizes > 1e-6 * sizes[0]
            found[band, : kept.sum()] = basis[:, kept] * count / sizes[kept]
    return found
