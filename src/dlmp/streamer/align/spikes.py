"""Tells an outlier in one device from a true step."""

import numpy as np

from dlmp.common.arrays import Complexes, Integers, Mask, Reals
from dlmp.estimators.window import unshift
from dlmp.streamer.align.clock import NEVER
from dlmp.streamer.align.meters import SUBSTATION
from dlmp.streamer.align.sorted_chunk import FrameHistory, SortedChunk

_HISTORY = 16
_LEAST_HISTORY = 6
_VOLTAGE_FLOOR_PU = 5e-4
_EVENT_PU = 2e-3
_CURRENT_FLOOR = 0.05
_CURRENT_FLOOR_PU = 1e-4
_ECHO = 0.25  # The part of a true step that shows elsewhere, at the least.
_POOR_CLOCK_RAD = 5e-4  # Loads alone turn a voltage by less than this from frame to frame.
_POOR_CLOCK_RATIO = 3  # Nor do they turn it by so many times the move in its magnitude.
_WITNESS = 3  # The usual moves by which the voltages bear a step out, or the currents deny it.
_DENIAL = 6  # The usual moves by which their sum denies any smaller step: two may spike at once.


class SpikeScreen:
    """Finds spikes among the frames that leap from the median of the three before them.

    The leap is true if the next frame stays with it. A row may not look past its own end, so
    its last frame is instead believed unless the other devices would have seen it, and did not.
    """

    def __init__(self, devices: int, buses: int, ratio: float, stale_ns: int) -> None:
        self._buses = buses
        self._ratio = ratio
        self._stale_ns = stale_ns
        self._phasors = FrameHistory(devices, _HISTORY, np.full(2, np.nan, complex))
        self._stamps = FrameHistory(devices, 3, np.array(NEVER))

    def find(self, chunk: SortedChunk, phasors: Complexes, current_pu: Reals) -> Mask:
        """`phasors` is (frames, 2): rotated voltage and current, in per unit."""
        spike = np.zeros(len(chunk), bool)
        frames = self._leaps(chunk, phasors, current_pu)
        frames, base, doubted = self._doubts(chunk, phasors, current_pu, frames)
        if len(frames):
            last = np.zeros(len(chunk), bool)
            last[chunk.cell_starts + chunk.cell_sizes - 1] = True
            inner = ~last[frames]
            here, following = phasors[frames[inner]], phasors[frames[inner] + 1]
            leaves = np.abs(following - here) > np.abs(here - base[inner]) / 2
            spike[frames[inner]] = (doubted[inner] & leaves).any(axis=1)
            spike[_shared_with_most(chunk, np.flatnonzero(spike))] = True
            if not inner.all():
                closing = np.flatnonzero(last & np.isin(chunk.row, chunk.row[frames[~inner]]))
                doubts = np.zeros((len(closing), 2), bool)
                doubts[closing.searchsorted(frames[~inner])] = doubted[~inner]
                spike[closing] = self._unseen(chunk, phasors, closing, doubts)
        self._phasors.remember(chunk, phasors)
        self._stamps.remember(chunk, chunk.time_ns)
        return spike

    def _leaps(self, chunk: SortedChunk, phasors: Complexes, current_pu: Reals) -> Integers:
        """A quick first cut: no frame is further from its base than its last two moves."""
        moves = np.abs(phasors[1:] - phasors[:-1])
        path = moves[1:] + moves[:-1]
        far = np.ones(len(chunk), bool)
        far[2:] = (path[:, 0] > _VOLTAGE_FLOOR_PU) | (path[:, 1] > _floor(current_pu[2:]))
        firsts = (chunk.bounds[:-1, None] + np.arange(2)).ravel()
        far[firsts[firsts < len(far)]] = True
        return np.flatnonzero(far)

    def _base(self, chunk: SortedChunk, phasors: Complexes, frames: Integers) -> Complexes:
        base = _median(self._phasors.before(chunk, phasors, frames, 3))
        oldest_ns = self._stamps.before(chunk, chunk.time_ns, frames, 3)[:, 0]
        base[chunk.time_ns[frames] - oldest_ns > self._stale_ns] = np.nan
        return base

    def _doubts(
        self, chunk: SortedChunk, phasors: Complexes, current_pu: Reals, frames: Integers
    ) -> tuple[Integers, Complexes, Mask]:
        """The frames with an unusual leap, their bases, and which of their phasors leapt."""
        base = self._base(chunk, phasors, frames)
        leap = np.abs(phasors.take(frames, 0) - base)
        far = np.column_stack(
            [leap[:, 0] > _VOLTAGE_FLOOR_PU, leap[:, 1] > _floor(current_pu[frames])]
        )
        some = far[:, 0] | far[:, 1]
        frames, base, leap, far = frames[some], base[some], leap[some], far[some]
        if not len(frames):
            return frames, base, far
        past = self._phasors.before(chunk, phasors, frames, _HISTORY)
        usual = _usual(np.diff(past, axis=1))
        # A poor clock turns a voltage and its current alike, so such a device is judged unturned.
        turn = _usual(np.angle(past[:, 1:, 0] * past[:, :-1, 0].conj()))
        level = _usual(np.diff(_unturned(past), axis=1))
        poor = turn > np.maximum(_POOR_CLOCK_RAD, _POOR_CLOCK_RATIO * level[:, 0])
        own = np.abs(_unturned(phasors[frames[poor]]) - _median(_unturned(past[poor, -3:])))
        leap[poor], usual[poor] = own, level[poor]
        known = np.isfinite(past[:, 1:, 0] - past[:, :-1, 0]).sum(axis=1)
        far &= (leap > self._ratio * usual) & (known >= _LEAST_HISTORY)[:, None]
        some = far[:, 0] | far[:, 1]
        return frames[some], base[some], far[some]

    def _unseen(
        self, chunk: SortedChunk, phasors: Complexes, frames: Integers, doubts: Mask
    ) -> Mask:
        """Which of the last frames of some rows hold a leap that the other devices deny."""
        rows, row = np.unique(chunk.row[frames], return_inverse=True)
        cells = (row, chunk.device[frames])
        now, base = np.full((2, len(rows), chunk.devices, 2), np.nan, complex)
        now[cells], base[cells] = phasors[frames], self._base(chunk, phasors, frames)
        doubted = np.zeros(now.shape, bool)
        doubted[cells] = doubts
        voltage, current = np.nan_to_num(np.abs(now - base)).transpose(2, 0, 1)

        # Two witnesses where there are enough devices, since two spikes can coincide.
        witnesses = 2 if chunk.devices > 4 else 1
        ranked = np.sort(voltage, axis=1)[:, ::-1]
        voltage_seen = ranked[:, min(witnesses, chunk.devices - 1), None] >= _ECHO * voltage

        # In an event that moves several voltages, flows may shift with no injection changing.
        drop = np.abs((now - base)[..., 0] - (now - base)[:, :1, 0])
        stirred = (doubted[..., 0] | (drop > _EVENT_PU)) & voltage_seen
        wide = stirred.sum(axis=1) > witnesses
        past = np.zeros((*now.shape[:2], _HISTORY, 2), complex)
        past[cells] = self._phasors.before(chunk, phasors, frames, _HISTORY)
        # Currents add up only with their transformers' shifts taken out.
        turn = unshift(np.nan_to_num(base[None, ..., :1]))
        now, base, past = now * turn, base * turn, past * turn[..., None]
        left, usual = _unbalanced(*(x[:, : self._buses] for x in (now, base, past)))
        unbalanced = np.abs(left)
        # What one bus injects, the others take. A sum that moves as much anyway denies nothing.
        denied = (2 * np.abs(left - (now - base)[..., 1]) < current) & (current > _WITNESS * usual)
        current_seen = ~denied & ((2 * unbalanced < current) | (unbalanced <= _DENIAL * usual))
        # Units that step together may leave little for the substation.
        leapt = (current * doubted[..., 1])[:, : self._buses]
        together = (leapt > 0).sum(axis=1, keepdims=True) > witnesses
        current_seen |= together & (2 * unbalanced < leapt.sum(axis=1, keepdims=True))
        largest = current[:, : self._buses].max(axis=1, keepdims=True)
        current_seen[:, self._buses :] = largest >= _ECHO * current[:, self._buses :]
        others = current[:, : self._buses].sum(axis=1, keepdims=True) - current
        echoed = others >= _ECHO * current
        current_seen[wide] |= echoed[wide]
        current_seen[wide, self._buses :] = True
        # A step in unmetered load shows in the substation's current, and in some voltages.
        current_seen[:, SUBSTATION] |= wide | echoed[:, SUBSTATION]
        current_seen[:, SUBSTATION] |= _felt(now, base, past) >= witnesses
        voltage_seen |= voltage <= unbalanced
        # A true step in a device's current moves its own voltage most.
        voltage_seen |= current_seen & (voltage <= current)

        spike = (doubted[..., 0] & ~voltage_seen) | (doubted[..., 1] & ~current_seen)
        turned = _all_turned(now[:, 1:, 0], base[:, 1:, 0]) & doubted[..., 0].any(axis=1)
        spike[turned] = np.arange(chunk.devices) == SUBSTATION
        return np.asarray(spike[cells])


