"""Frames that wait for their sample interval to close."""

from collections.abc import Iterator, Sequence

import numpy as np

from dlmp.streamer.frames import Frames

_CHUNK_FRAMES = 65_536  # Small enough that a chunk's arrays stay in the processor's cache.
_STRIDE = 64
_LOOSE_PARTS = 256


def concatenate(parts: Sequence[Frames]) -> Frames:
    """Join batches that name the same devices."""
    if len(parts) == 1:
        return parts[0]
    return Frames(
        parts[0].devices,
        np.concatenate([part.device for part in parts]),
        np.concatenate([part.time_ns for part in parts]),
        np.concatenate([part.values for part in parts]),
    )


def by_time(frames: Frames) -> Frames:
    if (frames.time_ns[1:] >= frames.time_ns[:-1]).all():
        return frames
    order = np.argsort(frames.time_ns, kind="stable")
    return Frames(
        frames.devices, frames.device[order], frames.time_ns[order], frames.values.take(order, 0)
    )


def split(frames: Frames, time_ns: int) -> tuple[Frames, Frames]:
    """The frames before an instant and the rest, from a batch in time order."""
    cut = int(frames.time_ns.searchsorted(time_ns))
    return frames.rows(slice(cut)), frames.rows(slice(cut, None))


def detached(frames: Frames) -> Frames:
    """The same frames, copied if they are a sliver that would keep a large batch in memory."""
    for array in (frames.device, frames.time_ns, frames.values):
        if array.base is not None and getattr(array.base, "nbytes", 0) > 2 * array.nbytes:
            return frames.rows(np.arange(len(frames)))
    return frames


class Backlog:
    """Batches, each in time order, so that closing an interval only slices them."""

    def __init__(self, sample_ns: int) -> None:
        self._sample_ns = sample_ns
        self._parts: list[Frames] = []
        self._loose: list[Frames] = []
        self._size = 0

    def __len__(self) -> int:
        return self._size

    def add(self, frames: Frames) -> None:
        if not len(frames):
            return
        self._size += len(frames)
        (self._loose if len(frames) < _LOOSE_PARTS else self._parts).append(frames)
        if len(self._loose) >= _LOOSE_PARTS:
            self._gather()

    def pop(self, until_ns: int) -> Iterator[Frames]:
        """Remove the frames before an instant: chunks of whole intervals, oldest first."""
        self._gather()
        due = [part for part in self._parts if part.time_ns[0] < until_ns]
        if not due:
            return
        halves = [split(part, until_ns) for part in due]
        self._parts = [part for part in self._parts if part.time_ns[0] >= until_ns]
        self._parts += [detached(rest) for _, rest in halves if len(rest)]
        due = [head for head, _ in halves]
        self._size -= sum(map(len, due))
        stamps = np.sort(np.concatenate([part.time_ns[::_STRIDE] for part in due]))
        cuts = stamps[:: _CHUNK_FRAMES // _STRIDE] // self._sample_ns * self._sample_ns
        cuts = np.append(np.unique(cuts), until_ns)
        edges = np.array([part.time_ns.searchsorted(cuts) for part in due])
        for low, high in zip(edges.T[:-1], edges.T[1:], strict=True):
            yield concatenate(
                [due[k].rows(slice(low[k], high[k])) for k in np.flatnonzero(high > low)]
            )

    def trim(self, share: int) -> int:
        """Keep each device's oldest frames, up to its share. Returns how many went."""
        self._gather()
        frames = by_time(concatenate(self._parts))
        order = np.argsort(frames.device, kind="stable")
        device = frames.device[order]
        rank = np.arange(len(order)) - device.searchsorted(device)
        self._parts = [frames.rows(np.sort(order[rank < share]))]
        self._size = len(self._parts[0])
        return len(frames) - self._size

    def _gather(self) -> None:
        if self._loose:
            self._parts.append(by_time(concatenate(self._loose)))
            self._loose = []
