"""The wall clock, guarded against steps.

A price binds for ever, so a clock that leaps ahead must not clear the future. The market's time
runs on steadily through a step, and follows it only once the devices' stamps bear it out.
"""

import time
from collections.abc import Callable

import numpy as np

from dlmp.common.events import Event
from dlmp.common.times import SECOND_NS, from_ns
from dlmp.streamer.frames import Frames

STEP_NS = 2 * SECOND_NS
_LOOKS = 3
_BATCH_NS = 60 * SECOND_NS


class WallClock:
    def __init__(self, devices: int, system_ns: Callable[[], int] = time.time_ns) -> None:
        self._system_ns = system_ns
        self._offset_ns = self._system_offset_ns()
        self._age_ns = np.full(devices, np.nan)
        """For each device heard since the step, its last stamp less the steady time then."""
        self.step_ns = 0
        """How far the system's clock is from the market's."""

    def expect(self, devices: int) -> None:
        self._age_ns = np.full(devices, np.nan)

    def at(self, steady_ns: int) -> int:
        """The market's time at a reading of the monotonic clock."""
        return steady_ns + self._offset_ns

    def follow(self, frames: Frames) -> list[Event]:
        """Look at the system's clock, with the frames that have just come."""
        system, was = self._system_offset_ns(), self.step_ns
        self.step_ns = system - self._offset_ns
        if abs(self.step_ns) <= STEP_NS:
            self._offset_ns, self.step_ns = system, 0
            return [self._event("clock_back", "The system's clock is right again.")] if was else []
        events, step = [], f"{self.step_ns / SECOND_NS:+,.0f} s"
        if abs(self.step_ns - was) > STEP_NS:
            self._age_ns[:] = np.nan
            message = f"The system's clock stepped by {step}. The market keeps its own time."
            events.append(self._event("clock_step", message))
        np.fmax.at(self._age_ns, frames.device, frames.time_ns - self.at(time.monotonic_ns()))
        # Stamps lag by up to a batch, so only ones ahead of a clock speak clearly against it.
        ahead, behind = self._age_ns, self._age_ns - self.step_ns
        fits = (behind <= STEP_NS) & (behind > -_BATCH_NS) & (abs(behind) < abs(ahead))
        if 2 * fits.sum() > len(fits):
            self._offset_ns, self.step_ns = system, 0
            message = f"The devices' stamps bear out the step of {step}, and the market follows."
            events.append(self._event("clock_followed", message))
        return events

    def _system_offset_ns(self) -> int:
        # A thread that is paused between the two readings sees too little, never too much.
        return max(self._system_ns() - time.monotonic_ns() for _ in range(_LOOKS))

    def _event(self, kind: str, message: str) -> Event:
        return Event(from_ns(self.at(time.monotonic_ns())), kind, message)
