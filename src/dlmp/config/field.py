"""The tables that describe devices and files as the field has them."""

import codecs
import ipaddress
import re
from pathlib import Path
from typing import Literal, NamedTuple, Self
from urllib.parse import urlsplit

from pydantic import Field, field_validator, model_validator

from dlmp.common.channel_names import meaning_of
from dlmp.common.times import find_zone
from dlmp.config.table import Table

EVERY_DEVICE = "*"


class DeviceTable(Table):
    """`[[device]]`: how a device's readings become volts to neutral and amperes.

    It applies to recordings, captures and the gateway. MQTT messages, and the daemon's own
    recordings of them, are already converted.
    """

    id: str
    """The `device` of a `[[bus]]` or `[[line]]`, or `*` for defaults that every device takes."""
    source: str | None = Field(default=None, min_length=1)
    """Its name in recordings, or its C37.118 station's name, ID code, `HOST/CODE` or
    `HOST:PORT/STREAM/CODE`. By default `id`. Devices may share a source."""
    channels: dict[str, str] | None = None
    """The source's channels by what they hold, as in `{ va = "U1", vb = "U2", vc = "U3" }`.
    By default they are known by their names."""
    voltage_scale: float | None = Field(default=None, gt=0)
    """Multiplies the voltage, as a transformer's ratio does. By default 1."""
    current_scale: float | None = Field(default=None, gt=0)
    """Multiplies the current. By default 1."""
    power_scale: float | None = Field(default=None, gt=0)
    """Multiplies P and Q, where they stand in for the current. By default 1."""
    direction: Literal["forward", "reverse"] | None = None
    """`reverse` where current or power counts out of the feeder at a bus, as on a load's meter,
    or towards `from_bus` on a line. By default `forward`."""
    angle_unit: Literal["degrees", "radians"] | None = None
    """The unit of angle columns that name none. By default degrees."""
    max_voltage_unbalance: float | None = Field(default=None, gt=0)
    """Negative and zero over positive sequence, above which a balanced market warns. By default
    0.02."""
    max_current_unbalance: float | None = Field(default=None, gt=0)
    """The same of the current. By default 0.2."""
    max_time_error_us: float | None = Field(default=None, gt=0)
    """C37.118 frames that admit to a larger clock error are dropped. By default 1."""

    @field_validator("channels")
    @classmethod
    def _check_channels(cls, channels: dict[str, str] | None) -> dict[str, str] | None:
        for role, name in (channels or {}).items():
            if meaning_of(role) is None:
                raise ValueError(
                    f"{role!r} is no quantity: use keys such as v, va, vab, i, ia, v_mag, "
                    "ia_ang, p_kw and q_mvar"
                )
            if not name.strip():
                raise ValueError(f"{role} is blank: name a channel")
            if list((channels or {}).values()).count(name) > 1:
                raise ValueError(f"{name!r} is given twice: name each quantity's own channel")
        return channels

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.id == EVERY_DEVICE and self.source is not None:
            raise ValueError("source is one device's: move it to that device's table")
        return self


class RecordingTable(Table):
    """`[recording]`: what recordings, price files and forecast files leave unsaid."""

    time_zone: str | None = None
    """The zone of times that have none, such as `Europe/Berlin`, `UTC` or `+01:00`."""
    date_order: Literal["day-first", "month-first"] | None = None
    """How to read a date such as 01/06/2026."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, for numbers such as 1,234 that can be read both ways."""
    encoding: str = "utf-8"
    """The encoding of text with no byte-order mark, such as `cp1252`."""
    time_column: str | None = None
    """The column of times, where its name is unusual or several could be it."""
    date_column: str | None = None
    """The column of dates, where they stand apart from the times and its name is unusual."""
    device_column: str | None = None
    """The column of device names, where its name is unusual."""
    converted: bool = False
    """True if the recordings hold converted frames, so that `[[device]]` is not applied again."""

    @field_validator("time_zone")
    @classmethod
    def _check_zone(cls, name: str | None) -> str | None:
        if name is not None and find_zone(name) is None:
            raise ValueError(f"{name!r} is no time zone: write it as Europe/Berlin, UTC or +01:00")
        return name

    @field_validator("encoding")
    @classmethod
    def _check_encoding(cls, name: str) -> str:
        try:
            "a".encode(name)
            return codecs.lookup(name).name
        except (LookupError, ValueError):
            raise ValueError(f"{name!r} is no encoding: write it as cp1252 or utf-16-le") from None


