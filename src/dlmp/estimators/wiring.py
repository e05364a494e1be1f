"""Finding currents that are reversed, in the wrong ratio, of the wrong phase, or a line's."""

from typing import NamedTuple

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
# Slopes this near to a half are told from noise and unmetered load only by steps.
FAINT = 0.7
# With more of the substation's moves unaccounted for, some load has no device.
UNMETERED = 0.15
# The gain of a line's meter that is taken for a bus's: none of its current is an injection.
LINE = 1e9 + 0j
# In samples. Rows further apart are not compared.
LONGEST_MOVE = 12


class Gains(NamedTuple):
    gain: Complexes
    """By what factor each bus's current is read, where that is surely not one; else one."""
    slope: Complexes
    error: Reals
    """The slope's standard error."""
    masked: Mask
    """Where unmetered load that moves with the bus's own may have lowered the slope."""

    def clears(self, bus: int, gain: complex) -> bool:
        """Whether the slope is surely not that of this gain, and nearer to a sound device's."""
        slope, faulty = self.slope[bus], 1 - 1 / gain
        if self.gain[bus] != 1 or (self.masked[bus] and abs(faulty - 0.5) <= FAINT):
            return False
        away = abs(slope - faulty)
        return bool(away - LOSSES > SURE * self.error[bus] and abs(slope) < away)


def current_gains(window: Window, trusted: Mask | None = None, all_heard: bool = True) -> Gains:
    """All injections sum to the unmetered load and the losses.

    One read `g` times over is left in that sum with the slope `1 - 1 / g`. Only the `trusted`
    moves from row to row count. Unless `all_heard`, some bus is missing from the sum.
    """
    count = len(window.buses)
    gains, slopes = np.ones(count, complex), np.zeros(count, complex)
    errors, masked = np.full(count, np.inf), np.zeros(count, bool)
    found = Gains(gains, slopes, errors, masked)
    if len(window) < MIN_ROWS or count < 2:
        return found
    window = window.unshifted()
    # Powers, since at constant power all currents follow the voltage together.
    moves = np.diff(window.injection, axis=0).conj()
    current = np.diff(window.current, axis=0)
    drops = np.diff(window.voltage - window.voltage[:, :1], axis=0)
    if trusted is not None:
        moves, current, drops = moves[trusted], current[trusted], drops[trusted]
    if len(moves) < MIN_ROWS - 1:
        return found
    rise = _rise(moves, drops)
    slopes[0], errors[0] = 2 * (rise > 0), 1 / max(abs(rise), 1e-9)
    if rise > SURE:
        gains[0] = -1
        return found
    gains[_lines(current, drops)] = LINE
    for _ in window.buses:
        power = abs(moves) ** 2
        stepped = np.sum(power * _steps(moves), axis=0) > 0.9 * power.sum(axis=0)
        total = (current / gains).sum(axis=1)
        slope, error = _slopes_beside(moves / gains, total)
        excess = abs(slope) - LOSSES
        worst = 1 + int((excess / error)[1:].argmax())
        left = total - slope[worst] * (excess[worst] > 0) * moves[:, worst] / gains[worst]
        if not all_heard or np.median(abs(left)) > UNMETERED * np.median(abs(current[:, 0])):
            slope, error = _slopes(moves / gains, (moves / gains).sum(axis=1), _own_rows(moves))
            # Unmetered load that moves with a metered one gives a negative slope.
            excess = slope.real - LOSSES
            masked[1:] = ~stepped[1:]
        # A device's own noise gives a slope between zero and one too, but noise has no steps.
        excess *= stepped | (abs(slope - 0.5) > FAINT + 3 * error)
        score = np.append(0, (excess / error * (gains == 1))[1:])
        errors[1:] = np.where(gains == 1, error, errors)[1:]
        slopes[1:] = np.where(gains == 1, slope, slopes)[1:]
        if score.max() < SURE:
            break
        line = _stepping_line(current / gains, drops)
        if line is not None and gains[line] == 1:
            gains[line] = LINE
            continue
        # Of units that step together, each could explain the sum: take the one that does so best.
        worst = int(np.where(score >= SURE, abs(slope) / error, 0).argmax())
        gain = 1 / (1 - slope[worst] + 1e-9)
        gains[worst] = -1 if abs(gain + 1) < LOSSES + 3 * error[worst] else gain
        # The gain is rough, and what it leaves of a step must not fall on the next bus.
        rest = ~_steps(moves[:, worst])
        moves, current, drops = moves[rest], current[rest], drops[rest]
    return found


def _rise(moves: Complexes, drops: Complexes) -> float:
    """How surely more current from the substation raises the voltages, as it never should."""
    # A unit that takes over from a nearer one can raise both, but then the sum stays whole.
    total = moves.sum(axis=1)
    rows = ~_steps(moves).any(axis=1) | (abs(total - 2 * moves[:, 0]) < abs(total))
    slope, error = _slopes(moves[:, :1], drops[:, 1:].mean(axis=1), rows[:, None])
    return float((slope[0] * np.exp(-0.25j * np.pi)).real / error[0])


