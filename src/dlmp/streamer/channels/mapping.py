"""Which of a source's channels give a device's voltage and current, and in what units."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

from dlmp.common.channel_names import (
    DEGREE,
    UNITS,
    Meaning,
    meaning_of,
    split_part,
    split_unit,
    squeezed,
    words,
)
from dlmp.common.errors import InputError
from dlmp.common.text import folded, listed, quoted
from dlmp.config.field import DeviceTable
from dlmp.grid.nodes import BETWEEN_PHASES, PHASES

_SCALES = {"v": "voltage_scale", "i": "current_scale", "p": "power_scale", "q": "power_scale"}


class MissingChannels(InputError):
    """The channels fall short. Another file may hold the rest."""


@dataclass(frozen=True)
class Channel:
    """One series of real numbers. A complex column is two."""

    name: str
    part: str = ""
    """Which part of a complex value it is."""
    declared: Meaning | None = None
    """What a C37.118 configuration says that it holds. Its phase is `?` where not given."""


@dataclass(frozen=True)
class ScaledChannel:
    """A channel, and the factor that converts its unit."""

    channel: Channel
    factor: float
    """To volts, amperes, watts, vars or radians."""
    assumed: bool = False
    """True of an angle whose unit nobody has stated."""


@dataclass(frozen=True)
class ChannelPairs:
    """One way to read a voltage or a current: a pair of channels for each of its phases."""

    form: str
    """`polar`, `rectangular` or `power`."""
    phases: tuple[str, ...]
    pairs: tuple[tuple[ScaledChannel, ScaledChannel], ...]


Options: TypeAlias = tuple[list[ChannelPairs], list[ChannelPairs]]
_Found: TypeAlias = dict[tuple[str, str, str], list[tuple[Channel, str]]]


def find_channel_pairs(
    device: DeviceTable, channels: Sequence[Channel], phase: str = ""
) -> Options:
    """The ways to read the voltage and the current of a device or of one phase, the best first."""
    found: _Found = defaultdict(list)
    for channel, meaning in _meanings(device, channels):
        found[meaning.quantity, meaning.phase, meaning.part].append((channel, meaning.unit))
    found = _settled(device, found)
    voltages, currents = (list(_options(device, found, kind, phase)) for kind in ("v", "i"))
    if not currents or device.current_scale is None:
        try:
            currents += _options(device, found, "power", phase)
        except InputError:
            # Columns of power that are not needed must not stand in the way.
            if not currents:
                raise
    for options, what, example in (
        (voltages, "voltage", '{ v = "NAME" }, or with va, vb and vc'),
        (
            currents,
            "current, or P and Q,",
            '{ i = "NAME" }, or with ia, ib and ic, or p_kw and q_kvar',
        ),
    ):
        if not options and phase:
            raise MissingChannels(
                f"device {device.id!r} has no {what} of phase {phase} among the channels "
                f"{listed((channel.name for channel in channels), 16)}, and the market is priced "
                "by phase: add them, mend the phases of its bus or line, or name them in its "
                f'[[device]] as channels = {{ v{phase} = "NAME", i{phase} = "NAME" }}'
            )
        if not options and 0 < len(some := _phases_of(device, found)) < len(PHASES):
            raise MissingChannels(
                f"device {device.id!r} has only phase {' and '.join(some)}, which cannot stand "
                "for all three: add the rest, or give [market] per_phase = true and its bus or "
                f'line phases = "{"".join(some)}"'
            )
        if not options:
            raise MissingChannels(
                f"device {device.id!r} has no whole {what} among the channels "
                f"{listed((channel.name for channel in channels), 16)}: a phasor needs a "
                f"magnitude and an angle. Add them, or name them in its [[device]] as "
                f"channels = {example}"
            )
    return voltages, currents


def _phases_of(device: DeviceTable, found: _Found) -> list[str]:
    """The phases that have a voltage, and a current or a power."""

    def has(kind: str, phase: str) -> bool:
        return any(_options(device, found, kind, phase))

    return [p for p in PHASES if has("v", p) and (has("i", p) or has("power", p))]


def _meanings(device: DeviceTable, channels: Sequence[Channel]) -> list[tuple[Channel, Meaning]]:
    """Each channel's meaning. The channel map decides the voltage or current that it names."""
    pairs = []
    for key, name in (device.channels or {}).items():
        role = meaning_of(key)
        assert role is not None
        own = [(c, meaning) for c in channels if (meaning := _as_mapped(c, role, name))]
        if not own:
            raise MissingChannels(
                f"device {device.id!r} has no channel {quoted(name)}, only "
                f"{listed((channel.name for channel in channels), 16)}: mend {key} in its channels"
            )
        if any(c.declared and c.declared.quantity != role.quantity for c, _ in own):
            raise InputError(
                f"device {device.id!r} takes {quoted(name)} as {key}, but its station declares "
                "another quantity there: mend its channels"
            )
        pairs += own
    mapped = {meaning.quantity == "v" for _, meaning in pairs}
    taken = {channel for channel, _ in pairs}
    names = {squeezed(channel.name) for channel in channels}
    for channel in channels:
        meaning = _as_angle(channel, names) or _as_named(channel)
        if meaning and (meaning.quantity == "v") not in mapped and channel not in taken:
            pairs.append((channel, meaning))
    return pairs


