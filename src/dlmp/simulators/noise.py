"""What is random in a simulation: loads' jitter, the upstream grid and the meters.

Each effect draws from its own stream, row by row. So switching one off leaves the others as they
were, and a run does not depend on the steps in which it is advanced.
"""

import zlib
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.signal import lfilter

from dlmp.common.arrays import Complexes, Integers, Mask, Reals
from dlmp.common.times import SECOND_NS

_LAG_SECONDS = 5.0
_CLOCK_DEGREES_OF_FREEDOM = 4
_DROPOUT_NS = 60 * SECOND_NS


@dataclass(frozen=True, kw_only=True)
class Jitter:
    """Settings for how inflexible loads move about their profile."""

    size: float = 0.02
    """Standard deviation, relative to the load."""
    spread: float = 0.5
    """Each bus's own size is within this share of `size`."""
    persistence: float = 0.9
    """Correlation between values five seconds apart."""
    common: float = 0.3
    """The share of variance that all buses have in common."""
    coupling: float = 0.7
    """Correlation between a bus's active and reactive movement."""


@dataclass(frozen=True, kw_only=True)
class Upstream:
    """Standard deviations of the grid behind the substation."""

    voltage_pu: float = 5e-4
    frequency_hz: float = 0.02
    persistence: float = 0.95
    """Correlation between values five seconds apart."""

    @classmethod
    def steady(cls) -> Self:
        return cls(voltage_pu=0, frequency_hz=0)


@dataclass(frozen=True, kw_only=True)
class Meters:
    """The devices' errors, relative in magnitude and radians in angle.

    Sizes are standard deviations, but for the limits and the shares.
    """

    voltage_noise: float = 1e-5
    current_noise: float = 1e-4
    voltage_transformer: float = 5e-4
    """Drawn once for each device."""
    current_transformer: float = 1e-3
    voltage_angle_noise: float | None = None
    """None for as much as in magnitude."""
    current_angle_noise: float | None = None
    spread: float = 1.0
    """How many times noisier one device may be than another, in each channel apart."""
    clock_jitter: float = 0.0
    """Turns a device's voltage and current alike, anew in each frame and with heavy tails."""
    ratio_limit: float = 0.0
    """A transformer's accuracy class: a further fixed error, drawn evenly within the limits."""
    phase_limit: float = 0.0
    dropout_share: float = 0.0
    """How much of the time each device is silent, for a minute at a time."""
    absent_share: float = 0.0
    """How many of the instants no device reports."""

    @classmethod
    def perfect(cls) -> Self:
        return cls(voltage_noise=0, current_noise=0, voltage_transformer=0, current_transformer=0)


def random_stream(seed: int, name: str) -> np.random.Generator:
    return np.random.default_rng([seed, zlib.crc32(name.encode())])


class Autoregression:
    """Independent first-order autoregressions of unit variance."""

    def __init__(
        self, random: np.random.Generator, width: int, persistence: float, step_seconds: float
    ) -> None:
        self._random = random
        self._memory = persistence ** (step_seconds / _LAG_SECONDS)
        self._state = self._memory * random.standard_normal((1, width))

    def draw(self, rows: int) -> Reals:
        shocks = self._random.standard_normal((rows, self._state.shape[1]))
        gain = np.sqrt(1 - self._memory**2)
        values, self._state = lfilter([gain], [1, -self._memory], shocks, axis=0, zi=self._state)
        return np.asarray(values, dtype=float)

    def draw_shared(self, rows: int, common: float) -> Reals:
        """Draws less their first column, which is spent on the `common` share of variance."""
        values = self.draw(rows)
        return np.asarray(np.sqrt(common) * values[:, :1] + np.sqrt(1 - common) * values[:, 1:])


def moved(load: Complexes, active: Reals, own: Reals, coupling: float) -> Complexes:
    """Loads after relative moves. Their reactive part mixes the active move with its `own`."""
    reactive = coupling * active + np.sqrt(1 - coupling**2) * own
    return np.asarray(load.real * (1 + active) + 1j * load.imag * (1 + reactive), complex)


class LoadNoise:
    """Applies `Jitter` to the loads."""

    def __init__(self, jitter: Jitter, seed: int, buses: int, step_seconds: float) -> None:
        self._jitter = jitter
        spread = random_stream(seed, "load sizes").uniform(-1, 1, buses)
        self._size = jitter.size * (1 + jitter.spread * spread)
        self._active, self._reactive = (
            Autoregression(random_stream(seed, name), buses + 1, jitter.persistence, step_seconds)
            for name in ("active loads", "reactive loads")
        )

    def disturb(self, load: Complexes) -> Complexes:
        active, own = (
            self._size * wander.draw_shared(len(load), self._jitter.common)
            for wander in (self._active, self._reactive)
        )
        return moved(load, active, own, self._jitter.coupling)


