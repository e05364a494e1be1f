"""Prices as OpenADR 3 events."""

import json
from collections.abc import Collection, Iterable, Sequence

from dlmp.config import Config
from dlmp.config.field_checks import check_targets
from dlmp.daemon.openadr.events import Event, bare_events, event_name, price_events
from dlmp.daemon.openadr.vtn import Vtn
from dlmp.grid.nodes import Node, nodes_of
from dlmp.market.clearing import Clearing
from dlmp.streamer.mqtt.topics import Topics

__all__ = ["OpenAdr"]


class OpenAdr:
    """The daemon's side of `[openadr]`. Without that table it does nothing."""

    def __init__(self, config: Config, nodes: Sequence[Node] | None = None) -> None:
        self._config, table = config, config.openadr
        check_targets(config, nodes)
        self._vtn = Vtn(table) if table and table.vtn else None

    def publish(self, clearing: Clearing) -> dict[str, bytes]:
        """Hand a clearing to the VTN, without waiting. Returns its MQTT payloads, by topic."""
        events = price_events(clearing, self._config)
        if self._vtn:
            self._vtn.offer(list(events.values()))
        return self._payloads(events, nodes_of(clearing.prices))

    def ended(self, nodes: Collection[Node]) -> dict[str, bytes]:
        """Payloads with no interval, to replace prices that equipment would answer by itself."""
        return self._payloads(bare_events(self._config, nodes), nodes)

    def _payloads(self, events: dict[str, Event], nodes: Iterable[Node]) -> dict[str, bytes]:
        topics = Topics(self._config.market.name)
        return {
            topics.openadr(*node): json.dumps(events[node.label], separators=(",", ":")).encode()
            for node in nodes
            if events
        }

    def cancel(self, nodes: Iterable[Node]) -> None:
        """Have the VTN delete these nodes' events, without waiting."""
        if self._vtn:
            self._vtn.cancel([event_name(self._config, node) for node in nodes])

    def close(self) -> None:
        if self._vtn:
            self._vtn.close()
