"""The devices' health: which must not be priced, and why."""

from collections import deque

import numpy as np

from dlmp.common.arrays import Integers, Mask, Reals
from dlmp.common.events import Event, device_prefix
from dlmp.common.times import SECOND_NS, from_ns, iso
from dlmp.config.streams import StreamsTable
from dlmp.streamer.align.clock import NEVER
from dlmp.streamer.align.meters import SUBSTATION, Meters
from dlmp.streamer.align.row_builder import Rows

_EVENTS_KEPT = 10_000
DEAD_PU = 0.1  # Below it a loss of voltage is an interruption, and no longer a sag.
_SOUND, _LOST, _DEAD, _OFF_NOMINAL = range(4)
_KINDS = ("device_back", "device_lost", "device_de_energised", "device_off_nominal")
_MIX_UPS = (
    (3**0.5, "nominal_kv is to neutral, or the device reports line to line"),
    (3**-0.5, "nominal_kv is too high by the root of 3, a mix-up of line and neutral voltages"),
    (1e-3, "nominal_kv is in volts, or the device reports kilovolts"),
    (3**0.5 * 1e-3, "the device reports kilovolts line to line, not volts to neutral"),
    (1e3, "nominal_kv is in megavolts, or the device reports millivolts"),
)


class DeviceHealth:
    """Each device's state: sound, lost, de-energised or off its nominal voltage."""

    def __init__(self, meters: Meters, streams: StreamsTable, sample_ns: int) -> None:
        self._meters = meters
        self._band_pu = streams.voltage_band_pu
        self._silence_ns = round(streams.silence_seconds * SECOND_NS)
        self._sample_ns = sample_ns
        self._good_ns = np.full(len(meters), NEVER)
        self._frozen_ns = np.full(len(meters), NEVER)
        self._unaligned_ns = np.full(len(meters), NEVER)
        self._voltage_pu = np.ones(len(meters))
        self._state = np.full(len(meters), _SOUND)
        self._refusal = np.full(len(meters), "", object)
        self._refusal_ns = np.full(len(meters), NEVER)
        self._start_ns: int | None = None
        self._events: deque[Event] = deque(maxlen=_EVENTS_KEPT)

    def refused(self, devices: Integers, reason: str, time_ns: int) -> None:
        """Note why frames were dropped on arrival, to explain a silence."""
        self._refusal[devices] = reason
        self._refusal_ns[devices] = time_ns

    def follow(self, rows: Rows) -> None:
        if self._start_ns is None:
            self._start_ns = int(rows.time_ns[0])
        heard = np.isfinite(rows.voltage_pu)
        placed = np.isfinite(rows.phasors[..., 0])
        # With no reference, or a voltage out of band, the lack of a sample is no news.
        excused = ~placed[:, SUBSTATION, None] | (np.abs(rows.voltage_pu - 1) > self._band_pu)
        good = heard & (placed | excused)
        end_ns = rows.time_ns[:, None] + self._sample_ns
        good_ns, frozen_ns, unaligned_ns = (
            np.maximum.accumulate(np.vstack([so_far, np.where(now, end_ns, NEVER)]))
            for so_far, now in (
                (self._good_ns, good),
                (self._frozen_ns, rows.frozen),
                (self._unaligned_ns, heard & ~good),
            )
        )
        index = np.where(heard, np.arange(1, len(rows) + 1)[:, None], 0)
        levels = np.vstack([self._voltage_pu, rows.voltage_pu])
        index = np.maximum.accumulate(np.vstack([np.zeros_like(index[0]), index]))
        levels = np.take_along_axis(levels, index, 0)

        # Judged at each row's start too, which shows a gap in all streams.
        at_start = self._judge(end_ns - self._sample_ns, good_ns[:-1], levels[:-1])
        at_end = self._judge(end_ns, good_ns[1:], levels[1:])
        before = np.vstack([self._state, at_end[:-1]])
        changed = np.flatnonzero(((at_start != before) | (at_end != at_start)).any(axis=1))
        for row in np.union1d(changed, [len(rows) - 1]):
            for k in (row, row + 1):
                self._good_ns, self._voltage_pu = good_ns[k], levels[k]
                self._frozen_ns, self._unaligned_ns = frozen_ns[k], unaligned_ns[k]
                self.pass_to(int(rows.time_ns[row] + (k - row) * self._sample_ns))

    def pass_to(self, time_ns: int) -> None:
        """Tell of what has changed by an instant up to which all rows have been followed."""
        if self._start_ns is None:
            return
        state = self._judge(np.array(time_ns), self._good_ns, self._voltage_pu)
        for k in np.flatnonzero(state != self._state):
            when_ns = time_ns
            if state[k] == _LOST:
                when_ns = max(int(self._good_ns[k]), self._start_ns) + self._silence_ns
            message = device_prefix(self._meters.names[k], self._meters.places[k])
            message += self._reason(int(k), int(state[k]))
            self._events.append(Event(from_ns(when_ns), _KINDS[state[k]], message))
        self._state = state

    def faults(self, at_ns: int, waiting: Mask) -> dict[str, str]:
        """Each faulty device's reason. `waiting` marks those with frames in no row yet."""
        state = self._judge(np.array(at_ns), self._good_ns, self._voltage_pu)
        state = np.where(waiting, self._state, state)
        return {
            self._meters.names[k]: self._reason(int(k), int(state[k]))
            for k in np.flatnonzero(state)
        }

    def off_nominal(self) -> list[int]:
        """The devices whose last voltage is outside the band, but not dead."""
        return list(map(int, np.flatnonzero(self._state == _OFF_NOMINAL)))

    def take_events(self) -> list[Event]:
        events = sorted(self._events, key=lambda event: event.time)
        self._events.clear()
        return events

    def _judge(self, at_ns: Integers, good_ns: Integers, voltage_pu: Reals) -> Integers:
        since_ns = np.maximum(good_ns, NEVER if self._start_ns is None else self._start_ns)
        state = np.where(np.abs(voltage_pu - 1) > self._band_pu, _OFF_NOMINAL, _SOUND)
        if (voltage_pu < DEAD_PU).any():
            state[(state != _SOUND) & is_dead(voltage_pu)] = _DEAD
        return np.where(at_ns - since_ns > self._silence_ns, _LOST, state)

    def _reason(self, device: int, state: int) -> str:
        if state == _SOUND:
            return "sound again"
        if state == _LOST:
            return self._why_lost(device)
        voltage_pu, nominal_kv = self._voltage_pu[device], self._meters.nominal_kv[device]
        volts = voltage_pu / self._meters.pu_per_volt[device]
        measured = f"measures {volts:.5g} V to neutral, {voltage_pu:.3g} p.u. of {nominal_kv:g} kV"
        if state == _DEAD:
            return f"de-energised: it {measured} (if it is live, check nominal_kv)"
        causes = [f" ({cause})" for ratio, cause in _MIX_UPS if _fits(voltage_pu, ratio)]
        return f"{measured}; that fits nominal_kv = {voltage_pu * nominal_kv:.3g}" + "".join(causes)

    def _why_lost(self, device: int) -> str:
        good_ns = int(self._good_ns[device])
        since = "the start" if good_ns == NEVER else iso(from_ns(good_ns))
        if self._frozen_ns[device] > max(good_ns, self._unaligned_ns[device]):
            return f"frozen since {since}: it repeats the same values while others move"
        if self._unaligned_ns[device] > good_ns:
            return (
                f"not aligned since {since}: its frames fall at other instants than the rest's, "
                "too far apart to interpolate; report at the substation's instants, or faster"
            )
        if self._refusal_ns[device] > good_ns:
            return f"silent since {since}, but for frames dropped as {self._refusal[device]}"
        return f"silent since {since}"


def is_dead(voltage_pu: Reals) -> Mask:
    """Whether each voltage is next to none, and fits no mix-up of units."""
    mixed_up = np.any([_fits(voltage_pu, ratio) for ratio, _ in _MIX_UPS], axis=0)
    return np.asarray((voltage_pu < DEAD_PU) & ~mixed_up)


def _fits(voltage_pu: Reals, ratio: float) -> Mask:
    return np.asarray(np.abs(voltage_pu / ratio - 1) < 0.12)
