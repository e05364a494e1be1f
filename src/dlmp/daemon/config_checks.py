"""What a configuration must, and should, be like to run a daemon."""

import ipaddress
from collections.abc import Iterator

from dlmp.common.errors import InputError
from dlmp.common.text import suggestion
from dlmp.config import Config
from dlmp.config.service import broker_address
from dlmp.grid.participants import Generator
from dlmp.streamer.mqtt.login import Login

# The users of deploy/mosquitto/acl that are no device and no participant.
_RESERVED = ("dlmp", "operator", "gateway")
# Mosquitto's default `max_queued_messages`. Past it, a subscriber loses messages in silence.
_USUAL_QUEUE = 1000


def require_servable(config: Config) -> None:
    buses = {unit.id: unit.bus for unit in config.participants}
    for name in config.bids.own_meter:
        if name not in buses:
            hint = suggestion(name, buses, "check its spelling")
            raise InputError(f"[bids] own_meter: {name!r} is no participant: {hint}")
        if buses[name] not in (bus.id for bus in config.buses):
            raise InputError(
                f"[bids] own_meter: the bus of {name!r} has no device: remove it from the list"
            )
        if buses[name] == config.substation.bus or list(buses.values()).count(buses[name]) > 1:
            raise InputError(
                f"[bids] own_meter: the device of bus {buses[name]!r} measures more than "
                f"{name!r}: remove it from the list"
            )


def cautions(config: Config, nodes: int, broker: str, login: Login, durable: bool) -> Iterator[str]:
    """What is allowed, but seldom meant."""
    if config.market.shadow:
        yield "The market is in shadow mode: it sends no setpoints, and no period is billed."
    if config.market.shadow and (config.parent or config.child):
        yield "In shadow mode it takes no part in a hierarchy's rounds, and flags its prices so."
    if not durable:
        yield "There is no state folder, so bids and the ledger end with the process: give --state."
    if login.tls is None and not _is_loopback(broker_address(broker)[0]):
        what = "The password, bids and setpoints" if login.password else "Bids and setpoints"
        yield f"{what} cross the network unencrypted: use mqtts://."
    if not _is_loopback(config.metrics.host):
        yield "[metrics] host is not loopback: whoever reaches it reads prices and setpoints."
    if config.whole_network and (count := nodes * (2 if config.openadr else 1)) > _USUAL_QUEUE:
        yield (
            f"Each clearing sends {count:,} prices. A client that subscribes to all loses some "
            f"unless the broker queues as many: Mosquitto's max_queued_messages is "
            f"{_USUAL_QUEUE:,} by default."
        )
    units, devices = {unit.id for unit in config.participants}, set(config.devices)
    for name in sorted((units & devices) | (units | devices) & set(_RESERVED)):
        yield f"Under the shipped ACL, the user {name!r} has two roles: rename one."
    if durable and not config.substation.plausible_prices:
        yield "A mistyped wholesale price would bind: give [substation] plausible_prices."
    if config.bids.price_cap >= config.market.scarcity_price:
        yield "[bids] price_cap is not below scarcity_price: a limit may be broken to avoid a bid."
    for unit in config.participants:
        if isinstance(unit, Generator) and unit.cost_linear > config.bids.price_cap:
            yield f"The registered cost of {unit.id} is above [bids] price_cap."


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
