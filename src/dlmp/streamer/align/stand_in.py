"""Rows for the intervals in which the substation's device gives no reference."""

import numpy as np

from dlmp.common.arrays import Complexes, Mask, Reals
from dlmp.estimators.alarms import held
from dlmp.streamer.align.average import average
from dlmp.streamer.align.meters import SUBSTATION
from dlmp.streamer.align.reference import Reference
from dlmp.streamer.align.tracks import Tracks


class StandIn:
    """The busiest device leads such a row, which is then turned to the devices' last angles."""

    def __init__(self, devices: int, tolerance_pu: float) -> None:
        self._tolerance_pu = tolerance_pu
        self._reference = Reference(tolerance_pu)
        self._last = np.zeros(devices, complex)
        """Each device's voltage in the last row that it shared with the substation."""

    def fill(
        self, mean: Complexes, sound: Mask, tracks: Tracks, sizes: Reals, degrees: Reals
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
        rows = self._led(cells, tracks, sizes, degrees)[headless]
        rows[:, SUBSTATION] = np.nan
        turn = np.nansum(last[1:][headless] * rows[..., 0].conj(), axis=1)
        # Before the substation is first heard, transformers' shifts could not be told.
        mean[headless] = rows * np.exp(1j * np.where(turn, np.angle(turn), np.nan))[:, None, None]

    def _led(self, cells: Mask, tracks: Tracks, sizes: Reals, degrees: Reals) -> Complexes:
        """Means with a copy of each row's leader in the substation's place."""
        leader = (tracks.counts * cells).argmax(axis=1)
        own = np.flatnonzero(cells[tracks.row, tracks.device])
        copied = own[tracks.device[own] == leader[tracks.row[own]]]
        frames = np.append(copied[tracks.time_ns[copied].argsort()], own)
        device = np.append(np.full(len(copied), SUBSTATION), tracks.device[own])
        led = Tracks(
            tracks.devices, tracks.row_ns, device, tracks.row[frames], tracks.time_ns[frames]
        )
        placed, phasors, error_pu = self._reference.rotate(led, sizes[frames], degrees[frames])
        return average(led.only(placed), phasors, error_pu, self._tolerance_pu)
