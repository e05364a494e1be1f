"""Finding changes in the network: jumps that the currents do not explain, and that last."""

from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from dlmp.estimators.arrays import Complexes, Reals
from dlmp.estimators.circuit import Circuit
from dlmp.estimators.model import Estimate, GridModel
from dlmp.estimators.window import Window

Kind: TypeAlias = Literal["switching", "tap", "capacitor"]

MIN_ROWS = 10
# In standard deviations. Gaussian noise reaches it less than once in 1e20 tries.
THRESHOLD = 7.0
# A smaller jump moves no price, and clean data would otherwise alarm on rounding.
VOLTAGE_FLOOR_PU = 1e-5
CURRENT_FLOOR = 1e-4
# The share of a step's effect that a slope learnt from small movements may miss.
SLOPE_TOLERANCE = 0.1
# How far slopes may be from zero, in the usual drop per unit of load.
UNKNOWN_SLOPES = 10.0
# How far they may be from a model's, as a share of its largest, if it was fitted earlier or now.
EARLIER_SLOPES, FITTED_SLOPES = 0.12, 0.015
# Shares of current that agree this well are as good as sure.
SURE_TRANSFER = 0.01
SMALLEST_TAP_PU = 2e-3
SMALLEST_CAPACITOR = 0.005


@dataclass(frozen=True)
class Change:
    time_ns: int
    """The first sample after it."""
    kind: Kind
    element: str
    """The bus or line where it shows most."""
    confirmed: bool
    """False until a further sample shows that it lasts."""


def find_change(
    window: Window, model: Circuit | None = None, doubt: float = EARLIER_SLOPES
) -> Change | None:
    """The first change within a short window with no missing sample.

    A model of the same meters helps to see one that comes with a step in the dispatch.
    """
    if len(window) < MIN_ROWS or len(window.buses) < 2:
        return None
    window = window.unshifted()
    if model is not None and (model.buses, model.lines) != (window.buses, window.lines):
        model = None
    misses, allowed = _unexplained(window, model, doubt)
    source = np.diff(window.voltage[:, 0].real)
    hidden = np.diff(window.current.sum(axis=1))
    usual = np.array([_spread(source.astype(complex)), _spread(hidden)])
    turnover = abs(window.current).sum(axis=1).mean() + 1e-9
    # Each column is a jump, as a multiple of what is allowed.
    jumps = np.column_stack(
        [
            misses / allowed,
            source / max(THRESHOLD * usual[0], SMALLEST_TAP_PU),
            hidden.imag / max(THRESHOLD * usual[1], SMALLEST_CAPACITOR * turnover),
        ]
    )
    jumps[:, -1] *= abs(hidden.imag) > 3 * abs(hidden.real) + _shunted(window)
    raw = np.column_stack([misses, source, hidden.imag])
    # A change also spoils what is predicted for other rows, so only the clearest is believed.
    row, column = divmod(int(abs(jumps).argmax()), jumps.shape[1])
    if abs(jumps[row, column]) <= 1:
        return None
    before, jump, after = np.pad(raw[:, column], 1)[row : row + 3]
    if min(abs(jump + before), abs(jump + after)) < abs(jump) / 3:
        spike = row + (abs(jump + after) < abs(jump + before))
        return find_change(window.rows(np.arange(len(window)) != spike), model, doubt)
    # A sample that averages across the change shows a part of it, and its neighbour the rest.
    first, last = (
        row + side * bool((part / jump).real > 0.02 and abs(jumps[row + side, column]) > 0.5)
        for side, part in ((-1, before), (1, after))
    )
    rows = slice(first, last + 1)
    kind, element = _describe(window, misses[rows].sum(axis=0), allowed[row], jumps[rows])
    earlier = find_change(window.rows(slice(first + 1)), model, doubt)
    if earlier is not None:
        return replace(earlier, confirmed=True)
    return Change(int(window.time_ns[last + 1]), kind, element, last < len(raw) - 1)


def vagueness(estimate: Estimate) -> float:
    """How far the draws' line currents lie from the circuit's. More samples make that less."""
    model = estimate.model
    draws = [draw for draw in estimate.draws if isinstance(draw, Circuit)]
    if not isinstance(model, Circuit) or not draws:
        return 0.0
    apart = np.median([abs(draw.transfer - model.transfer).sum() for draw in draws])
    return float(apart / max(model.transfer.size, 1) + SURE_TRANSFER)


def rerouted(before: GridModel, after: GridModel) -> bool:
    """Whether some bus's current takes another way through the metered lines."""
    if not isinstance(before, Circuit) or not isinstance(after, Circuit):
        return False
    same = (before.buses, before.lines) == (after.buses, after.lines)
    return same and bool(abs(before.transfer - after.transfer).max(initial=0) > 0.5)


