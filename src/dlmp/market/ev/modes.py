"""The sets of patterns that a vehicle may leave unserved, and the plans that each allows.

The paper has a binary variable for each vehicle and pattern. But dropping a pattern matters only
if it alone, or with those that tie with it, sets a bound. Following such bounds finds every
choice worth making, and they are few even among hundreds of patterns.
"""

from dataclasses import dataclass

import numpy as np

from dlmp.common.arrays import Mask, Reals
from dlmp.market.ev.needs import Needs

# In kWh for one vehicle: twice what the solver's tolerance leaves on a fleet of one.
SLIGHT_KWH = 2e-3
_TIE = 1e-9


@dataclass(frozen=True, eq=False, kw_only=True)
class Mode:
    """The plans that serve all patterns but `dropped`. Bounds are (periods,), as in `Needs`."""

    dropped: Mask
    cap: Reals
    low: Reals
    high: Reals
    shortfall: float
    """By how much the patterns that are kept ask for more than can be charged."""

    @property
    def room(self) -> Reals:
        return np.concatenate([self.cap, -self.low, self.high])


@dataclass(frozen=True, eq=False)
class Modes:
    needs: Needs
    found: tuple[Mode, ...]
    """None allows only what another does."""
    outer: Mode | None
    """If the search was cut short, bounds that hold every plan that it could have found."""


def modes_of(needs: Needs, risk: float, most: int) -> Modes:
    allowed = risk + _TIE
    stack = [np.zeros(len(needs.probability), dtype=bool)]
    seen, ends = {stack[0].tobytes()}, []
    for _ in range(most):
        if not stack:
            break
        dropped = stack.pop()
        larger = dropped | _setters(needs, ~dropped)
        larger = larger[larger @ needs.probability <= allowed]
        if not len(larger):
            ends.append(dropped)
        for choice in larger:
            if choice.tobytes() not in seen:
                seen.add(choice.tobytes())
                stack.append(choice)
    modes = [_mode(needs, dropped, *_bounds(needs, ~dropped)) for dropped in (*ends, *stack)]
    feasible = [mode for mode in modes if mode.shortfall <= SLIGHT_KWH]
    found = _undominated(feasible or [min(modes, key=lambda mode: mode.shortfall)])
    return Modes(needs, found, _outer(needs, allowed) if stack else None)


def failing(needs: Needs, mode: Mode, taken: Reals) -> Mask:
    """The patterns that a plan of (periods,) kWh does not serve.

    After the horizon it is taken to go on as its mode needs.
    """
    cap, low, high = _bounds(needs, ~mode.dropped)
    total = np.cumsum(taken)
    later = np.maximum(np.minimum(low, _reach(cap, high))[len(taken) :], total[-1])
    taken = np.append(taken, cap[len(taken) :] * (later.max(initial=0) > total[-1] + SLIGHT_KWH))
    total = np.append(total, later)
    beyond = np.maximum(taken - needs.cap, np.maximum(needs.low - total, total - needs.high))
    return np.asarray((beyond > 2 * SLIGHT_KWH).any(axis=1))


def _bounds(needs: Needs, kept: Mask) -> tuple[Reals, Reals, Reals]:
    return needs.cap[kept].min(axis=0), needs.low[kept].max(axis=0), needs.high[kept].min(axis=0)


def _reach(cap: Reals, high: Reals) -> Reals:
    """The most that can have been taken by each step's end."""
    most = np.cumsum(cap)
    return np.asarray(most + np.minimum.accumulate(np.minimum(high - most, 0)))


def _setters(needs: Needs, kept: Mask) -> Mask:
    """(bounds, patterns): who sets each bound that the others do not imply."""
    cap, low, high = _bounds(needs, kept)
    opens = np.append(cap[1:] > 0, True)
    floors = np.flatnonzero(opens)
    floors = floors[np.diff(low[floors], prepend=0) > _TIE]
    ceilings = np.flatnonzero((cap > 0) & (np.cumsum(cap) > high))
    ceilings = ceilings[np.diff(high[ceilings], append=np.inf) > _TIE]
    shut = np.flatnonzero(cap < needs.cap[kept].max(axis=0))
    setters = [
        needs.high[:, ceilings] <= high[ceilings] + _TIE,
        needs.cap[:, shut] <= cap[shut],
        needs.low[:, floors] >= low[floors] - _TIE,
    ]
    return np.asarray(np.hstack(setters).T & kept)


def _mode(
    needs: Needs, dropped: Mask, cap: Reals, low: Reals, high: Reals, paced: bool = True
) -> Mode:
    """What is needed after the horizon is spread evenly over the time that there is to charge."""
    end, reach, most = needs.periods, _reach(cap, high), np.cumsum(cap)
    shortfall = float((low - reach).max())
    low = np.minimum(low, reach)
    if paced and most[end - 1] > 0:
        low[end - 1] = min((low[end - 1 :] * most[end - 1] / most[end - 1 :]).max(), reach[end - 1])
    low = most + np.maximum.accumulate((low - most)[::-1])[::-1]
    low = np.clip(low, 0, reach)
    return Mode(
        dropped=dropped, cap=cap[:end], low=low[:end], high=reach[:end], shortfall=shortfall
    )


def _undominated(modes: list[Mode]) -> tuple[Mode, ...]:
    rooms = np.array([mode.room for mode in modes])
    kept: list[int] = []
    for index in np.argsort(-rooms.sum(axis=1), kind="stable").tolist():
        if not (rooms[kept] >= rooms[index] - 1e-7).all(axis=1).any():
            kept.append(index)
    return tuple(modes[index] for index in kept)


def _outer(needs: Needs, allowed: float) -> Mode:
    """Each bound with the whole risk spent on it alone."""

    def loosest(bounds: Reals) -> Reals:
        order = np.argsort(bounds, axis=0)
        dropped = (np.cumsum(needs.probability[order], axis=0) <= allowed).sum(axis=0)
        return np.asarray(np.sort(bounds, axis=0)[dropped, np.arange(bounds.shape[1])])

    nobody = np.zeros(len(needs.probability), dtype=bool)
    bounds = loosest(needs.cap), -loosest(-needs.low), loosest(needs.high)
    return _mode(needs, nobody, *bounds, paced=False)
