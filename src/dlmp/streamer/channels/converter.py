"""The one place where readings become volts, amperes and degrees: by phase, or as a whole."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from dlmp.common.arrays import Complexes, Integers, Reals
from dlmp.common.channel_names import meaning_of, split_part, words
from dlmp.common.errors import InputError
from dlmp.common.text import Names
from dlmp.common.times import from_ns, iso
from dlmp.config import Config
from dlmp.config.field import DeviceTable
from dlmp.config.field_checks import device_tables
from dlmp.grid.nodes import BETWEEN_PHASES, PHASES, Node
from dlmp.streamer.channels.mapping import (
    Channel,
    ChannelPairs,
    MissingChannels,
    Options,
    find_channel_pairs,
)
from dlmp.streamer.channels.no_data import is_marker
from dlmp.streamer.channels.phases import PER_PHASE, device_phases, wrong_phase
from dlmp.streamer.channels.radians import RadiansCheck
from dlmp.streamer.frames import Frames

Warn: TypeAlias = Callable[[str], None]

log = logging.getLogger(__name__)

_TURN = np.exp(2j * np.pi / 3)
_SEQUENCES = np.array([[1, 1, 1], [1, _TURN, _TURN**2], [1, _TURN**2, _TURN]]) / 3
_LINE_TO_LINE = 1 - _TURN**2
_VOLTAGE_UNBALANCE, _CURRENT_UNBALANCE = 0.02, 0.2
_NEGLIGIBLE_VA = 5e3  # An idle bus's currents are noise, and noise is never balanced.
_MISWIRED = 5
DEAD_SHARE = 0.1
"""An input with less of another phase's voltage than this is not connected."""


@dataclass(frozen=True, eq=False)
class Readings:
    """One source's channels at some instants, as it reports them. NaN is a missing value."""

    source: str
    time_ns: Integers
    channels: Mapping[Channel, Reals]
    phase: str = ""
    """Where they are the standard columns of one phase's rows, that phase."""


