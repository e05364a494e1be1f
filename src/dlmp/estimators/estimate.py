"""The estimator protocols, and the estimate that they return."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Protocol, Self, runtime_checkable

import numpy as np

from dlmp.common.arrays import Complexes, Integers
from dlmp.common.flags import Cause, doubt_flag
from dlmp.estimators.readings import MeterLog
from dlmp.estimators.window import Window
from dlmp.grid.model import GridModel
from dlmp.grid.nodes import Node


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """A fitted model, and what is known of its error."""

    model: GridModel
    unmetered: Complexes
    """For each row of the window, the unmetered load that the model infers, in MVA.

    By phase, it has a column for each of a, b and c, and the model has an `allocation`."""
    draws: tuple[GridModel, ...] = ()
    """Other models that fit the samples as well. Their prices' spread is the standard error."""
    doubts: tuple[str, ...] = ()
    """Reasons to trust the model less than its draws suggest."""
    validated: bool = True
    """False if the model failed the estimator's own test. It then gives no setpoints."""
    injection: Complexes | None = None
    """(nodes,): the latest net injections, from a model with nodes that no device measures."""
    discrepancies: tuple[tuple[str, ...], ...] | None = None
    """From a calibration: the fields of each `Discrepancy` with the network file."""


class Estimator(Protocol):
    """Anything that fits a grid model to a window of samples."""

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


@dataclass(frozen=True, eq=False, kw_only=True)
class Surroundings:
    """What is known at a clearing besides the devices' samples."""

    at_ns: int
    period_ns: int
    sample_ns: int
    recent_ns: int
    """The rows from this instant on need their unmetered load."""
    switched_ns: int
    """When the network last seemed to change. The window reaches back past that."""
    readings: MeterLog
    phases: Mapping[str, str]
    """Each participant's, by its name."""
    reported: Callable[[Integers], Complexes]
    """(times, participants): the injection that each has reported, or NaN."""
    asked: Callable[[Integers], Complexes]
    """The same of the setpoints that held."""

    def believed(self, doubts: Iterable[str]) -> Self:
        """Without the smart meters, if a doubt says that they are left out."""
        left_out = any(Cause.METERS_LEFT_OUT.raised(doubt_flag(each)) for each in doubts)
        return replace(self, readings=MeterLog()) if left_out else self

    def known(self, time_ns: Integers) -> Complexes:
        """As `reported`, or else as its smart meter has read."""
        reported = self.reported(time_ns)
        if not self.readings.rows:
            return reported
        read = -self.readings.power(self.phases, time_ns, self.at_ns)
        return np.where(np.isnan(reported), read, reported)


@runtime_checkable
class NetworkEstimator(Protocol):
    """An estimator with nodes that no device measures. It bears missing samples, and judges its
    own fit."""

    @property
    def nodes(self) -> tuple[Node, ...]:
        """Those that it prices."""

    def fit_among(
        self, window: Window, steps_ns: tuple[int, ...], around: Surroundings
    ) -> Estimate: ...
