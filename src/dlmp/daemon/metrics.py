"""What the daemon tells Prometheus."""

import math
import shutil
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import get_args

import numpy as np
from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from dlmp.common.flags import Quality
from dlmp.common.times import SECOND_NS, to_ns
from dlmp.config import Config
from dlmp.daemon.queues import Queues
from dlmp.engine.pipeline import Result
from dlmp.grid.nodes import Node, nodes_of
from dlmp.market.clearing import Clearing
from dlmp.streamer.mqtt.messages import Code

_SECONDS = (0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 120)
# Counters start at zero, or Prometheus would not see the first rise.
_MESSAGE_DROPS = ("malformed", "unknown_device", "wrong_phase")
_FRAME_DROPS = ("late", "future", "invalid", "duplicate", "frozen", "spike", "overflow")
_EVENTS = ("device_lost", "device_back", "clock_step", "window_reset", "bid_dropped")
_EVENTS_OF_RELOADS = ("config_changed", "config_refused")
MOST_PRICE_SERIES = 500


@dataclass(frozen=True, kw_only=True)
class WorkerStatus:
    """What the worker last knew. It is replaced whole, so any thread may read it."""

    now_ns: int | None = None
    data_time_ns: int | None = None
    clock_step_ns: int = 0
    time_trusted: bool = False
    recording_fault: str = ""
    owed: int = 0
    timeouts: int = 0
    message_drops: Mapping[str, int] = field(default_factory=dict)
    frame_drops: Mapping[str, int] = field(default_factory=dict)
    requests: Mapping[tuple[str, str], int] = field(default_factory=dict)


