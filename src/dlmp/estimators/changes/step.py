"""Detection of a switching hidden in a dispatch step, which the last model then mispredicts."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from dlmp.common.arrays import Complexes, Mask, Reals
from dlmp.common.errors import ModelError
from dlmp.estimators.alarms import (
    FEWEST_MOVES,
    STEP_CHANGES_PER_WEEK,
    WEEK_NS,
    jump_variance,
    mean,
    threshold,
    usual,
)
from dlmp.estimators.changes import Change
from dlmp.estimators.changes.prediction_error import PredictionError, effects, predicted
from dlmp.estimators.changes.shifts import CONCENTRATION, LOSSES, SMALLEST_FLOW, SMALLEST_SHIFT_PU
from dlmp.estimators.filling import filled, unplaced_steps
from dlmp.estimators.window import Window
from dlmp.grid.model import GridModel
from dlmp.grid.nodes import nodes_of

# Samples averaged on each side: enough for rough meters, and too few for loads to drift far.
WIDTH = 24
# Rows on each side that tell how such means differ by themselves.
SIDE_ROWS = 5 * WIDTH
# Of a step's effect: transformers' errors scale it, and loads that follow the voltage bend it.
MISREAD = 0.01
# Of the range that a bus's power has covered: the draws are trusted for a move of this size.
# Beyond it, all of them may have the bus in the same wrong place.
TRIED = 2.0
# In p.u.: the most that the feeder's largest power, put at one bus, moves another's voltage.
FULL_DROP_PU = 0.1


def find_in_step(
    rows: Window,
    model: GridModel,
    prediction_error: PredictionError,
    start_ns: int,
    period_ns: int,
    steps_ns: Collection[int],
) -> Change | None:
    """Test the step of the period from `start_ns`, on a model of the rows before then."""
    metered = nodes_of(model)[: len(prediction_error.step)]
    buses = [node.bus for node in metered]
    rows = rows.columns(np.isin(rows.buses, buses), np.isin(rows.lines, model.lines))
    rows = rows.rows(np.isfinite(rows.injection[:, 0]))
    first = int(rows.time_ns.searchsorted(start_ns))
    past, first = rows.injection[:first], min(first, SIDE_ROWS)
    rows = rows.rows(slice(len(past) - first, None))
    same = (nodes_of(rows), tuple(dict.fromkeys(rows.lines))) == (metered, model.lines)
    if not (same and 0 < first < len(rows) and np.isfinite(rows.injection).any(axis=0).all()):
        return None
    power, heads = filled(rows).injection, rows.heads
    try:
        expected, unmetered = _balanced(model, rows, power)
    except ModelError:
        return None
    misses = effects(np.abs(rows.voltage), rows.by_device().flow, heads) - expected
    misses[unplaced_steps(rows.injection)] = np.nan
    covered = np.hypot(*(np.fmax.reduce(x) - np.fmin.reduce(x) for x in (past.real, past.imag)))
    same_bus = np.equal.outer(buses, buses)[heads:, heads:]
    covered = np.nan_to_num(covered)
    trial = _StepTest(power, unmetered, expected, misses, covered, same_bus, prediction_error)
    # Taps and capacitors move the level too, so only rows between the same two are compared.
    era = np.searchsorted(sorted(steps_ns), rows.time_ns, side="right")
    # Operators switch on the boundary, and units may follow their setpoints later.
    followed = (np.diff(power[first - 1 :], axis=0) @ prediction_error.step.conj()).real
    cuts = sorted({first, first + int(followed.argmax())})
    scores = np.array([trial.scores(cut, era == era[cut]) for cut in cuts])
    # A draw tells as much of an error's size as two moves do.
    limit = threshold(
        STEP_CHANGES_PER_WEEK, scores.size * WEEK_NS / period_ns, 2 * prediction_error.draws
    )
    if scores.max(initial=0) <= limit:
        return None
    best, channel = np.unravel_index(scores.argmax(), scores.shape)
    names = (*rows.buses[heads:], *model.lines * 2)
    return Change(int(rows.time_ns[cuts[best]]), "switching", names[channel], True)


@dataclass(frozen=True, eq=False)
class _StepTest:
    """A model's predictions and misses for the rows about a step."""

    power: Complexes
    unmetered: Complexes
    predicted: Reals
    """(rows, effects)"""
    misses: Reals
    covered: Reals
    """(buses,): the range of each power in the samples that the model was fitted to."""
    same_bus: Mask
    """(nodes, nodes) beyond the substation."""
    prediction_error: PredictionError

    def scores(self, cut: int, same_taps: Mask) -> Reals:
        """How far each mean miss shifts at a row, in standard errors beyond its bound."""
        place = np.arange(len(same_taps)) - cut
        # The sample before the step may hold part of it.
        before = np.flatnonzero(same_taps & (place < -1) & (place >= -SIDE_ROWS))
        after = np.flatnonzero(same_taps & (place >= 0) & (place < SIDE_ROWS))
        if min(len(before), len(after)) < FEWEST_MOVES:
            return np.zeros(self.misses.shape[1])

        def step(values: Complexes | Reals) -> Complexes:
            return np.asarray(values[after[:WIDTH]].mean(0) - values[before[-WIDTH:]].mean(0))

        size, noise = np.array([_shift(each[before], each[after]) for each in self.misses.T]).T
        move = step(self.power)
        move[: -len(self.same_bus)] = 0
        doubt = self.prediction_error.variance(move, float(np.linalg.norm(step(self.unmetered))))
        error = np.sqrt(noise + doubt + abs(MISREAD * step(self.predicted)) ** 2)
        return np.asarray(np.fmax((abs(size) - self._bound(move)) / error, 0))

    def _bound(self, move: Complexes) -> Reals:
        """The most that the step could shift each miss, by errors that all the draws share."""
        beyond = slice(-len(self.same_bus), None)
        untried = np.maximum(abs(move) - TRIED * self.covered, 0)[beyond]
        stepped = self.same_bus @ (abs(move) * self.prediction_error.units)[beyond]
        largest, drops = abs(self.power).max(), slice(len(untried))
        bound = np.full(self.misses.shape[1], SMALLEST_FLOW * largest)
        # Units step together, so even a tried one may be put on the wrong side of a line.
        bound += (1 + LOSSES) * (untried.sum() + stepped.max(initial=0))
        # A unit's effect on its own voltage is the least sure. Untried, it can be any size.
        moved = untried.sum() + CONCENTRATION * stepped
        bound[drops] = SMALLEST_SHIFT_PU + FULL_DROP_PU * moved / largest
        bound[drops][self.same_bus @ untried > 0] = np.inf
        return bound


