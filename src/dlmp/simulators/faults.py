"""Simulated faults between a device and the market."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Literal, TypeAlias, get_args

import numpy as np

from dlmp.common.arrays import Integers, Mask, Reals
from dlmp.common.errors import InputError
from dlmp.common.text import quoted, suggestion
from dlmp.common.times import SECOND_NS, iso, to_ns
from dlmp.config import Config
from dlmp.simulators.noise import random_stream
from dlmp.streamer.frames import Frames

Kind: TypeAlias = Literal[
    "late",
    "out-of-order",
    "duplicated",
    "missing",
    "frozen",
    "spiking",
    "nan",
    "future",
    "silent",
    "reversed-ct",
    "wrong-kv",
]
KINDS: tuple[Kind, ...] = get_args(Kind)

_USUAL_SIZE: Mapping[Kind, float] = {
    "late": 4.0,
    "out-of-order": 12.0,
    "spiking": 0.5,
    "future": 365 * 86_400.0,
    "wrong-kv": math.sqrt(3),
}
# Kinds that strike frames here and there, on every device. The rest strike one device.
_USUAL_SHARE: Mapping[Kind, float] = {
    "out-of-order": 0.1,
    "duplicated": 0.02,
    "missing": 0.005,
    "spiking": 0.001,
    "nan": 0.002,
    "future": 0.001,
}
_USUAL_OUTAGE = (timedelta(minutes=20), timedelta(minutes=50))
_LARGEST_SIZE = 1e9


@dataclass(frozen=True)
class Fault:
    """One kind of fault in some devices' frames, over a span of time."""

    kind: Kind
    devices: tuple[str, ...] | None = None
    """None for all."""
    start: datetime | None = None
    end: datetime | None = None
    share: float = 1.0
    """The chance that it strikes each frame."""
    size: float | None = None
    """Seconds for `late`, `out-of-order` (at most) and `future`, a share of the magnitude or
    radians for `spiking`, and a factor for `wrong-kv`."""

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            mend = suggestion(self.kind, KINDS, f"choose from {', '.join(KINDS)}")
            raise InputError(f"{quoted(self.kind)} is no kind of fault: {mend}")
        if not 0 <= self.share <= 1 or not 0 < self.amount <= _LARGEST_SIZE:
            raise InputError("a fault's share must be from 0 to 1, and its size from 0 to 1e9")

    @property
    def amount(self) -> float:
        return _USUAL_SIZE.get(self.kind, 1.0) if self.size is None else self.size

    def describe(self) -> str:
        share = f"{100 * self.share:g} % of the frames of " if self.share < 1 else ""
        text = f"{self.kind}, on {share}{', '.join(self.devices or ['every device'])}"
        ends = (("from", self.start), ("until", self.end))
        return text + "".join(f" {word} {iso(time)}" for word, time in ends if time)

    def among(self, devices: Sequence[str]) -> Mask:
        """Which of these devices it strikes."""
        for name in self.devices or ():
            if name not in devices:
                mend = suggestion(name, devices, f"name one such as {devices[-1]!r}")
                raise InputError(f"a fault names {quoted(name)}, which is no device: {mend}")
        return np.array([self.devices is None or name in self.devices for name in devices])


def usual_fault(
    kind: Kind, config: Config, start: datetime, seed: int, device: str | None = None
) -> Fault:
    """A fault of an everyday size. If it needs one device and has none, the seed picks it."""
    fault = Fault(kind, None if device is None else (device,), share=_USUAL_SHARE.get(kind, 1))
    if device is None and kind not in _USUAL_SHARE:
        # A participant's device, since an idle bus has no current to reverse.
        hosts = {unit.bus for unit in config.participants}
        names = [bus.device for bus in config.buses[1:] if bus.id in hosts or not hosts]
        fault = replace(fault, devices=(str(random_stream(seed, kind).choice(names)),))
    if kind in ("frozen", "silent"):
        fault = replace(fault, start=start + _USUAL_OUTAGE[0], end=start + _USUAL_OUTAGE[1])
    return fault


def misconfigured(config: Config, fault: Fault) -> Config:
    """The configuration as an operator with a `wrong-kv` fault would have typed it."""
    factors = np.where(fault.among(config.devices), fault.amount, 1).tolist()
    factor = dict(zip(config.devices, factors, strict=True))
    buses = (
        bus.model_copy(update={"nominal_kv": bus.nominal_kv * factor[bus.device]})
        for bus in config.bus
    )
    lines = (
        line.model_copy(update={"nominal_kv": config.line_kv(line) * factor[line.device]})
        for line in config.line
    )
    return config.model_copy(update={"bus": tuple(buses), "line": tuple(lines)})


