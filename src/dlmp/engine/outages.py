"""What outages mean for the market: whose setpoints fall, and what is not billed."""

from collections.abc import Iterable, Mapping

import numpy as np

from dlmp.common.arrays import Integers, Mask
from dlmp.common.times import duration_ns, from_ns, iso
from dlmp.config import Config
from dlmp.streamer.align.supply import ONGOING, Outage


class Outages:
    """The known outages. One dead phase cuts its bus off, and only that phase goes unbilled."""

    def __init__(self, config: Config, outages: Iterable[Outage]) -> None:
        self._config, self._period_ns = config, duration_ns(config.market.period)
        nodes = {meter.name: meter.node for meter in config.meters if not meter.on_line}
        self._metered = {node.bus for node in nodes.values()}
        self._at: dict[str, list[Outage]] = {}
        self._at_node: dict[str, list[Outage]] = {}
        for outage in outages:
            if node := nodes.get(outage.device):
                self._at.setdefault(node.bus, []).append(outage)
                self._at_node.setdefault(node.label, []).append(outage)

    def cut_off(self, at_ns: int, live_ns: Mapping[str, int]) -> dict[str, str]:
        """The buses that can take no setpoint at a clearing, each with the reason.

        `live_ns` is each device's last frame with a voltage.
        """
        dead = {
            bus: outage.start_ns
            for bus, outages in self._at.items()
            for outage in outages
            if outage.start_ns < at_ns <= outage.end_ns
        }
        reasons = {bus: f"de-energised since {iso(from_ns(ns))}" for bus, ns in dead.items()}
        for bus in self._config.buses if dead else ():
            if self._config.substation.bus in dead:
                reasons.setdefault(bus.id, "the substation is de-energised")
            elif live_ns[bus.device] < max(dead.values()):
                reasons.setdefault(bus.id, "silent since before an outage, and may be part of it")
        return reasons

    def withdrawn(self, start_ns: int) -> dict[str, float]:
        """The participants whose setpoints of a period fall, and the share of it that they stood.

        A dead substation takes them all: what is still live behind it is an island. Any outage
        takes those at buses with no device, which may be part of it.
        """
        stood, head = {}, self._at.get(self._config.substation.bus, [])
        every = [outage for own in self._at.values() for outage in own]
        for unit in self._config.participants:
            own = self._at.get(unit.bus, []) if unit.bus in self._metered else every
            starts_ns = [
                outage.start_ns
                for outage in (*head, *own)
                if outage.end_ns == ONGOING
                or (outage.end_ns > start_ns and outage.start_ns < start_ns + self._period_ns)
            ]
            if starts_ns:
                stood[unit.id] = min(max((min(starts_ns) - start_ns) / self._period_ns, 0.0), 1.0)
        return stood

    def dead_shares(self, start_ns: int) -> dict[str, float]:
        """The share of a period that each node spent at no voltage, if any, by its label."""
        end_ns = start_ns + self._period_ns
        dead_ns = {
            bus: sum(max(min(o.end_ns, end_ns) - max(o.start_ns, start_ns), 0) for o in outages)
            for bus, outages in self._at_node.items()
        }
        return {bus: ns / self._period_ns for bus, ns in dead_ns.items() if ns}

    def dead(self, place: str, time_ns: Integers) -> Mask:
        """Whether a node of this label, or any phase of this bus, was dead at each instant."""
        dead = np.zeros(len(time_ns), bool)
        for outage in self._at_node.get(place) or self._at.get(place, []):
            dead |= (outage.start_ns <= time_ns) & (time_ns < outage.end_ns)
        return dead
