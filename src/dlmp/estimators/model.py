"""What a grid model is: how injections move the substation's power, voltages and line flows."""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from dlmp.estimators.arrays import Complexes, Integers, Reals
from dlmp.estimators.window import Window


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


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """A fitted model, and what is known of its error."""

    model: GridModel
    unmetered: Complexes
    """For each row of the window, the unmetered load that the model infers, in MVA."""
    draws: tuple[GridModel, ...] = ()
    """Other models that fit the samples as well. Their prices' spread is the standard error."""
    doubts: tuple[str, ...] = ()
    """Reasons to trust the model less than its draws suggest."""
    validated: bool = True
    """False if the model failed the estimator's own test. It then gives no setpoints."""


class Estimator(Protocol):
    def fit(self, window: Window, steps_ns: tuple[int, ...] = ()) -> Estimate:
        """Fit samples of one topology, none missing. Raises `ModelError` if they support no model.

        `steps_ns` are the times at which a tap or a capacitor moved the voltages' level.
        """


@runtime_checkable
class Learner(Protocol):
    """An estimator that bears missing samples, and learns from those before a switching."""

    def fit_after(
        self,
        window: Window,
        steps_ns: tuple[int, ...],
        earlier: Window | None,
        earlier_steps_ns: tuple[int, ...],
    ) -> Estimate: ...
