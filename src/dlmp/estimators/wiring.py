"""Detection of wiring faults: currents reversed, in the wrong ratio or phase, or a line's.

All is in powers and voltage magnitudes, which a poor clock leaves whole.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dlmp.common.arrays import Complexes, Mask, Reals
from dlmp.estimators.alarms import (
    FALSE_BLAME_PER_WEEK,
    FEWEST_MOVES,
    UNUSUAL,
    WEEK_NS,
    held,
    jump_variance,
    mean,
    spikes,
    threshold,
    usual,
)
from dlmp.estimators.window import Window

Inexact: TypeAlias = NDArray[np.inexact[Any]]

# How far losses may move the slope of the sum.
LOSSES = 0.3
# Of the other buses' steps: the standard deviation of the losses that they add to the sum.
OTHERS_LOSSES = 0.04
# In standard errors: what each of two witnesses must show by itself.
WITNESS = 2.5
# In usual moves: more than jitter, and enough to be a small unit's step.
LOAD_STEP = 8.0
# Slopes this near to a half may be a meter's own noise, so only steps can show them.
FAINT = 0.7
# Of a bus's squared moves: with more than this in steps, its meter's noise does not matter.
STEPPED = 0.9
# With more of the substation's moves unaccounted for, some load has no device.
UNMETERED = 0.15
# Of the clearest suspect's slope, in standard errors: one below it explains the sum half as well.
RIVAL = 0.7
# Of a current that turns round: how well its new value and the sum's move must match.
MIRRORED = 0.1
# The gain of a line's meter that is taken for a bus's: none of its current is an injection.
LINE = 1e9 + 0j
# Of a line's squared moves: a bus that explains less is not taken to lie beyond it.
SMALLEST_PART = 0.01
# In samples. Over a longer gap the unmetered load steps too.
LONGEST_MOVE = 12
# Degrees: ten times the error of a poor transformer, and less than any mix-up of phases.
TURNED = 20


class Gains(NamedTuple):
    """Each bus's current gain, with the regression slope that it was found from."""

    gain: Complexes
    """By what factor each bus's current is read, where that is surely not one; else one."""
    slope: Complexes
    margin: Reals
    """How far from the slope a value must lie to be ruled out."""
    masked: Mask
    """Where unmetered load that moves with the bus's own may have lowered the slope."""

    def clears(self, bus: int, gain: complex) -> bool:
        """Whether the slope is surely not that of this gain, and nearer to a sound device's."""
        slope, faulty = self.slope[bus], 1 - 1 / gain
        if self.gain[bus] != 1 or (self.masked[bus] and abs(faulty - 0.5) <= FAINT):
            return False
        away = abs(slope - faulty)
        return bool(away > self.margin[bus] and abs(slope) < away)


@dataclass(frozen=True, eq=False)
class Moves:
    """Changes from row to row. Each table is (moves, buses), with NaN in the holes."""

    power: Complexes
    """Conjugated, so that it turns as the current does."""
    drop: Reals
    """Each voltage's magnitude less the substation's, and in the first column that itself."""
    mutual: Reals
    """(moves, any): the substation's P and Q on other phases, which move this one's voltages."""

    @classmethod
    def of(
        cls,
        window: Window,
        units: Collection[str],
        blamed: Collection[str],
        others: Complexes | None = None,
    ) -> Self:
        """A window's moves, less spikes and those in which a silent or blamed unit may step.

        Units step together, so a step that is missing from the sum gets the rest blamed for it.
        """
        led = np.isfinite(window.injection[:, 0])
        others = np.diff((window.injection[:, :0] if others is None else others)[led], axis=0)
        window = window.rows(led)
        power, drop = window.injection.conj(), _drops(window)
        # A load's true blip leaves the sum whole, and a meter's spike does not.
        total = np.nansum(np.diff(power, axis=0, prepend=power[:1]), axis=1).cumsum()[:, None]
        power[spikes(total, usual(np.diff(total, axis=0)))[:, 0]] = np.nan
        power, drop, apart = (np.diff(x, axis=0) for x in (power, drop, window.time_ns))
        unit, blame = (np.isin(window.buses, list(names)) for names in (units, blamed))
        steps = _steps(power)
        stirred = steps.any(axis=1) | _steps(np.nansum(power, axis=1))
        kept = np.isfinite(power[:, 0]) & (apart <= LONGEST_MOVE * usual(apart * 1.0))
        kept &= ~(stirred & np.isnan(power[:, unit]).any(axis=1)) & ~steps[:, blame].any(axis=1)
        mutual = np.nan_to_num(np.hstack([others.real, others.imag]))
        return cls(power[kept], drop[kept], mutual[kept])


