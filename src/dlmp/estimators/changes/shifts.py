"""Shifts in each channel's mean at each row, beyond what the powers explain."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np

from dlmp.common.arrays import Complexes, Integers, Mask, Reals
from dlmp.estimators.alarms import STEP, UNUSUAL, held, spikes, zeroed
from dlmp.estimators.changes.baseline import Baseline, standardised
from dlmp.estimators.changes.channels import REACTIVE, SOURCE, Channels

# Samples averaged on each side. One suits precise meters, and a dozen rough ones.
WIDTHS = (1, 4, 12)
# Of each power's effect: slopes change so far with the voltages and angles that a step brings.
BENDING = 0.1
# One unmetered load moves a voltage up to so many times more than the same power spread over all.
CONCENTRATION = 5.0
# Of a power: the most that a meter's noise moves it from row to row.
ROUGHEST_POWER = 2e-3
# Of a move in the source's voltage: how far a drop or an angle may follow it.
SOURCE_SHARE = 0.2
# Of a step in power: the most that it changes the losses.
LOSSES = 0.3
# A capacitor's step is reactive by this ratio. A load's has more active power in it.
REACTIVE_RATIO = 3.0
# Smaller shifts move no price. In p.u. of voltage, and as shares of the largest power.
SMALLEST_SHIFT_PU, SMALLEST_TAP_PU = 2e-5, 2e-3
SMALLEST_FLOW, SMALLEST_CAPACITOR = 2e-4, 0.01


@dataclass(frozen=True, eq=False)
class Shifts:
    """Mean shifts, in tables of (widths, cuts, channels). A cut is the first row after one."""

    cuts: Integers
    size: Reals
    error: Reals
    """The standard deviation of `size` where nothing has changed."""
    bound: Reals
    """What may be explained beyond that: by unmetered load, bending slopes and silent devices."""

    @property
    def score(self) -> Reals:
        """Standard deviations beyond the bound, or zero where nothing can be compared."""
        return np.asarray(np.fmax((abs(self.size) - self.bound) / self.error, 0))


def unexplained(rows: Channels, baseline: Baseline) -> Reals:
    """Each channel less the powers' effect, up to a constant, and without its spikes."""
    left = (
        rows.effects - standardised(_moves(rows), baseline.scale).cumsum(axis=0) @ baseline.slopes
    )
    left[spikes(left, np.sqrt(baseline.noise)) | np.isnan(baseline.noise)] = np.nan
    return np.asarray(left)


def shifts(
    rows: Channels, left: Reals, baseline: Baseline, first: int, units: Mask, limit: float
) -> Shifts | None:
    """The shifts of `left` at each row from `first` on, or None if no score passes the limit.

    `units` marks the buses that may step.
    """
    cuts = np.arange(first, len(rows))
    means = _Means.of(np.isfinite(left), cuts)
    size = means.own(means.weights, zeroed(left))
    elapsed = np.diff(rows.time_ns, prepend=rows.time_ns[0]) / baseline.spacing_ns
    variance = (
        means.common(means.weights**2, np.ones(len(rows))) * (baseline.noise - baseline.wander) / 2
        + means.common(means.shares**2, elapsed) * baseline.wander
        + baseline.jump
    )
    # Most scans end here, before the dear part.
    smallest = _smallest(rows)
    if not (abs(size) > limit * np.sqrt(variance) + smallest).any():
        return None
    moves = _moves(rows)
    error = np.sqrt(variance + _doubt(rows, baseline, means, standardised(moves, baseline.scale)))
    if not (abs(size) > limit * error + smallest).any():
        return None
    tables = size, error, np.maximum(_bound(rows, baseline, means, moves, units), smallest)
    found = Shifts(cuts, *(table.reshape(len(WIDTHS), len(cuts), -1) for table in tables))
    return found if found.score.max() > limit else None


@dataclass(frozen=True, eq=False)
class _Means:
    """The mean of the nearest known samples from each cut on, less that of those before it."""

    kind: Integers
    """(channels,): those with the same holes are of one kind. The first kind has none."""
    weights: Reals
    """(kinds, widths and cuts, rows)"""
    shares: Reals
    """The same for the move into each row."""

    @classmethod
    def of(cls, known: Mask, cuts: Integers) -> Self:
        kinds, kind = {b"\1" * len(known): 0}, np.zeros(known.shape[1], np.int64)
        for column in np.flatnonzero(~known.all(axis=0)):
            kind[column] = kinds.setdefault(known[:, column].tobytes(), len(kinds))
        tables = [_weights(heard, int(cuts[0])) for heard in kinds]
        return cls(kind, *(np.array(each) for each in zip(*tables, strict=True)))

    def own(self, factors: Reals, values: Reals) -> Reals:
        """(widths and cuts, channels): sums of each channel's own values."""
        sums: Reals = factors[0] @ values
        for kind in range(1, len(factors)):
            own = self.kind == kind
            sums[:, own] = factors[kind] @ values[:, own]
        return sums

    def common(self, factors: Reals, values: Reals) -> Reals:
        """(widths and cuts, channels): sums of one value for each row."""
        return np.asarray((factors @ values)[self.kind].T)


