"""A window as the fit sees it: drops and currents at nodes, and the current that no device sees."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dlmp.estimators.arrays import Complexes, Integers
from dlmp.estimators.phasor.bands import Bands, spectrum
from dlmp.estimators.window import Window

# Levels are means over so long: enough to still the noise, and little for the loads to shift.
LEVEL_NS = 30 * 60 * 10**9
# Transformers' errors and taps leave less than this share of the current unaccounted for.
UNMETERED_SHARE = 0.01
UNMETERED_MOVES = 0.15


@dataclass(frozen=True, eq=False, kw_only=True)
class Samples:
    """Series in time. Nodes are the buses beyond the substation, then lines' unmetered ends."""

    source: Complexes
    """The substation's voltage."""
    bought: Complexes
    """The substation's current."""
    drop: Complexes
    """(rows, nodes): voltage less the substation's."""
    current: Complexes
    """(rows, nodes)"""
    hidden: Complexes
    """All current injected where there is no device."""
    line_current: Complexes
    line_node: Integers
    """Each line's metered end, or -1 for the substation."""
    steps: Complexes
    """(rows, steps): one from each step in the voltages' level on."""
    latest: slice
    """The rows that give the present level."""
    partial: bool
    """Whether there is load with no device."""

    @classmethod
    def of(cls, window: Window, steps_ns: tuple[int, ...]) -> "Samples":
        window = window.unshifted()
        place = {bus: index - 1 for index, bus in enumerate(window.buses)}
        ends = []
        for index, bus in enumerate(window.line_from):
            if bus not in place:
                place[bus] = len(place) - 1
                ends.append(index)
        source, bought = window.voltage[:, 0], window.current[:, 0]
        hidden = -window.current.sum(axis=1)
        cuts = np.unique(np.searchsorted(window.time_ns, np.array(steps_ns, np.int64)))
        cuts = cuts[(cuts > 0) & (cuts < len(window))]
        recent = np.searchsorted(window.time_ns, window.time_ns[-1] - LEVEL_NS, "right")
        turnover = abs(window.current.mean(axis=0)).sum()
        voltage = np.hstack([window.voltage[:, 1:], window.line_voltage[:, ends]])
        return cls(
            source=source,
            bought=bought,
            drop=np.subtract(voltage, source[:, None], order="C"),
            current=np.ascontiguousarray(np.pad(window.current[:, 1:], ((0, 0), (0, len(ends))))),
            hidden=hidden,
            line_current=window.line_current,
            line_node=np.array([place[bus] for bus in window.line_from], np.int64),
            steps=(np.arange(len(window))[:, None] >= cuts).astype(complex),
            latest=slice(int(cuts.max(initial=recent)), None),
            partial=bool(
                abs(hidden.mean().real) > UNMETERED_SHARE * turnover
                or usual_move(hidden) > UNMETERED_MOVES * usual_move(bought)
            ),
        )

    @property
    def nodes(self) -> int:
        return int(self.drop.shape[1])

    @cached_property
    def drop_spectrum(self) -> Complexes:
        return spectrum(self.drop)

    @cached_property
    def current_spectrum(self) -> Complexes:
        return spectrum(self.current)

    @cached_property
    def per_voltage(self) -> Complexes:
        return 1 / (self.drop + self.source[:, None])

    @cached_property
    def current_level(self) -> Complexes:
        return self.level(self.current)

    @cached_property
    def hidden_move(self) -> float:
        return usual_move(self.hidden)

    def level(self, series: Complexes) -> Complexes:
        return np.asarray(series[self.latest].mean(axis=0))

    def bands(self, *unwanted: Complexes) -> Bands:
        """Bands free of the source's wandering, of steps in level, and of any further series."""
        return Bands(np.column_stack([self.source, self.steps, *unwanted]))

    def unmetered(self) -> tuple[Complexes, ...]:
        """The unmetered total as series: its active and reactive parts lie in different places."""
        return (self.hidden, self.hidden.conj()) if self.partial else ()


def usual_move(series: Complexes) -> float:
    return float(np.median(abs(np.diff(series))))