class UpstreamNoise:
    """Draws the source's voltage and angle, as `Upstream` sets them."""

    def __init__(self, upstream: Upstream, seed: int, step_seconds: float) -> None:
        self._upstream, self._step_seconds = upstream, step_seconds
        self._wander = Autoregression(
            random_stream(seed, "upstream"), 2, upstream.persistence, step_seconds
        )
        self._angle = 0.0

    def draw(self, rows: int) -> tuple[Reals, Reals]:
        """The source voltage's offset in p.u., and its angle in radians."""
        voltage, frequency = self._wander.draw(rows).T
        turn = 2 * np.pi * self._upstream.frequency_hz * self._step_seconds * frequency
        angle = self._angle + np.cumsum(turn)
        self._angle = float(angle[-1]) % (2 * np.pi)
        return self._upstream.voltage_pu * voltage, angle


class MeterNoise:
    """Applies the errors and dropouts of `Meters` to true phasors."""

    def __init__(
        self, meters: Meters, seed: int, devices: int, owners: Integers | None = None
    ) -> None:
        """Phases of one device name its first as their owner, and share its clock and its link."""
        self._owners = np.arange(devices) if owners is None else owners
        self._meters, self._seed, self._devices = meters, seed, devices
        names = ("vt", "ct", "v", "i", "clock", "absent")
        self._streams = {name: random_stream(seed, name) for name in names}
        self.voltage_gain = self._gain("vt", meters.voltage_transformer)
        self.current_gain = self._gain("ct", meters.current_transformer)
        self.voltage_noise = self._sizes("v", meters.voltage_noise, meters.voltage_angle_noise)
        """(devices, 2): each one's own, in magnitude and in angle."""
        self.current_noise = self._sizes("i", meters.current_noise, meters.current_angle_noise)
        self.clock_jitter = self._sizes("clock", meters.clock_jitter)[:, 0]
        self._dropout_offset_ns = random_stream(seed, "dropout offsets").integers(
            _DROPOUT_NS, size=devices
        )

    def read(self, volts: Complexes, amperes: Complexes) -> Reals:
        """(rows, devices, 4) readings of (rows, devices) phasors."""
        rows = len(volts)
        volts = volts * self.voltage_gain * (1 + self._draw("v", rows, self.voltage_noise))
        amperes = amperes * self.current_gain * (1 + self._draw("i", rows, self.current_noise))
        amperes = amperes + 0j  # A negative zero would give an idle bus the angle 180.
        if self._meters.clock_jitter:
            freedom = _CLOCK_DEGREES_OF_FREEDOM
            error = self._streams["clock"].standard_t(freedom, volts.shape)
            turn = np.exp(1j * self.clock_jitter * np.sqrt(1 - 2 / freedom) * error)
            turn = turn[:, self._owners]
            volts, amperes = volts * turn, amperes * turn
        return np.stack(
            [abs(volts), np.angle(volts, deg=True), abs(amperes), np.angle(amperes, deg=True)],
            axis=-1,
        )

    def reported(self, time_ns: Integers) -> Mask:
        """(times, devices): which of the frames are sent at all."""
        sent = np.ones((len(time_ns), self._devices), bool)
        if share := self._meters.absent_share:
            sent &= self._streams["absent"].random((len(time_ns), 1)) >= share
        if (share := self._meters.dropout_share) and len(time_ns):
            minute = (time_ns[:, None] + self._dropout_offset_ns) // _DROPOUT_NS
            minutes = range(minute.min(), minute.max() + 1)
            luck = [
                random_stream(self._seed, f"dropouts {k}").random(self._devices) for k in minutes
            ]
            sent &= np.take_along_axis(np.array(luck), minute - minutes.start, axis=0) >= share
        return sent[:, self._owners]

    def _gain(self, name: str, size: float) -> Complexes:
        ratio, phase = random_stream(self._seed, f"{name} class").uniform(-1, 1, (2, self._devices))
        meters = self._meters
        classed = (1 + meters.ratio_limit * ratio) * np.exp(1j * meters.phase_limit * phase)
        return np.asarray((1 + self._draw(name, 1, size)[0]) * classed)

    def _sizes(self, name: str, magnitude: float, angle: float | None = None) -> Reals:
        place = random_stream(self._seed, f"{name} sizes").uniform(-0.5, 0.5, (self._devices, 2))
        typical = np.array([magnitude, magnitude if angle is None else angle])
        return np.asarray(typical * self._meters.spread**place)

    def _draw(self, name: str, rows: int, size: float | Reals) -> Complexes:
        if not np.any(size):
            return np.zeros((rows, self._devices), complex)
        pairs = size * self._streams[name].standard_normal((rows, self._devices, 2))
        return pairs.view(np.complex128)[..., 0]
