"""What a grid model is: how injections move the substation's power, voltages and line flows."""

from dataclasses import dataclass
from typing import Protocol

from dlmp.estimators.arrays import Complexes, Integers, Reals


class ModelError(Exception):
    """The data supports no model, or the model has no solution. The message says why."""


@dataclass(frozen=True, eq=False)
class Quantities:
    """What the market pays for or limits, or a weight on each. All share their leading axes.

    A complex weight `a + jb` on a power stands for `a * P + b * Q`.
    """

    substation: Complexes
    """(...): power bought from the upstream grid, MW + j MVAr."""
    voltage: Reals
    """(..., buses): magnitudes, p.u."""
    flow: Complexes
    """(..., lines): power into each line at its `from_bus`, MW + j MVAr."""


class OperatingPoint(Protocol):
    """A model solved for every period of a horizon, with its derivatives there."""

    @property
    def values(self) -> Quantities:
        """Leading axis: (periods,)."""

    def gradient(self, weights: Quantities) -> Complexes:
        """`d/dp + j d/dq` of weighted sums of the quantities, for an injection at each bus.

        The weights' leading axes are (periods, sums); the result is (periods, sums, buses).
        """

    def curvature(self, weights: Quantities, buses: Integers) -> Reals | None:
        """The Hessian of one weighted sum for each period, in `[p, q]` at the given buses.

        The result is (periods, 2 * len(buses), 2 * len(buses)), or None for a linear model.
        It steers the search and does not change the answer, so it may be approximate.
        """


class GridModel(Protocol):
    """Bus 0 is the substation."""

    @property
    def buses(self) -> tuple[str, ...]: ...

    @property
    def lines(self) -> tuple[str, ...]: ...

    def solve(self, injection: Complexes, unmetered: Complexes) -> OperatingPoint:
        """Solve for (periods, buses) net injections and (periods,) unmetered load, in MVA.

        Raises `ModelError` where there is no solution.
        """