def _balanced(model: GridModel, rows: Window, power: Complexes) -> tuple[Reals, Complexes]:
    """Each row's effects, with the unmetered load that gives the substation's power."""
    heads = rows.heads
    injection = np.where(np.arange(power.shape[1]) >= heads, power, 0)
    unmetered = np.tile(power.sum(axis=1, keepdims=True) / heads, heads)
    # The first guess holds the losses too, and is the same on every phase.
    for _ in range(2 if heads == 1 else 5):
        unmetered = unmetered + power[:, :heads] - predicted(model, rows, injection, unmetered)[1]
    return predicted(model, rows, injection, unmetered)[0], unmetered


def _shift(before: Reals, after: Reals) -> tuple[float, float]:
    """How the mean of the known misses shifts between the sides, and its variance within them."""
    sides = [side[np.isfinite(side)] for side in (before, after)]
    width = min(WIDTH, *(len(side) // 2 for side in sides))
    if 2 * width < FEWEST_MOVES:
        return np.nan, np.nan
    means = [np.convolve(side, np.ones(width) / width, "valid") for side in sides]
    others = np.concatenate([each[width:] - each[:-width] for each in means])
    moves = np.concatenate([np.diff(side) for side in sides])
    # So few means may agree by chance, so white noise sets a floor.
    noise = np.maximum(mean(others**2), usual(moves) ** 2 / width)
    return means[1][0] - means[0][-1], float(noise + jump_variance(moves**2, np.zeros(())))
