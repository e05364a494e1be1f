"""How far each channel's mean shifts at each row, beyond what the currents explain."""

from dataclasses import dataclass

import numpy as np

from dlmp.estimators.alarms import STEP, UNUSUAL, held, spikes
from dlmp.estimators.arrays import Complexes, Integers, Mask, Reals
from dlmp.estimators.changes.baseline import Baseline, standardised
from dlmp.estimators.changes.channels import REACTIVE, SOURCE, Channels

# Samples averaged on each side. One suits precise meters, and a dozen rough ones.
WIDTHS = (1, 4, 12)
# Of each current's effect: slopes change so far with the voltages and angles that a step brings.
BENDING = 0.1
# One unmetered load moves a voltage up to so many times more than the same power spread over all.
CONCENTRATION = 5.0
# Of a current: the most that a meter's noise moves it from row to row.
ROUGHEST_CURRENT = 2e-3
# Of a move in the source's voltage: what transformers' ratios may add to a drop.
RATIO_ERROR = 0.05
# Of a step in power: the most that it changes the losses.
LOSSES = 0.3
# A capacitor's step is reactive by this ratio. A load's has more active power in it.
REACTIVE_RATIO = 3.0
# Smaller shifts move no price. In p.u. of voltage, and as shares of the largest current.
SMALLEST_SHIFT_PU, SMALLEST_TAP_PU = 2e-5, 2e-3
SMALLEST_FLOW, SMALLEST_CAPACITOR = 2e-4, 0.01


@dataclass(frozen=True, eq=False)
class Shifts:
    """Each table is (widths, cuts, channels). A cut is the first row after a shift."""

    cuts: Integers
    size: Reals
    error: Reals
    """The standard deviation of `size` where nothing has changed."""
    bound: Reals
    """What may be explained beyond that: by unmetered load, bending slopes and silent devices."""

    @property
    def score(self) -> Reals:
        """In standard deviations beyond the bound, and zero where nothing can be compared."""
        return np.asarray(np.fmax((abs(self.size) - self.bound) / self.error, 0))


def unexplained(rows: Channels, baseline: Baseline) -> Reals:
    """Each channel less the currents' effect, up to a constant, and without its spikes."""
    causes, _ = _causes(rows, baseline)
    left = rows.effects - causes.cumsum(axis=0) @ baseline.slopes
    left[spikes(left, np.sqrt(baseline.noise)) | np.isnan(baseline.noise)] = np.nan
    return np.asarray(left)


def shifts(rows: Channels, left: Reals, baseline: Baseline, first: int, units: Mask) -> Shifts:
    """Of `left`, at each row from `first` on. `units` marks the buses that may step."""
    cuts = np.arange(max(first, 1), len(rows))
    known = np.isfinite(left)
    _, one, kind = np.unique(np.packbits(known, axis=0), True, True, axis=1)
    # Channels with the same holes share their weights, which are (kinds, widths and cuts, rows).
    weights = _weights(known[:, one], cuts)
    # The share of each row's move that enters a shift.
    shares = weights[..., ::-1].cumsum(axis=-1)[..., ::-1]
    causes, late = _causes(rows, baseline)

    def own(factors: Reals, values: Reals) -> Reals:
        return np.asarray((factors[kind] @ values.T[..., None])[..., 0].T)

    def common(factors: Reals, values: Reals) -> Reals:
        return np.asarray((factors @ values)[kind].T)

    elapsed = np.diff(rows.time_ns, prepend=rows.time_ns[0]) / baseline.spacing_ns
    doubt = baseline.doubt(causes, shares[kind])
    supply = np.hypot(*(weights[kind[SOURCE]] @ part for part in _parts(rows.current[:, 0])))
    doubt[:, SOURCE] = (supply * baseline.source_error) ** 2
    doubt[:, REACTIVE] = 0
    variance = (
        common(weights**2, np.ones(len(rows))) * (baseline.noise - baseline.wander) / 2
        + common(shares**2, elapsed) * baseline.wander
        + doubt
        + baseline.jump
    )

    active, reactive = (common(weights, x) for x in _parts(rows.unmetered))
    # A current that moves no more than its meter's noise has taught nothing of its slope.
    untaught = np.fmin((ROUGHEST_CURRENT * baseline.level / baseline.scale) ** 2, 1)
    moved = np.nan_to_num(np.diff(held(rows.current), axis=0, prepend=rows.current[:1]))[:, 1:]
    stepped = np.hypot(*(shares @ part for part in _parts(moved)))
    strange = np.maximum(stepped - UNUSUAL * np.nan_to_num(baseline.scale[1:]), 0) @ untaught[1:]
    bound = (np.hypot(active, reactive) + strange[kind].T) * _reach(rows, baseline)
    bound += np.sqrt(own(shares**2, ((BENDING * causes) ** 2 + late**2) @ baseline.slopes**2))
    bound[:, rows.drops] += (
        RATIO_ERROR * abs(common(weights, rows.effects[:, SOURCE]))[:, rows.drops]
    )
    losses = LOSSES * np.linalg.norm(stepped[kind[REACTIVE]], axis=1)
    bound[:, REACTIVE] = REACTIVE_RATIO * abs(active[:, REACTIVE]) + losses
    seen, unseen = (common(abs(shares), x) > 1e-9 for x in _steps(rows, baseline, units))
    # No bound holds for a unit's effect on voltages: behind a transformer it can be any size.
    seen[:, rows.flows.start :] = False
    bound[seen | unseen] = np.inf
    error = np.sqrt(variance)
    tables = (own(weights, np.nan_to_num(left)), error, np.maximum(bound, _smallest(rows)))
    return Shifts(cuts, *(table.reshape(len(WIDTHS), len(cuts), len(kind)) for table in tables))


