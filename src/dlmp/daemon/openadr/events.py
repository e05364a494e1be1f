"""A clearing as one price event for each node."""

from datetime import timedelta
from typing import Any, TypeAlias

from dlmp.common.times import iso
from dlmp.config import Config
from dlmp.config.field_checks import node_targets
from dlmp.grid.nodes import Node, nodes_of
from dlmp.market.clearing import DECIMALS, Clearing

Event: TypeAlias = dict[str, Any]

QUALITY = "DLMP_QUALITY"
_KWH_PER_MWH = 1000


def price_events(clearing: Clearing, config: Config) -> dict[str, Event]:
    """The events by node's label: none without `[openadr]`. The first interval binds."""
    table = config.openadr
    if table is None:
        return {}
    duration, starts = _duration(clearing.period), [iso(t) for t in clearing.period_starts]
    qualities = [clearing.quality(t).value for t in range(len(starts))]
    events, targets = {}, node_targets(config, nodes_of(clearing.prices))
    for (node, target), prices in zip(
        targets.items(), clearing.prices.price_p.T.tolist(), strict=True
    ):
        events[node.label] = {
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


def event_name(config: Config, node: Node) -> str:
    return f"dlmp/{config.market.name}/{node.label}"


def _duration(period: timedelta) -> str:
    seconds = period.total_seconds()
    if seconds % 60:
        return f"PT{seconds:f}".rstrip("0").rstrip(".") + "S"
    return f"PT{seconds // 60:.0f}M"