def verdicts(
    window: Window,
    known: Mapping[str, complex],
    units: Collection[str],
    looks_per_week: float,
    others: Complexes | None = None,
) -> dict[str, complex]:
    """The gain of each bus that is newly blamed, or one if it is cleared.

    If the window is of one phase, `others` has the substation's power on the rest.
    """

    def judged(blamed: Collection[str]) -> Gains:
        return current_gains(window, units, blamed, looks_per_week, others)

    def wrong(gains: Gains) -> dict[str, complex]:
        return {bus: complex(g) for bus, g in zip(window.buses, gains.gain, strict=True) if g != 1}

    found = {bus: gain for bus, gain in wrong(judged(known)).items() if bus not in known}
    if not known:
        return found
    again = judged(())
    blamed = wrong(again)
    found |= {bus: LINE for bus, g in blamed.items() if g == LINE != known.get(bus, LINE)}
    if blamed and known.keys() - blamed.keys():
        # Blame that fell on the wrong one of two that step together would clear the other.
        again = judged(blamed)
    for place, bus in enumerate(window.buses):
        if bus in known and bus not in blamed and again.clears(place, known[bus]):
            found[bus] = 1
    return found


def current_gains(
    window: Window,
    units: Collection[str] = (),
    blamed: Collection[str] = (),
    looks_per_week: float = 1000,
    others: Complexes | None = None,
) -> Gains:
    """The factor by which each bus's current is misread, from the feeder's power balance.

    All injections sum to the unmetered load and the losses.
    One read `g` times over is left in that sum with the slope `1 - 1 / g`. `units` are the buses
    that may step, and `looks_per_week` is how often the caller asks.
    """
    count = len(window.buses)
    gains, slopes = np.ones(count, complex), np.zeros(count, complex)
    margins, masked = np.full(count, np.inf), np.zeros(count, bool)
    found = Gains(gains, slopes, margins, masked)
    moves = Moves.of(window, units, blamed, others)
    if len(moves.power) < FEWEST_MOVES or count < 2:
        return found
    # Each bus has three tests, and `flips` has the other half of the rate.
    sure = threshold(FALSE_BLAME_PER_WEEK / 2, 3 * looks_per_week * count, len(moves.power))
    rise = _rises(moves)
    slopes[0], margins[0] = 2 * (rise[0] < 0), LOSSES + sure / max(abs(rise[0]), 1e-9)
    if rise[0] < -sure:
        gains[0] = -1
        return found
    power, drop = moves.power, moves.drop
    gains[_lines(power, drop, sure)] = LINE
    for _ in window.buses:
        squares = np.nan_to_num(abs(power) ** 2)
        stepped = np.sum(squares * _steps(power), axis=0) > STEPPED * squares.sum(axis=0)
        both, errors, unmetered = _sum_slopes(power / gains)
        # Unmetered load that moves with a metered one gives a negative slope.
        scores = ((both.real if unmetered else abs(both)) - LOSSES) / errors
        scores[0] *= stepped | (abs(both[0] - 0.5) > FAINT + WITNESS * errors[0])
        # A sound device that moves against that load looks reversed, but not to its voltage.
        beyond = unmetered & (abs(1 - both) > 1 + LOSSES + WITNESS * errors)
        scores *= ~beyond & ~(unmetered & (both.real > 1 + LOSSES) & (rise > WITNESS))
        by_steps = scores[1] > np.maximum(scores[0], sure)
        slope, error, score, beyond = (
            np.where(by_steps, x[1], x[0]) for x in (both, errors, scores, beyond)
        )
        witnesses = np.array([(slope.real - 1) / error, -rise])
        backwards = (witnesses > WITNESS).all(axis=0) & (witnesses.sum(axis=0) / np.sqrt(2) > sure)
        open_ = (gains == 1) & (np.arange(count) > 0)
        margins[open_], slopes[open_] = LOSSES + sure * error[open_], slope[open_]
        masked |= unmetered & ~stepped & open_
        suspects = open_ & ((score >= sure) | backwards)
        if not suspects.any():
            break
        line = _stepping_line(power / gains, drop)
        if line is not None and gains[line] == 1:
            gains[line] = LINE
            continue
        # Of units that step together, each could explain the sum. Swapped wires are the likeliest.
        fit = np.where(suspects, abs(slope) / error, 0)
        whole = abs(abs(1 - slope) - 1) < LOSSES + WITNESS * error
        swapped = suspects & (backwards | (whole & (fit > RIVAL * fit.max())))
        worst = int((fit * swapped if swapped.any() else fit).argmax())
        turned = abs(slope[worst].imag) > LOSSES + WITNESS * error[worst]
        plainly = abs(slope[worst] - 2) < LOSSES + WITNESS * error[worst]
        reversed_ = plainly or (backwards[worst] and (beyond[worst] or not turned))
        gains[worst] = -1 if reversed_ else 1 / (1 - slope[worst] + 1e-9)
        # The gain is rough, and what it leaves of a step must not fall on the next bus.
        rest = ~_steps(power[:, worst])
        power, drop = power[rest], drop[rest]
    return found


