"""Standard errors of a fitted model's prediction for a step in the powers, from its draws."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dlmp.common.arrays import Complexes, Mask, Reals
from dlmp.common.errors import ModelError
from dlmp.estimators.estimate import Estimate
from dlmp.estimators.window import Window
from dlmp.grid.allocation import Allocation
from dlmp.grid.model import GridModel
from dlmp.grid.nodes import PHASES

# Rows whose mean is the present power: a minute of them at five seconds.
PRESENT_ROWS = 12
# MVA: a move so small that any feeder answers it linearly.
_NUDGE = 1e-4


@dataclass(frozen=True, eq=False, kw_only=True)
class PredictionError:
    """Standard errors of a predicted step, stored in place of the far larger draws.

    The last four are standard errors, for each of `effects`.
    """

    step: Complexes
    """(buses,): the planned move of each unit's bus, in MVA."""
    units: Mask
    draws: int
    planned: Reals
    """For that step."""
    per_unit: Reals
    """For one MVA more at each unit's bus, each in a direction of its own."""
    per_load: Reals
    """The same at the other buses."""
    per_unmetered: Reals

    @classmethod
    def of(cls, estimate: Estimate, window: Window, planned: Complexes, units: Mask) -> Self | None:
        """The errors for a move to the `planned` injections. None if too few draws solve."""
        if not estimate.draws:
            return None
        power = window.injection[-PRESENT_ROWS:].mean(axis=0)
        heads = window.heads
        power[:heads], beyond = 0, np.arange(len(units)) >= heads
        units, loads = units & beyond, ~units & beyond
        step = np.where(units, planned - power, 0)
        # A fixed seed: the same samples must give the same findings.
        random = np.random.default_rng(0)
        turns = _NUDGE * np.exp(2j * np.pi * random.random((len(estimate.draws), len(power))))
        level = np.atleast_1d(estimate.unmetered[-PRESENT_ROWS:].mean(axis=0))
        level = level @ _totals(window).T

        def answers(model: GridModel, turns: Complexes) -> Reals:
            """(turns, moves, effects), from one power flow of them all."""
            moves = np.zeros((len(turns), 5, len(power)), complex)
            moves[:, 1], moves[:, 2], moves[:, 3] = step, turns * units, turns * loads
            unmetered = np.zeros((len(turns), 5, heads), complex) + level
            unmetered[:, 4] += turns[:, :heads] / heads**0.5
            powers = (power + moves).reshape(-1, len(power))
            values, _ = predicted(model, window, powers, unmetered.reshape(-1, heads))
            values = values.reshape(len(turns), 5, values.shape[1])
            return np.asarray(values[:, 1:] - values[:, :1])

        try:
            expected = answers(estimate.model, turns)
        except ModelError:
            return None
        misses = []
        for draw, turn, own in zip(estimate.draws, turns, expected, strict=True):
            try:
                misses.append(answers(draw, turn[None])[0] - own)
            except ModelError:
                continue
        if 2 * len(misses) <= len(estimate.draws):
            return None
        error = np.sqrt(np.mean(np.square(misses), axis=0))
        per_unit, per_load, per_unmetered = error[1:] / _NUDGE
        return cls(
            step=step,
            units=units,
            draws=len(misses),
            planned=error[0],
            per_unit=per_unit,
            per_load=per_load,
            per_unmetered=per_unmetered,
        )

    def variance(self, move: Complexes, unmetered: float) -> Reals:
        """The variance of each effect of the actual move, planned or not."""
        share = np.vdot(self.step, move).real / (np.linalg.norm(self.step) ** 2 + _NUDGE**2)
        rest = abs(move - share * self.step)[1:]
        # One unit may stray alone, while loads move by like amounts.
        strayed, loads = rest[self.units[1:]].max(initial=0), rest[~self.units[1:]]
        return np.asarray(
            (share * self.planned) ** 2
            + (strayed * self.per_unit) ** 2
            + np.sum(loads**2) / max(len(loads), 1) * self.per_load**2
            + (unmetered * self.per_unmetered) ** 2
        )


def predicted(
    model: GridModel, window: Window, power: Complexes, unmetered: Complexes
) -> tuple[Reals, Complexes]:
    """The effects of powers in a window's columns, and the substation's power.

    That and the unmetered load have a column for each of the substation's.
    """
    allocation: Allocation | None = getattr(model, "allocation", None)
    if allocation is None:
        point = model.solve(power, unmetered[:, 0])
    else:
        loads = allocation.loads(np.hstack([-power, unmetered @ _totals(window)]))
        point = model.solve(-loads, np.zeros(len(power), complex))
    values = point.values
    bought = getattr(point, "bought", values.substation[:, None])
    return effects(values.voltage[:, : power.shape[1]], values.flow, window.heads), bought


def effects(voltage: Reals, flow: Complexes, heads: int) -> Reals:
    """Each node's voltage less the substation's, then the lines' active and reactive flows."""
    drops = voltage[:, heads:] - voltage[:, :heads].mean(axis=1, keepdims=True)
    return np.hstack([drops, flow.real, flow.imag])


def _totals(window: Window) -> Reals:
    """(heads, unmetered totals): which is on each of the substation's phases."""
    own = window.phases[: window.heads]
    return np.asarray(np.equal.outer(own, PHASES) * 1.0) if own else np.ones((1, 1))
