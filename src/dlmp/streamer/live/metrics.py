"""What the daemon tells Prometheus."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    start_http_server,
)
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from dlmp.market.clearing import Clearing, Quality
from dlmp.market.errors import InputError
from dlmp.streamer.config.service import METRICS_PORT, MetricsTable
from dlmp.streamer.live.inbox import Inbox

log = logging.getLogger(__name__)


class Metrics:
    """One daemon's metrics. What changes with each message is read only when scraped."""

    def __init__(self, inbox: Inbox) -> None:
        self._inbox = inbox
        self.message_drops: Mapping[str, int] = {}
        self.frame_drops: Mapping[str, int] = {}
        self.registry = own = CollectorRegistry()
        self.frames = Counter("dlmp_frames", "Frames in valid messages.", registry=own)
        self.events = Counter("dlmp_events", "Events in the log.", ["kind"], registry=own)
        self.connected = Gauge("dlmp_connected", "1 while subscribed to the broker.", registry=own)
        self.data_time = Gauge(
            "dlmp_data_timestamp_seconds", "The streams are complete up to here.", registry=own
        )
        self.unpublished = Counter(
            "dlmp_clearings_unpublished", "Clearings lost while the broker was away.", registry=own
        )
        self._clearings = Counter("dlmp_clearings", "Clearings.", ["quality"], registry=own)
        self._seconds = Histogram("dlmp_clearing_seconds", "Time to fit and solve.", registry=own)
        self._cleared_at = Gauge(
            "dlmp_cleared_timestamp_seconds", "The last clearing's boundary.", registry=own
        )
        self._price = Gauge("dlmp_price_per_mwh", "The binding price.", ["bus"], registry=own)
        for quality in Quality:
            self._clearings.labels(quality.value)
        ProcessCollector(registry=own)
        own.register(self)

    def cleared(self, clearing: Clearing, seconds: float) -> None:
        self._clearings.labels(clearing.quality().value).inc()
        self._seconds.observe(seconds)
        self._cleared_at.set(clearing.cleared_at.timestamp())
        for bus, price in zip(clearing.prices.buses, clearing.prices.price_p[0], strict=True):
            self._price.labels(bus).set(price)

    def collect(self) -> Iterator[Metric]:
        inbox = self._inbox
        yield CounterMetricFamily("dlmp_messages", "Messages received.", inbox.received)
        yield GaugeMetricFamily("dlmp_buffer_bytes", "Messages that wait.", inbox.size_bytes)
        yield _by_reason("messages", {**inbox.drops, **self.message_drops})
        yield _by_reason("frames", self.frame_drops)

    @contextmanager
    def served(self, table: MetricsTable) -> Iterator[int]:
        """Serve over HTTP, and give the port."""
        port = METRICS_PORT if table.port is None else table.port
        try:
            try:
                server, _ = start_http_server(port, table.host, self.registry)
            except OSError:
                if table.port is not None:
                    raise
                server, _ = start_http_server(0, table.host, self.registry)
                log.warning("Port %d is taken: set [metrics] port to choose another", port)
        except (OSError, UnicodeError) as error:
            raise InputError(
                f"[metrics]: cannot listen on {table.host!r}, port {port} ({error}): "
                "choose another host or port, or port 0 for any"
            ) from None
        host = f"[{table.host}]" if ":" in table.host else table.host
        log.info("Metrics are at http://%s:%d/metrics", host, server.server_port)
        try:
            yield server.server_port
        finally:
            server.shutdown()
            server.server_close()


def _by_reason(what: str, counts: Mapping[str, int]) -> Metric:
    family = CounterMetricFamily(
        f"dlmp_{what}_dropped", f"{what.capitalize()} not used.", labels=["reason"]
    )
    for reason, count in counts.items():
        family.add_metric([reason], count)
    return family