def flips(window: Window) -> list[tuple[int, int]]:
    """(row, bus) where a current turns round and the other devices see nothing of it."""
    rows = np.flatnonzero(np.isfinite(window.injection[:, 0]))
    if len(rows) < 3:
        return []
    window = window.rows(rows)
    # The alignment takes a flip's first frames for spikes, so moves reach across holes.
    heard, power = np.isfinite(window.injection), held(window.injection)
    moves = np.diff(power, axis=0)
    total = np.nansum(moves, axis=1, keepdims=True)
    tests = len(window.buses) * WEEK_NS / np.diff(window.time_ns).mean()
    sure = threshold(FALSE_BLAME_PER_WEEK / 2, tests, len(moves))
    found = abs(moves) > sure * usual(total) + 1e-6
    found &= abs(power[1:] + power[:-1]) < MIRRORED * abs(moves)
    found &= abs(total - moves) < LOSSES / 2 * abs(moves)
    # A silent unit may have taken up a true step, but that still moves the voltage.
    drops = np.diff(held(_drops(window)), axis=0)
    found &= heard[1:].all(axis=1, keepdims=True) | (abs(drops) <= UNUSUAL * usual(drops))
    return [(int(rows[move + 1]), int(bus)) for move, bus in np.argwhere(found)]


def describe(gain: complex) -> str:
    if gain == LINE:
        return "it carries other buses' current: give it a [[line]] in place of its [[bus]]"
    if gain == -1:
        return "its current transformer is reversed"
    angle = float(np.angle(gain, deg=True))
    if abs(angle) > TURNED:
        return f"its current is turned by about {angle:.0f} degrees: check its phases"
    return f"its current reads about {abs(gain):.2g} times the true one: check its ratio"


def _drops(window: Window) -> Reals:
    drops: Reals = np.abs(window.voltage)
    drops[:, 1:] -= drops[:, :1]
    return drops


def _steps(moves: Complexes) -> Mask:
    return np.asarray(abs(moves) > LOAD_STEP * usual(moves))


def _sum_slopes(power: Complexes) -> tuple[Complexes, Reals, bool]:
    """The power balance's slope on each bus, its error, and whether some load is unmetered.

    They are (2, buses): by all moves, and by the bus's own steps, which other loads do not share.
    """
    total = np.nansum(power, axis=1, keepdims=True)
    # The losses of other buses' steps must not pass for this one's slope.
    steps = np.where(_steps(power), abs(power), 0) ** 2
    losses = OTHERS_LOSSES**2 * np.maximum(steps[:, 1:].sum(axis=1, keepdims=True) - steps, 0)
    weights = 1 / np.sqrt(1 + losses / (usual(total) ** 2 + 1e-18))
    slope, error = _slopes(weights * power, weights * total)
    excess = (abs(slope) - LOSSES) / error
    worst = 1 + int(excess[1:].argmax())
    left = total[:, 0] - slope[worst] * (excess[worst] > 0) * np.nan_to_num(power[:, worst])
    unmetered = bool(usual(left) > UNMETERED * usual(power[:, 0]) or np.isnan(power).any())
    if not unmetered:
        # Beside the substation's move: taps and losses leave a little of it in any sum.
        calm, both = ~steps.any(axis=1), np.hstack([power, total])
        both[calm] = _beside(np.column_stack([power[calm, 0], power[calm, 0].conj()]), both[calm])
        slope, error = _slopes(weights * both[:, :-1], weights * both[:, -1:])
    step_slope, step_error = _slopes(weights * power * (steps > 0), weights * total)
    return np.array([slope, step_slope]), np.array([error, step_error]), unmetered


def _rises(moves: Moves) -> Reals:
    """In standard errors, how surely each device's power moves the voltages the right way.

    More from a bus raises its own voltage, and more from the substation lowers the others.
    """
    calm = ~_steps(moves.power).any(axis=1)
    power, drop = moves.power[calm], np.nan_to_num(moves.drop[calm]) + 0j
    # Lines and transformers have both resistance and reactance.
    push = power.real - power.imag + 0j
    # Loads follow the source's voltage, and so do the drops behind a tap.
    head = (push[:, :1], -drop[:, 1:].sum(1)[:, None])
    # Other phases can outweigh this one, or leave it no moves of its own: either way may clear it.
    sources = drop[:, :1], np.hstack([drop[:, :1], moves.mutual[calm]])
    heads = [_slopes(*(_beside(source, x) for x in head)) for source in sources]
    supply = np.column_stack([drop[:, 0], power[:, 0].real, power[:, 0].imag])
    slope, error = _slopes(_beside(supply, push), _beside(supply, drop))
    slope[:1], error[:1] = max(heads, key=lambda own: float(own[0].real[0] / own[1][0]))
    return np.asarray(slope.real / error)