def _unbalanced(now: Complexes, base: Complexes, past: Complexes) -> tuple[Complexes, Reals]:
    """(rows, 1): how far the sum of the buses' currents leapt, and how far it usually moves."""
    heard = np.isfinite(base[..., 1:])
    sums = np.where(heard, np.concatenate([past[..., 1], now[..., 1:]], axis=2), 0).sum(axis=1)
    leap = sums[:, -1:] - _median(sums[:, -4:-1, None])
    return leap, _usual(np.diff(sums[:, :-1]))[:, None]


def _felt(now: Complexes, base: Complexes, past: Complexes) -> Integers:
    """How many devices' voltage drops moved unusually far, in each row."""
    drops = np.abs(past[..., 0]) - np.abs(past[:, :1, :, 0])
    rise = np.abs(now[..., 0]) - np.abs(base[..., 0])
    usual = _usual(np.diff(drops).swapaxes(1, 2))
    return np.asarray((np.abs(rise - rise[:, :1]) > _WITNESS * usual).sum(axis=1))


def _median(three: Complexes) -> Complexes:
    """The median of three, of real and imaginary parts apart, along the second axis."""
    a, b, c = np.ascontiguousarray(three).view(float).swapaxes(0, 1)
    return np.asarray(np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c)).view(complex))


