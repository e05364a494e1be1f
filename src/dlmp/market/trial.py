"""Second tries at a clearing that has settled, on what may not be its best solution."""

import math
from typing import Any

from dlmp.common.arrays import Complexes
from dlmp.market.case import Case

# Costs that differ by less than this share are those of one optimum.
_SAME_COST = 1e-7
# A try that has not settled in so many rounds is given up.
_MOST_ROUNDS = 25


class Trial:
    """Remembers a grid as it began its last round, so that it can play that round again.

    A round must replace the grid's arrays, and never change them in place.
    """

    def __init__(self, grid: object) -> None:
        self._grid = grid
        self._kept: dict[str, Any] | None = None
        self.made: set[str] = set()
        self.cost, self._rounds = math.inf, 0
        """What the try must end below."""

    @property
    def running(self) -> bool:
        return self._kept is not None

    def mark(self) -> None:
        """Call at the start of each round."""
        self._rounds += 1
        if self.running and self._rounds > _MOST_ROUNDS:
            self.end(None)
        self._marked = dict(vars(self._grid))

    def begin(self, name: str, cost: float = math.inf) -> bool:
        """True unless this try has been made. It must end at less than `cost`."""
        if name in self.made:
            return False
        self.made.add(name)
        self._kept, self.cost, self._rounds = self._marked, cost, 0
        return True

    def end(self, cost: float | None) -> bool:
        """True if the try is kept. If it costs no less, or has failed, the grid is put back."""
        kept, self._kept = self._kept, None
        assert kept is not None
        if cost is not None and cost + _SAME_COST * abs(cost) < self.cost:
            return True
        vars(self._grid).update(kept)
        return False


def priced_out(case: Case, prices: Complexes) -> bool:
    """Whether these prices may call on an offer above the scarcity price, which is not taken."""
    return bool(min(case.offers.max(initial=0), abs(prices).max()) > case.scarcity_price)
