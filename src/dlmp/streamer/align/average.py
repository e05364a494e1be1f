"""Averages each row's frames over instants that are the same for all of its columns.

The network is linear, so `V = Z I` holds between such averages as it does at each instant.
"""

import numpy as np

from dlmp.common.arrays import Complexes, Integers, Mask, Reals
from dlmp.streamer.align.meters import SUBSTATION
from dlmp.streamer.align.resample import resampled_row
from dlmp.streamer.align.sorted_chunk import SortedChunk

_ENOUGH_SHARED = 0.25  # Of the slowest device's frames. Fewer would average little noise away.


def average(
    chunk: SortedChunk, phasors: Complexes, error_pu: Reals, tolerance_pu: float
) -> Complexes:
    """(rows, devices, 2): mean voltage and current, NaN where none would be consistent."""
    used = _shared(chunk)
    if used is None:
        counts, summed = chunk.counts, phasors
    else:
        counts, summed = chunk.totals(used.astype(np.int64)), phasors * used[:, None]
    totals = np.stack([chunk.totals(summed[:, 0]), chunk.totals(summed[:, 1])], axis=-1)
    mean: Complexes = totals * (1 / np.where(counts > 0, counts, np.nan))[..., None]
    if used is None:
        return mean

    present = chunk.counts > 0
    columns = (counts > 0).sum(axis=1)
    slowest = np.where(present, chunk.counts, len(chunk)).min(axis=1)
    poor = (columns < present.sum(axis=1)) | (counts[:, SUBSTATION] < _ENOUGH_SHARED * slowest)
    rows = np.flatnonzero(poor & present[:, SUBSTATION] & (chunk.counts.max(axis=1) > 2))
    if len(rows):
        order = np.argsort(chunk.row, kind="stable")
        edges = chunk.row[order].searchsorted(np.arange(len(mean) + 1))
        for row in rows:
            frames = order[edges[row] : edges[row + 1]]
            other = resampled_row(
                chunk.counts[row],
                chunk.time_ns[frames] - chunk.row_ns[row],
                phasors[frames],
                error_pu[frames],
                tolerance_pu,
            )
            if np.isfinite(other[:, 0]).sum() >= columns[row]:
                mean[row] = other
    return mean


def _shared(chunk: SortedChunk) -> Mask | None:
    """The frames at instants that a row's columns share, or None if that is all of them.

    A row's columns are the devices present at the substation's best attended instant.
    """
    count = int(chunk.bounds[SUBSTATION + 1])
    if not count:
        return np.zeros(len(chunk), bool)
    head_ns, head_row = chunk.time_ns[:count], chunk.row[:count]
    if len(chunk) % count == 0 and (chunk.time_ns.reshape(-1, count) == head_ns).all():
        whole = np.diff(chunk.bounds)
        if ((whole == 0) | (whole == count)).all():
            return None
    instant = np.minimum(head_ns.searchsorted(chunk.time_ns), count - 1)
    used: Mask = head_ns[instant] == chunk.time_ns
    best = _best(np.bincount(instant[used], minlength=count), head_row)
    chosen = np.logical_or.reduceat(used & (best[instant] == instant), chunk.cell_starts)
    used &= chosen.repeat(chunk.cell_sizes)
    attendance = np.bincount(instant[used], minlength=count)
    used &= (attendance == attendance[best])[instant]
    return used


def _best(attendance: Integers, row: Integers) -> Integers:
    """For each instant, the first of its row's best attended."""
    return np.lexsort((-attendance, row))[row.searchsorted(row)]
