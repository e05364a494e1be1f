"""From the frames of closed intervals to rows: screen, rotate, average.

Each step looks only at a row's own frames and at earlier ones, so a row is the same however
the frames were batched and whenever it is taken.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from dlmp.common.arrays import Complexes, Integers, Mask, Reals
from dlmp.common.times import SECOND_NS, duration_ns
from dlmp.config import Config
from dlmp.streamer.align.average import average
from dlmp.streamer.align.backup_reference import BackupReference
from dlmp.streamer.align.frozen import FrozenScreen
from dlmp.streamer.align.meters import SUBSTATION, Meters
from dlmp.streamer.align.reference import AngleReference
from dlmp.streamer.align.sorted_chunk import SortedChunk, sort_chunk
from dlmp.streamer.align.spikes import SpikeScreen
from dlmp.streamer.frames import Frames

_STALE_SECONDS = 60  # Loads move so far in this time that older frames tell nothing of a spike.


@dataclass(frozen=True, eq=False)
class Rows:
    """Closed intervals. Every table is (rows, devices)."""

    time_ns: Integers
    phasors: Complexes
    """Voltage and current on a third axis."""
    voltage_pu: Reals
    """Mean voltage magnitude, which needs no reference. NaN with no sound frame."""
    frozen: Mask

    def __len__(self) -> int:
        return len(self.time_ns)

    def __getitem__(self, which: slice) -> "Rows":
        return Rows(
            self.time_ns[which], self.phasors[which], self.voltage_pu[which], self.frozen[which]
        )


class RowBuilder:
    """Turns frames into rows, and counts those that it drops."""

    def __init__(self, config: Config, meters: Meters, drops: Counter[str]) -> None:
        self._streams = config.streams
        self._sample_ns = duration_ns(config.market.sample)
        self._bases = np.column_stack([meters.pu_per_volt, meters.pu_per_ampere])
        self._drops = drops
        self._frozen = FrozenScreen(len(meters))
        self._reference = AngleReference(config.streams.interpolation_error_pu)
        self._backup = BackupReference(len(meters), config.streams.interpolation_error_pu)
        stale_ns = max(_STALE_SECONDS * SECOND_NS, 4 * self._sample_ns)
        self._spikes = SpikeScreen(len(meters), meters.buses, config.streams.spike_ratio, stale_ns)

    def reduce(self, frames: Frames) -> Rows:
        """The rows of a chunk of whole intervals, which follows the chunk before it."""
        chunk, values = sort_chunk(frames, self._sample_ns)
        self._count("duplicate", len(frames) - len(chunk))

        stuck = self._frozen.find(chunk, values)
        frozen = chunk.table(np.logical_or.reduceat(stuck, chunk.cell_starts))
        if self._count("frozen", int(np.count_nonzero(stuck))):
            chunk, values = chunk.only(~stuck), values[~stuck]

        sizes = values[:, ::2] * self._bases.repeat(np.diff(chunk.bounds), axis=0)
        heard, degrees = chunk, values[:, 1::2]
        placed, phasors, error_pu = self._reference.rotate(chunk, sizes, degrees)
        current_pu = sizes[:, 1]
        if not placed.all():
            chunk, current_pu = chunk.only(placed), current_pu[placed]

        spike = self._spikes.find(chunk, phasors, current_pu)
        if spike.any():
            # Frames rotated by a spike of the substation's are spoilt, through no fault of theirs.
            head = chunk.device == SUBSTATION
            spoilt = np.isin(chunk.time_ns, chunk.time_ns[spike & head]) & ~head
            self._count("spike", int(np.count_nonzero(spike & ~spoilt)))
            sound = np.ones(len(heard), bool)
            sound[placed] = ~spike | spoilt
            spike |= spoilt
            heard, sizes, degrees = heard.only(sound), sizes[sound], degrees[sound]
            chunk, phasors, error_pu = chunk.only(~spike), phasors[~spike], error_pu[~spike]

        voltage_pu = _means(heard, sizes[:, 0])
        mean = average(chunk, phasors, error_pu, self._streams.interpolation_error_pu)
        in_band = np.abs(voltage_pu - 1) <= self._streams.voltage_band_pu
        mean[~in_band] = np.nan
        self._backup.fill(mean, in_band, heard, sizes, degrees)
        return Rows(chunk.row_ns, mean, voltage_pu, frozen)

    def _count(self, reason: str, frames: int) -> int:
        if frames:
            self._drops[reason] += frames
        return frames


def _means(chunk: SortedChunk, by_frame: Reals) -> Reals:
    return np.asarray(chunk.totals(by_frame) / np.where(chunk.counts > 0, chunk.counts, np.nan))
