"""Second tries at a clearing that has settled, on what may not be its best solution."""

from typing import Any

import numpy as np

from dlmp.common.arrays import Complexes
from dlmp.market.case import Case

# Costs that differ by less than this share are those of one optimum.
_SAME_COST = 1e-7
# A try that has not settled in so many rounds is given up.
_MOST_ROUNDS = 25


class Trial:
    """Remembers a grid as it began its last round, so that it can play that round again."""

    def __init__(self, *parts: object) -> None:
        """`parts` are the grid, and whatever of its own a round changes."""
        self._parts = parts
        self._kept: list[dict[str, Any]] | None = None
        self.made: set[str] = set()
        self.cost, self._rounds = np.inf, 0
        """What the try must end below."""

    @property
    def running(self) -> bool:
        return self._kept is not None

    def mark(self) -> None:
        """Call at the start of each round."""
        self._rounds += 1
        if self.running and self._rounds > _MOST_ROUNDS:
            self.end(None)
        self._marked = [
            {name: own.copy() if isinstance(own, np.ndarray) else own for name, own in held.items()}
            for held in map(vars, self._parts)
        ]

    def begin(self, name: str, cost: float = np.inf) -> bool:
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
        for part, held in zip(self._parts, kept, strict=True):
            vars(part).update(held)
        return False


def priced_out(case: Case, prices: Complexes) -> bool:
    """Whether these prices may call on an offer above the scarcity price, which is not taken."""
    return bool(min(case.offers.max(initial=0), abs(prices).max()) > case.scarcity_price)
