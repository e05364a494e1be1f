"""Finds a device whose clock is wrong: its moves lead or lag those of the others."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import fft

from dlmp.common.arrays import Complexes, Integers, Mask, Reals
from dlmp.estimators.alarms import FEWEST_MOVES, UNUSUAL, median, usual
from dlmp.estimators.phasing import clocks, coupling
from dlmp.estimators.window import Window

# In standard errors of Fisher's z: how far a shifted match must beat every unshifted one. It is
# above the Gaussian quantile for the rate of false blame, since loads' moves have heavy tails.
SURE = 7.0
# In usual moves: moves are clipped here, so that two steps that meet by chance prove nothing.
CLIP = 2.0
# A match of whole steps counts only if they are the same size, within this factor.
SAME_SIZE = 1.5
# And only if they explain this share of each other's variance.
STEP_SHARE = 0.8
# In p.u. or MVA: a channel that moves less shows only rounding.
STILL = 1e-8


@dataclass(frozen=True)
class Timing:
    """What some rows show of the clocks. Devices are numbered as columns: buses, then lines."""

    ahead_ns: dict[int, int]
    """By how much each wrong clock is ahead."""
    in_step: Mask
    """The devices whose moves are seen to meet the others'."""


def timing(rows: Window, sample_ns: int) -> Timing:
    """Blame the worst device first, since it also spoils what the others are compared with."""
    # Devices may report less often than the market samples.
    sample_ns = max(sample_ns, int(np.gcd.reduce(np.diff(rows.time_ns))))
    moves = _Moves.of(rows, sample_ns)
    ahead_ns: dict[int, int] = {}
    devices = moves.voltage.shape[1]
    while True:
        margin, lag, in_step = moves.compared()
        worst = int(margin.argmax())
        # With no majority left, nothing says whose clock is right.
        if margin[worst] <= SURE or 2 * (len(ahead_ns) + 1) >= devices:
            return Timing(ahead_ns, in_step)
        ahead_ns[worst] = int(lag[worst]) * sample_ns
        moves.voltage[:, worst] = moves.power[:, worst] = np.nan


@dataclass(frozen=True, eq=False)
class _Moves:
    """(instants, devices) moves of what no angle reference touches. NaN is a hole."""

    voltage: Reals
    power: Complexes
    buses: int
    by_phase: "_Phases | None"

    @classmethod
    def of(cls, rows: Window, sample_ns: int) -> Self:
        place = (rows.time_ns - rows.time_ns[0]) // sample_ns
        by_phase, rows = _Phases.of(rows, place) if rows.phases else None, rows.by_device()
        grid = np.full(
            (2, place[-1] + 2, len(rows.buses) + len(rows.lines)), complex(np.nan, np.nan)
        )
        grid[0, place] = abs(np.hstack([rows.voltage, rows.line_voltage]))
        grid[1, place] = np.hstack([rows.injection, rows.flow])
        voltage, power = np.diff(grid, axis=1)
        return cls(voltage.real, power, len(rows.buses), by_phase)

    def compared(self) -> tuple[Reals, Integers, Mask]:
        """Each device's margin for a shift, that shift in rows, and whether none is needed."""
        voltage, power = self.voltage, self.power
        heard, metered = np.isfinite(voltage), np.nan_to_num(power[:, : self.buses])
        others = heard.sum(axis=1, keepdims=True) - heard
        common = np.nansum(voltage, axis=1, keepdims=True) - np.nan_to_num(voltage)
        common /= np.where(others, others, np.nan)
        if self.by_phase:
            common = self.by_phase.common(np.asarray(heard.any(axis=0)))
        # A bus's power is what all the others leave. A line's follows the substation's.
        rest = np.repeat(power[:, :1], power.shape[1], axis=1)
        rest[:, : self.buses] = metered - metered.sum(axis=1, keepdims=True)
        rest[~heard[:, 0], 1:] = np.nan
        own = np.stack([voltage, power.real, power.imag], axis=1)
        theirs = np.stack([common, rest.real, rest.imag], axis=1)
        margins, lags, in_step = [], [], np.zeros(voltage.shape[1], bool)
        for clipped in (True, False):
            one, other = (_centred(part, clipped) for part in (own, theirs))
            match, gain, count, lag = _matches(one, other)
            now = np.maximum(abs(match[lag == 0][0]).max(axis=0), _best_partner(one))
            if clipped:
                in_step = _z(now) * np.sqrt(heard.sum(axis=0)) > SURE
            else:
                same = (gain < SAME_SIZE) & (gain * SAME_SIZE > 1) & (match**2 > STEP_SHARE)
                # A step that the others' voltage makes unshifted is one that it does not lag.
                same &= UNUSUAL * abs(gain[lag == 0]) < gain
                match = match * same
            margin = (_z(match) - _z(now)) * np.sqrt(count.clip(3) - 3)
            margin = np.where(count >= FEWEST_MOVES, margin, 0).max(axis=1)
            margins.append(margin)
            lags.append(lag)
        table = np.concatenate(margins)
        return table.max(axis=0), np.concatenate(lags)[table.argmax(axis=0)], in_step


