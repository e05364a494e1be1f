"""What `[[device]]` and `[openadr]` say of the market's devices and buses."""

from dlmp.common.errors import InputError
from dlmp.common.text import quoted, suggestion
from dlmp.config.field import EVERY_DEVICE, DeviceTable
from dlmp.config.root import Config

_MAX_TARGET = 128


def device_tables(config: Config) -> list[DeviceTable]:
    """Every device's settings, with the defaults of `*` filled in."""
    given: dict[str, dict[str, object]] = {}
    known = {EVERY_DEVICE, *config.devices}
    for table in config.device:
        if table.id in given:
            raise InputError(f"two [[device]] tables have the id {table.id!r}: merge them")
        if table.id not in known:
            hint = suggestion(table.id, config.devices, "mend its id")
            raise InputError(f"[[device]] {table.id!r} is no [[bus]] or [[line]]'s device: {hint}")
        given[table.id] = table.model_dump(exclude_none=True)
    shared = given.get(EVERY_DEVICE, {})
    return [
        DeviceTable.model_validate(shared | given.get(name, {}) | {"id": name})
        for name in config.devices
    ]


def check_targets(config: Config) -> None:
    if config.openadr is None:
        return
    buses, targets = [bus.id for bus in config.bus], config.openadr.targets
    for bus in targets:
        if bus not in buses:
            hint = suggestion(bus, buses, "remove it")
            raise InputError(f"[openadr] targets: {quoted(bus)} is no [[bus]]: {hint}")
    owners: dict[str, str] = {}
    for bus in buses:
        target = config.openadr.target(bus)
        if not 0 < len(target) <= _MAX_TARGET:
            raise InputError(
                f"[openadr] targets: give bus {quoted(bus)} one of 1 to {_MAX_TARGET} letters"
            )
        if owners.setdefault(target, bus) != bus:
            raise InputError(
                f"[openadr] targets: buses {owners[target]!r} and {bus!r} would both price "
                f"{quoted(target)}: give each its own"
            )
