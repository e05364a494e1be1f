"""Data time: how far the streams are complete, judged by the accepted timestamps."""

import numpy as np

from dlmp.common.arrays import Integers, Mask
from dlmp.streamer.frames import Frames

NEVER = -(2**61)
_RECENT = 8


class DataClock:
    """Data time, which follows the slowest device that is still waited for.

    A device is waited for until the streams have run on by the allowed lateness since it last
    delivered. While some run far ahead of the rest, as when a recording is sent device by
    device, the wait is a period longer.
    """

    def __init__(self, devices: int, sample_ns: int, lateness_ns: int, period_ns: int) -> None:
        self._sample_ns = sample_ns
        self._lateness_ns = lateness_ns
        self._period_ns = period_ns
        self._recent_ns = np.full((devices, _RECENT), NEVER)
        self._reach_ns = np.full(devices, NEVER)
        self._top_when_heard_ns = np.full(devices, NEVER)
        self._resumed_ns = NEVER
        self._burst_ns = NEVER
        self.step_ns: Integers = np.zeros(devices, np.int64)
        """Each device's time from frame to frame, or zero until it is known."""
        self.live: Mask = np.ones(devices, bool)
        self.top_ns = NEVER
        """The latest stamp."""
        self.middle_ns = NEVER
        """How far most live devices have delivered."""
        self.time_ns = NEVER

    @property
    def last_ns(self) -> Integers:
        return self._recent_ns[:, -1]

    @property
    def provisional(self) -> bool:
        """Whether a device was given up on so lately that a burst would have kept it waited for."""
        recent = self._top_when_heard_ns >= self.top_ns - 2 * self._lateness_ns - self._period_ns
        return bool((recent & ~self.live).any())

    def resume(self, time_ns: int) -> None:
        """Start, or cross a gap in all streams, and give every device time to follow."""
        self._resumed_ns = self.top_ns = max(time_ns, self.top_ns)
        self._top_when_heard_ns[:] = self.top_ns

    def skip_to(self, time_ns: int) -> None:
        self.time_ns = max(self.time_ns, time_ns)

    def hear(self, frames: Frames) -> Integers:
        """Note a batch in time order. Returns the devices that it took forward."""
        devices, recent = self._latest_stamps(frames)
        behind_ns = max(self.time_ns, self._resumed_ns if self.time_ns == NEVER else NEVER)
        fresh = recent[:, -1] > np.maximum(self.last_ns[devices], behind_ns - self._lateness_ns)
        self._recent_ns[devices] = recent
        # The shortest step, since a lost frame must not make a device seem further on.
        steps = np.where(recent[:, :-1] > NEVER, np.diff(recent), -NEVER).min(axis=1)
        self.step_ns[devices] = steps = np.where(steps == -NEVER, 0, steps)
        reach = recent[:, -1] + steps
        # Rounded stamps leave the next frame a hair short of the boundary that it falls on.
        boundary = (reach + steps // 4) // self._sample_ns * self._sample_ns
        self._reach_ns[devices[fresh]] = np.maximum(reach, boundary)[fresh]
        top_ns = int(frames.time_ns[-1])
        if top_ns > self.top_ns + self._lateness_ns:
            self._burst_ns = top_ns
        self.top_ns = max(self.top_ns, top_ns)
        self._top_when_heard_ns[devices[fresh]] = self.top_ns
        return devices[fresh]

    def advance(self) -> None:
        reach = np.maximum(self._reach_ns, self._resumed_ns)
        if self.top_ns - _lower_median(reach[self.live]) > self._lateness_ns:
            self._burst_ns = self.top_ns
        patience_ns = self._lateness_ns
        if self.top_ns <= self._burst_ns + self._lateness_ns:
            patience_ns += self._period_ns
        heard = self._top_when_heard_ns >= self.top_ns - patience_ns
        if heard.any():
            self.middle_ns = _lower_median(reach[heard])
            self.live = heard & (reach >= self.middle_ns - patience_ns)
            self.skip_to(int(self._reach_ns[self.live].min()))

    def _latest_stamps(self, frames: Frames) -> tuple[Integers, Integers]:
        """The devices in a batch, and the last few distinct stamps of each, rising."""
        device, time_ns = frames.device, frames.time_ns
        tail = 2 * _RECENT * len(self.live)
        if len(device) > 2 * tail:
            wanted = (np.bincount(device[-tail:], minlength=len(self.live)) < _RECENT)[device]
            wanted[-tail:] = True
            device, time_ns = device[wanted], time_ns[wanted]
        devices = np.unique(device)
        device = np.concatenate([devices.repeat(_RECENT), device])
        time_ns = np.concatenate([self._recent_ns[devices].ravel(), time_ns])
        order = np.lexsort((time_ns, device))
        device, time_ns = device[order], time_ns[order]
        distinct = time_ns == NEVER
        distinct[0] = True
        distinct[1:] |= (time_ns[1:] != time_ns[:-1]) | (device[1:] != device[:-1])
        ends = device[distinct].searchsorted(devices, "right")
        return devices, time_ns[distinct][ends[:, None] + np.arange(-_RECENT, 0)]


def _lower_median(values: Integers) -> int:
    middle = (len(values) - 1) // 2
    return int(np.partition(values, middle)[middle])