@dataclass(frozen=True, eq=False)
class _Phases:
    """A regulator moves one phase, so a device is compared with the others on its own phases."""

    voltage: Reals
    """(instants, columns) of moves."""
    device: Integers
    alike: Reals
    """(columns, columns): how far each follows the other, if they are of different devices."""

    @classmethod
    def of(cls, rows: Window, place: Integers) -> Self:
        voltage, device = np.hstack([rows.voltage, rows.line_voltage]), rows.device_of_column
        grid, clock = np.full((place[-1] + 2, len(device)), np.nan), clocks(voltage)
        grid[place] = abs(voltage)
        alike = coupling(clock, clock) ** 2 * (device[:, None] != device)
        return cls(np.diff(grid, axis=0), device, alike)

    def common(self, trusted: Mask) -> Reals:
        """(instants, devices): the mean move of the trusted others."""
        alike = self.alike * trusted[self.device, None]
        weight = np.isfinite(self.voltage) @ alike
        each = np.nan_to_num(self.voltage) @ alike / np.where(weight, weight, np.nan)
        starts = np.flatnonzero(np.diff(self.device, prepend=-1))
        return np.asarray(np.add.reduceat(each, starts, axis=1) / np.bincount(self.device))


def _centred(moves: Reals, clipped: bool) -> Reals:
    moves = moves - median(moves)
    if clipped:
        reach = CLIP * usual(moves)
        moves = moves.clip(-reach, reach)
    return np.where((abs(moves) > STILL).any(axis=0), moves, np.nan)


def _matches(one: Reals, other: Reals) -> tuple[Reals, Reals, Reals, Integers]:
    """At each lag of `one` behind `other`: correlation, slope, shared moves, and that lag."""
    size = fft.next_fast_len(2 * len(one), real=True)
    lag = np.arange(-(2 * len(one) // 3), 2 * len(one) // 3 + 1)
    ours, theirs = (
        fft.rfft(np.nan_to_num([part, part**2, np.isfinite(part)]), size, axis=1)
        for part in (one, other)
    )
    both, own, rest, count = (
        fft.irfft(ours[a] * theirs[b].conj(), size, axis=0)[lag]
        for a, b in ((0, 0), (1, 2), (2, 1), (2, 2))
    )
    # The floor is above the transform's rounding, where the shared moves are all but zero.
    own, rest = (abs(x) + 1e-9 * abs(x).max(axis=0) + STILL**2 for x in (own, rest))
    return both / np.sqrt(own * rest), both / rest, count.round(), lag


def _best_partner(moves: Reals) -> Reals:
    """Each device's best unshifted match with another's voltage or the substation's power."""
    unit = np.nan_to_num(moves)
    unit /= np.linalg.norm(unit, axis=0) + STILL
    devices = np.arange(unit.shape[2])
    match = abs(np.tensordot(unit, np.hstack([unit[:, 0], unit[:, 1:, 0]]), (0, 0)))
    match[:, devices, devices] = match[:, 0, -2:] = 0
    return np.asarray(match.max(axis=(0, 2)))


def _z(correlation: Reals) -> Reals:
    return np.asarray(np.arctanh(correlation.clip(0, 0.999)))
