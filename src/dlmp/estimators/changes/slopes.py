"""Detection of a switching by changed slopes, where a dispatch step hides it or no mean shifts."""

import numpy as np
from scipy.special import fdtri

from dlmp.common.arrays import Reals
from dlmp.estimators.alarms import MOST_FREEDOM, UNUSUAL, mean, usual
from dlmp.estimators.changes.baseline import Baseline, directions, is_calm, standardised
from dlmp.estimators.changes.channels import SOURCE, Channels
from dlmp.estimators.changes.shifts import BENDING
from dlmp.estimators.window import Window


def changed_slopes(
    before: Window, after: Window, steps_ns: tuple[int, ...], chance: float
) -> str | None:
    """The bus or line that each stretch's slopes mispredict most in the other, if any does.

    Where nothing has changed, one is named with about this `chance`.
    """
    one, other = (Baseline.learn(side, steps_ns=steps_ns) for side in (before, after))
    if one is None or other is None:
        return None
    rows = Channels.of(after)
    # New noise, as from passing clouds, would spoil the predictions one way only.
    ratio = np.minimum(_misfit(one, rows, other), _misfit(other, Channels.of(before), one))
    ratio = np.nan_to_num(ratio[:SOURCE])
    count = min(len(one.excitation), len(other.excitation), 2 * MOST_FREEDOM)
    limit = fdtri(count, min(one.moves, other.moves) / 2, 1 - chance / len(ratio))
    return rows.names[ratio.argmax()] if ratio.max() > limit else None


def _misfit(baseline: Baseline, rows: Channels, own: Baseline) -> Reals:
    """How far the baseline's misses in other rows follow the powers, over what noise allows."""
    moves = np.diff(rows.power, axis=0)
    calm = is_calm(standardised(moves, own.scale))
    causes, rises = standardised(moves[calm], baseline.scale), np.diff(rows.effects, axis=0)[calm]
    misses = rises - causes @ baseline.slopes
    limit = UNUSUAL * np.fmax(usual(misses), np.sqrt(own.noise))
    misses = np.nan_to_num(misses.clip(-limit, limit))
    # Which of the unmetered loads move, and so their slope, may change by itself.
    unmetered = np.nansum(moves[calm][:, np.isfinite(baseline.scale)], axis=1)
    hidden = np.linalg.qr(np.column_stack([unmetered.real, unmetered.imag]))[0]
    causes -= hidden @ (hidden.T @ causes)
    axes, power = directions(causes)
    patterns = causes @ axes / np.sqrt(power)
    bent = (BENDING / UNUSUAL) ** 2 * mean(rises**2) * len(rises) / max(len(power), 1)
    variance = own.noise + bent + baseline.doubt(patterns.T @ causes)
    return mean((patterns.T @ misses) ** 2 / variance)
