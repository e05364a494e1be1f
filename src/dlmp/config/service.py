"""The tables that only the daemon reads."""

from pathlib import Path
from typing import Literal, Self
from urllib.parse import urlsplit

from pydantic import Field, field_validator, model_validator

from dlmp.common.errors import InputError
from dlmp.config.table import Table
from dlmp.market.case import MOST_MONEY

METRICS_PORT = 9477
PASSWORD_VARIABLE = "DLMP_MQTT_PASSWORD"
_PORTS = {"mqtt": 1883, "mqtts": 8883}


def broker_address(url: str) -> tuple[str, int]:
    """The host and port in `mqtt://HOST:PORT`, or `mqtts://HOST:PORT` for TLS."""
    # What may hold a password is not echoed.
    if "@" in url or "?" in url:
        raise InputError(
            "a broker's address takes no user or password: write mqtt://HOST:PORT, "
            f"and give [mqtt] username, with password_file or {PASSWORD_VARIABLE}"
        )
    try:
        parts = urlsplit(url)
        port = _PORTS.get(parts.scheme) if parts.port is None else parts.port
        extra = parts.path.strip("/") or parts.fragment
        if parts.scheme in _PORTS and parts.hostname and port and not extra:
            parts.hostname.encode("idna")
            return parts.hostname, port
    except ValueError:
        pass
    raise InputError(
        f"{url!r} is not a broker's address: write mqtt://HOST:PORT, or mqtts://HOST:PORT for TLS"
    )


class MqttTable(Table):
    """`[mqtt]`"""

    broker: str = "mqtt://127.0.0.1:1883"
    """The broker's address. `mqtts://` connects with TLS, and checks the broker's name."""
    ca_file: Path | None = None
    """The authority that signed the broker's certificate, as PEM. By default, the system's."""
    cert_file: Path | None = None
    """This client's certificate, as PEM."""
    key_file: Path | None = None
    """Its private key, with no passphrase, unless `cert_file` holds it."""
    username: str | None = Field(default=None, min_length=1)
    """The name to log in with."""
    password_file: Path | None = None
    """A file whose one line is the password. By default, the variable `DLMP_MQTT_PASSWORD`."""
    protocol: Literal["5", "3.1.1"] = "5"
    """The version of MQTT for persistent sessions. A broker that refuses 5 is offered 3.1.1."""
    wait_seconds: float = Field(default=3, ge=0, le=3600)
    """With the wall clock, how long after a boundary its clearing waits for late frames."""
    solve_seconds: float = Field(default=120, gt=0, le=86_400)
    """How long a fit or a solve may hold up a publication. Then the period falls back."""
    buffer_mb: float = Field(default=256, gt=0, le=1e6)
    """The most memory for messages that wait during a solve. Any more are dropped and counted."""
    device_mb_per_minute: float = Field(default=60, gt=0, le=1e6)
    """With the wall clock, the most that one device may send. 240 frames a second need 2."""

    @field_validator("broker")
    @classmethod
    def _check_broker(cls, url: str) -> str:
        broker_address(url)
        return url

    @field_validator("protocol", mode="before")
    @classmethod
    def _protocol_as_text(cls, version: object) -> object:
        return "5" if version == 5 else version

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs a cert_file")
        if self.password_file and not self.username:
            raise ValueError("password_file needs a username")
        return self


class MetricsTable(Table):
    """`[metrics]`"""

    host: str = Field(default="127.0.0.1", min_length=1)
    """The address that serves metrics, health and readiness over HTTP."""
    port: int | None = Field(default=None, ge=0, le=65_535)
    """Its port, or 0 for any. By default 9477, or any if that is taken."""


class BidsTable(Table):
    """`[bids]`"""

    gate_seconds: float = Field(default=60, ge=0, le=86_400)
    """How long before a period starts its bids close."""
    price_cap: float = Field(default=3000, gt=0, le=MOST_MONEY)
    """The highest marginal cost that may be bid, per MWh. Its default follows the currency."""
    price_floor: float = Field(default=-500, le=0, ge=-MOST_MONEY)
    """The lowest, likewise."""
    days_ahead: float = Field(default=14, gt=0, le=400)
    """How far ahead a bid may start, and a wholesale price or a forecast may lie."""
    requests_per_minute: int = Field(default=600, ge=1, le=1_000_000)
    """The most messages on one topic. A message counts once for each 10 kB or part of it."""
    own_meter: tuple[str, ...] = ()
    """Participants that are alone at their bus, and are settled by that bus's device."""


class StoreTable(Table):
    """`[store]`"""

    folder: Path | None = None
    """The daemon's state: its ledger and recordings. With none, nothing outlives the process."""
    inputs_days: float = Field(default=35, gt=0, le=36_500)
    """How long a clearing's inputs and advisory periods are kept. The ledger is kept for ever."""
    inputs_mb: float = Field(default=2000, gt=0)
    """The most space for them. The oldest go first."""
    recording_minutes: float = Field(default=15, gt=0, le=1440)
    """The span of measurements in one Parquet file."""
    recording_days: float = Field(default=7, ge=0, le=36_500)
    """How long those files are kept. With 0, only those that a restart needs."""
    recording_mb: float = Field(default=20_000, gt=0)
    """The most space for them. The oldest go first."""
    replay_days: float = Field(default=7, ge=0, le=36_500)
    """How far back the state folder can be replayed. With 0, nothing is kept for that."""
    replay_mb: float = Field(default=2000, gt=0)
    """The most space for the samples and messages that this takes. The oldest go first."""
    reserve_mb: float = Field(default=200, ge=0)
    """Free disk space that is left for the ledger. Below it, measurements are not recorded."""
