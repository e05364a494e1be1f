"""A clearing as one price event for each node."""

from collections.abc import Iterable
from datetime import timedelta
from typing import Any, TypeAlias

from dlmp.common.times import from_ns, iso
from dlmp.config import Config
from dlmp.config.field_checks import node_targets
from dlmp.grid.nodes import Node, nodes_of
from dlmp.market.clearing import DECIMALS, Clearing

Event: TypeAlias = dict[str, Any]

QUALITY = "DLMP_QUALITY"
_KWH_PER_MWH = 1000


def price_events(clearing: Clearing, config: Config) -> dict[str, Event]:
    """The events by node's label: none without `[openadr]`. The first interval binds."""
    nodes = nodes_of(clearing.prices)
    if not (events := bare_events(config, nodes)):
        return {}
    duration, starts = _duration(clearing.period), [iso(t) for t in clearing.period_starts]
    qualities = [clearing.quality(t).value for t in range(len(starts))]
    for node, prices in zip(nodes, clearing.prices.price_p.T.tolist(), strict=True):
        events[node.label] |= {
            "intervalPeriod": {"start": starts[0], "duration": duration},
            "intervals": [
                {
                    "id": t,
                    "intervalPeriod": {"start": starts[t], "duration": duration},
                    "payloads": [
                        {"type": "PRICE", "values": [round(price / _KWH_PER_MWH, DECIMALS + 3)]},
                        {"type": QUALITY, "values": [qualities[t]]},
                    ],
                }
                for t, price in enumerate(prices)
            ],
        }
    return events


def bare_events(config: Config, nodes: Iterable[Node]) -> dict[str, Event]:
    """The same with no interval, and so no price."""
    if (table := config.openadr) is None:
        return {}
    return {
        node.label: {
            "programID": table.program_id,
            "eventName": event_name(config, node),
            "targets": [
                target if table.standard == "3.1" else {"type": "GROUP", "values": [target]}
            ],
            "payloadDescriptors": [
                {
                    "objectType": "EVENT_PAYLOAD_DESCRIPTOR",
                    "payloadType": "PRICE",
                    "units": "KWH",
                    "currency": table.currency,
                },
                {"objectType": "EVENT_PAYLOAD_DESCRIPTOR", "payloadType": QUALITY},
            ],
            "intervalPeriod": {"start": iso(from_ns(0)), "duration": "PT0S"},
            "intervals": [],
        }
        for node, target in node_targets(config, list(nodes)).items()
    }


def event_name(config: Config, node: Node) -> str:
    return f"dlmp/{config.market.name}/{node.label}"


def _duration(period: timedelta) -> str:
    seconds = period.total_seconds()
    if seconds % 60:
        return f"PT{seconds:f}".rstrip("0").rstrip(".") + "S"
    return f"PT{seconds // 60:.0f}M"
