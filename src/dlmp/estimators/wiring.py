"""Finding current transformers that are wired the wrong way round."""

import numpy as np

from dlmp.estimators.arrays import Complexes, Mask, Reals
from dlmp.estimators.window import Window

MIN_ROWS = 12
# In standard deviations.
SURE = 6.0
# How far losses may move the slope of the sum.
LOSSES = 0.3


def reversed_buses(window: Window) -> tuple[Mask, Mask]:
    """The buses whose current is surely reversed, and those where it surely is not.

    All injections sum to the unmetered load and the losses. A reversed one is in that sum twice,
    with a sign that no load's following another gives.
    """
    turned, sound = np.zeros((2, len(window.buses)), bool)
    if len(window) < MIN_ROWS or len(window.buses) < 2:
        return turned, sound
    window = window.unshifted()
    # Powers, since at constant power all currents follow the voltage together.
    moves = np.diff(window.injection, axis=0).conj()
    drop = np.diff(window.voltage[:, 1:] - window.voltage[:, :1], axis=0).mean(axis=1)
    slope, error = _slopes(moves[:, :1], drop)
    # More current from the substation always lowers the voltages.
    rise = (slope[0] * np.exp(-0.25j * np.pi)).real / error[0]
    turned[0], sound[0] = rise > SURE, rise < -SURE / 2
    if turned[0]:
        return turned, sound
    for _ in window.buses:
        slope, error = _slopes(moves, moves.sum(axis=1))
        score = slope.real / error * (abs(slope - 2) < LOSSES + 3 * error) * ~turned
        score[0] = 0
        if score.max() < SURE:
            break
        turned[score.argmax()] = True
        moves[:, score.argmax()] *= -1
    sound[1:] = (~turned & (2 - slope.real > SURE * error))[1:]
    return turned, sound


def flips(window: Window) -> list[tuple[int, int]]:
    """(row, bus) where a current turns round and the other devices see nothing of it."""
    current = window.unshifted().current
    moves = np.diff(current, axis=0)
    if len(moves) < 2:
        return []
    total = moves.sum(axis=1, keepdims=True)
    large = abs(moves) > 2 * SURE * np.median(abs(total)) + 1e-6
    mirrored = abs(current[1:] + current[:-1]) < 0.1 * abs(moves)
    unseen = abs(total - moves) < 0.15 * abs(moves)
    return [(int(row) + 1, int(bus)) for row, bus in np.argwhere(large & mirrored & unseen)]


def _slopes(causes: Complexes, effect: Complexes) -> tuple[Complexes, Reals]:
    """The slope of the effect on each cause alone, and the standard error of either part."""
    power = np.sum(abs(causes) ** 2, axis=0) + 1e-18
    slope = effect @ causes.conj() / power
    left = np.maximum(np.sum(abs(effect) ** 2) - abs(slope) ** 2 * power, 0)
    return slope, np.sqrt(left / (len(effect) - 1) / power) + 1e-9
