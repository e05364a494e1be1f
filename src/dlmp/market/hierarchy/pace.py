"""How cautious the next round is.

Newton steps can cycle where costs have corners. With every slope the same, the rounds are an
operator splitting, which is slow but needs no smoothness. Caution moves from one to the other.
"""

import math

from dlmp.market.hierarchy.quotes import Gap

_CAUTIONS = (0.0, 0.4, 0.7, 0.9)
_HEADWAY = 0.7
_PATIENCE = 2


class Pace:
    def __init__(self) -> None:
        self._best, self._level, self._idle = math.inf, 0, 0

    def caution(self, gap: Gap, wanted: Gap) -> float:
        """More after rounds that gain nothing on the best so far, and less after one that does."""
        merit = math.hypot(gap.mw / wanted.mw, gap.price / wanted.price)
        if merit < _HEADWAY * self._best:
            self._best, self._level, self._idle = merit, max(self._level - 1, 0), 0
        else:
            self._idle += 1
            # Past the most cautious it starts again, from wherever those rounds have led.
            self._level = (
                (self._idle + 1) // _PATIENCE % len(_CAUTIONS) if self._idle > 1 else self._level
            )
        return _CAUTIONS[self._level]
