"""All that a clearing took from its moment, so that a replay can give it the same."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import count
from typing import ParamSpec, TypeVar

from dlmp.common.errors import ClearingError
from dlmp.engine.device_status import DeviceStatus
from dlmp.engine.findings import Findings
from dlmp.engine.participant_power import SetpointHistory
from dlmp.engine.stages import Driver, Timeout
from dlmp.engine.state import PipelineState
from dlmp.estimators.window import Window

P = ParamSpec("P")
T = TypeVar("T")


class GivenUp(ClearingError):
    """A driver's time limit ended a fit or a solve, which another machine might have finished."""


class CountedCalls:
    """A `Timeout` that notes which calls are given up, by their place, and gives up any noted."""

    def __init__(self, timeout: Timeout, given_up: Mapping[int, str] | None = None) -> None:
        self._timeout, self._places = timeout, count()
        self.given_up = dict(given_up or {})

    def __call__(self, work: Callable[P, T], /, *arguments: P.args, **named: P.kwargs) -> T:
        if (place := next(self._places)) in self.given_up:
            raise GivenUp(self.given_up[place])
        try:
            return self._timeout(work, *arguments, **named)
        except GivenUp as error:
            self.given_up[place] = str(error)
            raise


@dataclass(frozen=True, eq=False, kw_only=True)
class Circumstances:
    """What had happened on the feeder and in the daemon, whatever the policy or the model."""

    status: DeviceStatus
    findings: Findings
    setpoints: SetpointHistory
    """Those given before, whose effect is in the samples."""
    energy_mwh: Mapping[str, float]
    """At the clearing."""
    change_mwh: Mapping[str, float]
    """What its own setpoints were then to move."""
    late_before_ns: int = 0
    last_unsent: bool = False
    stood: Mapping[str, float] = field(default_factory=dict)
    given_up: Mapping[int, str] = field(default_factory=dict)

    @property
    def driver(self) -> Driver:
        """With no time limit."""
        return Driver(
            late_before_ns=self.late_before_ns, last_unsent=self.last_unsent, stood=self.stood
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Opening:
    """Where a pipeline stood before a period's samples."""

    state: PipelineState
    first_ns: int | None = None
    """The oldest sample that it held."""
    restored: bool = True
    """False if it came there by clearing."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Trace:
    opening: Opening
    samples: Window | None
    """Of the period that has just ended."""
    circumstances: Circumstances