def trusted_moves(window: Window, others: Complexes) -> Mask:
    """The moves from row to row in which none of the `others` may have stepped.

    Units step together, so a step that is missing from the sum gets the rest blamed for it.
    `others` is (rows, buses) currents, with NaN where a device is silent.
    """
    if len(window) < 2:
        return np.ones(0, bool)
    # Over a long gap the unmetered load steps too.
    apart = np.diff(window.time_ns)
    trusted: Mask = apart <= LONGEST_MOVE * np.median(apart)
    moves = np.diff(window.unshifted().current, axis=0)
    total = abs(moves.sum(axis=1))
    stirred = _steps(moves).any(axis=1) | (total > SURE * np.median(total))
    for own in np.diff(others, axis=0).T:
        heard = np.isfinite(own)
        trusted[~heard & stirred] = False
        if heard.any():
            trusted[heard] &= ~_steps(own[heard])
    return trusted


def _steps(moves: Complexes) -> Mask:
    return np.asarray(abs(moves) > STEP * np.median(abs(moves), axis=0))


def _lines(current: Complexes, drops: Complexes) -> list[int]:
    """The buses whose moves are a sum of other buses', which the feeder's sum then holds twice."""
    # Units that step together would pass for one another.
    calm = ~_steps(current).any(axis=1)
    current, drops = current[calm], drops[calm]
    found: list[int] = []
    while len(current) >= 4 * MIN_ROWS:
        slope, error = _slopes(current, current.sum(axis=1), np.ones(current.shape, bool))
        suspects = np.flatnonzero((slope.real - LOSSES > SURE * error)[1:]) + 1
        # The one that accounts for most of the sum goes first.
        for bus in suspects[np.argsort(-(slope.real / error)[suspects])].tolist():
            if beyond := _carried(current, bus):
                break
        else:
            break
        if len(beyond) == 1 and beyond[0] in suspects:
            bus = _nearest([bus, *beyond], drops)
        found.append(bus)
        current[:, bus] = 0
    return found


def _carried(current: Complexes, bus: int) -> list[int]:
    """The buses whose currents this one carries, if any."""
    # They are chosen on one half of the rows and tried on the other, since noise fits some.
    first, second = np.array_split(current, 2)
    every = np.ones((len(second), 1), bool)
    for sign in (-1, 1):
        beyond = _parts(first, bus, sign)
        carried = sign * second[:, beyond].sum(axis=1, keepdims=True)
        (own,), (error,) = _slopes(carried, second[:, bus], every)
        # Loads that only move alike leave nothing in the sum, and a reversed one leaves twice.
        (left,), _ = _slopes(carried, second.sum(axis=1), every)
        if max(abs(own - 1), abs(left - 1)) < LOSSES and SURE * error < 1 - LOSSES:
            return beyond
    return []


def _stepping_line(current: Complexes, drops: Complexes) -> int | None:
    """The same by steps alone, which still show where most load beyond the line is unmetered."""
    rows = _steps(current.sum(axis=1))
    current, total = current[rows], current[rows].sum(axis=1)
    near = LOSSES / 2 * np.linalg.norm(total)
    found = [
        bus
        for bus in np.flatnonzero(np.linalg.norm(current.T - total, axis=1) < near).tolist()
        for sign in (-1, 1)
        if bus
        and np.linalg.norm(total - sign * current[:, _parts(current, bus, sign)].sum(axis=1)) < near
    ]
    return _nearest(found, drops[rows]) if found else None


def _parts(current: Complexes, bus: int, sign: int) -> list[int]:
    """The other buses whose moves, each taken whole, best add up to this one's."""
    left, power = sign * current[:, bus], np.sum(abs(current) ** 2, axis=0)
    parts: list[int] = []
    while True:
        explained = 2 * (left.conj() @ current).real - power
        explained[[0, bus, *parts]] = 0
        if explained.max() <= 0.01 * np.sum(abs(left) ** 2):
            return parts
        parts.append(int(explained.argmax()))
        left = left - current[:, parts[-1]]


def _nearest(buses: list[int], drops: Complexes) -> int:
    """Of devices that read one current, the line's is the nearest to the substation."""
    return min(buses, key=lambda bus: float(np.linalg.norm(drops[:, bus])))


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


def describe(gain: complex) -> str:
    if gain == LINE:
        return "it carries other buses' current: give it a [[line]] in place of its [[bus]]"
    if gain == -1:
        return "its current transformer is reversed"
    angle = float(np.angle(gain, deg=True))
    if abs(angle) > 20:
        return f"its current is turned by about {angle:.0f} degrees: check its phases"
    return f"its current reads about {abs(gain):.2g} times the true one: check its ratio"


def flips(window: Window, all_heard: bool = True) -> list[tuple[int, int]]:
    """(row, bus) where a current turns round and the other devices see nothing of it."""
    current = window.unshifted().current
    moves = np.diff(current, axis=0)
    if len(moves) < 2:
        return []
    total = moves.sum(axis=1, keepdims=True)
    large = abs(moves) > 2 * SURE * np.median(abs(total)) + 1e-6
    mirrored = abs(current[1:] + current[:-1]) < 0.1 * abs(moves)
    unseen = abs(total - moves) < 0.15 * abs(moves)
    if not all_heard:
        # A silent unit may have taken up a true step, but that still moves the voltage.
        drops = abs(np.diff(window.unshifted().voltage - window.voltage[:, :1], axis=0))
        unseen &= drops <= SURE * np.median(drops, axis=0) + 1e-9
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
