"""What the samples have shown of the network and of the meters' wiring."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from dlmp.common.arrays import Complexes
from dlmp.common.flags import Cause, Flag
from dlmp.estimators.window import Window


@dataclass(frozen=True, kw_only=True)
class Findings:
    """What the samples have shown so far."""

    switched_ns: int = 0
    """The first sample of the present topology."""
    steps_ns: tuple[int, ...] = ()
    """When taps and capacitors have moved since."""
    unconfirmed_ns: int | None = None
    """The last sample, if it may be the first after a change."""
    miswired: Mapping[str, complex] = field(default_factory=dict)
    """By bus: the factor by which its current is misread."""
    watched_ns: int | None = None
    """The last sample in which a change could have shown."""
    watched: Complexes | None = None
    """Its injections."""
    rewired_ns: Mapping[str, int] = field(default_factory=dict)
    """By bus: its samples before this do not count."""
    blamed_ns: Mapping[str, int] = field(default_factory=dict)
    """By miswired bus: when it was found so."""
    earlier_ns: int | None = None
    """The first sample of the topology before the present one, if that is known."""
    earlier_steps_ns: tuple[int, ...] = ()
    """When taps and capacitors moved in that topology."""

    def switched(self, time_ns: int) -> "Findings":
        """With a new topology from this sample on."""
        return replace(
            self,
            switched_ns=time_ns,
            steps_ns=tuple(time for time in self.steps_ns if time > time_ns),
            earlier_ns=self.switched_ns,
            earlier_steps_ns=tuple(time for time in self.steps_ns if time < time_ns),
        )

    def flags(self) -> tuple[Flag, ...]:
        return () if self.unconfirmed_ns is None else (Cause.CHANGE_UNCONFIRMED.flag(),)

    def screened(self, rows: Window) -> Window:
        """The rows without the samples that a device gave before it was rewired."""
        rewired_ns = np.array([self.rewired_ns.get(bus, 0) for bus in rows.buses])
        if not len(rows) or rewired_ns.max() <= rows.time_ns[0]:
            return rows
        bad = rows.time_ns[:, None] < rewired_ns
        return replace(
            rows,
            voltage=np.where(bad, np.nan, rows.voltage),
            current=np.where(bad, np.nan, rows.current),
        )