def _as_angle(channel: Channel, names: set[str]) -> Meaning | None:
    """Beside `ia_m`, the last letter of `ia_a` is neither a phase nor amperes."""
    name = squeezed(channel.name)
    stem = name.removesuffix("a")
    if channel.part or channel.declared or stem == name or f"{stem}b" in names:
        return None
    size = meaning_of(f"{stem}m") if f"{stem}m" in names else None
    return replace(size, part="ang") if size and size.part == "mag" else None


def _as_named(channel: Channel) -> Meaning | None:
    meaning, declared = meaning_of(channel.name), channel.declared
    if declared and declared.phase != "?":
        # A configuration frame has no code for a voltage between lines.
        meaning = meaning if meaning and meaning.phase in BETWEEN_PHASES else declared
    if meaning is None or (declared and declared.quantity != meaning.quantity):
        return None
    return replace(meaning, part=channel.part or meaning.part)


def _as_mapped(channel: Channel, role: Meaning, name: str) -> Meaning | None:
    if words(channel.name) == words(name):
        own = meaning_of(channel.name)
        part, unit = channel.part or role.part, own.unit if own else ""
    elif not role.part and (split := split_part(channel.name)) and split[0] == words(name):
        _, part, unit = split
    else:
        return None
    stated = "" if part == "ang" and not role.part else role.unit
    return replace(role, part=part, unit=stated or unit)


def _settled(device: DeviceTable, found: _Found) -> _Found:
    """Decide what digits mean: V1 is a phase beside V3, and otherwise the positive sequence."""
    phases = {kind: {phase for quantity, phase, _ in found if quantity == kind} for kind in "vi"}
    if "3" in phases["i"] and "3" not in phases["v"] and not device.channels:
        raise InputError(
            f"device {device.id!r} has currents 1 to 3, which may be phases or circuits: "
            "name them in its [[device]] channels, as ia, ib and ic, or one of them as i"
        )
    settled: _Found = defaultdict(list)
    for (quantity, phase, part), channels in found.items():
        own = phases.get(quantity, set())
        if "3" in own:
            phase = {"1": "a", "2": "b", "3": "c"}.get(phase, phase)
        elif phase == "1" and ("2" not in own or "0" in own or device.channels):
            phase = ""
        elif (quantity, phase, part) == ("i", "a", "mag") and own == {"a", ""}:
            # The last letter of i_mag_a is then its unit.
            phase = phase if ("i", "", "mag") in found else ""
        settled[quantity, phase, part] += channels
    return dict(settled)


def _options(device: DeviceTable, found: _Found, kind: str, only: str) -> Iterator[ChannelPairs]:
    forms = [
        ("polar", (kind, "mag"), (kind, "ang")),
        ("polar", (kind, ""), (kind, "ang")),
        ("rectangular", (kind, "re"), (kind, "im")),
    ]
    whole = (PHASES, ("",), *([BETWEEN_PHASES, BETWEEN_PHASES[:1]] if kind == "v" else []))
    for phases in [(only,)] if only else whole:
        for form, *halves in [("power", ("p", ""), ("q", ""))] if kind == "power" else forms:
            keys = [[(quantity, phase, part) for quantity, part in halves] for phase in phases]
            if all(key in found for pair in keys for key in pair):
                pairs = [(_term(device, found, a), _term(device, found, b)) for a, b in keys]
                yield ChannelPairs(form, phases, tuple(pairs))


def _term(device: DeviceTable, found: _Found, key: tuple[str, str, str]) -> ScaledChannel:
    quantity, _, part = key
    (channel, own), *others = found[key]
    where = f"device {device.id!r}, channel {quoted(channel.name)}"
    if others:
        raise InputError(
            f"{where}: {listed(other.name for other, _ in others)} may hold the same quantity: "
            "name the right one in its [[device]] channels"
        )
    table = UNITS["ang" if part == "ang" else quantity]
    units = {own, folded(split_unit(channel.name)[1])} - {"", "-"}
    if part == "ang":
        # The unit of a column of whole phasors is their magnitude's.
        units = units & table.keys() if channel.part else units
        if not units:
            factor = 1.0 if device.angle_unit == "radians" else DEGREE
            return ScaledChannel(channel, factor, assumed=device.angle_unit is None)
    scale = None if part == "ang" else getattr(device, _SCALES[quantity])
    if scale is not None and units & {"pu", "p.u."}:
        return ScaledChannel(channel, scale)
    factors = {table.get(unit) for unit in units} or {1.0 if quantity in "vi" else None}
    factor = factors.pop() or 0.0
    if factors or not factor:
        raise InputError(
            f"{where}: the unit is {' and '.join(map(quoted, sorted(units))) or 'not given'}: "
            f"put one of {', '.join(table)} in the column's name or the key of its channels"
            + (f", or give its base as {_SCALES[quantity]}" if "pu" in units else "")
        )
    if quantity in "pq" and device.current_scale is not None and scale is None:
        raise InputError(f"{where}: current_scale does not apply to power: give power_scale")
    if scale == factor != 1:
        raise InputError(
            f"{where}: its unit and {_SCALES[quantity]} would each multiply it by {factor:g}: "
            f"remove {_SCALES[quantity]}"
        )
    return ScaledChannel(channel, factor * (scale or 1.0))
