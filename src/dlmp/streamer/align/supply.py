"""Outages, read from each frame as it arrives: safety cannot wait for a sample to be complete."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from dlmp.common.arrays import Integers, Mask
from dlmp.common.times import SECOND_NS
from dlmp.streamer.align.clock import NEVER
from dlmp.streamer.align.health import DEAD_PU, is_dead
from dlmp.streamer.align.meters import Meters
from dlmp.streamer.frames import Frames

ONGOING = 2**63 - 1
# Protection clears a fault sooner, so a shorter loss of voltage is a sag.
SHORTEST_NS = SECOND_NS


@dataclass(frozen=True)
class Outage:
    """From a device's first frame with no voltage to its next with one. Silence does not end it."""

    device: str
    start_ns: int
    end_ns: int = ONGOING


class SupplyWatch:
    """Believes a loss of voltage once it has lasted, or once two devices' last frames show it."""

    def __init__(self, meters: Meters, lateness_ns: int) -> None:
        self._names, self._pu_per_volt = meters.names, meters.pu_per_volt
        self._lateness_ns = lateness_ns
        self._last_ns = np.full(len(meters), NEVER)
        self._dead_ns = np.full(len(meters), NEVER)
        """The first of each device's latest frames with no voltage, believed or not."""
        self._ongoing: dict[int, Outage] = {}
        self._ended: list[Outage] = []
        self.live_ns = np.full(len(meters), NEVER)
        """Each device's last frame with a voltage."""

    @property
    def outages(self) -> tuple[Outage, ...]:
        return (*self._ended, *self._ongoing.values())

    def restore(self, outages: Iterable[Outage]) -> None:
        """Go on from outages that were stored. Frames that they account for may come again."""
        for outage in (each for each in outages if each.device in self._names):
            k = self._names.index(outage.device)
            if outage.end_ns == ONGOING:
                self._ongoing[k], self._dead_ns[k] = outage, outage.start_ns
                self._last_ns[k] = max(self._last_ns[k], outage.start_ns)
            else:
                self._ended.append(outage)
                self._last_ns[k] = max(self._last_ns[k], outage.end_ns)

    def forget(self, before_ns: int) -> None:
        self._ended = [outage for outage in self._ended if outage.end_ns >= before_ns]

    def hear(self, frames: Frames) -> None:
        """Note a batch in time order."""
        device, time_ns = frames.device, frames.time_ns
        size_pu = frames.values[:, 0] * self._pu_per_volt[device]
        news = (time_ns > self._last_ns[device]) & (size_pu >= 0) & np.isfinite(size_pu)
        live = news & (size_pu >= DEAD_PU)
        np.maximum.at(self.live_ns, device[live], time_ns[live])
        dead = news & ~live
        if dead.any():
            # A device that has shown a true voltage has no mix-up of units.
            dead &= (self.live_ns[device] > NEVER) | is_dead(size_pu)
        for k in np.union1d(device[dead], np.flatnonzero(self._dead_ns > NEVER)).tolist():
            own = (device == k) & (live | dead)
            self._follow(k, time_ns[own], dead[own])
        np.maximum.at(self._last_ns, device[news], time_ns[news])
        self._corroborate()

    def _follow(self, k: int, time_ns: Integers, dead: Mask) -> None:
        if not len(dead):
            return
        edges = [0, *(np.flatnonzero(np.diff(dead)) + 1).tolist(), len(dead)]
        for first, end in pairwise(edges):
            if not dead[first]:
                self._dead_ns[k] = NEVER
                if outage := self._ongoing.pop(k, None):
                    self._ended.append(replace(outage, end_ns=int(time_ns[first])))
                continue
            if self._dead_ns[k] == NEVER:
                self._dead_ns[k] = time_ns[first]
            if time_ns[end - 1] - self._dead_ns[k] >= SHORTEST_NS:
                self._believe(k)

    def _corroborate(self) -> None:
        """Believe the devices that may have died with their supply, after a single frame."""
        dead = np.flatnonzero(self._dead_ns > NEVER)
        for k in [k for k in dead.tolist() if k not in self._ongoing]:
            together = abs(self._dead_ns[dead] - self._dead_ns[k]) <= self._lateness_ns
            if together.sum() > 1 or self._last_ns.max() - self._last_ns[k] > self._lateness_ns:
                self._believe(k)

    def _believe(self, k: int) -> None:
        self._ongoing.setdefault(k, Outage(self._names[k], int(self._dead_ns[k])))
