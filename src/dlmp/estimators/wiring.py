"""Finding currents that are reversed, in the wrong ratio, or of the wrong phase."""

import numpy as np

from dlmp.estimators.arrays import Complexes, Mask, Reals
from dlmp.estimators.window import Window

MIN_ROWS = 12
# In standard deviations.
SURE = 6.0
# How far losses may move the slope of the sum.
LOSSES = 0.3
# A move this many times a bus's usual one is a step.
STEP = 10.0
# With more of the substation's moves unaccounted for, some load has no device.
UNMETERED = 0.15


def current_gains(window: Window) -> tuple[Complexes, Reals]:
    """By what factor each bus's current is read, where that is surely not one; else one.

    All injections sum to the unmetered load and the losses. One read `g` times over is left in
    that sum with the slope `1 - 1 / g`. The second result is that slope's standard error.
    """
    gains, errors = np.ones(len(window.buses), complex), np.full(len(window.buses), np.inf)
    if len(window) < MIN_ROWS or len(window.buses) < 2:
        return gains, errors
    window = window.unshifted()
    # Powers, since at constant power all currents follow the voltage together.
    moves = np.diff(window.injection, axis=0).conj()
    drop = np.diff(window.voltage[:, 1:] - window.voltage[:, :1], axis=0).mean(axis=1)
    slope, error = _slopes(moves[:, :1], drop, np.ones((len(drop), 1), bool))
    # More current from the substation always lowers the voltages.
    rise = (slope[0] * np.exp(-0.25j * np.pi)).real / error[0]
    errors[0] = 1 / max(abs(rise), 1e-9)
    if rise > SURE:
        gains[0] = -1
        return gains, errors
    current, size = np.diff(window.current, axis=0), abs(moves)
    stepped = np.sum(size**2 * (size > STEP * np.median(size, axis=0)), 0) > 0.9 * np.sum(
        size**2, 0
    )
    for _ in window.buses:
        total = (current / gains).sum(axis=1)
        slope, error = _slopes_beside(moves / gains, total)
        excess = abs(slope) - LOSSES
        worst = 1 + int((excess / error)[1:].argmax())
        left = total - slope[worst] * (excess[worst] > 0) * moves[:, worst] / gains[worst]
        if np.median(abs(left)) > UNMETERED * np.median(abs(current[:, 0])):
            slope, error = _slopes(moves / gains, (moves / gains).sum(axis=1), _own_rows(moves))
            # Unmetered load that moves with a metered one gives a negative slope.
            excess = slope.real - LOSSES
        # A device's own noise gives a slope between zero and one too, but noise has no steps.
        excess *= stepped | (abs(slope - 0.5) > 0.7 + 3 * error)
        score = np.append(0, (excess / error * (gains == 1))[1:])
        worst = int(score.argmax())
        errors[1:] = np.where(gains == 1, error, errors)[1:]
        if score[worst] < SURE:
            break
        gain = 1 / (1 - slope[worst] + 1e-9)
        gains[worst] = -1 if abs(gain + 1) < LOSSES + 3 * error[worst] else gain
    return gains, errors


def _own_rows(moves: Complexes) -> Mask:
    """Without the larger steps of other buses, whose losses would pass for this one's slope."""
    size = abs(moves[:, 1:])
    steps = np.where(size > STEP * np.median(size, axis=0), size, 0).max(axis=1, keepdims=True)
    return np.asarray(abs(moves) >= steps / 2)


def _slopes_beside(causes: Complexes, effect: Complexes) -> tuple[Complexes, Reals]:
    """Beside the substation's move: taps and losses leave a little of it in any sum."""
    head = np.linalg.qr(np.column_stack([causes[:, 0], causes[:, 0].conj()]))[0]
    causes, effect = (part - head @ (head.conj().T @ part) for part in (causes, effect))
    return _slopes(causes, effect, np.ones(causes.shape, bool))


def surely_mended(gain: complex, error: float) -> bool:
    """Whether a slope with this standard error would have shown this gain."""
    return bool(abs(1 - 1 / gain) - LOSSES > 1.5 * SURE * error)


def describe(gain: complex) -> str:
    if gain == -1:
        return "its current transformer is reversed"
    angle = float(np.angle(gain, deg=True))
    if abs(angle) > 20:
        return f"its current is turned by about {angle:.0f} degrees: check its phases"
    return f"its current reads about {abs(gain):.2g} times the true one: check its ratio"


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


def _slopes(causes: Complexes, effect: Complexes, rows: Mask) -> tuple[Complexes, Reals]:
    """The slope of the effect on each cause alone, over its own rows, and its standard error."""
    causes = causes * rows
    power = np.sum(abs(causes) ** 2, axis=0) + 1e-18
    slope = effect @ causes.conj() / power
    left = np.maximum(abs(effect) ** 2 @ rows - abs(slope) ** 2 * power, 0)
    count = rows.sum(axis=0)
    error = np.sqrt(left / np.maximum(count - 1, 1) / power) + 1e-9
    return slope, np.where(count >= MIN_ROWS - 1, error, np.inf)
