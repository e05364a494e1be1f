"""The class of each meter and of all together, from the noise that the estimator would find."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from dlmp.common.arrays import Complexes, Reals
from dlmp.common.errors import ModelError
from dlmp.estimators.phasor import prior
from dlmp.estimators.phasor.bands import Bands, unbounded
from dlmp.estimators.phasor.noise import VoltageNoise
from dlmp.estimators.phasor.samples import Samples
from dlmp.estimators.phasor.summary import RunningSummary
from dlmp.estimators.window import Window
from dlmp.streamer.recording.coverage import metered_share
from dlmp.streamer.recording.excerpt import Excerpt


class MeterFigures(NamedTuple):
    """The noise and the missing share that decide a meter's class."""

    magnitude_noise: float
    """A share of the voltage."""
    angle_noise: float
    """In radians."""
    missing_share: float


# The most that each class allows, best first. Noise may be 2.5 times that of its preset.
CLASSES: Mapping[str, MeterFigures] = {
    "precise": MeterFigures(2.5e-5, 2.5e-5, 0.05),
    "rough": MeterFigures(2.5e-4, 2.5e-4, 0.05),
    "field": MeterFigures(2.5e-4, 5e-3, 0.4),
}
WORSE = "worse"
FEWEST_DEVICES, FEWEST_SAMPLES = 4, 100
# A device with less of the excerpt than this would be mostly filled in.
LEAST_HEARD = 0.5
# The currents' patterns may use up this share of the finest band's rows.
_SPENT = 0.2


class MeterClasses:
    """The class of each meter, and of the median one for the whole."""

    def __init__(self, excerpt: Excerpt | None, reason: str = "") -> None:
        """With no excerpt, `reason` says why."""
        self._excerpt, self._reason = excerpt, reason
        self._noise: dict[str, tuple[float, float]] = {}
        self._missing = excerpt.missing if excerpt else {}
        self._share: float | None = None
        if excerpt:
            try:
                window = _attended(excerpt.window)
                self._noise = dict(zip(window.buses, map(tuple, _noise(window).T), strict=True))
                self._share = metered_share(window) if excerpt.is_whole(window) else None
            except (ModelError, np.linalg.LinAlgError) as error:
                self._reason = str(error)

    def of(self, device: str) -> dict[str, Any]:
        noise = self._noise.get(device, (np.nan, np.nan))
        return _graded(MeterFigures(*noise, self._missing.get(device, np.nan)))

    def summary(self) -> dict[str, Any]:
        noise = [_median(pair[part] for pair in self._noise.values()) for part in range(2)]
        excerpt = self._excerpt
        return {
            **_graded(MeterFigures(noise[0], noise[1], _median(self._missing.values()))),
            "reason": self._reason or None,
            "sample_seconds": excerpt.sample_seconds if excerpt else None,
            "samples": len(excerpt.window) if excerpt else 0,
            "metered_share": None if self._share is None else round(20 * self._share) / 20,
        }


def _graded(figures: MeterFigures) -> dict[str, Any]:
    """The class and its figures. `limited_by` names those that keep it from a better one."""
    # Classes follow the figures as they are shown.
    shown = {k: None if np.isnan(v) else float(f"{v:.2g}") for k, v in figures._asdict().items()}
    name, limited_by = WORSE, list[str]()
    for each, most in CLASSES.items():
        over = [key for key, limit in most._asdict().items() if (shown[key] or 0) > limit]
        if not over:
            name = each
            break
        limited_by = over
    if None in shown.values() and name != WORSE:
        return {"class": None, **shown, "limited_by": []}
    return {"class": name, **shown, "limited_by": limited_by}


def _attended(window: Window) -> Window:
    """The devices whose noise can be told. Raises `ModelError` if they are too few."""
    if len(window) < FEWEST_SAMPLES:
        raise ModelError(f"that takes {FEWEST_SAMPLES} samples, and there are {len(window)}")
    kept = np.isfinite(window.voltage).mean(axis=0) >= LEAST_HEARD
    if kept.sum() < FEWEST_DEVICES:
        raise ModelError(
            f"that takes {FEWEST_DEVICES} devices that report together, and there are {kept.sum()}"
        )
    window = window.columns(kept, np.zeros(0, bool))
    if not (abs(np.diff(np.angle(window.voltage), axis=0)) > 1e-9).any():
        raise ModelError("no voltage angle ever moves against the others")
    return window


def _noise(window: Window) -> Reals:
    """(2, devices): magnitude and angle noise. Each current may explain any voltage."""
    samples = Samples.of(window, (), RunningSummary())
    bands, moves = samples.bands, samples.moves
    if 2 * bands.freedom[0] < FEWEST_SAMPLES * LEAST_HEARD:
        raise ModelError("too few samples have every device near")
    current = np.column_stack([moves.source_current, moves.current])
    parts = np.hstack([current.real, current.imag])
    strongest = np.linalg.svd(parts[bands.slices[0]], full_matrices=False)[2]
    bands = bands.without(unbounded(parts @ strongest[: int(_SPENT * bands.freedom[0])].T + 0j))
    size, angle = _channels(moves.drop, bands)
    if np.median(angle) > prior.ANGLE_RATIO * np.median(size):
        # A clock's jitter turns the currents too, which would then explain some of it away.
        angle = _channels(moves.drop, samples.bands)[1]
    # A hole that was filled has no noise.
    return np.asarray(np.array([size, angle]) / np.sqrt(np.isfinite(window.voltage).mean(axis=0)))


def _channels(drops: Complexes, bands: Bands) -> Reals:
    """Each channel's noise in the finest band, where the loads' drift shows least."""
    fine = Bands(bands.slices[:1], bands.freedom[:1])
    return VoltageNoise.of(bands.of(drops)[bands.slices[0]], fine, 1e-12, None).channels


def _median(values: Iterable[float]) -> float:
    found = list(values)
    return float(np.median(found)) if found else np.nan