def _usual(moves: Complexes | Reals) -> Reals:
    """The size that two in three of the known moves stay within, along the second axis."""
    sizes = np.sort(np.abs(moves), axis=1)
    known = np.isfinite(sizes).sum(axis=1, keepdims=True)
    return np.take_along_axis(sizes, known * 2 // 3, 1)[:, 0]


def _unturned(phasors: Complexes) -> Complexes:
    """Each voltage and current, with the angle of that voltage taken out."""
    return np.asarray(phasors * np.exp(-1j * np.angle(phasors[..., :1])))


def _floor(current_pu: Reals) -> Reals:
    return _CURRENT_FLOOR * current_pu + _CURRENT_FLOOR_PU


def _shared_with_most(chunk: SortedChunk, spikes: Integers) -> Integers:
    """The substation's frames at which most devices spiked: its angle turns them all."""
    time_ns, counts = np.unique(chunk.time_ns[spikes], return_counts=True)
    head_ns = chunk.time_ns[: chunk.bounds[SUBSTATION + 1]]
    return np.flatnonzero(np.isin(head_ns, time_ns[2 * counts > chunk.devices]))


def _all_turned(now: Complexes, base: Complexes) -> Mask:
    """Rows where every voltage turned alike, which is a spike in the substation's angle."""
    turn = np.exp(1j * np.angle(np.nansum(now * base.conj(), axis=1, keepdims=True)))
    moved = np.nansum(np.abs(now - base), axis=1)
    return np.asarray(4 * np.nansum(np.abs(now - base * turn), axis=1) < moved)
