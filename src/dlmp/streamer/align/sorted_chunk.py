"""Frames in order of device and then time, and what is remembered from chunk to chunk."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dlmp.common.arrays import Integers, Mask, Reals
from dlmp.streamer.frames import Frames


@dataclass(frozen=True, eq=False)
class SortedChunk:
    """Each frame's device, row and time. A cell is one device's frames in one row."""

    devices: int
    row_ns: Integers
    """The start of each sample interval that has a frame."""
    device: Integers
    row: Integers
    time_ns: Integers

    def __len__(self) -> int:
        return len(self.time_ns)

    def only(self, kept: Mask) -> "SortedChunk":
        return SortedChunk(
            self.devices, self.row_ns, self.device[kept], self.row[kept], self.time_ns[kept]
        )

    @cached_property
    def bounds(self) -> Integers:
        """Device k's frames are `bounds[k]:bounds[k + 1]`."""
        return self.device.searchsorted(np.arange(self.devices + 1))

    @cached_property
    def cell_starts(self) -> Integers:
        new = np.ones(len(self), bool)
        new[1:] = (self.row[1:] != self.row[:-1]) | (self.device[1:] != self.device[:-1])
        return np.flatnonzero(new)

    @cached_property
    def cell_sizes(self) -> Integers:
        return np.diff(self.cell_starts, append=len(self))

    @cached_property
    def counts(self) -> Integers:
        """(rows, devices): the frames in each cell."""
        return self.table(self.cell_sizes)

    def table(self, by_cell: NDArray[Any]) -> NDArray[Any]:
        """(rows, devices) from a value for each cell that has frames, and zero elsewhere."""
        table = np.zeros((len(self.row_ns), self.devices), by_cell.dtype)
        table[self.row[self.cell_starts], self.device[self.cell_starts]] = by_cell
        return table

    def totals(self, by_frame: NDArray[Any]) -> NDArray[Any]:
        return self.table(np.add.reduceat(by_frame, self.cell_starts))


def sort_chunk(frames: Frames, sample_ns: int) -> tuple[SortedChunk, Reals]:
    """Order a chunk, and drop its duplicates. Returns the tracks and their (frames, 4) values.

    Frames that disagree about one instant are all dropped: arrival order must not pick one.
    """
    devices = len(frames.devices)
    if (found := _in_step(frames, sample_ns)) is not None:
        return found
    # Numpy sorts 16-bit integers by radix, in linear time.
    order = np.argsort(frames.device.astype(np.min_scalar_type(devices)), kind="stable")
    device, time_ns = frames.device[order], frames.time_ns[order]
    same = device[1:] == device[:-1]
    if (same & (time_ns[1:] <= time_ns[:-1])).any():
        order = order[np.lexsort((time_ns, device))]
        time_ns = frames.time_ns[order]
        again = np.flatnonzero(same & (time_ns[1:] == time_ns[:-1])) + 1
        kept = np.ones(len(order), bool)
        kept[again] = False
        differs = (frames.values[order[again]] != frames.values[order[again - 1]]).any(axis=1)
        firsts = np.flatnonzero(kept)
        kept[firsts[firsts.searchsorted(again[differs]) - 1]] = False
        order, device, time_ns = order[kept], device[kept], time_ns[kept]
    slot = time_ns // sample_ns
    starts = np.flatnonzero(np.diff(slot, prepend=-1))
    slots, row = np.unique(slot[starts], return_inverse=True)
    row = row.repeat(np.diff(starts, append=len(slot)))
    return SortedChunk(devices, slots * sample_ns, device, row, time_ns), frames.values.take(
        order, 0
    )


def _in_step(frames: Frames, sample_ns: int) -> tuple[SortedChunk, Reals] | None:
    """The sorted chunk by transposing, if the same devices report in turn at every instant."""
    count = int(frames.time_ns.searchsorted(frames.time_ns[0], "right")) if len(frames) else 0
    if not count or len(frames) % count:
        return None
    device, time_ns = frames.device.reshape(-1, count), frames.time_ns.reshape(-1, count)
    turn, instants = device[0].argsort(), time_ns[:, 0].copy()
    rising = (np.diff(instants) > 0).all() and np.diff(device[0, turn]).all()
    if not (rising and (device == device[0]).all() and (time_ns == instants[:, None]).all()):
        return None
    slots, row = np.unique(instants // sample_ns, return_inverse=True)
    chunk = SortedChunk(
        len(frames.devices),
        slots * sample_ns,
        device[0, turn].repeat(len(instants)),
        np.tile(row, count),
        np.tile(instants, count),
    )
    order = turn[:, None] + np.arange(0, len(frames), count)
    return chunk, frames.values.take(order.ravel(), 0)


class FrameHistory:
    """One quantity at each device's last few frames, so that a chunk's edge changes nothing."""

    def __init__(self, devices: int, depth: int, blank: NDArray[Any]) -> None:
        self._depth = depth
        self._past = np.broadcast_to(blank, (devices, depth, *blank.shape)).copy()

    def before(
        self, chunk: SortedChunk, values: NDArray[Any], frames: Integers, depth: int
    ) -> NDArray[Any]:
        """(frames, depth, ...): the values that came before some frames, oldest first."""
        return self._gather(chunk, values, chunk.device[frames], frames, depth)

    def remember(self, chunk: SortedChunk, values: NDArray[Any]) -> None:
        devices = np.flatnonzero(np.diff(chunk.bounds))
        ends = chunk.bounds[devices + 1]
        self._past[devices] = self._gather(chunk, values, devices, ends, self._depth)

    def _gather(
        self, chunk: SortedChunk, values: NDArray[Any], device: Integers, ends: Integers, depth: int
    ) -> NDArray[Any]:
        index = ends[:, None] + np.arange(-depth, 0)
        found: NDArray[Any] = values.take(np.maximum(index, 0), 0)
        back = index - chunk.bounds[device, None]
        frame, lag = np.nonzero(back < 0)
        found[frame, lag] = self._past[device[frame], back[frame, lag]]
        return found
