"""The quality of prices, and the flags that say why it is less than good."""

from dataclasses import dataclass
from enum import StrEnum


class Quality(StrEnum):
    """How far a period's prices can be trusted, from best to worst."""

    GOOD = "good"
    DEGRADED = "degraded"
    SCARCITY = "scarcity"
    HELD = "held"
    FALLBACK = "fallback"


@dataclass(frozen=True)
class Flag:
    """One reason why prices are less than good."""

    quality: Quality
    reason: str
    period: int | None = None
    """None for the whole horizon."""