class Converter:
    """Applies `[[device]]`. With no configuration, every source is a device with no settings."""

    def __init__(self, config: Config | None = None, warn: Warn | None = None) -> None:
        self.radians = RadiansCheck()
        self.ids = frozenset(config.devices if config else ())
        self._open = config is None
        self.by_phase = bool(config and config.by_phase)
        self._phases = device_phases(config) if config else {}
        self._spare: set[tuple[str, str]] = set()
        self.warn = warn or log.warning
        self._devices: dict[str, list[DeviceTable]] = defaultdict(list)
        owners: dict[str, set[str]] = defaultdict(set)
        for device in device_tables(config) if config else ():
            self._devices[device.source or device.id].append(device)
            for name in (device.channels or {}).values():
                owners[words(name)].add(device.source or device.id)
        self._owners = dict(owners)
        self.sources = Names(self._devices)
        self._options: dict[tuple[str, str, tuple[Channel, ...]], Options] = {}
        self._unbalanced: set[tuple[str, str]] = set()

    def devices(self, source: str) -> list[DeviceTable]:
        """The devices that a source feeds."""
        if self._open:
            return [DeviceTable(id=source)]
        name = self.sources.find(source)
        return [] if name is None else self._devices[name]

    def owners(self, channel: str) -> set[str]:
        """The sources whose channel maps name a channel."""
        split = split_part(channel)
        return self._owners.get(words(channel)) or self._owners.get(
            split[0] if split else "", set()
        )

    def wants(self, channel: str) -> bool:
        return meaning_of(channel) is not None or bool(self.owners(channel))

    def suffices(self, source: str, channels: Iterable[Channel], phase: str = "") -> bool:
        """Whether these channels, which may be one phase's, give a source's devices frames."""
        channels = tuple(channels)
        try:
            for device in self.devices(source):
                for each in ("",) if phase else self._phases_of(device):
                    self._find(device, channels, each)
        except MissingChannels:
            return False
        return True

    def convert(self, device: DeviceTable, readings: Readings) -> Frames:
        """A device's frames, for each of its phases if the market has them. Gaps are NaN."""
        if readings.phase:
            return self._convert(device, readings, "")
        parts = [self._convert(device, readings, phase) for phase in self._phases_of(device)]
        if not self.by_phase:
            return parts[0]
        spare = [p for p in PHASES if p not in self._phases_of(device)]
        for phase, frames in self.each_phase(device, readings, spare).items():
            # A three-phase device on a lateral reads nothing at its spare inputs.
            if (frames.values[:, 0] > DEAD_SHARE * parts[0].values[:, 0]).any():
                self.check_phase(device.id, phase)
        return Frames.join(parts)

    def each_phase(
        self, device: DeviceTable, readings: Readings, phases: Iterable[str] = PHASES
    ) -> dict[str, Frames]:
        """The frames of those phases that the readings have."""
        found = {}
        for phase in phases:
            with suppress(InputError):
                found[phase] = self._convert(device, readings, phase, watched=False)
        return found

    def check_phase(self, device: str, phase: str) -> None:
        """Refuse frames with no phase in a market by phase, and warn of a phase that it lacks."""
        if device not in self._phases or not (why := wrong_phase(phase, self._phases[device])):
            return
        if not phase:
            raise InputError(f"device {device!r}: {why}")
        if (device, phase) not in self._spare:
            self._spare.add((device, phase))
            self.warn(f"device {device!r}: {why}")

    def _phases_of(self, device: DeviceTable) -> Sequence[str]:
        return self._phases.get(device.id, ("",))

    def _convert(
        self, device: DeviceTable, readings: Readings, phase: str, *, watched: bool = True
    ) -> Frames:
        options = self._find(device, tuple(readings.channels), phase)
        v_pairs, i_pairs = (_choose(each, readings) for each in options)
        with np.errstate(all="ignore"):
            phases = _phasors(v_pairs, readings)
            voltage = self._positive(device, readings, phases, None)
            if v_pairs.phases[0] in BETWEEN_PHASES:
                voltage = voltage / _LINE_TO_LINE
            flow = _phasors(i_pairs, readings)
            if i_pairs.form == "power" and v_pairs.phases == i_pairs.phases != ("",):
                flow = np.conj(flow / phases)
            elif i_pairs.form == "power":
                flow = np.conj(flow.sum(axis=0) / (3 * voltage))[None]
            current = self._positive(device, readings, flow, voltage)
            if device.direction == "reverse":
                current = -current
            polar = [(np.abs(x), np.angle(x, deg=True)) for x in (voltage, current)]
        name = Node(device.id, phase or readings.phase).label
        codes = np.zeros(len(readings.time_ns), np.int64)
        if watched and all(t.form == "polar" and len(t.pairs) == 1 for t in (v_pairs, i_pairs)):
            angles = [option.pairs[0][1] for option in (v_pairs, i_pairs)]
            if all(term.assumed for term in angles):
                v_ang, i_ang = (readings.channels[term.channel] for term in angles)
                self.radians.see([name], codes, v_ang, i_ang)
        values = np.column_stack([*polar[0], *polar[1]])
        return Frames((name,), codes, readings.time_ns, values)

    def _find(self, device: DeviceTable, channels: tuple[Channel, ...], phase: str) -> Options:
        key = device.id, phase, channels
        if key not in self._options:
            self._options[key] = find_channel_pairs(device, channels, phase)
        return self._options[key]

    def _positive(
        self, device: DeviceTable, readings: Readings, phases: Complexes, voltage: Complexes | None
    ) -> Complexes:
        """The positive sequence of a voltage or, given the voltage, of a current."""
        if len(phases) == 1:
            return np.asarray(phases[0])
        parts = _SEQUENCES @ phases
        whole = np.isfinite(parts).all(axis=0) & (np.abs(phases).sum(axis=0) > 0)
        zero, positive, negative = np.abs(parts)
        rest = np.hypot(zero, negative)
        if voltage is None:
            _require_rotation(device, zero[whole], positive[whole], negative[whole])
            what, limit = "voltage", device.max_voltage_unbalance or _VOLTAGE_UNBALANCE
            share = rest / positive
            # The phases of such a frame are not in order, so it has no positive sequence.
            parts[1, np.maximum(zero, negative) > _MISWIRED * positive] = np.nan
        else:
            what, limit = "current", device.max_current_unbalance or _CURRENT_UNBALANCE
            share = np.where(3 * np.abs(voltage) * rest > _NEGLIGIBLE_VA, rest / positive, 0)
        self._judge(device, what, share[whole], limit, readings.time_ns[whole])
        return np.asarray(parts[1])

    def _judge(
        self, device: DeviceTable, what: str, share: Reals, limit: float, time_ns: Integers
    ) -> None:
        over = share > limit
        if len(share) and (share < 0.8 * limit).all():
            self._unbalanced.discard((device.id, what))
        # A tenth of the frames, so that a passing fault gives no warning.
        elif 10 * over.sum() > len(share) and (device.id, what) not in self._unbalanced:
            self._unbalanced.add((device.id, what))
            usual = float(np.median(share[over]))
            mend = "check the order of its phases" if usual > 2 else PER_PHASE
            self.warn(
                f"{iso(from_ns(time_ns[over].min()))} device {device.id!r}: the {what} unbalance "
                f"is {min(usual, 9.99):.1%}, above {limit:.1%}, so prices from the positive "
                f"sequence are doubtful: {mend}"
            )


def _choose(options: list[ChannelPairs], readings: Readings) -> ChannelPairs:
    """The first way that has values, and from then on always that one."""
    for option in options[: len(options) if len(options) > 1 else 0]:
        columns = [readings.channels[term.channel] for pair in option.pairs for term in pair]
        if np.isfinite(columns).all(axis=0).any():
            options[:] = [option]
            break
    return options[0]


def _phasors(option: ChannelPairs, readings: Readings) -> Complexes:
    """(phases, frames): the phasors, with NaN for a logger's no-data marker."""
    raw = np.array([[readings.channels[term.channel] for term in pair] for pair in option.pairs])
    # A marker may be a true power or real part, but hardly both parts at once.
    absent = is_marker(raw[:, 1]) & (option.form == "polar" or raw[:, 0] == raw[:, 1])
    factors = np.array([[term.factor for term in pair] for pair in option.pairs])
    first, second = (raw * factors[..., None]).swapaxes(0, 1)
    first[absent] = np.nan
    if option.form == "polar":
        # A negative magnitude is a marker for no data, not a phasor turned round.
        return np.asarray(np.where(first < 0, np.nan, first) * np.exp(1j * second))
    return np.asarray(first + 1j * second)


def _require_rotation(device: DeviceTable, zero: Reals, positive: Reals, negative: Reals) -> None:
    for other, why in (
        (negative, "turn in the order A, C, B: swap b and c in its channels, for currents too"),
        (zero, 'have nearly one angle: check its channels, or give angle_unit = "radians"'),
    ):
        if 2 * (other > _MISWIRED * positive).sum() > max(len(other), 4):
            raise InputError(f"the three voltages of device {device.id!r} {why}")
