"""What a recording shows of a network file: its faults, its corrections, and where to measure."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from dlmp.common.errors import ClearingError, InputError, ModelError
from dlmp.common.times import from_ns, iso
from dlmp.config import Config
from dlmp.engine.pipeline import Pipeline
from dlmp.engine.replay import Replay
from dlmp.engine.stages import Driver
from dlmp.engine.validation import PRICE_FLOOR
from dlmp.estimators.calibrated import Calibrator
from dlmp.estimators.calibrated.discrepancies import Discrepancy, contradictions, discrepancies
from dlmp.estimators.calibrated.models import Outlook
from dlmp.estimators.calibrated.placement import placements
from dlmp.estimators.calibrated.search import Calibration
from dlmp.estimators.window import Window
from dlmp.files.networks.corrections import opendss_corrections, toml_corrections
from dlmp.files.networks.read import read_network
from dlmp.market.price_errors import net_injection, price_errors
from dlmp.streamer.channels.converter import Warn

PLACEMENT_DRAWS = 200
_NO_VOLTS = "No smart meter's v_mag is used: give volts from its phase to ground, at its bus."


@dataclass(frozen=True, eq=False)
class FileReport:
    """One calibration at the end of a recording."""

    config: Config
    calibration: Calibration
    found: list[Discrepancy]
    doubts: tuple[str, ...]
    error: float | None
    """The mean standard error that the network leaves in the last prices, as a share of them."""
    places: list[tuple[str, float]]
    """The buses with no device, each with the share of that error that one would take away."""

    @classmethod
    def of(cls, config: Config, paths: Sequence[Path], warn: Warn | None = None) -> Self:
        """Raises `InputError` if the recording gives no calibration."""
        *_, pipeline = uncleared(config, paths, warn)
        calibration, window = last_calibration(pipeline)
        ranked = _places(pipeline, Outlook(calibration, window), window.buses)
        doubts = contradictions(calibration, np.inf)
        return cls(pipeline.config, calibration, discrepancies(calibration), doubts, *ranked)

    def describe(self, places: int) -> str:
        """What was used, what was found, and the first of the places for one more device."""
        problem = self.calibration.problem
        intervals, meters = problem.intervals, problem.intervals.meters
        read = {
            m.bus
            for m, p in zip(meters.meters, meters.power.T, strict=True)
            if np.isfinite(p.real).any()
        }
        lines = [
            f"Fitted {len(intervals)} intervals from {iso(from_ns(int(intervals.start_ns[0])))} to "
            f"{iso(from_ns(int(intervals.end_ns[-1])))}. Devices: {len(self.config.devices)}. "
            f"Smart meters: {len(read):,}.",
            *(f"Do not trust this: {doubt}." for doubt in self.doubts),
            *[_NO_VOLTS] * (np.isfinite(meters.volts).any().item() and not problem.sensors.meters),
            "Not as the file has it:" if self.found else "Nothing is clearly wrong with the file.",
            *(f"  {each}" for each in self.found),
        ]
        if self.error is not None:
            lines.append(f"The network's remaining error moves prices by {self.error:.2%}.")
        if best := [(bus, share) for bus, share in self.places[:places] if share >= 0.01]:
            lines.append("One more device would take away so much of that:")
            lines += [f"  {share:4.0%} at bus {bus}" for bus, share in best]
        return "\n".join(lines)

    def corrections(self, beside: Path) -> str:
        """The text of a file in that folder."""
        if self.config.on_opendss:
            return opendss_corrections(self.calibration)
        file = self.config.network and self.config.network.file
        assert isinstance(file, Path)
        return toml_corrections(self.calibration, read_network(file), file, beside)


def uncleared(
    config: Config,
    paths: Sequence[Path],
    warn: Warn | None = None,
    model: str | None = "calibrated",
) -> Iterator[Pipeline]:
    """The pipeline at each boundary and at the end, with its samples but with no clearing."""
    replay = Replay(config.overridden(model=model), paths, warn)
    for _ in replay.results(None, Driver(timeout=_passed_over)):
        yield replay.pipeline
    yield replay.pipeline


def last_calibration(pipeline: Pipeline) -> tuple[Calibration, Window]:
    """That of its last boundary, with the samples. Raises `InputError` if there is none."""
    try:
        estimator, usable, around = pipeline.last_inputs()
        assert isinstance(estimator, Calibrator)
        return estimator.calibrate(usable.window, usable.steps_ns, around), usable.window
    except ModelError as error:
        raise InputError(f"the network cannot be calibrated: {error}") from None


def _passed_over(work: Callable[..., Any], /, *arguments: Any, **named: Any) -> Any:
    raise ClearingError("only the last period is cleared")


def _places(
    pipeline: Pipeline, outlook: Outlook, metered: Sequence[str]
) -> tuple[float | None, list[tuple[str, float]]]:
    decision = pipeline.clear_again()
    case, clearing = decision.case, decision.clearing
    if clearing.grid is None:
        return None, []
    draws = outlook.draws(PLACEMENT_DRAWS, ahead=False)
    try:
        misses = price_errors(case, clearing, outlook.model, draws).misses[:, 0].real
    except ModelError:
        return None, []
    misses = misses / np.maximum(abs(clearing.prices.price_p[0]), PRICE_FLOOR * case.price_unit)
    error = float(np.sqrt(np.mean(misses**2, axis=0))[outlook.model.priced].mean())
    injection = net_injection(case, clearing)[0]
    return error, placements(outlook.model, draws, injection, misses, metered)
