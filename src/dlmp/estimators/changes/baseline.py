"""Each channel's usual behaviour: its slopes on the powers, their variance, and its noise."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Self

import numpy as np

from dlmp.common.arrays import Complexes, Integers, Mask, Reals
from dlmp.estimators.alarms import FEWEST_MOVES, UNUSUAL, jump_variance, mean, spikes, usual, zeroed
from dlmp.estimators.changes.channels import REACTIVE, SOURCE, Channels
from dlmp.estimators.window import Window

# Ratios of a channel's noise to what the powers explain of it. The samples choose among them.
# None is larger, so that a slope which noise hides counts as unknown and not as zero.
_RIDGES = 10.0 ** np.arange(0, -6.1, -0.5)
# Of a channel's moves: a fit that spends more leaves too few to tell its noise by.
_MOST_FITTED = 0.7
# An angle so many times noisier than the magnitudes, and by so many radians, has a poor clock.
# It is not tested: its tails are too heavy for any threshold that a switching could pass.
_POOR_CLOCK, _POOR_CLOCK_RAD = 5.0, 1e-3
# Each round puts the last one's predictions in place of holes and outliers.
_ROUNDS = 4
# Rows: far enough apart for wandering to show beside white noise. A power of two.
_LAG = 8
# Of the largest power, and in p.u.: the finest that a meter resolves.
_RESOLUTION = 1e-6


@dataclass(frozen=True, eq=False)
class Baseline:
    """A ridge regression of moves on moves. Variances are in each channel's own unit, squared."""

    scale: Reals
    """(buses,): each power's usual move. NaN where the device was hardly heard."""
    mean_power: Reals
    """(buses,): each power's mean size."""
    slopes: Reals
    """(2 buses, channels): on the powers in their usual moves."""
    axes: Reals
    """(2 buses, axes): the directions in which the powers moved."""
    excitation: Reals
    """(axes,): the sum of squares along each."""
    ridge: Reals
    """(channels,)"""
    noise: Reals
    """Of a move from row to row. NaN where the channel cannot be tested."""
    wander: Reals
    """The part of that which adds up from row to row."""
    jump: Reals
    """What the heavy tail adds."""
    reach: Reals
    """The channel's usual move for each unit of the substation's."""
    source_error: float
    """The standard error of the source's impedance, in p.u."""
    unmetered: float
    """The usual move of the unmetered load, in MVA."""
    moves: int
    spacing_ns: float

    @classmethod
    def learn(
        cls, window: Window, switched_ns: int = 0, steps_ns: Collection[int] = ()
    ) -> Self | None:
        """The baseline, with slopes from rows since `switched_ns`. None with too few rows."""
        rows = Channels.of(window)
        fresh = rows.time_ns[:-1] >= switched_ns
        # So soon after a switching, the old network's plain moves are the best guide to the new.
        young = fresh.sum() < 2 * FEWEST_MOVES and not fresh.all()
        used = (fresh | young) & ~_crossing(rows.time_ns, [switched_ns, *steps_ns])
        if used.sum() < FEWEST_MOVES or len(window.buses) <= window.heads:
            return None
        effects = rows.effects
        effects = np.where(spikes(effects, usual(np.diff(effects, axis=0))), np.nan, effects)
        moves, rises = np.diff(rows.power, axis=0)[used], np.diff(effects, axis=0)[used]
        finest = _RESOLUTION * (np.nanmax(abs(rows.power)) + 1)
        scale = np.where(_enough(moves), usual(moves) + finest, np.nan)
        causes = standardised(moves, scale)
        calm = is_calm(causes)
        unmetered = float(usual(np.diff(rows.unmetered)[used]))
        causes[~calm], rises[~calm] = 0, np.nan
        rises[:, ~_enough(rises)] = np.nan
        supply = np.sqrt(np.mean(abs(moves[calm, 0]) ** 2)) + finest
        reach = np.sqrt(mean(rises**2)) / supply

        axes, excitation = directions(causes[:0] if young else causes)
        slopes, ridge, misses = _regress(causes @ axes, excitation, rises, len(scale))
        slopes = axes @ slopes
        slopes[:, SOURCE:], misses[:, REACTIVE] = 0, rises[:, REACTIVE]
        # A load follows the source's voltage, but only the substation's power moves it.
        head = causes[:, :: len(scale)]
        inverse = np.linalg.inv(head.T @ head + np.eye(2))
        slopes[:: len(scale), SOURCE] = own = inverse @ head.T @ np.nan_to_num(rises[:, SOURCE])
        misses[:, SOURCE] = rises[:, SOURCE] - head @ own
        noise = mean(misses**2) + _RESOLUTION**2
        poor = noise[rows.angles] > _POOR_CLOCK**2 * noise[rows.drops]
        noise[rows.angles][poor & (noise[rows.angles] > _POOR_CLOCK_RAD**2)] = np.nan
        # Errors in the slopes wander as the powers do, but `doubt` counts those already.
        fitted = (excitation[:, None] / (excitation[:, None] + ridge)).sum(axis=0) / calm.sum()
        fitted[SOURCE:] = 0
        wander = np.maximum(_wander(misses, noise) - fitted * noise / 2, 0)
        # A false tap or capacitor costs no samples, so those channels allow for no unseen jump.
        jump = jump_variance(misses**2, np.append(wander[:SOURCE], [0, 0]))
        return cls(
            scale,
            mean(np.abs(rows.power)),
            slopes,
            axes,
            excitation,
            ridge,
            noise,
            wander,
            jump,
            reach,
            source_error=float(np.sqrt(noise[SOURCE] * inverse.trace()) / scale[0]),
            unmetered=unmetered,
            moves=int(calm.sum()),
            spacing_ns=float(np.diff(rows.time_ns)[used].mean()),
        )

    def doubt(self, causes: Reals, kind: Integers | None = None) -> Reals:
        """(rows, channels): the variance that unsure slopes add to each move.

        Where channels see the moves differently, `causes` has a table for each `kind` of them.
        """
        ridges, place = np.unique(self.ridge, return_inverse=True)
        learnt = self.excitation / (self.excitation + ridges[:, None])
        left = (causes**2).sum(axis=-1, keepdims=True) - (causes @ self.axes) ** 2 @ learnt.T
        left = left[:, place] if kind is None else left[kind, :, place].T
        return np.asarray(np.maximum(left, 0) * self.noise / self.ridge)