class FaultInjector:
    """Spoils readings, and delivers them when they would arrive."""

    def __init__(
        self,
        faults: Sequence[Fault],
        devices: tuple[str, ...],
        seed: int,
        owners: Sequence[str] = (),
    ) -> None:
        """If `devices` are phases, `owners` names the device of each."""
        self._devices = devices
        self._faults = [
            (fault, fault.among(owners or devices), random_stream(seed, f"fault {k} {fault.kind}"))
            for k, fault in enumerate(faults)
        ]
        self._before: dict[int, Reals] = {}
        self._queued_ns: dict[int, Integers] = {}
        self._due_ns: Integers = np.zeros(0, np.int64)
        self._on_the_way = Frames(devices, self._due_ns, self._due_ns, np.zeros((0, 4)))

    def carry(self, time_ns: Integers, readings: Reals, reported: Mask, until_ns: int) -> Frames:
        """The frames that arrive before `until_ns`, of the (times, devices, 4) `reported`."""
        device = np.tile(np.arange(len(self._devices)), len(time_ns))
        stamp_ns = np.repeat(time_ns[:, None], len(self._devices), axis=1)
        if not self._faults and reported.all():
            return Frames(self._devices, device, stamp_ns.ravel(), readings.reshape(-1, 4))
        due_ns, copies = stamp_ns.copy(), reported.astype(np.int64)
        for k, (fault, devices, random) in enumerate(self._faults):
            chance, luck = np.moveaxis(random.random((*stamp_ns.shape, 2)), -1, 0)
            hit = _during(fault, time_ns)[:, None] & devices & (chance < fault.share)
            match fault.kind:
                case "late":
                    due_ns += self._queue(
                        k, time_ns[:, None], hit * round(fault.amount * SECOND_NS)
                    )
                case "out-of-order":
                    due_ns[hit] += (luck[hit] * fault.amount * SECOND_NS).astype(np.int64)
                case "future":
                    stamp_ns[hit] += round(fault.amount * SECOND_NS)
                case "duplicated":
                    copies[hit] *= 2
                case "missing" | "silent":
                    copies[hit] = 0
                case "frozen":
                    readings = self._freeze(k, readings, hit)
                case _:
                    readings[hit] = _spoilt(fault, readings[hit], luck[hit])
        made = Frames(self._devices, device, stamp_ns.ravel(), readings.reshape(-1, 4))
        sent = np.repeat(np.arange(len(made)), copies.ravel())
        frames = Frames.join([self._on_the_way, made.rows(sent)])
        arrival_ns = np.concatenate([self._due_ns, due_ns.ravel()[sent]])
        order = np.argsort(arrival_ns, kind="stable")
        arrived, later = np.split(order, [np.count_nonzero(arrival_ns < until_ns)])
        self._on_the_way, self._due_ns = frames.rows(later), arrival_ns[later]
        return frames.rows(arrived)

    def _queue(self, key: int, time_ns: Integers, delay_ns: Integers) -> Integers:
        """The delays on a link that keeps each device's frames in order."""
        before = self._queued_ns.get(key, np.zeros(len(self._devices), np.int64))
        due_ns = np.maximum.accumulate(np.vstack([before, time_ns + delay_ns]))
        self._queued_ns[key] = due_ns[-1]
        return np.asarray(due_ns[1:] - time_ns)

    def _freeze(self, key: int, readings: Reals, hit: Mask) -> Reals:
        if not len(readings):
            return readings
        rows = np.concatenate([self._before.get(key, readings[:1]), readings])
        last = np.maximum.accumulate(np.where(hit, 0, np.arange(1, len(rows))[:, None]))
        frozen = np.take_along_axis(rows, last[..., None], axis=0)
        self._before[key] = frozen[-1:].copy()
        return frozen


def _during(fault: Fault, time_ns: Integers) -> Mask:
    during = np.ones(len(time_ns), bool)
    if fault.start is not None:
        during &= time_ns >= to_ns(fault.start)
    if fault.end is not None:
        during &= time_ns < to_ns(fault.end)
    return during


def _spoilt(fault: Fault, values: Reals, luck: Reals) -> Reals:
    """(frames, 4) values after a fault. `luck` picks which of the four it strikes."""
    one = np.arange(4) == (4 * luck).astype(int)[:, None]
    if fault.kind == "nan":
        values[one] = np.nan
    elif fault.kind == "spiking":
        values[:, ::2] *= 1 + fault.amount * one[:, ::2]
        values[:, 1::2] = _wrapped(values[:, 1::2] + math.degrees(fault.amount) * one[:, 1::2])
    elif fault.kind == "reversed-ct":
        values[:, 3] = _wrapped(values[:, 3] + 180)
    return values


def _wrapped(degrees: Reals) -> Reals:
    return np.where(degrees > 180, (degrees + 180) % 360 - 180, degrees)
