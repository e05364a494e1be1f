"""The tables that only the daemon reads."""

from urllib.parse import urlsplit

from pydantic import Field, field_validator

from dlmp.market.errors import InputError
from dlmp.streamer.config.table import Table

METRICS_PORT = 9477


def broker_address(url: str) -> tuple[str, int]:
    """The host and port in `mqtt://HOST:PORT`."""
    if "@" in url:
        # Not echoed: it may hold a password.
        raise InputError("a broker's address takes no user or password: write mqtt://HOST:PORT")
    try:
        parts = urlsplit(url)
        port = 1883 if parts.port is None else parts.port
        extra = parts.path.strip("/") or parts.query or parts.fragment
        if parts.scheme == "mqtt" and parts.hostname and port and not extra:
            parts.hostname.encode("idna")
            return parts.hostname, port
    except ValueError:
        pass
    raise InputError(f"{url!r} is not a broker's address: write mqtt://HOST:PORT")


class MqttTable(Table):
    """`[mqtt]`"""

    broker: str = "mqtt://127.0.0.1:1883"
    """The broker's address."""
    wait_seconds: float = Field(default=3, ge=0, le=3600)
    """With the wall clock, how long after a boundary its clearing waits for late frames."""
    buffer_mb: float = Field(default=256, gt=0, le=1e6)
    """The most memory for messages that wait during a solve. Any more are dropped and counted."""

    @field_validator("broker")
    @classmethod
    def _check_broker(cls, url: str) -> str:
        broker_address(url)
        return url


class MetricsTable(Table):
    """`[metrics]`"""

    host: str = Field(default="127.0.0.1", min_length=1)
    """The address that serves Prometheus metrics."""
    port: int | None = Field(default=None, ge=0, le=65_535)
    """Its port, or 0 for any. By default 9477, or any if that is taken."""


class BidsTable(Table):
    """`[bids]`"""


class StoreTable(Table):
    """`[store]`"""
