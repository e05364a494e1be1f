"""Tells an outlier in one device from a true step."""

import numpy as np

from dlmp.estimators.arrays import Complexes, Integers, Mask, Reals
from dlmp.streamer.align.clock import NEVER
from dlmp.streamer.align.meters import SUBSTATION
from dlmp.streamer.align.tracks import Memory, Tracks

_HISTORY = 16
_LEAST_HISTORY = 6
_VOLTAGE_FLOOR_PU = 5e-4
_EVENT_PU = 2e-3
_CURRENT_FLOOR = 0.05
_CURRENT_FLOOR_PU = 1e-4
_ECHO = 0.25  # The part of a true step that shows elsewhere, at the least.


class SpikeScreen:
    """Doubts a frame that leaps from the median of the three before it.

    The leap is true if the next frame stays with it. A row may not look past its own end, so
    its last frame is instead believed if other devices saw the step too.
    """

    def __init__(self, devices: int, buses: int, ratio: float, stale_ns: int) -> None:
        self._buses = buses
        self._ratio = ratio
        self._stale_ns = stale_ns
        self._phasors = Memory(devices, _HISTORY, np.full(2, np.nan, complex))
        self._stamps = Memory(devices, 3, np.array(NEVER))

    def find(self, tracks: Tracks, phasors: Complexes, current_pu: Reals) -> Mask:
        """`phasors` is (frames, 2): rotated voltage and current, in per unit."""
        spike = np.zeros(len(tracks), bool)
        frames = self._leaps(tracks, phasors, current_pu)
        frames, base, doubted = self._doubts(tracks, phasors, current_pu, frames)
        if len(frames):
            last = np.zeros(len(tracks), bool)
            last[tracks.cell_starts + tracks.cell_sizes - 1] = True
            inner = ~last[frames]
            here, following = phasors[frames[inner]], phasors[frames[inner] + 1]
            leaves = np.abs(following - here) > np.abs(here - base[inner]) / 2
            spike[frames[inner]] = (doubted[inner] & leaves).any(axis=1)
            spike[_shared_with_most(tracks, np.flatnonzero(spike))] = True
            if not inner.all():
                closing = np.flatnonzero(last & np.isin(tracks.row, tracks.row[frames[~inner]]))
                doubts = np.zeros((len(closing), 2), bool)
                doubts[closing.searchsorted(frames[~inner])] = doubted[~inner]
                spike[closing] = self._unseen(tracks, phasors, closing, doubts)
        self._phasors.remember(tracks, phasors)
        self._stamps.remember(tracks, tracks.time_ns)
        return spike

    def _leaps(self, tracks: Tracks, phasors: Complexes, current_pu: Reals) -> Integers:
        """A quick first cut: no frame is further from its base than its last two moves."""
        moves = np.abs(phasors[1:] - phasors[:-1])
        path = moves[1:] + moves[:-1]
        far = np.ones(len(tracks), bool)
        far[2:] = (path[:, 0] > _VOLTAGE_FLOOR_PU) | (path[:, 1] > _floor(current_pu[2:]))
        firsts = (tracks.bounds[:-1, None] + np.arange(2)).ravel()
        far[firsts[firsts < len(far)]] = True
        return np.flatnonzero(far)

    def _base(self, tracks: Tracks, phasors: Complexes, frames: Integers) -> Complexes:
        a, b, c = self._phasors.before(tracks, phasors, frames, 3).view(float).swapaxes(0, 1)
        median = np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c))
        base: Complexes = median.view(complex)
        oldest_ns = self._stamps.before(tracks, tracks.time_ns, frames, 3)[:, 0]
        base[tracks.time_ns[frames] - oldest_ns > self._stale_ns] = np.nan
        return base

    def _doubts(
        self, tracks: Tracks, phasors: Complexes, current_pu: Reals, frames: Integers
    ) -> tuple[Integers, Complexes, Mask]:
        """The frames with an unusual leap, their bases, and which of their phasors leapt."""
        base = self._base(tracks, phasors, frames)
        leap = np.abs(phasors.take(frames, 0) - base)
        far = np.column_stack(
            [leap[:, 0] > _VOLTAGE_FLOOR_PU, leap[:, 1] > _floor(current_pu[frames])]
        )
        some = far[:, 0] | far[:, 1]
        frames, base, leap, far = frames[some], base[some], leap[some], far[some]
        if not len(frames):
            return frames, base, far
        past = self._phasors.before(tracks, phasors, frames, _HISTORY)
        moves = np.sort(np.abs(np.diff(past, axis=1)), axis=1)
        known = np.isfinite(moves[:, :, 0]).sum(axis=1)
        usual = moves[np.arange(len(frames)), known * 2 // 3]
        far &= (leap > self._ratio * usual) & (known >= _LEAST_HISTORY)[:, None]
        some = far[:, 0] | far[:, 1]
        return frames[some], base[some], far[some]

    def _unseen(self, tracks: Tracks, phasors: Complexes, frames: Integers, doubts: Mask) -> Mask:
        """Which of the last frames of some rows hold a leap that the other devices deny."""
        rows, row = np.unique(tracks.row[frames], return_inverse=True)
        cells = (row, tracks.device[frames])
        now, base = np.full((2, len(rows), tracks.devices, 2), np.nan, complex)
        now[cells], base[cells] = phasors[frames], self._base(tracks, phasors, frames)
        doubted = np.zeros(now.shape, bool)
        doubted[cells] = doubts
        voltage, current = np.nan_to_num(np.abs(now - base)).transpose(2, 0, 1)

        # Two witnesses where there are enough devices, since two spikes can coincide.
        witnesses = 2 if tracks.devices > 4 else 1
        ranked = np.sort(voltage, axis=1)[:, ::-1]
        voltage_seen = ranked[:, min(witnesses, tracks.devices - 1), None] >= _ECHO * voltage

        # What one bus injects, the substation takes. In an event that moves several voltages
        # other buses may take it, and flows may shift with no injection changing at all.
        drop = np.abs((now - base)[..., 0] - (now - base)[:, :1, 0])
        stirred = (doubted[..., 0] | (drop > _EVENT_PU)) & voltage_seen
        wide = stirred.sum(axis=1) > witnesses
        others = current[:, : self._buses].sum(axis=1, keepdims=True) - current
        echo = np.where(wide[:, None], others, current[:, SUBSTATION, None])
        echo[:, SUBSTATION] = np.where(wide, np.inf, others[:, SUBSTATION])
        echo[wide, self._buses :] = np.inf
        current_seen = echo >= _ECHO * current
        # In a quiet moment, what the other buses leave unbalanced must account for the step.
        moved = np.nan_to_num((now - base)[:, : self._buses, 1])
        unbalanced = np.abs(moved.sum(axis=1, keepdims=True) - moved)
        current_seen[:, : self._buses] &= wide[:, None] | (2 * unbalanced >= np.abs(moved))
        # A true step in a device's current moves its own voltage most.
        voltage_seen |= doubted[..., 1] & current_seen & (voltage <= current)

        spike = (doubted[..., 0] & ~voltage_seen) | (doubted[..., 1] & ~current_seen)
        turned = _all_turned(now[:, 1:, 0], base[:, 1:, 0]) & doubted[..., 0].any(axis=1)
        spike[turned] = np.arange(tracks.devices) == SUBSTATION
        unseen: Mask = spike[cells]
        return unseen


def _floor(current_pu: Reals) -> Reals:
    return _CURRENT_FLOOR * current_pu + _CURRENT_FLOOR_PU


def _shared_with_most(tracks: Tracks, spikes: Integers) -> Integers:
    """The substation's frames at which most devices spiked: its angle turns them all."""
    time_ns, counts = np.unique(tracks.time_ns[spikes], return_counts=True)
    head_ns = tracks.time_ns[: tracks.bounds[SUBSTATION + 1]]
    return np.flatnonzero(np.isin(head_ns, time_ns[2 * counts > tracks.devices]))


def _all_turned(now: Complexes, base: Complexes) -> Mask:
    """Rows where every voltage turned alike, which is a spike in the substation's angle."""
    turn = np.exp(1j * np.angle(np.nansum(now * base.conj(), axis=1, keepdims=True)))
    moved = np.nansum(np.abs(now - base), axis=1)
    turned: Mask = 4 * np.nansum(np.abs(now - base * turn), axis=1) < moved
    return turned
