"""The network monitor: it searches the samples for switchings, tap steps and miswired meters."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import groupby

import numpy as np

from dlmp.common.events import Event, device_prefix
from dlmp.common.times import SECOND_NS, duration_ns, from_ns, iso
from dlmp.config import Config
from dlmp.engine.findings import Findings
from dlmp.engine.samples import RecentSamples
from dlmp.estimators.alarms import WEEK_NS
from dlmp.estimators.changes import Change
from dlmp.estimators.changes.prediction_error import PredictionError
from dlmp.estimators.changes.step import find_in_step
from dlmp.estimators.changes.watch import HISTORY_ROWS, Watch, find_hidden
from dlmp.estimators.phasing import Phasing, each_phase
from dlmp.estimators.window import Window
from dlmp.estimators.wiring import LINE, describe, flips, verdicts
from dlmp.grid.model import GridModel

# Rows among which a current that turns round is looked for: enough to know the sum's noise.
FLIP_ROWS = 60
# Wiring is judged on no more than this, so that its cost does not grow with the window.
WIRING_NS = 3600 * SECOND_NS
# After a gap over which the powers moved by this share, a switching could not be told from that.
BLIND_MOVE = 0.03
_MESSAGES = {
    "switching": "the network changed, most clearly at {}: earlier samples are dropped",
    "tap": "a tap moved the voltage at {}",
    "capacitor": "a capacitor or reactor switched near {}",
}


class NetworkMonitor:
    """Each search takes the findings so far and returns new ones. Events go to `report`."""

    def __init__(self, config: Config, report: Callable[[Event], None]) -> None:
        self._report = report
        self._devices = {bus.id: bus.device for bus in config.buses}
        self._window_ns = config.estimator.window_ns
        self._period_ns = duration_ns(config.market.period)
        self._sample_ns = duration_ns(config.market.sample)
        self._gap_ns = max(round(config.streams.silence_seconds * SECOND_NS), 3 * self._sample_ns)
        self._units = {unit.bus for unit in config.participants}
        self._watch = Watch(self._units, self._window_ns)
        self._phasing = Phasing()
        self._meters = [list(own) for _, own in groupby(config.meters, lambda m: m.device)]
        self.samples = RecentSamples(self._window_ns, self._period_ns)

    def keep(self, rows: Window) -> dict[int, str]:
        """Keep some samples. By phase, it gives each device's true phases, by its number."""
        rows, phases = self._phasing.mended(rows)
        self.samples.add(rows)
        return phases

    def scan(self, found: Findings, rows: Window) -> Findings:
        """Keep some new samples, and search them for lasting shifts."""
        found = self._relabelled(found, self.keep(rows), int(rows.time_ns[0]))
        rows = rows.by_device()
        found = replace(self._follow_flips(self._mind_gap(found, rows), rows), unconfirmed_ns=None)
        while True:
            wiring = (*found.miswired, *found.rewired_ns.items(), *found.retimed_ns.items())
            change = self._watch.scan(
                partial(self._sound, found), len(rows), found.switched_ns, found.steps_ns, wiring
            )
            if change is None:
                return found
            if not change.confirmed:
                return replace(found, unconfirmed_ns=change.time_ns)
            found = self._noted(found, change)

    def check_level(self, found: Findings, held: Window | None, lasted_ns: int) -> Findings:
        """Note a level that began after `lasted_ns`, in the samples or in rows `held` from them."""
        if held is None:
            young = (time_ns for time_ns in found.steps_ns if time_ns > lasted_ns)
            return replace(found, unsettled_ns=min(young, default=None), maybe_switched=False)

        def recent(count: int) -> Window:
            rows = self._sound(found, count).followed_by(
                found.screened(self._phasing.mended(held)[0])
            )
            return rows.rows(slice(-count, None))

        # A watch of its own, so that nothing is learnt from rows that may yet be dropped.
        watch = Watch(self._units, self._window_ns)
        change = watch.scan(recent, len(held), found.switched_ns, found.steps_ns, None)
        switched = change is not None and change.confirmed and change.kind == "switching"
        return replace(found, unsettled_ns=int(held.time_ns[0]), maybe_switched=switched)

    def check_slopes(self, found: Findings, at_ns: int) -> Findings:
        """Look for a switching that the last period's shifts did not show."""
        start_ns = at_ns - self._period_ns
        if self.samples.last_ns < start_ns:
            return found
        rows = self._sound(found, HISTORY_ROWS + self._period_ns // self._sample_ns)
        rows = rows.since(max(found.switched_ns, at_ns - self._window_ns))
        return self._noted(found, find_hidden(rows, start_ns, self._period_ns, found.steps_ns))

    def check_step(
        self, found: Findings, at_ns: int, error: PredictionError, model: GridModel
    ) -> Findings:
        """Look for a switching in the step of dispatch that followed this model's clearing."""
        start_ns = at_ns - self._period_ns
        # Once the network is known to have changed, the model is of the wrong one.
        if found.switched_ns >= start_ns or self.samples.last_ns < 0:
            return found
        rows = self._sound(found, self._window_ns // self._sample_ns + 1)
        rows = rows.since(max(found.switched_ns, at_ns - self._window_ns))
        change = find_in_step(rows, model, error, start_ns, self._period_ns, found.steps_ns)
        return self._noted(found, change)

    def check_wiring(self, found: Findings, at_ns: int) -> Findings:
        """Judge each current by the last period, by the last hour, and since it was blamed."""
        # A change in the network moves the currents' sum too.
        changed_ns, period_ns = max([found.switched_ns, *found.steps_ns]), self._period_ns
        oldest_ns = at_ns - min(self._window_ns, WIRING_NS)
        starts = {at_ns - period_ns, oldest_ns}
        starts |= {t for t in found.blamed_ns.values() if oldest_ns < t < at_ns - period_ns}
        for start_ns in sorted({max(start, changed_ns) for start in starts}, reverse=True):
            if (heard := self.samples.since(start_ns)) is None:
                continue
            heard = heard.rows(heard.time_ns != found.unconfirmed_ns)
            looks = len(starts) * WEEK_NS / period_ns
            for bus, gain in self._verdicts(found.screened(heard), found, looks).items():
                found = self._rewired(found, bus, gain, at_ns, int(heard.time_ns[0]))
        return found

    def faults(self, found: Findings) -> dict[str, str]:
        """The miswired devices, each with the reason."""
        gains = found.miswired
        return {
            device: describe(gains[bus]) for bus, device in self._devices.items() if bus in gains
        }

    def _verdicts(self, rows: Window, found: Findings, looks: float) -> dict[str, complex]:
        """One phase may be miswired alone, so any can blame a device, and all must clear it."""
        views = [rows.by_device(), *each_phase(rows)]
        fed = [view.injection[:, 0] for view in views[1:]]
        others = [None, *(np.delete(fed, k, axis=0).T for k in range(len(fed)))]
        each = [
            verdicts(view, found.miswired, self._units, looks * len(views), rest)
            for view, rest in zip(views, others, strict=True)
        ]
        judged = {bus: gain for own in reversed(each) for bus, gain in own.items()}
        pairs = list(zip(views, each, strict=True))
        return {
            bus: gain
            for bus, gain in judged.items()
            if gain != 1 or all(own.get(bus) == 1 for view, own in pairs if bus in view.buses)
        }

    def _relabelled(self, found: Findings, phases: dict[int, str], at_ns: int) -> Findings:
        known, configured = dict(found.phases), ["".join(m.phase for m in d) for d in self._meters]
        for number, true in phases.items():
            meter, labels = self._meters[number][0], configured[number]
            if true == known.get(number, labels):
                continue
            known[number] = true
            what = f"its phases {', '.join(labels)} are the substation's {', '.join(true)}"
            if set(true) != set(labels):
                what += ": they are priced as that, but named as configured. Mend its labels"
            elif true != labels:
                what += ": its prices take the substation's names. Mend its labels"
            message = device_prefix(meter.device, meter.place) + what
            self._report(Event(from_ns(at_ns), "device_phases", message))
        if not phases:
            return found
        # Silent devices keep their say, and the substation has one too.
        wrong = {number for number, true in known.items() if true != configured[number]}
        outvoted = len(wrong) > 1 + len(phases.keys() - wrong)
        return replace(found, phases=known, outvoted=outvoted)

    def _noted(self, found: Findings, change: Change | None) -> Findings:
        if change is None:
            return found
        kind = "bus" if change.element in self._devices else "line"
        message = _MESSAGES[change.kind].format(f"{kind} {change.element}")
        self._report(Event(from_ns(change.time_ns), change.kind, message))
        if change.kind == "switching":
            return found.switched(change.time_ns)
        oldest_ns = change.time_ns - self._window_ns
        steps_ns = tuple(sorted(t for t in {*found.steps_ns, change.time_ns} if t > oldest_ns))
        return replace(found, steps_ns=steps_ns)

    def _sound(self, found: Findings, count: int) -> Window:
        """The last rows, with the miswired devices as if silent."""
        rows = found.screened(self.samples.last(count))
        if not found.miswired:
            return rows
        miswired = [bus in found.miswired for bus in rows.buses]
        return replace(rows, current=np.where(miswired, np.nan, rows.current))

    def _follow_flips(self, found: Findings, new: Window) -> Findings:
        rows = found.screened(self.samples.last(FLIP_ROWS + len(new))).by_device()
        for row, bus in flips(rows):
            known = found.miswired.get(rows.buses[bus], 1 + 0j)
            if (time_ns := int(rows.time_ns[row])) >= new.time_ns[0] and known != LINE:
                found = self._rewired(found, rows.buses[bus], -known, time_ns, time_ns)
        return found

    def _rewired(
        self, found: Findings, bus: str, gain: complex, at_ns: int, since_ns: int
    ) -> Findings:
        what = "its current is sound again" if gain == 1 else describe(gain)
        kind = "device_back" if gain == 1 else "device_miswired"
        prefix = device_prefix(self._devices[bus], f"bus {bus}")
        self._report(Event(from_ns(at_ns), kind, prefix + what))
        miswired = {name: g for name, g in {**found.miswired, bus: gain}.items() if g != 1}
        rewired_ns = {**found.rewired_ns, bus: since_ns}
        blamed_ns = {b: t for b, t in {**found.blamed_ns, bus: at_ns}.items() if b in miswired}
        return replace(found, miswired=miswired, rewired_ns=rewired_ns, blamed_ns=blamed_ns)

    def _mind_gap(self, found: Findings, rows: Window) -> Findings:
        """Start afresh after a gap in which the network may have been switched unseen."""
        power = rows.injection
        seen = np.flatnonzero(np.isfinite(power[:, 0]) & np.isfinite(power[:, 1:]).any(axis=1))
        if not len(seen):
            return found
        first_ns = int(rows.time_ns[seen[0]])
        if found.watched is not None and first_ns - (found.watched_ns or 0) > self._gap_ns:
            moved = np.nansum(abs(power[seen[0]] - found.watched))
            if moved > BLIND_MOVE * np.nansum(abs(found.watched)):
                message = (
                    f"no samples came since {iso(from_ns(found.watched_ns or 0))}, and the "
                    "network may have changed: earlier samples are dropped"
                )
                self._report(Event(from_ns(first_ns), "gap", message))
                found = found.switched(first_ns)
        return replace(found, watched_ns=int(rows.time_ns[seen[-1]]), watched=power[seen[-1]])