class Endpoint(NamedTuple):
    scheme: str
    host: str
    port: int

    @classmethod
    def of(cls, url: str) -> "Endpoint":
        try:
            parts = urlsplit(url)
            extra = parts.path.strip("/") or parts.query or parts.fragment or "@" in url
            if parts.scheme in ("tcp", "udp") and parts.hostname and parts.port and not extra:
                parts.hostname.encode("idna")
                return cls(parts.scheme, parts.hostname, parts.port)
        except ValueError:
            pass
        raise ValueError(f"{url!r} is no address: write tcp://HOST:PORT or udp://HOST:PORT")


class StreamTable(Table):
    """`[[gateway.stream]]`: one C37.118 stream, from a PMU or a concentrator."""

    address: str | None = None
    """Where commands go, and data comes from: `tcp://HOST:PORT` or `udp://HOST:PORT`."""
    listen: str | None = None
    """A local `udp://HOST:PORT`, for a device that sends its data to a fixed port. With no
    `address`, the device must send its configuration unasked."""
    id_code: int = Field(ge=0, le=65_535)
    """The stream's ID code, which need not be a station's."""
    configuration_frame: Literal[2, 3] = 2
    """The configuration frame to ask for. Frame 3 has long names, but many devices lack it."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.address is None and self.listen is None:
            raise ValueError("give address, listen or both")
        if self.address is not None:
            Endpoint.of(self.address)
        if self.listen is not None and Endpoint.of(self.listen).scheme != "udp":
            raise ValueError("listen takes udp://HOST:PORT: give a TCP device as address")
        return self


class GatewayTable(Table):
    """`[gateway]`"""

    stream: tuple[StreamTable, ...] = Field(min_length=1)
    """The streams to read."""
    batch_seconds: float = Field(default=1, ge=0.01, le=60)
    """How often batches are published. Keep it below `[mqtt] wait_seconds`."""
    timeout_seconds: float = Field(default=10, gt=0, le=3600)
    """A stream that is silent for this long, and for three of its frames, is opened again."""
    buffer_frames: int = Field(default=2_000_000, ge=1000)
    """The most frames kept while the broker is away. The oldest are dropped first."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        ports = [stream.listen for stream in self.stream if stream.listen]
        if len(set(ports)) < len(ports):
            raise ValueError("two streams listen at one address: give each a port of its own")
        if len({(s.address, s.listen, s.id_code) for s in self.stream}) < len(self.stream):
            raise ValueError("a stream is given twice: remove one")
        return self


class OpenAdrTable(Table):
    """`[openadr]`: prices as OpenADR 3 events, one for each node."""

    program_id: str = Field(pattern=r"^[a-zA-Z0-9_-]{1,128}$")
    """The program that the events belong to."""
    currency: str = Field(pattern=r"^[A-Z]{3}$")
    """The ISO 4217 code of the market's prices, such as `USD`."""
    standard: Literal["3.0", "3.1"] = "3.1"
    """The version of OpenADR. The two write targets differently."""
    targets: dict[str, str] = Field(default_factory=dict)
    """Each event's target, by bus or by a node such as `671.a`. By default that name."""
    plain_targets: bool = False
    """Write `_` for all in a target but ASCII letters, digits and `-`. Some VTNs refuse a dot."""
    vtn: str | None = None
    """The base URL of a VTN that the daemon keeps up to date. HTTPS, unless on loopback."""
    token_url: str | None = None
    """Where OAuth 2 tokens come from. By default the VTN's `/auth/server` is asked."""
    scope: str | None = Field(default=None, pattern=r"^[!#-\[\]-~]+( [!#-\[\]-~]+)*$")
    """The OAuth 2 scopes to ask for, with spaces between. By default none is named."""
    client_id: str | None = None
    """The OAuth 2 client that may write events."""
    client_secret_file: Path | None = None
    """A file that holds the client's secret."""

    @field_validator("vtn", "token_url")
    @classmethod
    def _check_url(cls, url: str | None) -> str | None:
        if url is not None and not may_carry_secrets(url):
            # Not echoed: it may hold a password.
            raise ValueError("write https://HOST/PATH, with no user or password")
        return url

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.client_id is None) != (self.client_secret_file is None):
            raise ValueError("give client_id and client_secret_file together")
        if self.vtn is None and (self.client_id or self.token_url):
            raise ValueError("client_id and token_url serve a VTN: give vtn")
        if self.scope and not self.client_id:
            raise ValueError("scope serves a client: give client_id")
        return self


def plain_target(name: str) -> str:
    return re.sub(r"[^A-Za-z0-9_-]", "_", name)


def may_carry_secrets(url: str) -> bool:
    """Whether it is a sound URL with HTTPS, or with HTTP on loopback."""
    parts = urlsplit(url)
    plain = parts.scheme == "http" and _is_loopback(parts.hostname or "")
    sound = parts.hostname and parts.port != 0 and url.isascii() and url.isprintable()
    return bool((plain or parts.scheme == "https") and sound and "@" not in url and " " not in url)


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
