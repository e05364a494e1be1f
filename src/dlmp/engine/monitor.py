"""Keeps the recent samples, and watches them for changes in the network and in the wiring."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from dlmp.common.arrays import Complexes
from dlmp.common.errors import ModelError
from dlmp.common.events import Event
from dlmp.common.times import SECOND_NS, duration_ns, from_ns, iso
from dlmp.config import Config
from dlmp.estimators.alarms import WEEK_NS
from dlmp.estimators.changes import Change
from dlmp.estimators.changes.prediction_error import PredictionError
from dlmp.estimators.changes.step import find_in_step
from dlmp.estimators.changes.watch import HISTORY_ROWS, Watch, find_hidden
from dlmp.estimators.gaps import present
from dlmp.estimators.window import Window
from dlmp.estimators.wiring import LINE, describe, flips, verdicts
from dlmp.grid.model import GridModel

# Rows among which a current that turns round is looked for: enough to know the sum's noise.
FLIP_ROWS = 60
# A device joins the fit once it has half the rows that the others have, or this many.
JOINING_ROWS = 24
# Rows after a switching that keep a device in the fit: fewer show too little of its new voltage.
BRIDGED_ROWS = 4
# A switching may be placed a few rows late, so these are kept out of the topology before it.
LATE_ROWS = 4
# Wiring is judged on no more than this, so that its cost does not grow with the window.
WIRING_NS = 3600 * SECOND_NS
# After a gap over which the powers moved by this share, a switching could not be told from that.
BLIND_MOVE = 0.03
_MESSAGES = {
    "switching": "the network changed, most clearly at {}: earlier samples are dropped",
    "tap": "a tap moved the voltage at {}",
    "capacitor": "a capacitor or reactor switched near {}",
}


@dataclass(frozen=True, kw_only=True)
class Findings:
    """What the samples have shown so far."""

    switched_ns: int = 0
    """The first sample of the present topology."""
    steps_ns: tuple[int, ...] = ()
    """When taps and capacitors have moved since."""
    unconfirmed_ns: int | None = None
    """The last sample, if it may be the first after a change."""
    miswired: Mapping[str, complex] = field(default_factory=dict)
    """By bus: the factor by which its current is misread."""
    watched_ns: int | None = None
    """The last sample in which a change could have shown."""
    watched: Complexes | None = None
    """Its injections."""
    rewired_ns: Mapping[str, int] = field(default_factory=dict)
    """By bus: its samples before this do not count."""
    blamed_ns: Mapping[str, int] = field(default_factory=dict)
    """By miswired bus: when it was found so."""
    earlier_ns: int | None = None
    """The first sample of the topology before the present one, if that is known."""
    earlier_steps_ns: tuple[int, ...] = ()
    """When taps and capacitors moved in that topology."""

    def switched(self, time_ns: int) -> "Findings":
        """With a new topology from this sample on."""
        return replace(
            self,
            switched_ns=time_ns,
            steps_ns=tuple(time for time in self.steps_ns if time > time_ns),
            earlier_ns=self.switched_ns,
            earlier_steps_ns=tuple(time for time in self.steps_ns if time < time_ns),
        )


@dataclass(frozen=True, eq=False)
class UsableSamples:
    """The samples of one topology, with their holes, from the devices that can be trusted."""

    window: Window
    steps_ns: tuple[int, ...]
    left_out: Mapping[str, str]
    """The other devices, each with the reason."""
    earlier: "UsableSamples | None" = None
    """The same devices before the last switching, if any of those samples are still kept."""


class NetworkMonitor:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._window_ns = round(config.estimator.window_minutes * 60 * SECOND_NS)
        self._kept_ns = max(self._window_ns, duration_ns(config.market.period))
        self._sample_ns = duration_ns(config.market.sample)
        self._gap_ns = max(round(config.streams.silence_seconds * SECOND_NS), 3 * self._sample_ns)
        self._chunks: deque[Window] = deque()
        self._events: list[Event] = []
        self._units = {unit.bus for unit in config.participants}
        self._watch = Watch(self._units, self._window_ns)
        self.findings = Findings()

    def take_events(self) -> list[Event]:
        events, self._events = self._events, []
        return events

    def since(self, time_ns: int) -> Window | None:
        """The samples that are kept, as they came."""
        chunks = [chunk for chunk in self._chunks if chunk.time_ns[-1] >= time_ns]
        return chunks[0].since(time_ns).followed_by(*chunks[1:]) if chunks else None

    def keep(self, rows: Window) -> None:
        self._chunks.append(rows)
        while self._chunks[0].time_ns[-1] < rows.time_ns[-1] - self._kept_ns:
            self._chunks.popleft()

    def add(self, rows: Window) -> None:
        """Take new samples, and search them."""
        if not len(rows):
            return
        self.keep(rows)
        self._mind_gap(rows)
        recent = self._recent(FLIP_ROWS + len(rows))
        self._follow_flips(recent, int(rows.time_ns[0]))
        self.findings = replace(self.findings, unconfirmed_ns=None)
        while True:
            found = self.findings
            wiring = (*found.miswired, *found.rewired_ns.items())
            change = self._watch.scan(
                self._scanned, len(rows), found.switched_ns, found.steps_ns, wiring
            )
            if change is None:
                return
            if not change.confirmed:
                self.findings = replace(found, unconfirmed_ns=change.time_ns)
                return
            self.note(change)

    def check_slopes(self, at_ns: int, period_ns: int) -> None:
        """Look for a switching that the last period's shifts did not show."""
        if not self._chunks or self._chunks[-1].time_ns[-1] < at_ns - period_ns:
            return
        rows = self._scanned(HISTORY_ROWS + period_ns // self._sample_ns)
        rows = rows.since(max(self.findings.switched_ns, at_ns - self._window_ns))
        change = find_hidden(rows, at_ns - period_ns, period_ns, self.findings.steps_ns)
        if change is not None:
            self.note(change)

    def check_step(self, at_ns: int, prediction_error: PredictionError, model: GridModel) -> None:
        """Look for a switching in the step of dispatch that followed this model's clearing."""
        found, period_ns = self.findings, duration_ns(self._config.market.period)
        # Once the network is known to have changed, the model is of the wrong one.
        if found.switched_ns >= at_ns - period_ns or not self._chunks:
            return
        rows = self._scanned(self._window_ns // self._sample_ns + 1)
        rows = rows.since(max(found.switched_ns, at_ns - self._window_ns))
        change = find_in_step(
            rows, model, prediction_error, at_ns - period_ns, period_ns, found.steps_ns
        )
        if change is not None:
            self.note(change)

    def note(self, change: Change) -> None:
        found, oldest_ns = self.findings, change.time_ns - self._window_ns
        if change.kind == "switching":
            self.findings = found.switched(change.time_ns)
        else:
            steps_ns = tuple(sorted(t for t in {*found.steps_ns, change.time_ns} if t > oldest_ns))
            self.findings = replace(found, steps_ns=steps_ns)
        kind = "bus" if any(bus.id == change.element for bus in self._config.bus) else "line"
        message = _MESSAGES[change.kind].format(f"{kind} {change.element}")
        self._events.append(Event(from_ns(change.time_ns), change.kind, message))

    def check_wiring(self, at_ns: int, period_ns: int) -> None:
        """Judge each current by the last period, by the last hour, and since it was blamed."""
        found = self.findings
        # A change in the network moves the currents' sum too.
        changed_ns = max([found.switched_ns, *found.steps_ns])
        oldest_ns = at_ns - min(self._window_ns, WIRING_NS)
        starts = {at_ns - period_ns, oldest_ns}
        starts |= {t for t in found.blamed_ns.values() if oldest_ns < t < at_ns - period_ns}
        for start_ns in sorted({max(start, changed_ns) for start in starts}, reverse=True):
            if (heard := self.since(start_ns)) is None:
                continue
            heard = heard.rows(heard.time_ns != found.unconfirmed_ns)
            looks = len(starts) * WEEK_NS / period_ns
            judged = verdicts(self._screened(heard), self.findings.miswired, self._units, looks)
            for bus, gain in judged.items():
                self._rewire(bus, gain, at_ns, int(heard.time_ns[0]))

    def faults(self, others: Mapping[str, str]) -> dict[str, str]:
        """The devices that must not be priced, given those that the alignment has found."""
        gains = self.findings.miswired
        own = {bus.device: describe(gains[bus.id]) for bus in self._config.bus if bus.id in gains}
        return own | dict(others)

    def readings(self, start_ns: int) -> dict[str, complex]:
        """Each bus's mean injection since an instant, unless its wiring changed meanwhile."""
        if (rows := self.since(start_ns)) is None:
            return {}
        return {
            bus: complex(column[np.isfinite(column)].mean())
            for bus, column in zip(rows.buses, self._screened(rows).injection.T, strict=True)
            if self.findings.rewired_ns.get(bus, 0) <= start_ns and np.isfinite(column).any()
        }

    def usable(self, at_ns: int, faults: Mapping[str, str]) -> UsableSamples:
        """Raises `ModelError` if the substation's own samples are not."""
        found, devices = self.findings, self._config.devices
        if devices[0] in faults:
            raise ModelError(f"the substation's device {devices[0]}: {faults[devices[0]]}")
        first_ns = found.switched_ns if found.earlier_ns is None else found.earlier_ns
        rows = self.since(max(first_ns, at_ns - self._window_ns))
        if rows is None or rows.time_ns[-1] < found.switched_ns:
            raise ModelError("there are no recent samples")
        if found.unconfirmed_ns is not None:
            rows = rows.rows(slice(int(rows.time_ns.searchsorted(found.unconfirmed_ns))))
        rows = self._screened(rows)
        window = rows.since(found.switched_ns)
        counts = present(window).sum(axis=0)
        joined = counts >= min(len(window) / 2, JOINING_ROWS)
        # One that had joined before a switching is only in a dropout, which the fit bridges.
        joined |= (counts >= BRIDGED_ROWS) & (present(rows).sum(axis=0) >= counts + JOINING_ROWS)
        left_out = {
            device: faults.get(device, f"only {count} samples so far")
            for device, count, ready in zip(devices[1:], counts[1:], joined[1:], strict=True)
            if device in faults or not ready
        }
        if left_out:
            kept = np.array([device not in left_out for device in devices])
            rows = rows.columns(kept[: len(rows.buses)], kept[len(rows.buses) :])
        before = rows.rows(slice(len(rows) - len(window)))
        led = np.flatnonzero(np.isfinite(before.voltage[:, 0]))
        before = before.rows(slice(led[-LATE_ROWS] if len(led) > LATE_ROWS else 0))
        earlier = UsableSamples(before, found.earlier_steps_ns, left_out) if len(before) else None
        return UsableSamples(rows.since(found.switched_ns), found.steps_ns, left_out, earlier)

    def _recent(self, count: int) -> Window:
        chunks, rows = [], 0
        for chunk in reversed(self._chunks):
            chunks.append(chunk)
            if (rows := rows + len(chunk)) >= count:
                break
        return chunks[-1].followed_by(*chunks[-2::-1]).rows(slice(-count, None))

    def _scanned(self, count: int) -> Window:
        """The last rows, with the miswired devices as if silent."""
        rows = self._screened(self._recent(count))
        miswired = [bus in self.findings.miswired for bus in rows.buses]
        return replace(rows, current=np.where(miswired, np.nan, rows.current))

    def _screened(self, rows: Window) -> Window:
        """Without the samples that a device gave before it was rewired."""
        rewired_ns = np.array([self.findings.rewired_ns.get(bus, 0) for bus in rows.buses])
        if not len(rows) or rewired_ns.max() <= rows.time_ns[0]:
            return rows
        bad = rows.time_ns[:, None] < rewired_ns
        return replace(
            rows,
            voltage=np.where(bad, np.nan, rows.voltage),
            current=np.where(bad, np.nan, rows.current),
        )

    def _follow_flips(self, recent: Window, new_ns: int) -> None:
        rows = self._screened(recent)
        for row, bus in flips(rows):
            known = self.findings.miswired.get(rows.buses[bus], 1 + 0j)
            if (time_ns := int(rows.time_ns[row])) >= new_ns and known != LINE:
                self._rewire(rows.buses[bus], -known, time_ns, time_ns)

    def _rewire(self, bus: str, gain: complex, at_ns: int, since_ns: int) -> None:
        found = self.findings
        miswired = {name: g for name, g in {**found.miswired, bus: gain}.items() if g != 1}
        rewired_ns = {**found.rewired_ns, bus: since_ns}
        blamed_ns = {b: t for b, t in {**found.blamed_ns, bus: at_ns}.items() if b in miswired}
        self.findings = replace(
            found, miswired=miswired, rewired_ns=rewired_ns, blamed_ns=blamed_ns
        )
        device = next(table.device for table in self._config.bus if table.id == bus)
        what = "its current is sound again" if gain == 1 else describe(gain)
        kind = "device_back" if gain == 1 else "device_miswired"
        self._events.append(Event(from_ns(at_ns), kind, f"{device} at bus {bus}: {what}"))

    def _mind_gap(self, rows: Window) -> None:
        """Start afresh after a gap in which the network may have been switched unseen."""
        found, power = self.findings, rows.injection
        seen = np.flatnonzero(np.isfinite(power[:, 0]) & np.isfinite(power[:, 1:]).any(axis=1))
        if not len(seen):
            return
        first_ns = int(rows.time_ns[seen[0]])
        if found.watched is not None and first_ns - (found.watched_ns or 0) > self._gap_ns:
            moved = np.nansum(abs(power[seen[0]] - found.watched))
            if moved > BLIND_MOVE * np.nansum(abs(found.watched)):
                message = (
                    f"no samples came since {iso(from_ns(found.watched_ns or 0))}, and the "
                    "network may have changed: earlier samples are dropped"
                )
                self._events.append(Event(from_ns(first_ns), "gap", message))
                found = found.switched(first_ns)
        last = seen[-1]
        self.findings = replace(found, watched_ns=int(rows.time_ns[last]), watched=power[last])
