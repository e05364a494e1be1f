"""What real loads do besides jitter: they step, follow the voltage, and hide solar panels.

None of it changes what a load is expected to draw, so forecasts and the optimum stay as they are.
A pair of numbers is a range, from which each bus draws its own value.
"""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from dlmp.common.arrays import Complexes, Reals
from dlmp.simulators.noise import Autoregression, moved, random_stream

_MOVE_SECONDS = 10.0
# How sharply the sky changes between sun and shade.
_CLOUD_EDGE = 2.0


@dataclass(frozen=True, kw_only=True)
class Steps:
    """Settings for load steps: each load holds a level for a random while, then jumps."""

    size: tuple[float, float] = (0.005, 0.035)
    """Standard deviation of the move in ten seconds, relative to the load."""
    hold_seconds: tuple[float, float] = (15.0, 100.0)
    """The mean time between jumps. The longer it is, the heavier the moves' tails."""
    coupling: float = 0.7
    """Correlation between a bus's active and reactive levels."""


@dataclass(frozen=True, kw_only=True)
class VoltageResponse:
    """Settings for loads that follow the voltage's recent change, then recover their power.

    Thermostats and regulators do so. In the steady state, which is priced, power is constant.
    """

    active: tuple[float, float] = (0.0, 1.5)
    """Exponents of the voltage."""
    reactive: tuple[float, float] = (0.0, 3.0)
    recovery_seconds: float = 300.0


@dataclass(frozen=True, kw_only=True)
class Clouds:
    """Settings for how rooftop solar moves about its expected output."""

    depth: float = 0.5
    """Full sun gives this share more, and full shade this share less."""
    persistence: float = 0.98
    """Correlation between the cover five seconds apart."""
    common: float = 0.9
    """The share of the cover's variance that all roofs have in common."""


class LoadStepper:
    """Applies `Steps` to the loads."""

    def __init__(self, steps: Steps, seed: int, buses: int, step_seconds: float) -> None:
        self._coupling = steps.coupling
        size, hold = (
            low * (high / low) ** random_stream(seed, name).random(buses)
            for name, (low, high) in (("step sizes", steps.size), ("holds", steps.hold_seconds))
        )
        self._chance = -np.expm1(-step_seconds / hold)
        self._size = size / np.sqrt(-2 * np.expm1(-_MOVE_SECONDS / hold))
        self._times, self._levels = (
            random_stream(seed, "step times"),
            random_stream(seed, "step levels"),
        )
        self._level = self._levels.standard_normal((1, buses, 2))

    def disturb(self, load: Complexes) -> Complexes:
        jumps = self._times.random(load.shape) < self._chance
        drawn = np.concatenate([self._level, self._levels.standard_normal((*load.shape, 2))])
        last = np.maximum.accumulate(jumps * np.arange(1, len(drawn))[:, None])
        level = np.take_along_axis(drawn, last[..., None], axis=0)
        self._level = level[-1:]
        return moved(load, self._size * level[..., 0], self._size * level[..., 1], self._coupling)


class LoadRecovery:
    """Applies a `VoltageResponse` to the loads."""

    def __init__(
        self, response: VoltageResponse, seed: int, buses: int, step_seconds: float
    ) -> None:
        self.active = random_stream(seed, "active exponents").uniform(*response.active, buses)
        self.reactive = random_stream(seed, "reactive exponents").uniform(*response.reactive, buses)
        self._memory = np.exp(-step_seconds / response.recovery_seconds)
        self._state: Reals | None = None

    def usual(self, voltage: Reals) -> Reals:
        """The recent mean of (rows, buses) magnitudes, which go on from those given last."""
        memory = self._memory
        state = memory * voltage[:1] if self._state is None else self._state
        mean, self._state = lfilter([1 - memory], [1, -memory], voltage, axis=0, zi=state)
        return np.asarray(mean, dtype=float)

    def drawn(self, load: Complexes, ratio: Reals) -> Complexes:
        """The loads at this ratio of the voltage to the usual one."""
        active, reactive = load.real * ratio**self.active, load.imag * ratio**self.reactive
        return np.asarray(active + 1j * reactive, complex)


class CloudCover:
    """Applies `Clouds` to solar."""

    def __init__(
        self, clouds: Clouds, seed: int, buses: int, step_seconds: float, stream: str = "clouds"
    ) -> None:
        self._clouds = clouds
        self._cover = Autoregression(
            random_stream(seed, stream), buses + 1, clouds.persistence, step_seconds
        )

    def shade(self, solar: Reals) -> Reals:
        cover = self._cover.draw_shared(len(solar), self._clouds.common)
        return np.asarray(solar * (1 - self._clouds.depth * np.tanh(_CLOUD_EDGE * cover)))
