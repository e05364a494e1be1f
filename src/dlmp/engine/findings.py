"""What the samples have shown of the network and of the meters' wiring."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from dlmp.common.arrays import Complexes
from dlmp.common.flags import Cause, Flag
from dlmp.common.times import from_ns, iso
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
    mistimed_ns: Mapping[int, int] = field(default_factory=dict)
    """By device's number: how far its clock is ahead. None of its samples count."""
    retimed_ns: Mapping[int, int] = field(default_factory=dict)
    """By device's number: its samples before this do not count."""
    unsettled_ns: int | None = None
    """At the last clearing, the start of a level of voltage that had not yet lasted."""
    maybe_switched: bool = False
    """Whether that level, if it lasts, is a switching."""
    phases: Mapping[int, str] = field(default_factory=dict)
    """By device's number: the substation's names for its phases, if they ever differed."""
    outvoted: bool = False
    """Whether most devices' labels differ from the substation's."""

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
        flags = [] if self.unconfirmed_ns is None else [Cause.CHANGE_UNCONFIRMED.flag()]
        if self.unsettled_ns is not None:
            flags.append(Cause.LEVEL_UNSETTLED.flag(time=iso(from_ns(self.unsettled_ns))))
        if self.outvoted:
            flags.append(Cause.SUBSTATION_PHASES.flag())
        return tuple(flags)

    def screened(self, rows: Window) -> Window:
        """The rows without the samples that a device gave while miswired or mistimed."""
        if not (self.rewired_ns or self.retimed_ns or self.mistimed_ns):
            return rows
        first_ns = np.array([self.rewired_ns.get(bus, 0) for bus in rows.buses])
        first_ns = np.pad(first_ns, (0, len(rows.lines)))
        device = rows.device_of_column
        for own, time_ns in self.retimed_ns.items():
            first_ns[device == own] = first_ns[device == own].clip(time_ns)
        first_ns[np.isin(device, list(self.mistimed_ns))] = np.iinfo(np.int64).max
        if not len(rows) or first_ns.max() <= rows.time_ns[0]:
            return rows
        bus, line = np.split(rows.time_ns[:, None] < first_ns, [len(rows.buses)], axis=1)
        return replace(
            rows,
            voltage=np.where(bus, np.nan, rows.voltage),
            current=np.where(bus, np.nan, rows.current),
            line_voltage=np.where(line, np.nan, rows.line_voltage),
            line_current=np.where(line, np.nan, rows.line_current),
        )