def largest_step(window: Window) -> Change:
    """The switching that the largest step in power would hide."""
    moves = abs(np.diff(window.injection[:, 1:], axis=0))
    row = int(moves.sum(axis=1).argmax())
    rises = abs(np.diff(window.voltage - window.voltage[:, :1], axis=0)[row])
    return Change(int(window.time_ns[row + 1]), "switching", window.buses[rises.argmax()], True)


def _shunted(window: Window) -> Reals:
    """How far the unmetered current may follow from steps in the metered ones, through taps."""
    return np.asarray(0.1 * abs(np.diff(window.current[:, 1:], axis=0)).sum(axis=1))


def _unexplained(window: Window, model: Circuit | None, doubt: float) -> tuple[Complexes, Reals]:
    """Each row's move in drops and line currents less what other rows predict, and its bound."""
    nodes = len(window.buses) - 1
    drop = window.voltage[:, 1:] - window.voltage[:, :1]
    outputs = np.hstack([drop, window.line_current])
    moves, rises = np.diff(window.current, axis=0), np.diff(outputs, axis=0)
    floor = np.append(
        np.full(nodes, VOLTAGE_FLOOR_PU),
        CURRENT_FLOOR * (abs(window.line_current).mean(axis=0) + abs(window.current).mean())
        + 1e-12,
    )
    spread = _spread(rises) + floor
    reach = UNKNOWN_SLOPES * abs(drop).max() / (abs(window.current).sum(axis=1).mean() + 1e-9)
    hidden, rest, known = moves.sum(axis=1), rises, (reach, 1.0)
    if model is not None:
        rest = rises - moves @ np.vstack([model.impedance[1 : nodes + 1], model.transfer]).T
        known = (doubt * abs(model.impedance).max(), 4 * doubt)
    misses, allowed = np.empty_like(rises), np.empty(rises.shape)
    metered, unmetered = moves[:, 1:] @ moves[:, 1:].conj().T, np.outer(hidden, hidden.conj())
    for part, near, far in zip((slice(nodes), slice(nodes, None)), known, (reach, 1), strict=True):
        if not len(spread[part]):
            continue
        usual = np.median(spread[part])
        precision = np.linalg.inv(
            (metered * near**2 + unmetered * far**2) / usual**2 + np.eye(len(moves))
        )
        leverage = precision.diagonal().real[:, None]
        misses[:, part] = precision @ rest[:, part] / leverage
        reaching = np.sqrt(np.maximum(1 / leverage - 1, 0))
        allowed[:, part] = THRESHOLD * np.hypot(
            spread[part], np.maximum(spread[part], usual) * reaching
        )
    allowed += SLOPE_TOLERANCE * abs(rises - misses)
    # Where no power steps, the slopes do not matter, however little is known of them.
    power = np.diff(window.injection[:, 1:], axis=0)
    negligible = 0.2 * np.linalg.norm(_spread(power)) + 1e-9
    steady = (abs(power) < np.maximum(THRESHOLD * _spread(power), negligible)).all(axis=1)
    steady &= abs(hidden) < THRESHOLD * _spread(hidden) + negligible
    plain = steady[:, None] & (THRESHOLD * 1.5 * spread < allowed)
    return np.where(plain, rises, misses), np.where(plain, THRESHOLD * 1.5 * spread, allowed)


def _describe(
    window: Window, miss: Complexes, allowed: Reals, jumps: Complexes
) -> tuple[Kind, str]:
    nodes, size = len(window.buses) - 1, abs(jumps).max(axis=0)
    names = (*window.buses[1:], *window.lines)
    worst = int(abs(miss[:nodes]).argmax())
    step = miss[worst]
    if size[-1] > 1:
        return "capacitor", names[worst]
    if size[:-2].max() <= 1:
        return "tap", window.buses[0]
    # A tap adds one real amount to all that it feeds, and moves no current to another line.
    slack = allowed[:nodes] + 0.1 * abs(step)
    level = np.minimum(abs(miss[:nodes]), abs(miss[:nodes] - step)) < slack
    carried = 3 * abs(step) * abs(window.line_current).mean(axis=0)
    rerouted = abs(miss[nodes:]) > allowed[nodes:] + carried
    real = abs(step.real) > SMALLEST_TAP_PU and abs(step.imag) < 0.08 * abs(step)
    if real and level.all() and not rerouted.any():
        return "tap", names[worst]
    return "switching", names[int((abs(miss) / allowed).argmax())]


def _spread(values: Complexes) -> Reals:
    """Each column's root mean square, as the median sees it: a few jumps do not count."""
    return np.asarray(np.median(abs(values), axis=0) / np.sqrt(np.log(2)))
