"""Finds a device whose clock is wrong: its moves lead or lag those of the others."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import fft

from dlmp.common.arrays import Complexes, Integers, Mask, Reals
from dlmp.estimators.alarms import FEWEST_MOVES, UNUSUAL, median, usual, zeroed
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
        """Each device's margin for a shift, that shift in rows, and whether none is needed.

        A margin that cannot pass `SURE` may be given as zero.
        """
        voltage, power = self.voltage, self.power
        heard, metered = np.isfinite(voltage), zeroed(power[:, : self.buses])
        others = heard.sum(axis=1, keepdims=True) - heard
        common = np.nansum(voltage, axis=1, keepdims=True) - zeroed(voltage)
        common /= np.where(others, others, np.nan)
        if self.by_phase:
            common = self.by_phase.common(np.asarray(heard.any(axis=0)))
        # A bus's power is what all the others leave. A line's follows the substation's.
        rest = np.repeat(power[:, :1], power.shape[1], axis=1)
        rest[:, : self.buses] = metered - metered.sum(axis=1, keepdims=True)
        rest[~heard[:, 0], 1:] = np.nan
        own = np.stack([voltage, power.real, power.imag], axis=1)
        theirs = np.stack([common, rest.real, rest.imag], axis=1)
        devices, weight = voltage.shape[1], np.sqrt(heard.sum(axis=0))
        margins, lags = np.zeros(devices), np.zeros(devices, np.int64)
        in_step = np.ones(devices, bool)
        for clipped in (True, False):
            one = _centred(own, clipped)
            now = _best_partner(one)
            # Most devices match a partner so well that no shift could surely beat it.
            most = (_z(np.ones(1)) - _z(now)) * np.sqrt(max(len(one) - 3, 0))
            open_ = np.flatnonzero((most > SURE) | (clipped & (_z(now) * weight <= SURE)))
            if not len(open_):
                continue
            other = _centred(theirs[..., open_], clipped)
            match, gain, count, lag = _matches(one[..., open_], other)
            now = np.maximum(abs(match[lag == 0][0]).max(axis=0), now[open_])
            if clipped:
                in_step[open_] = _z(now) * weight[open_] > SURE
            else:
                same = (gain < SAME_SIZE) & (gain * SAME_SIZE > 1) & (match**2 > STEP_SHARE)
                # A step that the others' voltage makes unshifted is one that it does not lag.
                same &= UNUSUAL * abs(gain[lag == 0]) < gain
                match = match * same
            margin = (_z(match) - _z(now)) * np.sqrt(count.clip(3) - 3)
            margin = np.where(count >= FEWEST_MOVES, margin, 0).max(axis=1)
            best = margin.max(axis=0)
            lags[open_] = np.where(best > margins[open_], lag[margin.argmax(axis=0)], lags[open_])
            margins[open_] = np.maximum(margins[open_], best)
        return margins, lags, in_step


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
    lag = np.arange(-(2 * len(one) // 3), 2 * len(one) // 3 + 1)
    shape = (len(lag), *one.shape[1:])
    # (channels, instants), since the transforms run along time.
    one, other = (np.ascontiguousarray(part.reshape(len(part), -1).T) for part in (one, other))
    known = np.isfinite(one), np.isfinite(other)
    one, other = np.where(known[0], one, 0), np.where(known[1], other, 0)
    both = _lagged([one], [other], [(0, 0)], lag)[0]
    # Most channels have no hole but the last instant, and running sums serve those.
    whole = np.arange(one.shape[1]) < one.shape[1] - 1
    holed = ((known[0] != whole) | (known[1] != whole)).any(axis=1)
    own, rest = _overlapping(one[:, :-1] ** 2, lag), _overlapping(other[:, :-1] ** 2, -lag)
    count = np.tile(np.maximum(whole.sum() - abs(lag), 0.0), (len(one), 1))
    if holed.any():
        ours, theirs = ([x[holed] ** 2, k[holed]] for x, k in zip((one, other), known, strict=True))
        own[holed], rest[holed], count[holed] = _lagged(ours, theirs, [(0, 1), (1, 0), (1, 1)], lag)
    both, own, rest, count = (x.T.reshape(shape) for x in (both, own, rest, count))
    # The floor is above the transform's rounding, where the shared moves are all but zero.
    own, rest = (abs(x) + 1e-9 * abs(x).max(axis=0) + STILL**2 for x in (own, rest))
    return both / np.sqrt(own * rest), both / rest, count.round(), lag


def _lagged(
    ours: list[Reals], theirs: list[Reals], pairs: list[tuple[int, int]], lag: Integers
) -> list[Reals]:
    """For each pair of (channels, instants) tables, their sums of products at each lag."""
    size = fft.next_fast_len(ours[0].shape[1] + int(lag.max()), real=True)
    one, other = ([fft.rfft(part, size) for part in side] for side in (ours, theirs))
    return [fft.irfft(one[a] * other[b].conj(), size).take(lag, axis=1) for a, b in pairs]


def _overlapping(values: Reals, lag: Integers) -> Reals:
    """(channels, lags): the sum over the instants that still meet a series so much earlier."""
    sums = np.zeros((len(values), values.shape[1] + 1))
    np.cumsum(values, axis=1, out=sums[:, 1:])
    last = values.shape[1]
    first, end = lag.clip(0, last), (last + lag).clip(0, last)
    return np.asarray(sums.take(end, axis=1) - sums.take(first, axis=1))


def _best_partner(moves: Reals) -> Reals:
    """Each device's best unshifted match with another's voltage or the substation's power."""
    unit = zeroed(moves)
    unit /= np.linalg.norm(unit, axis=0) + STILL
    devices = np.arange(unit.shape[2])
    match = abs(np.tensordot(unit, np.hstack([unit[:, 0], unit[:, 1:, 0]]), (0, 0)))
    match[:, devices, devices] = match[:, 0, -2:] = 0
    return np.asarray(match.max(axis=(0, 2)))


def _z(correlation: Reals) -> Reals:
    return np.asarray(np.arctanh(correlation.clip(0, 0.999)))
