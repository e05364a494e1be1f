"""Judges the devices' clocks at each clearing, and keeps a wrong one out until it is in step."""

from collections.abc import Callable
from dataclasses import replace

from dlmp.common.events import Event, device_prefix
from dlmp.common.times import SECOND_NS, duration_ns, from_ns
from dlmp.config import Config
from dlmp.engine.findings import Findings
from dlmp.engine.samples import RecentSamples
from dlmp.estimators.alarms import FEWEST_MOVES
from dlmp.estimators.lags import timing
from dlmp.streamer.align.meters import SUBSTATION

# The longest span that is searched. Two thirds of it is the largest error that can be found.
LONGEST_NS = 3600 * SECOND_NS
# Rows in each short span, which shows a clock that was wrong for only a part of the period.
SHORT_ROWS = 48


class ClockMonitor:
    def __init__(self, config: Config, report: Callable[[Event], None]) -> None:
        self._report = report
        self._devices = list({meter.device: meter.place for meter in config.meters}.items())
        self._period_ns = duration_ns(config.market.period)
        self._sample_ns = duration_ns(config.market.sample)

    def check(self, found: Findings, samples: RecentSamples, at_ns: int) -> Findings:
        """The findings, with the clocks as the samples up to a clearing show them."""
        short_ns = SHORT_ROWS * self._sample_ns
        recent_ns = max(self._period_ns, short_ns)
        ends_ns = range(at_ns, at_ns - self._period_ns, -short_ns // 2)
        spans = [(end_ns - short_ns, end_ns) for end_ns in ends_ns]
        spans += [(at_ns - LONGEST_NS, at_ns), (at_ns - recent_ns, at_ns)]
        if (heard := samples.since(min(spans)[0])) is None:
            return found
        # A blamed device is judged by what it has sent since the last clearing.
        heard = Findings(retimed_ns=found.retimed_ns).screened(heard)
        wrong: dict[int, int] = {}
        in_step: set[int] = set()
        for start_ns, end_ns in spans:
            rows = heard.rows((heard.time_ns >= start_ns) & (heard.time_ns < end_ns))
            if len(rows) > FEWEST_MOVES:
                seen = timing(rows, self._sample_ns)
                wrong |= seen.ahead_ns
                in_step |= {k for k in found.mistimed_ns if seen.in_step[k]}
        mended = in_step - set(wrong)
        for k in sorted(wrong.keys() - found.mistimed_ns.keys()):
            self._tell(k, at_ns, "device_mistimed", _describe(wrong[k]))
        for k in sorted(mended):
            self._tell(k, at_ns, "device_back", "its clock is in step again")
        if SUBSTATION in mended:
            # It was the reference of every angle.
            found = found.switched(at_ns)
        return replace(
            found,
            mistimed_ns={
                k: ns for k, ns in {**found.mistimed_ns, **wrong}.items() if k not in mended
            },
            retimed_ns={**found.retimed_ns, **dict.fromkeys([*wrong, *mended], at_ns)},
        )

    def faults(self, found: Findings) -> dict[str, str]:
        """The devices whose clocks are wrong, each with the reason."""
        return {self._devices[k][0]: _describe(ns) for k, ns in found.mistimed_ns.items()}

    def _tell(self, column: int, at_ns: int, kind: str, what: str) -> None:
        prefix = device_prefix(*self._devices[column])
        self._report(Event(from_ns(at_ns), kind, prefix + what))


def _describe(ahead_ns: int) -> str:
    side = "ahead of" if ahead_ns > 0 else "behind"
    return f"its clock is about {abs(ahead_ns) / SECOND_NS:g} s {side} the others'"
