"""The check of timestamps, which tells a gap in all streams from a device's wrong clock."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dlmp.common.arrays import Integers, Mask
from dlmp.common.times import SECOND_NS
from dlmp.streamer.align.backlog import by_time, concatenate, detached, split
from dlmp.streamer.align.clock import NEVER, DataClock
from dlmp.streamer.align.meters import SUBSTATION
from dlmp.streamer.frames import Frames

_BATCH_FRAMES = 16  # What a batch's own objects cost in memory, in frames.
_NOT_YET = 2**63 - 1
# Only waiting tells a gap from a shared clock that is wrong for a while. This is time for a
# receiver to lock again, and less than a usual period, so the next setpoints are still of use.
TRIAL_NS = 600 * SECOND_NS


@dataclass(frozen=True)
class _HeldBatch:
    frames: Frames
    turn: int
    top_ns: int
    """Where the streams stood when it came."""


class TimestampFilter:
    """Passes frames that continue the streams, and holds those that leap ahead.

    Held frames pass when the streams reach them, or when most devices go on from the same
    place. They are dropped when the streams go on without them.
    """

    def __init__(
        self,
        clock: DataClock,
        leap_ns: int,
        period_ns: int,
        capacity: int,
        drop: Callable[[str, Integers], None],
    ) -> None:
        self._clock = clock
        self._leap_ns = leap_ns
        self._long_ns = leap_ns + period_ns
        self._capacity = capacity
        self._drop = drop
        self._held: deque[_HeldBatch] = deque()
        self._earliest_ns = _NOT_YET
        self._size = 0
        self._unexamined = 0
        self._turn = 0
        self._advanced_turn = np.zeros(len(clock.live), np.int64)
        self._leapt_turn = np.full(len(clock.live), -1)
        self._reached_ns: int | None = None
        self._on_trial_ns = NEVER
        """The first stamp of a leap that has yet to go on for long enough."""
        self.start_ns = NEVER
        """The first stamp that was believed."""

    def doubt_leaps(self, reached_ns: int) -> None:
        self._reached_ns = reached_ns

    def admit(self, frames: Frames, now_ns: int | None) -> list[Frames]:
        """The frames to believe now, of this batch in time order and of those held."""
        self._turn += 1
        passed: list[Frames] = []
        rest = self._pass(frames, passed)
        if len(rest):
            self._hold(rest)
        self._release(passed)
        if now_ns is not None and len(present := split(rest, now_ns - self._leap_ns)[1]):
            self._resume(int(present.time_ns[0]), passed)
        while self._worth_a_vote(rest) and (start_ns := self._vote()) is not None:
            self._resume(start_ns, passed)
        self._expire()
        return passed

    def give_up(self) -> None:
        """Drop what is held, since no more frames will come to vouch for it."""
        while self._held:
            self._drop("future", self._held.popleft().frames.device)
        self._size, self._earliest_ns = 0, _NOT_YET

    def _pass(self, frames: Frames, passed: list[Frames]) -> Frames:
        """Pass a batch up to its first leap, and return the rest."""
        time_ns = frames.time_ns
        end = int(time_ns.searchsorted(self._clock.top_ns + self._leap_ns, "right"))
        if 0 < end < len(frames):
            leaps = np.flatnonzero(np.diff(time_ns[end - 1 :]) > self._leap_ns)
            end = end + int(leaps[0]) if len(leaps) else len(frames)
        if end:
            passed.append(frames.rows(slice(end)))
            self._advanced_turn[self._clock.hear(passed[-1])] = self._turn
        return frames.rows(slice(end, None))

    def _hold(self, frames: Frames) -> None:
        self._held.append(_HeldBatch(detached(frames), self._turn, self._clock.top_ns))
        self._earliest_ns = min(self._earliest_ns, int(frames.time_ns[0]))
        self._size += len(frames) + _BATCH_FRAMES
        self._unexamined += len(frames) + _BATCH_FRAMES
        self._leapt_turn[frames.device] = self._turn

    def _release(self, passed: list[Frames]) -> None:
        while self._held and self._earliest_ns <= self._clock.top_ns + self._leap_ns:
            held = [replace(d, frames=detached(self._pass(d.frames, passed))) for d in self._held]
            self._held = deque(d for d in held if len(d.frames))
            self._size = sum(len(d.frames) + _BATCH_FRAMES for d in self._held)
            self._earliest_ns = min(
                (int(d.frames.time_ns[0]) for d in self._held), default=_NOT_YET
            )

    def _resume(self, start_ns: int, passed: list[Frames]) -> None:
        if self.start_ns == NEVER:
            self.start_ns = start_ns
        self._clock.resume(start_ns)
        self._release(passed)
        self._held = deque(replace(d, top_ns=self._clock.top_ns) for d in self._held)
        self._unexamined = self._size

    def _expire(self) -> None:
        while self._held:
            oldest = self._held[0]
            passed_over = self._clock.top_ns - oldest.top_ns > self._leap_ns
            if not passed_over and self._size <= self._capacity:
                return
            self._drop("future" if passed_over else "overflow", oldest.frames.device)
            self._size -= len(self._held.popleft().frames) + _BATCH_FRAMES

    def _worth_a_vote(self, new: Frames) -> bool:
        """Whether a majority has leapt or much is new: a vote sorts all that is held."""
        if not self._held or not self._unexamined:
            return False
        since_ns = new.time_ns - self._on_trial_ns
        leapt = self._leapt_turn >= self._advanced_turn
        if len(new) and since_ns[0] >= 0 and since_ns[-1] < TRIAL_NS:
            leapt[:] = False
        return self._is_majority(leapt) or 16 * self._unexamined >= self._size

    def _is_majority(self, devices: Mask) -> bool:
        live = self._clock.live
        enough = devices.sum() >= min(2, len(live))
        return bool(enough and 2 * (devices & live).sum() > live.sum())

    def _vote(self) -> int | None:
        """Where the streams go on, if the held frames show it."""
        self._unexamined = 0
        frames = concatenate([d.frames for d in self._held])
        turn = np.repeat([d.turn for d in self._held], [len(d.frames) for d in self._held])
        # A device that has since gone on from where it was has taken its leap back.
        meant = turn >= self._advanced_turn[frames.device]
        for run, steady in self._runs(frames.rows(meant)):
            if self._is_majority(steady) and self._is_proven(run):
                return int(run.time_ns[0])
        # Fewer devices must go on for long, while nothing comes from the rest.
        for run, steady in self._runs(frames.rows(turn > self._advanced_turn.max())):
            span_ns = int(run.time_ns[-1] - run.time_ns[0])
            first = self.start_ns == NEVER and steady[SUBSTATION]
            several = steady.sum() > 1
            long = span_ns > (self._leap_ns if first and several else self._long_ns)
            if long and (first or several) and self._is_proven(run):
                return int(run.time_ns[0])
        return None

    def _is_proven(self, run: Frames) -> bool:
        """A leap over a whole period binds prices for good, so it must first go on for a while."""
        if self._reached_ns is None:
            return True
        from_ns, start_ns = max(self._clock.top_ns, self._reached_ns), int(run.time_ns[0])
        proven = (
            from_ns == NEVER
            or start_ns - from_ns <= self._long_ns
            or run.time_ns[-1] - start_ns >= TRIAL_NS
            # The rest of the trial could not be held.
            or 2 * self._size > self._capacity
        )
        self._on_trial_ns = NEVER if proven else start_ns
        return bool(proven)

    def _runs(self, frames: Frames) -> list[tuple[Frames, Mask]]:
        """Stretches with no leap inside, and the devices that report steadily in each.

        Stray stamps from many devices can fall together, but far more thinly than a stream's.
        """
        frames = by_time(frames)
        step_ns = self._clock.step_ns
        if not step_ns.all():
            step_ns = np.where(step_ns > 0, step_ns, _usual_steps(frames))
        cuts = np.flatnonzero(np.diff(frames.time_ns) > self._leap_ns) + 1
        edges = np.concatenate([[0], cuts, [len(frames)]])
        runs = []
        for k in np.flatnonzero(np.diff(edges) > 1):
            run = frames.rows(slice(edges[k], edges[k + 1]))
            usual_ns = _usual_steps(run)
            runs.append((run, (usual_ns > 0) & (usual_ns <= 2 * step_ns)))
        return runs


def _usual_steps(frames: Frames) -> Integers:
    """Each device's median step in a batch in time order, or zero where it has none."""
    order = np.argsort(frames.device, kind="stable")
    device, steps = frames.device[order], np.diff(frames.time_ns[order])
    real = (device[1:] == device[:-1]) & (steps > 0)
    device, steps = device[1:][real], steps[real]
    devices, starts, counts = np.unique(device, return_index=True, return_counts=True)
    usual = np.zeros(len(frames.devices), np.int64)
    usual[devices] = steps[np.lexsort((steps, device))][starts + counts // 2]
    return usual
