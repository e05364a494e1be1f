"""A window as the fit sees it: moves by band and recent means, of drops and currents at nodes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dlmp.common.arrays import Complexes, Integers, Reals
from dlmp.common.errors import ModelError
from dlmp.estimators.phasor import prior
from dlmp.estimators.phasor.bands import Bands
from dlmp.estimators.phasor.cleaning import Layout
from dlmp.estimators.phasor.summary import Block, RunningSummary
from dlmp.estimators.window import Window

FEWEST_ROWS = 24
# Means are taken over so long: enough to still the noise, and little for the loads to shift.
MEAN_NS = 30 * 60 * 10**9


@dataclass(frozen=True, eq=False, kw_only=True)
class Phasors:
    """Drops and currents at the nodes: buses beyond the substation, then lines' unmetered ends."""

    source: Complexes
    """The substation's voltage. By phase, their mean."""
    source_current: Complexes
    """The substation's current. By phase, their sum."""
    drop: Complexes
    """(..., nodes): voltage less the substation's."""
    current: Complexes
    """(..., nodes)"""
    unmetered: Complexes
    """All current injected where there is no device."""
    line_current: Complexes
    columns: Complexes
    """As the `Layout` has them."""

    @classmethod
    def of(cls, columns: Complexes, layout: Layout) -> "Phasors":
        voltage, current, line_current = layout.split(columns)
        heads = layout.heads
        head = voltage[..., :heads]
        drop = voltage[..., heads:] - (head @ layout.fed[heads:].T if len(layout.clock) else head)
        injected = np.zeros_like(drop)
        injected[..., : layout.buses - heads] = current[..., heads:]
        return cls(
            source=head.mean(axis=-1),
            source_current=current[..., :heads].sum(axis=-1),
            drop=drop,
            current=injected,
            unmetered=-current.sum(axis=-1),
            line_current=line_current,
            columns=columns,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Samples:
    """The moves and the recent means that a fit works on."""

    bands: Bands
    moves: Phasors
    """The bands' rows."""
    recent: Phasors
    """The rows that give the present mean."""
    mean: Phasors
    line_node: Integers
    """Each line's metered end, or below zero for the substation."""
    unmetered: Complexes
    """For each row of the window."""
    layout: Layout
    blocks: list[Block]

    @classmethod
    def of(cls, window: Window, steps_ns: tuple[int, ...], running: RunningSummary) -> "Samples":
        if len(window.buses) <= window.heads:
            raise ModelError("no bus is metered beside the substation")
        needed, layout = FEWEST_ROWS + len(steps_ns), Layout.of(window)
        if len(window) < needed:
            raise ModelError(f"too few samples: {len(window)} of {needed}")
        summary, blocks = running.update(window, steps_ns)
        time_ns = np.concatenate([block.time_ns for block in blocks])
        if len(time_ns) < needed:
            raise ModelError(f"too few samples: {len(time_ns)} of {needed} have no long hole")
        start_ns = max([time_ns[-1] - MEAN_NS + 1, *(t for t in steps_ns if t <= time_ns[-1])])
        recent = np.vstack([block.series[block.time_ns >= start_ns] for block in blocks])
        unmetered = np.concatenate([-layout.split(block.series)[1].sum(axis=1) for block in blocks])
        return cls(
            bands=Bands.of_sizes([len(band) for band in summary.bands], summary.counts),
            moves=Phasors.of(np.vstack(summary.bands), layout),
            recent=Phasors.of(recent, layout),
            mean=Phasors.of(recent.mean(axis=0), layout),
            line_node=layout.line_node - layout.heads,
            unmetered=np.interp(window.time_ns - time_ns[0], time_ns - time_ns[0], unmetered),
            layout=layout,
            blocks=blocks,
        )

    @property
    def nodes(self) -> int:
        return len(self.mean.drop)

    @cached_property
    def total_current(self) -> float:
        return float(abs(self.mean.current).sum() + abs(self.mean.source_current) + 1e-12)

    @cached_property
    def sizes(self) -> Reals:
        """Each node's root mean square current."""
        moves = self.bands.freedom @ self.bands.power(self.moves.current) / self.bands.freedom.sum()
        return np.asarray(np.sqrt(abs(self.mean.current) ** 2 + moves))

    @cached_property
    def unmetered_size(self) -> float:
        """The unmetered load's gross size."""
        return float(
            np.hypot(abs(self.mean.unmetered), prior.GROSS_LOAD * self.recent.unmetered.std())
        )

    @cached_property
    def partly_metered(self) -> bool:
        """Whether there is load with no device. A steady reactive current is a capacitor's."""
        active = np.hypot(self.mean.unmetered.real, prior.GROSS_LOAD * self.recent.unmetered.std())
        return bool(active > prior.METERED_SHARE * self.total_current)

    @cached_property
    def common_moves(self) -> Complexes:
        """(rows, 1): as much of the unmetered current as may move with the metered loads."""
        bands, moves, mean = self.bands, self.moves, self.mean.current
        found, loads = np.zeros((len(moves.unmetered), 1), complex), mean.real < 0
        if not self.partly_metered or not loads.any():
            return found
        relative = moves.current[:, loads] / abs(mean[loads])
        for unit, part, unmetered in (
            (1, relative.real, moves.unmetered.real),
            (1j, relative.imag, moves.unmetered.imag),
        ):
            # A unit that steps moves far more than a load, and counts for little.
            power = bands.power(part) + 1e-300
            weights = 1 / np.maximum(power, np.median(power, axis=1, keepdims=True))
            common = np.sum(part * bands.per_row(weights / weights.max()), axis=1)
            common /= bands.per_row(np.sqrt(bands.power(common))) + 1e-300
            seen = [common[band] @ unmetered[band] for band in bands.slices] / bands.freedom
            found[:, 0] += unit * common * bands.per_row(abs(seen))
        return found