def _parts(values: Complexes) -> tuple[Reals, Reals]:
    return values.real, values.imag


def _causes(rows: Channels, baseline: Baseline) -> tuple[Reals, Reals]:
    """The currents' moves into each row, and those of them that built up during a silence."""
    moves = np.diff(held(rows.current), axis=0, prepend=rows.current[:1])
    returned = np.roll(np.isnan(rows.current), 1, axis=0)
    return standardised(moves, baseline.scale), standardised(moves * returned, baseline.scale)


def _weights(known: Mask, cuts: Integers) -> Reals:
    """The mean of the nearest known samples from each cut on, less that of those before it."""
    count = known.T.cumsum(axis=1)
    rank = (count[:, None, :] - count[:, cuts - 1, None])[:, None]
    width, heard = np.array(WIDTHS)[:, None, None], known.T[:, None, None]
    sides = heard & (rank > 0) & (rank <= width), heard & (rank <= 0) & (rank > -width)
    counts = [side.sum(axis=-1, keepdims=True) for side in sides]
    after, before = (side / np.where(n, n, np.nan) for side, n in zip(sides, counts, strict=True))
    return np.asarray(after - before).reshape(len(count), -1, len(known))


def _reach(rows: Channels, baseline: Baseline) -> Reals:
    """The most that each channel moves for each MVA of unmetered load."""
    reach = CONCENTRATION * baseline.reach
    reach[rows.angles] = np.maximum(reach[rows.angles], reach[rows.drops])
    reach[rows.flows], reach[SOURCE] = 1 + LOSSES, 0
    return reach


def _steps(rows: Channels, baseline: Baseline, units: Mask) -> tuple[Reals, Reals]:
    """One for each move in which a unit stepped, and for each in which a silent one may have."""
    moves = (abs(np.diff(rows.current, axis=0, prepend=rows.current[:1])) / baseline.scale)[:, units]
    seen = (moves > STEP).any(axis=1)
    stirred = seen | (abs(np.diff(rows.unmetered.real, prepend=0)) > STEP * baseline.unmetered)
    return seen.astype(float), (stirred & np.isnan(moves).any(axis=1)).astype(float)


def _smallest(rows: Channels) -> Reals:
    largest = np.nanmax(abs(rows.current))
    smallest = np.full(len(rows.names), SMALLEST_SHIFT_PU)
    smallest[rows.flows] = SMALLEST_FLOW * largest
    smallest[SOURCE], smallest[REACTIVE] = SMALLEST_TAP_PU, SMALLEST_CAPACITOR * largest
    return smallest