class Metrics:
    """One daemon's metrics. What changes with each message is read only when scraped."""

    def __init__(self, config: Config, nodes: Sequence[Node], queues: Queues) -> None:
        self._queues = queues
        self.watch(config, nodes)
        self._drops = (*_MESSAGE_DROPS, "wrong_phase") if config.by_phase else _MESSAGE_DROPS
        self.folder: Path | None = None
        self.status = WorkerStatus()
        self.clearing: Clearing | None = None
        """The last one."""
        self.registry = own = CollectorRegistry()
        self.frames = Counter("dlmp_frames", "Frames in valid messages.", registry=own)
        self.events = Counter("dlmp_events", "Events in the log.", ["kind"], registry=own)
        self._clearings = Counter("dlmp_clearings", "Clearings.", ["quality"], registry=own)
        self._seconds = Histogram(
            "dlmp_clearing_seconds", "Time to fit and solve.", buckets=_SECONDS, registry=own
        )
        period = Gauge("dlmp_period_seconds", "The length of a period.", registry=own)
        period.set(config.market.period.total_seconds())
        for quality in Quality:
            self._clearings.labels(quality.value)
        for kind in (*_EVENTS, *_EVENTS_OF_RELOADS):
            self.events.labels(kind)
        ProcessCollector(registry=own)
        own.register(self)

    def watch(self, config: Config, nodes: Sequence[Node]) -> None:
        self._shadow = config.market.shadow
        self._nodes, self._watched = set(nodes), _watched(config, nodes)

    def cleared(self, result: Result) -> None:
        self._clearings.labels(result.clearing.quality().value).inc()
        self._seconds.observe(result.seconds)
        self.clearing = result.clearing

    def collect(self) -> Iterator[Metric]:
        queues, status, inbox = self._queues, self.status, self._queues.frames
        yield CounterMetricFamily("dlmp_messages", "Measurement messages.", inbox.received)
        yield CounterMetricFamily("dlmp_solve_timeouts", "Solves given up.", status.timeouts)
        drops = dict.fromkeys(self._drops, 0) | {**inbox.drops, **status.message_drops}
        yield _counts("messages_dropped", "Measurement messages not used.", "reason", drops)
        drops = dict.fromkeys(_FRAME_DROPS, 0) | {**status.frame_drops}
        yield _counts("frames_dropped", "Frames not used.", "reason", drops)
        yield _counts("requests_dropped", "Requests not read.", "reason", queues.requests.drops)
        requests = CounterMetricFamily("dlmp_requests", "Requests.", labels=["kind", "outcome"])
        none = {("bid", outcome): 0 for outcome in ("accepted", *get_args(Code))}
        for labels, count in {**none, **status.requests}.items():
            requests.add_metric(labels, count)
        yield requests
        yield _gauge("connected", "1 while subscribed to the broker.", queues.online)
        yield _gauge("shadow", "1 in shadow mode, when no setpoint is sent.", self._shadow)
        refused = bool(queues.reload and queues.reload.outcome == "refused")
        yield _gauge("config_refused", "1 if the last reload was refused.", refused)
        yield _gauge("buffer_bytes", "Measurement messages that wait.", inbox.size_bytes)
        yield _gauge("clearings_owed", "Committed, and not yet published.", status.owed)
        yield _gauge("recording_paused", "1 for want of disk space.", bool(status.recording_fault))
        step = status.clock_step_ns / SECOND_NS
        yield _gauge("clock_step_seconds", "The system's clock less the market's.", step)
        if self.folder:
            free = shutil.disk_usage(self.folder).free
            yield _gauge("disk_free_bytes", "Free space under the state.", free)
        if status.data_time_ns and status.now_ns:
            complete = status.data_time_ns / SECOND_NS
            yield _gauge("data_timestamp_seconds", "The streams are complete to here.", complete)
            lag = max(status.now_ns / SECOND_NS - complete, 0)
            yield _gauge("lag_seconds", "How far that is behind the market's time.", lag)
        if clearing := self.clearing:
            yield from self._of_clearing(clearing, status.now_ns)

    def _of_clearing(self, clearing: Clearing, now_ns: int | None) -> Iterator[Metric]:
        prices, at_ns = clearing.prices, to_ns(clearing.cleared_at)
        yield _gauge("cleared_timestamp_seconds", "The last boundary.", at_ns / SECOND_NS)
        age = ((now_ns or at_ns) - at_ns) / SECOND_NS
        yield _gauge("clearing_age_seconds", "The market's time since then.", age)
        now = {quality.value: float(quality is clearing.quality()) for quality in Quality}
        yield _gauges("quality", "1 for the binding period's quality.", "quality", now)
        nodes = nodes_of(prices)
        unpriced = len({node.bus for node in self._nodes.difference(nodes)})
        yield _gauge("buses_unpriced", "Buses that the model left out.", unpriced)
        errors = prices.extra.get("price_p_se", np.full((1, 1), math.nan))[0]
        largest = np.fmax.reduce(errors)
        yield _gauge("price_error_per_mwh", "The largest standard error, or NaN.", largest)
        for name, unit, row in (("", "mwh", prices.price_p), ("q_", "mvarh", prices.price_q)):
            labels = ["bus", "phase"] if prices.phases else ["bus"]
            family = GaugeMetricFamily(
                f"dlmp_price_{name}per_{unit}", "The binding price.", labels=labels
            )
            for node, price in zip(nodes, row[0].tolist(), strict=True):
                if self._watched is None or node in self._watched:
                    family.add_metric(node[: len(labels)], price)
            yield family
        if self._watched is not None:
            phases, binding = np.array([node.phase for node in nodes]), prices.price_p[0]
            for side, pick in (("lowest", np.min), ("highest", np.max)):
                ends = {str(p): float(pick(binding[phases == p])) for p in np.unique(phases)}
                yield _gauges(f"price_{side}_per_mwh", f"The {side} of all nodes.", "phase", ends)
        power = clearing.dispatch.power[0].real.tolist()
        values = dict(zip(clearing.dispatch.participants, power, strict=True))
        yield _gauges(
            "setpoint_mw", "The binding injection.", "participant", {} if self._shadow else values
        )


def _watched(config: Config, nodes: Sequence[Node]) -> set[Node] | None:
    """The nodes whose prices get a series, the same at every clearing. None for every bus's."""
    if not (config.by_phase or config.whole_network):
        return None
    if len(nodes) <= MOST_PRICE_SERIES:
        return set(nodes)
    hosts = {config.substation.bus, *(unit.bus for unit in config.participants)}
    named = hosts | {bus.id for bus in config.bus}
    ranked = sorted((n for n in nodes if n.bus in named), key=lambda node: node.bus not in hosts)
    return set(ranked[:MOST_PRICE_SERIES])


def _gauge(name: str, text: str, value: float) -> Metric:
    return GaugeMetricFamily(f"dlmp_{name}", text, float(value))


def _gauges(name: str, text: str, label: str, values: Mapping[str, float]) -> Metric:
    return _filled(GaugeMetricFamily(f"dlmp_{name}", text, labels=[label]), values)


def _counts(name: str, text: str, label: str, values: Mapping[str, float]) -> Metric:
    return _filled(CounterMetricFamily(f"dlmp_{name}", text, labels=[label]), values)


def _filled(family: GaugeMetricFamily | CounterMetricFamily, values: Mapping[str, float]) -> Metric:
    for label, value in values.items():
        family.add_metric([label], value)
    return family
