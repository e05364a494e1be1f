"""What is random in a simulation: loads, the upstream grid and the meters.

Each effect draws from its own stream, row by row. So switching one off leaves the others as they
were, and a run does not depend on the steps in which it is advanced.
"""

import zlib
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.signal import lfilter

from dlmp.estimators.arrays import Complexes, Reals

_LAG_SECONDS = 5.0


@dataclass(frozen=True, kw_only=True)
class Jitter:
    """How inflexible loads move about their profile."""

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

    @classmethod
    def white(cls, size: float = 0.01) -> Self:
        return cls(size=size, spread=0, persistence=0, common=0, coupling=0)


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
    """Standard deviations of the devices' errors, relative in magnitude and radians in angle."""

    voltage_noise: float = 1e-5
    current_noise: float = 1e-4
    current_floor_a: float = 0.0
    """Noise that does not shrink with the current."""
    voltage_transformer: float = 5e-4
    """Drawn once for each device."""
    current_transformer: float = 1e-3

    @classmethod
    def perfect(cls) -> Self:
        return cls(voltage_noise=0, current_noise=0, voltage_transformer=0, current_transformer=0)


def stream(seed: int, name: str) -> np.random.Generator:
    return np.random.default_rng([seed, zlib.crc32(name.encode())])


class Wander:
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


class LoadNoise:
    def __init__(self, jitter: Jitter, seed: int, buses: int, step_seconds: float) -> None:
        self._jitter = jitter
        spread = stream(seed, "load sizes").uniform(-1, 1, buses)
        self._size = jitter.size * (1 + jitter.spread * spread)
        self._active, self._reactive = (
            Wander(stream(seed, name), buses + 1, jitter.persistence, step_seconds)
            for name in ("active loads", "reactive loads")
        )

    def disturb(self, load: Complexes) -> Complexes:
        coupling = self._jitter.coupling
        active = self._draw(self._active, len(load))
        own = self._draw(self._reactive, len(load))
        reactive = coupling * active + np.sqrt(1 - coupling**2) * own
        return np.asarray(load.real * (1 + active) + 1j * load.imag * (1 + reactive), complex)

    def _draw(self, wander: Wander, rows: int) -> Reals:
        values, common = wander.draw(rows), self._jitter.common
        mixed = np.sqrt(common) * values[:, :1] + np.sqrt(1 - common) * values[:, 1:]
        return np.asarray(self._size * mixed)


class UpstreamNoise:
    def __init__(self, upstream: Upstream, seed: int, step_seconds: float) -> None:
        self._upstream, self._step_seconds = upstream, step_seconds
        self._wander = Wander(stream(seed, "upstream"), 2, upstream.persistence, step_seconds)
        self._angle = 0.0

    def draw(self, rows: int) -> tuple[Reals, Reals]:
        """The source voltage's offset in p.u., and its angle in radians."""
        voltage, frequency = self._wander.draw(rows).T
        turn = 2 * np.pi * self._upstream.frequency_hz * self._step_seconds * frequency
        angle = self._angle + np.cumsum(turn)
        self._angle = float(angle[-1]) % (2 * np.pi)
        return self._upstream.voltage_pu * voltage, angle


class MeterNoise:
    def __init__(self, meters: Meters, seed: int, devices: int) -> None:
        self._meters, self._devices = meters, devices
        self._streams = {name: stream(seed, name) for name in ("vt", "ct", "v", "i", "floor")}
        self.voltage_gain = 1 + self._draw("vt", 1, meters.voltage_transformer)[0]
        self.current_gain = 1 + self._draw("ct", 1, meters.current_transformer)[0]

    def read(self, volts: Complexes, amperes: Complexes) -> Reals:
        """(rows, devices, 4) readings of (rows, devices) phasors."""
        meters, rows = self._meters, len(volts)
        volts = volts * self.voltage_gain * (1 + self._draw("v", rows, meters.voltage_noise))
        amperes = amperes * self.current_gain * (1 + self._draw("i", rows, meters.current_noise))
        amperes = amperes + self._draw("floor", rows, meters.current_floor_a)
        return np.stack(
            [abs(volts), np.angle(volts, deg=True), abs(amperes), np.angle(amperes, deg=True)],
            axis=-1,
        )

    def _draw(self, name: str, rows: int, size: float) -> Complexes:
        if not size:
            return np.zeros((rows, self._devices), complex)
        pairs = self._streams[name].standard_normal((rows, 2 * self._devices))
        return size * pairs.view(np.complex128)
