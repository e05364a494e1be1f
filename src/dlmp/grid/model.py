"""What a grid model is: how injections move the substation's power, voltages and line flows."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from dlmp.common.arrays import Complexes, Integers, Mask, Reals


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
    extra: Reals | None = None
    """(..., extras): the further quantities that a model names in `extras`, such as currents."""

    def at(self, index: Any) -> "Quantities":
        """The part at an index of the leading axes."""
        extra = None if self.extra is None else self.extra[index]
        return Quantities(self.substation[index], self.voltage[index], self.flow[index], extra)

    def stack(self) -> Reals:
        """Along the last axis: the substation's P and Q, voltages, lines' P, lines' Q."""
        head, flow = self.substation[..., None], self.flow
        return np.concatenate([head.real, head.imag, self.voltage, flow.real, flow.imag], axis=-1)

    @staticmethod
    def unstack(stacked: Reals, buses: int) -> "Quantities":
        flow_p, flow_q = np.split(stacked[..., 2 + buses :], 2, axis=-1)
        head = stacked[..., 0] + 1j * stacked[..., 1]
        return Quantities(head, stacked[..., 2 : 2 + buses], flow_p + 1j * flow_q)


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


@runtime_checkable
class PartialCurvature(Protocol):
    """An operating point that gives parts of its Hessian, which keeps large markets sparse."""

    def curvature_among(
        self, weights: Quantities, buses: Integers, chosen: Mask
    ) -> Iterator[Reals]:
        """Of each period's Hessian, only the rows and columns that are chosen for it."""

    def own_curvature(self, price: Reals, buses: Integers) -> Reals:
        """Roughly the Hessians' diagonals: the losses that each injection causes by itself."""


class GridModel(Protocol):
    """Its axes are nodes and lines, and the substation's nodes come first. It may also have:

    - `phases` and `line_phases`, one for each of `buses` and `lines`, if it is not balanced.
    - `extras`, the kind, the element and the phase of each of `Quantities.extra`.
    - `allocation`, which spreads the forecast loads, the unmetered ones too, over its nodes.
    - `feed`, if it is a circuit by phase, whose points then have each phase's power `bought`.
    - `limits`, which hold besides a case's own.
    - `priced`, a mask of the nodes whose prices are published. By default all are.
    - `grid(case, margins)`, to clear on equations of its own, and not on its derivatives.
    - `equations`, if it is a known network: see `network_equations`.
    - `needs_network`, true of a class that is made from a network file.
    """

    @property
    def buses(self) -> tuple[str, ...]: ...

    @property
    def lines(self) -> tuple[str, ...]: ...

    def solve(self, injection: Complexes, unmetered: Complexes) -> OperatingPoint:
        """Solve for (periods, buses) net injections and (periods,) unmetered load, in MVA.

        Raises `ModelError` where there is no solution.
        """
