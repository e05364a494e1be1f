"""Rows for the intervals in which the substation's device gives no reference."""

import numpy as np

from dlmp.common.arrays import Complexes, Mask, Reals
from dlmp.estimators.alarms import held
from dlmp.streamer.align.average import average
from dlmp.streamer.align.meters import SUBSTATION
from dlmp.streamer.align.reference import AngleReference
from dlmp.streamer.align.sorted_chunk import SortedChunk


class BackupReference:
    """Takes the busiest device as the reference, then turns the row to the last angles."""

    def __init__(self, devices: int, tolerance_pu: float) -> None:
        self._tolerance_pu = tolerance_pu
        self._reference = AngleReference(tolerance_pu)
        self._last = np.zeros(devices, complex)
        """Each device's voltage in the last row that it shared with the substation."""

    def fill(
        self, mean: Complexes, sound: Mask, chunk: SortedChunk, sizes: Reals, degrees: Reals
    ) -> None:
        """Write into `mean` the rows that lack the substation, from the `sound` cells' frames."""
        headless = np.isnan(mean[:, SUBSTATION, 0])
        mean[headless] = np.nan
        last = held(np.vstack([self._last, mean[..., 0]]))
        self._last = last[-1]
        cells = sound & headless[:, None]
        cells[:, SUBSTATION] = False
        if not cells.any():
            return
        rows = self._led(cells, chunk, sizes, degrees)[headless]
        rows[:, SUBSTATION] = np.nan
        turn = np.nansum(last[1:][headless] * rows[..., 0].conj(), axis=1)
        # Before the substation is first heard, transformers' shifts could not be told.
        mean[headless] = rows * np.exp(1j * np.where(turn, np.angle(turn), np.nan))[:, None, None]

    def _led(self, cells: Mask, chunk: SortedChunk, sizes: Reals, degrees: Reals) -> Complexes:
        """Means with a copy of each row's leader in the substation's place."""
        leader = (chunk.counts * cells).argmax(axis=1)
        own = np.flatnonzero(cells[chunk.row, chunk.device])
        copied = own[chunk.device[own] == leader[chunk.row[own]]]
        frames = np.append(copied[chunk.time_ns[copied].argsort()], own)
        device = np.append(np.full(len(copied), SUBSTATION), chunk.device[own])
        led = SortedChunk(
            chunk.devices, chunk.row_ns, device, chunk.row[frames], chunk.time_ns[frames]
        )
        placed, phasors, error_pu = self._reference.rotate(led, sizes[frames], degrees[frames])
        return average(led.only(placed), phasors, error_pu, self._tolerance_pu)
