"""Finds frames that only repeat a device's last one."""

import numpy as np

from dlmp.common.arrays import Mask, Reals
from dlmp.streamer.align.meters import SUBSTATION
from dlmp.streamer.align.sorted_chunk import FrameHistory, SortedChunk


class FrozenScreen:
    """Finds frozen frames: all four values repeat while the substation or most others move."""

    def __init__(self, devices: int) -> None:
        self._history = FrameHistory(devices, 1, np.full(4, np.nan))

    def find(self, chunk: SortedChunk, values: Reals) -> Mask:
        firsts = chunk.bounds[:-1][np.diff(chunk.bounds) > 0]
        same = np.empty(values.shape, bool)
        np.equal(values[1:], values[:-1], out=same[1:])
        same[firsts] = values[firsts] == self._history.before(chunk, values, firsts, 1)[:, 0]
        self._history.remember(chunk, values)
        # The four flags of a frame, read as one word.
        repeats: Mask = same.view(np.uint32)[:, 0] == 0x01010101
        if not repeats.any():
            return repeats

        head = slice(chunk.bounds[SUBSTATION + 1])
        edges = np.union1d(chunk.time_ns[head], chunk.row_ns)
        moment = edges.searchsorted(chunk.time_ns, "right") - 1
        others = np.bincount(moment, minlength=len(edges)) - 1
        moving = 2 * np.bincount(moment[~repeats], minlength=len(edges)) > others
        moving[moment[head]] |= ~repeats[head]
        # With no current, a bus beside a steady source rightly stands still. So does a dead one.
        source_moving = np.zeros(len(edges), bool)
        source_moving[moment[head]] = ~same[head, :2].all(axis=1)
        should_move = np.where(values[:, 2] > 0, moving[moment], source_moving[moment])
        return np.asarray(repeats & should_move & (values[:, 0] > 0))
