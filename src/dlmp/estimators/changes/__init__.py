"""Detection of network changes: lasting shifts that the powers do not explain."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from dlmp.common.arrays import Mask, Reals
from dlmp.estimators.alarms import FALSE_CHANGES_PER_WEEK, UNUSUAL, WEEK_NS, mean, threshold
from dlmp.estimators.changes.baseline import Baseline
from dlmp.estimators.changes.channels import REACTIVE, SOURCE, Channels
from dlmp.estimators.changes.shifts import SMALLEST_TAP_PU, WIDTHS, Shifts, shifts, unexplained
from dlmp.estimators.filling import last_known
from dlmp.estimators.window import Window

Kind: TypeAlias = Literal["switching", "tap", "capacitor"]

# Of a tap's step: how far the voltages that it moves may differ, and their angles turn.
TAP_TOLERANCE = 0.1
# The same for a step of one phase alone, in means of so many rows.
PHASE_TOLERANCE, TAP_ROWS = 0.3, 3
# Of a shift: less than this in the next sample is no remainder of it.
SMALLEST_PART = 0.1


@dataclass(frozen=True)
class Change:
    """A switching, tap change or capacitor step that was found in the samples."""

    time_ns: int
    """The first sample after it."""
    kind: Kind
    element: str
    """The bus or line where it shows most."""
    confirmed: bool
    """False until a further sample shows that it lasts."""


def find_change(
    window: Window, baseline: Baseline, since_ns: int = 0, units: Collection[str] = ()
) -> Change | None:
    """The first change from `since_ns` on, in a short window that may have holes.

    The baseline is of the same devices at other times. `units` are the buses that may step.
    """
    unknown = np.isnan(baseline.scale)
    rows = Channels.of(replace(window, current=np.where(unknown, np.nan, window.current)))
    first = max(int(rows.time_ns.searchsorted(since_ns)), 1)
    if len(rows) <= first:
        return None
    left = unexplained(rows, baseline)
    stepping = np.array([bus in units for bus in window.buses])
    # The tests of steps in dispatch have the other half of the rate.
    tests = len(WIDTHS) * left.shape[1] * WEEK_NS / baseline.spacing_ns
    limit = threshold(FALSE_CHANGES_PER_WEEK / 2, tests, baseline.moves)
    found = shifts(rows, left, baseline, first, stepping, limit)
    if found is None:
        return None
    _, change = _clearest(rows, found, limit, confirmed=False)
    # Nothing shows yet whether a channel's last sample is a spike.
    left[last_known(np.isfinite(left))[-1], np.arange(left.shape[1])] = np.nan
    while (found := shifts(rows, left, baseline, first, stepping, limit)) is not None:
        row, change = _clearest(rows, found, limit, confirmed=True)
        # An earlier change may stand in its shadow.
        left[row - 1 :] = np.nan
    return change


def _clearest(rows: Channels, found: Shifts, limit: float, confirmed: bool) -> tuple[int, Change]:
    score = found.score
    width, cut, channel = map(int, np.unravel_index(score.argmax(), score.shape))
    sure = score[width, cut] > limit
    # Means of every width differ most across the true row.
    evidence = np.nansum((found.size / found.error[width, cut])[..., sure] ** 2, axis=(0, 2))
    evidence *= score[..., sure].max(axis=(0, 2)) > 1
    # Where holes leave the row open, the last one keeps the old network's samples out.
    cut = int(np.flatnonzero(evidence >= evidence.max() * (1 - 1e-9))[-1])
    width = int(score[:, cut].max(axis=1).argmax())
    sure |= score[width, cut] > limit
    # A sample that averages across the change shows a part of it, and the next the rest.
    size = found.size[0, :, channel] * np.sign(found.size[width, cut, channel])
    clear = (size > SMALLEST_PART * size[cut]) & (score[0, :, channel] > UNUSUAL)
    last = cut + bool(clear[cut + 1 : cut + 2].any())
    kind, channel = _kind(rows, sure, *(x[width, cut] for x in (found.size, found.error, score)))
    # Loads answer a tap in ways that may mislead the slopes, and on a weak feeder their own moves
    # blur the plain voltages. So a tap may show in either.
    views = found.size[width, cut], _plain_shift(rows, int(found.cuts[cut]))
    if kind == "switching" and any(_one_phase_tapped(rows, v, found.error[0, cut]) for v in views):
        kind = "tap"
    time_ns = int(rows.time_ns[found.cuts[last]])
    return int(found.cuts[cut]), Change(time_ns, kind, rows.names[channel], confirmed)


def _kind(rows: Channels, sure: Mask, size: Reals, error: Reals, score: Reals) -> tuple[Kind, int]:
    """What changed, and the channel that shows where."""
    drops = np.nan_to_num(size[rows.drops])
    worst = int(abs(drops).argmax())
    if not sure[:SOURCE].any() and sure[REACTIVE]:
        return "capacitor", worst
    if not sure[:SOURCE].any() and sure[SOURCE]:
        return "tap", SOURCE
    # A tap adds one amount to all that it feeds, turns no angle, and moves no current elsewhere.
    step, moved = drops[worst], 2 * abs(drops) > abs(drops[worst])
    slack = TAP_TOLERANCE * abs(step)
    level = ~(abs(drops - step * moved) > slack + UNUSUAL * error[rows.drops])
    # Poor clocks cannot show that no angle turned, and a missed switching is the worse mistake.
    angle = rows.angles.start + worst
    straight = abs(size[angle]) < slack + error[angle] < 2 * slack
    # A lone bus is as likely to be fed another way, unless a transformer is seen to feed it.
    buses = moved[: len(rows.shifted)]
    plain = level.all() and straight and (buses.sum() > 1 or rows.shifted[buses].any())
    if plain and abs(step) > SMALLEST_TAP_PU and not sure[rows.flows].any():
        return "tap", worst
    return "switching", int(score[:SOURCE].argmax())


def _plain_shift(rows: Channels, cut: int) -> Reals:
    sides = rows.effects[max(cut - TAP_ROWS - 1, 0) : cut - 1], rows.effects[cut : cut + TAP_ROWS]
    return mean(sides[1]) - mean(sides[0])


def _one_phase_tapped(rows: Channels, size: Reals, error: Reals) -> bool:
    """Whether one phase alone stepped, by one amount at several devices. No switch does that."""
    drops, follows = np.nan_to_num(size[rows.drops]), rows.fed.real
    if follows.shape[1] < 2:
        return False
    fed = follows[:, follows[abs(drops).argmax()].argmax()]
    moved = (fed > 0.25) & (2 * abs(drops) > fed * abs(drops).max())
    if len(set(rows.device[moved])) < 2:
        return False
    step = np.median(drops[moved] / fed[moved])
    slack = PHASE_TOLERANCE * abs(step)
    level = abs(drops - step * fed * moved) <= slack + UNUSUAL * np.nan_to_num(error[rows.drops])
    calm = ~(abs(size[rows.flows]) > UNUSUAL * abs(step) * np.nanmax(abs(rows.power)))
    return bool(abs(step) > SMALLEST_TAP_PU and level.all() and calm.all())