def standardised(moves: Complexes, scale: Reals) -> Reals:
    """Active and reactive parts in units of a usual move, and zero where unknown."""
    return zeroed(np.hstack([moves.real / scale, moves.imag / scale]))


def is_calm(causes: Reals) -> Mask:
    """The moves to learn from. Steps bend the slopes, and a device may be silent through one."""
    return np.asarray(2 * (causes**2).mean(axis=1) < UNUSUAL**2)


def _crossing(time_ns: Integers, changes_ns: list[int]) -> Mask:
    """The moves into a change's first sample, and into the one before, which may hold part."""
    rows = time_ns.searchsorted(changes_ns)
    return np.isin(np.arange(1, len(time_ns)), [rows, rows - 1])


def _enough(moves: Reals | Complexes) -> Mask:
    return np.asarray(np.isfinite(moves).sum(axis=0) >= max(FEWEST_MOVES, len(moves) // 10))


def directions(causes: Reals) -> tuple[Reals, Reals]:
    """The right singular vectors and squared values, from the smaller of the two Gram matrices."""
    wide = len(causes) < causes.shape[1]
    power, vectors = np.linalg.eigh(causes @ causes.T if wide else causes.T @ causes)
    kept = power > _RIDGES[-1]
    power, vectors = power[kept], vectors[:, kept]
    return (causes.T @ vectors / np.sqrt(power) if wide else vectors), power


def _regress(along: Reals, power: Reals, rises: Reals, buses: int) -> tuple[Reals, Reals, Reals]:
    """Slopes along the axes, each channel's likeliest ridge, and misses at their true size."""
    known, ridges = np.isfinite(rises), buses * _RIDGES
    filled, count = zeroed(rises), np.sum(known.any(axis=1))
    holes, rises_known = ~known, np.maximum(known.sum(axis=0), 1)
    weights = 1 / (power + ridges[:, None])
    complexity = np.log1p(power / ridges[:, None]).sum(axis=1, keepdims=True)
    greedy = (weights @ power)[:, None] > _MOST_FITTED * known.sum(axis=0)
    complexity = np.where(greedy & (ridges < ridges[0])[:, None], np.inf, complexity)
    for round_ in range(1, _ROUNDS + 1):
        cross = along.T @ filled
        left = np.maximum(_squares(filled) - weights @ cross**2, _RESOLUTION**2)
        best = (count * np.log(left) + complexity).argmin(axis=0)
        slopes = weights[best].T * cross
        predicted = along @ slopes
        if round_ < _ROUNDS:
            # In place, since passes over these tables cost more than the products do.
            misses = np.subtract(rises, predicted, out=filled)
            np.copyto(misses, 0, where=holes)
            limit = UNUSUAL * np.sqrt(_squares(misses) / rises_known)
            np.minimum(np.maximum(misses, -limit, out=misses), limit, out=misses)
            filled += predicted
    unlevered = 1 / np.sqrt(np.maximum(1 - along**2 @ weights.T, 1e-300))
    return slopes, ridges[best], (rises - predicted) * unlevered.take(best, axis=1)


def _squares(values: Reals) -> Reals:
    return np.asarray(np.einsum("rc,rc->c", values, values))


def _wander(misses: Reals, noise: Reals) -> Reals:
    """Each channel's random-walk variance, from moves over several rows, plus a standard error."""
    # A hole leaves every sum that it is in unknown.
    sums, width = misses[1:], 1
    while width < _LAG:
        sums, width = sums[width:] + sums[:-width], 2 * width
    squares = sums**2
    spans = np.maximum(np.isfinite(squares).sum(axis=0) / _LAG, 1)
    far = mean(squares) * (1 + np.sqrt(2 / spans))
    return np.asarray(np.fmin(np.maximum(far - noise, 0) / (_LAG - 1), noise))
