"""Sorts any number of rows by time in bounded memory, with the disk's help."""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from dlmp.common.arrays import Integers, Mask, Reals
from dlmp.common.errors import InputError
from dlmp.common.times import from_ns, iso

END = 2**63 - 1
MEMORY_ROWS = 1 << 18
_STRIDE = 256
_MOST_AT_ONCE = 1 << 22


class Block(NamedTuple):
    """Rows to sort, each with a time, a key and values."""

    time_ns: Integers
    key: Integers
    values: Reals
    """(rows, width)"""

    def rows(self, which: slice | Mask | Integers) -> "Block":
        return Block(self.time_ns[which], self.key[which], self.values[which])


@dataclass
class _Run:
    """Sorted rows on disk."""

    offset: int
    size: int
    marks: Integers
    """The time of every `_STRIDE`th row."""
    next_ns: int
    taken: int = 0


class Sorter:
    """An external merge sort. Rows of one instant keep their order, and come in one block."""

    def __init__(self, width: int) -> None:
        self.size = 0
        self._record = np.dtype(
            [("time", np.int64), ("key", np.int64), ("values", float, (width,))]
        )
        self._held: list[Block] = []
        self._held_rows = 0
        self._runs: list[_Run] = []
        self._disk: IO[bytes] | None = None

    def add(self, block: Block) -> None:
        if self._held_rows >= MEMORY_ROWS:
            self._spill()
        if len(block.time_ns):
            self._held.append(block)
            self._held_rows += len(block.time_ns)
            self.size += len(block.time_ns)

    def pop(self, until_ns: int = END) -> Iterator[Block]:
        """Remove the rows up to an instant, that one included."""
        for cut_ns in self._cuts(until_ns):
            parts = [self._take(run, cut_ns) for run in self._runs if run.next_ns <= cut_ns]
            self._runs = [run for run in self._runs if run.taken < run.size]
            if self._held:
                held = _merged(self._held)
                cut = int(held.time_ns.searchsorted(cut_ns, "right"))
                self._held_rows -= cut
                self._held = [held.rows(slice(cut, None))] if self._held_rows else []
                parts += [held.rows(slice(cut))] if cut else []
            if parts:
                block = _merged(parts)
                self.size -= len(block.time_ns)
                yield block

    def close(self) -> None:
        if self._disk:
            self._disk.close()

    def _cuts(self, until_ns: int) -> list[int]:
        """Instants between which the rows on disk fit in memory."""
        due = [run.marks[run.taken // _STRIDE :] for run in self._runs if run.next_ns <= until_ns]
        if not due:
            return [until_ns]
        marks = np.sort(np.concatenate([own[: own.searchsorted(until_ns, "right")] for own in due]))
        step = max(MEMORY_ROWS // 2 // _STRIDE, 1)
        cuts, counts = np.unique(marks[step::step], return_counts=True)
        if len(cuts) and counts.max() * step * _STRIDE > _MOST_AT_ONCE:
            time = iso(from_ns(cuts[counts.argmax()]))
            raise InputError(f"millions of rows have the time {time}: give each frame its own time")
        return [*cuts.tolist(), until_ns]

    def _spill(self) -> None:
        block = _merged(self._held)
        records = np.empty(len(block.time_ns), self._record)
        records["time"], records["key"], records["values"] = block
        try:
            self._disk = self._disk or tempfile.TemporaryFile()  # noqa: SIM115
            offset = self._disk.seek(0, 2)
            self._disk.write(records.view(np.uint8).data)
            self._disk.flush()
        except OSError as error:
            raise InputError(
                f"{Path(tempfile.gettempdir())}: there is no room to sort the recording "
                f"({error.strerror}): set TMPDIR to a larger disk"
            ) from None
        marks = block.time_ns[::_STRIDE].copy()
        self._runs.append(_Run(offset, len(records), marks, int(marks[0])))
        self._held, self._held_rows = [], 0

    def _take(self, run: _Run, until_ns: int) -> Block:
        assert self._disk is not None
        # One row beyond, to learn when the run is next due.
        end = min(int(run.marks.searchsorted(until_ns, "right")) * _STRIDE + 1, run.size)
        self._disk.seek(run.offset + run.taken * self._record.itemsize)
        data = self._disk.read((end - run.taken) * self._record.itemsize)
        records = np.frombuffer(data, self._record)
        cut = int(records["time"].searchsorted(until_ns, "right"))
        run.taken += cut
        run.next_ns = int(records["time"][min(cut, len(records) - 1)])
        return Block(*(records[name][:cut].copy() for name in ("time", "key", "values")))


def _merged(blocks: list[Block]) -> Block:
    block = (
        blocks[0] if len(blocks) == 1 else Block(*map(np.concatenate, zip(*blocks, strict=True)))
    )
    if (block.time_ns[1:] >= block.time_ns[:-1]).all():
        return block
    order = np.argsort(block.time_ns, kind="stable")
    return Block(block.time_ns[order], block.key[order], block.values.take(order, 0))
