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
from dlmp.streamer.align.frozen import FrozenScreen
from dlmp.streamer.align.meters import SUBSTATION, Meters
from dlmp.streamer.align.reference import Reference
from dlmp.streamer.align.spikes import SpikeScreen
from dlmp.streamer.align.stand_in import StandIn
from dlmp.streamer.align.tracks import Tracks, sort_tracks
from dlmp.streamer.frames import Frames

_STALE_SECONDS = 60  # Loads move so far in this time that older frames tell nothing of a spike.


@dataclass(frozen=True, eq=False)
class Rows:
    """Closed intervals. Every table is (rows, devices)."""

    time_ns: Integers
    phasors: Complexes
    """Voltage and current on a third axis."""
    level_pu: Reals
    """Mean voltage magnitude, which needs no reference. NaN with no sound frame."""
    frozen: Mask

    def __len__(self) -> int:
        return len(self.time_ns)

    def __getitem__(self, which: slice) -> "Rows":
        return Rows(
            self.time_ns[which], self.phasors[which], self.level_pu[which], self.frozen[which]
        )


class Reducer:
    def __init__(self, config: Config, meters: Meters, drops: Counter[str]) -> None:
        self._streams = config.streams
        self._sample_ns = duration_ns(config.market.sample)
        self._bases = np.column_stack([meters.pu_per_volt, meters.pu_per_ampere])
        self._drops = drops
        self._frozen = FrozenScreen(len(meters))
        self._reference = Reference(config.streams.interpolation_error_pu)
        self._stand_in = StandIn(len(meters), config.streams.interpolation_error_pu)
        stale_ns = max(_STALE_SECONDS * SECOND_NS, 4 * self._sample_ns)
        self._spikes = SpikeScreen(
            len(meters), len(config.bus), config.streams.spike_ratio, stale_ns
        )

    def reduce(self, frames: Frames) -> Rows:
        """The rows of a chunk of whole intervals, which follows the chunk before it."""
        tracks, values = sort_tracks(frames, self._sample_ns)
        self._count("duplicate", len(frames) - len(tracks))

        stuck = self._frozen.find(tracks, values)
        frozen = tracks.table(np.logical_or.reduceat(stuck, tracks.cell_starts))
        if self._count("frozen", int(np.count_nonzero(stuck))):
            tracks, values = tracks.only(~stuck), values[~stuck]

        sizes = values[:, ::2] * self._bases.repeat(np.diff(tracks.bounds), axis=0)
        heard, degrees = tracks, values[:, 1::2]
        placed, phasors, error_pu = self._reference.rotate(tracks, sizes, degrees)
        current_pu = sizes[:, 1]
        if not placed.all():
            tracks, current_pu = tracks.only(placed), current_pu[placed]

        spike = self._spikes.find(tracks, phasors, current_pu)
        if spike.any():
            # Frames rotated by a spike of the substation's are spoilt, through no fault of theirs.
            head = tracks.device == SUBSTATION
            spoilt = np.isin(tracks.time_ns, tracks.time_ns[spike & head]) & ~head
            self._count("spike", int(np.count_nonzero(spike & ~spoilt)))
            sound = np.ones(len(heard), bool)
            sound[placed] = ~spike | spoilt
            spike |= spoilt
            heard, sizes, degrees = heard.only(sound), sizes[sound], degrees[sound]
            tracks, phasors, error_pu = tracks.only(~spike), phasors[~spike], error_pu[~spike]

        level_pu = _means(heard, sizes[:, 0])
        mean = average(tracks, phasors, error_pu, self._streams.interpolation_error_pu)
        in_band = np.abs(level_pu - 1) <= self._streams.voltage_band_pu
        mean[~in_band] = np.nan
        self._stand_in.fill(mean, in_band, heard, sizes, degrees)
        return Rows(tracks.row_ns, mean, level_pu, frozen)

    def _count(self, reason: str, frames: int) -> int:
        if frames:
            self._drops[reason] += frames
        return frames


def _means(tracks: Tracks, by_frame: Reals) -> Reals:
    means: Reals = tracks.totals(by_frame) / np.where(tracks.counts > 0, tracks.counts, np.nan)
    return means