def _lines(power: Complexes, drop: Reals, sure: float) -> list[int]:
    """The buses whose moves are a sum of other buses', which the feeder's sum then holds twice."""
    # Units that step together would pass for one another.
    calm = ~_steps(power).any(axis=1)
    power, drop = np.nan_to_num(power[calm]), drop[calm]
    found: list[int] = []
    while len(power) >= 4 * FEWEST_MOVES:
        slope, error = _slopes(power, power.sum(axis=1, keepdims=True))
        suspects = np.flatnonzero((slope.real - LOSSES > sure * error)[1:]) + 1
        # The one that accounts for most of the sum goes first.
        for bus in suspects[np.argsort(-(slope.real / error)[suspects])].tolist():
            if beyond := _carried(power, bus, sure):
                break
        else:
            break
        if len(beyond) == 1 and beyond[0] in suspects:
            bus = _nearest([bus, *beyond], drop)
        found.append(bus)
        power[:, bus] = 0
    return found


def _carried(power: Complexes, bus: int, sure: float) -> list[int]:
    """The buses whose currents this one carries, if any."""
    # They are chosen on one half of the rows and tried on the other, since noise fits some.
    first, second = np.array_split(power, 2)
    for sign in (-1, 1):
        beyond = _parts(first, bus, sign)
        carried = sign * second[:, beyond].sum(axis=1, keepdims=True)
        (own,), (error,) = _slopes(carried, second[:, [bus]])
        # Loads that only move alike leave nothing in the sum, and a reversed one leaves twice.
        (left,), _ = _slopes(carried, second.sum(axis=1, keepdims=True))
        if max(abs(own - 1), abs(left - 1)) < LOSSES and sure * error < 1 - LOSSES:
            return beyond
    return []


def _stepping_line(power: Complexes, drop: Reals) -> int | None:
    """The bus whose steps show it to be a line, even if most load beyond it is unmetered."""
    power = np.nan_to_num(power)
    rows = _steps(power.sum(axis=1))
    power, total = power[rows], power[rows].sum(axis=1)
    near = LOSSES / 2 * np.linalg.norm(total)
    found = [
        bus
        for bus in np.flatnonzero(np.linalg.norm(power.T - total, axis=1) < near).tolist()
        for sign in (-1, 1)
        if bus
        and np.linalg.norm(total - sign * power[:, _parts(power, bus, sign)].sum(axis=1)) < near
    ]
    return _nearest(found, drop[rows]) if found else None


def _parts(power: Complexes, bus: int, sign: int) -> list[int]:
    """The other buses whose moves, each taken whole, best add up to this one's."""
    left, squares = sign * power[:, bus], np.sum(abs(power) ** 2, axis=0)
    parts: list[int] = []
    while True:
        explained = 2 * (left.conj() @ power).real - squares
        explained[[0, bus, *parts]] = 0
        if explained.max() <= SMALLEST_PART * np.sum(abs(left) ** 2):
            return parts
        parts.append(int(explained.argmax()))
        left = left - power[:, parts[-1]]


def _nearest(buses: list[int], drop: Reals) -> int:
    """The device nearest the substation: of those that read one current, it is the line's."""
    return min(buses, key=lambda bus: float(mean(drop[:, bus] ** 2)))


def _beside(known: Inexact, values: Inexact) -> Complexes:
    """Each column less what the `known` ones explain of it. Its holes stay."""
    basis = np.linalg.qr(known)[0]
    return np.asarray(values - basis @ (basis.conj().T @ np.nan_to_num(values)))


def _slopes(causes: Complexes, effects: Complexes) -> tuple[Complexes, Reals]:
    """Each effect's slope on its cause alone, where that is known, and its standard error.

    The error allows for one of the effect's own jumps in the cause's largest move.
    """
    squares = np.nan_to_num(abs(causes) ** 2)
    total = squares.sum(axis=0) + 1e-18
    slope = np.nansum(effects * causes.conj(), axis=0) / total
    misses = abs(effects - slope * causes) ** 2
    noise = mean(misses)
    jump = jump_variance(misses, noise) * squares.max(axis=0, initial=0) / total
    error = np.sqrt((noise + jump) / total) + 1e-9
    return slope, np.where(np.isfinite(causes).sum(axis=0) >= FEWEST_MOVES, error, np.inf)