@lru_cache(64)
def _weights(column: bytes, first: int) -> tuple[Reals, Reals]:
    """The weights and shares of `_Means` for one pattern of holes, at each cut from `first` on."""
    heard = np.frombuffer(column, bool)
    count = heard.cumsum()
    rank, width = count - count[first - 1 : -1, None], np.array(WIDTHS)[:, None, None]
    sides = heard & (rank > 0) & (rank <= width), heard & (rank <= 0) & (rank > -width)
    counts = [side.sum(axis=-1, keepdims=True) for side in sides]
    after, before = (x / np.where(n, n, np.nan) for x, n in zip(sides, counts, strict=True))
    weights = (after - before).reshape(-1, len(heard))
    return weights, weights[:, ::-1].cumsum(axis=-1)[:, ::-1]


def _doubt(rows: Channels, baseline: Baseline, means: _Means, causes: Reals) -> Reals:
    """The variance that unsure slopes add."""
    doubt = baseline.doubt(means.shares @ causes, means.kind)
    supply = abs(means.weights[means.kind[SOURCE]] @ rows.power[:, 0])
    doubt[:, SOURCE], doubt[:, REACTIVE] = (supply * baseline.source_error) ** 2, 0
    return doubt


def _bound(
    rows: Channels, baseline: Baseline, means: _Means, moves: Complexes, units: Mask
) -> Reals:
    # The `late` moves built up during a silence.
    returned = np.roll(np.isnan(rows.power), 1, axis=0)
    causes, late = (standardised(each, baseline.scale) for each in (moves, moves * returned))
    active, reactive = (means.common(means.weights, x) for x in _parts(rows.unmetered))
    moved = np.hypot(*(means.shares @ part for part in _parts(zeroed(moves)[:, 1:])))
    # A power that moves no more than its meter's noise has taught nothing of its slope.
    untaught = np.fmin((ROUGHEST_POWER * baseline.mean_power / baseline.scale) ** 2, 1)[1:]
    strange = np.maximum(moved - UNUSUAL * np.nan_to_num(baseline.scale[1:]), 0) @ untaught
    # The unmetered load's usual move is in the noise already.
    hidden = np.maximum(np.hypot(active, reactive) - baseline.unmetered, 0)
    bound = (hidden + strange[means.kind].T) * _reach(rows, baseline)
    bent = ((BENDING * causes) ** 2 + late**2) @ baseline.slopes**2
    bound += np.sqrt(means.own(means.shares**2, bent)) + _unheard(rows, baseline, means)
    voltages, source = slice(rows.flows.start), means.common(means.weights, rows.effects[:, SOURCE])
    bound[:, voltages] += SOURCE_SHARE * abs(source[:, voltages])
    losses = LOSSES * np.linalg.norm(moved[means.kind[REACTIVE]], axis=1)
    bound[:, REACTIVE] = REACTIVE_RATIO * abs(active[:, REACTIVE]) + losses
    seen, unseen = (
        means.common(abs(means.shares), x) > 1e-9 for x in _steps(rows, baseline, units)
    )
    # No bound holds for a unit's effect on voltages: behind a transformer it can be any size.
    unseen[:, voltages] |= seen[:, voltages]
    return np.where(unseen, np.inf, bound)


def _unheard(rows: Channels, baseline: Baseline, means: _Means) -> Reals:
    """The most that a silent device's load step could do. The noise was learnt with it heard."""
    silent = np.minimum(abs(means.shares) @ np.isnan(rows.power), 1)
    # The step is in the unmetered sum, but that sum's own move may offset it.
    most = abs(means.weights @ rows.unmetered) + baseline.unmetered
    steps = silent * np.nan_to_num(np.minimum(most[..., None] / baseline.scale, STEP))
    return np.sqrt(means.own(steps**2, np.add(*np.split(baseline.slopes**2, 2))))


def _parts(values: Complexes) -> tuple[Reals, Reals]:
    return values.real, values.imag


def _moves(rows: Channels) -> Complexes:
    """The powers' moves into each row."""
    power = held(rows.power)
    return np.asarray(power - np.concatenate([power[:1], power[:-1]]))


def _reach(rows: Channels, baseline: Baseline) -> Reals:
    """The most that each channel moves for each MVA of unmetered load."""
    # A load on one phase moves that phase as the usual moves of all of them do.
    reach: Reals = CONCENTRATION * baseline.reach * rows.fed.shape[1] ** 0.5
    reach[rows.angles] = np.maximum(reach[rows.angles], reach[rows.drops])
    reach[rows.flows], reach[SOURCE] = 1 + LOSSES, 0
    return reach


def _steps(rows: Channels, baseline: Baseline, units: Mask) -> tuple[Reals, Reals]:
    """One for each move in which a unit stepped, and for each in which a silent one may have."""
    moves = (abs(np.diff(rows.power, axis=0, prepend=rows.power[:1])) / baseline.scale)[:, units]
    seen = (moves > STEP).any(axis=1)
    stirred = seen | (abs(np.diff(rows.unmetered.real, prepend=0)) > STEP * baseline.unmetered)
    return seen.astype(float), (stirred & np.isnan(moves).any(axis=1)).astype(float)


def _smallest(rows: Channels) -> Reals:
    largest = np.nanmax(abs(rows.power))
    smallest = np.full(len(rows.names), SMALLEST_SHIFT_PU)
    smallest[rows.flows] = SMALLEST_FLOW * largest
    smallest[SOURCE], smallest[REACTIVE] = SMALLEST_TAP_PU, SMALLEST_CAPACITOR * largest
    return smallest
