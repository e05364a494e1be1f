"""The closed loop with no broker: a world, a pipeline, and dispatch fed back."""

import shutil
import weakref
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from tempfile import mkdtemp

import numpy as np

from dlmp.common.times import duration_ns, from_ns
from dlmp.config import Config
from dlmp.engine.pipeline import Pipeline, Result
from dlmp.market.clearing import Clearing
from dlmp.simulators.phased import PhasedFeeder
from dlmp.simulators.scenario import Scenario
from dlmp.simulators.truth import true_clearing
from dlmp.simulators.world import Truth, World
from dlmp.streamer.frames import Frames


@dataclass(frozen=True, eq=False)
class Step:
    """A clearing, and the world as it stood then."""

    result: Result
    truth: Truth
    """Of the period that has just ended, at most once a sample."""
    energy_mwh: Mapping[str, float]
    """Stored energy, and flexible loads' deficits."""
    cost: float
    """Paid since the start."""


class Loop:
    """A closed loop that clears on each boundary by the world's clock, which a late frame misses.

    A pipeline of the caller's own needs `scenario.schedule`, with or without its forecasts.
    """

    def __init__(
        self, scenario: Scenario, duration: timedelta, pipeline: Pipeline | None = None
    ) -> None:
        self.world = World(scenario)
        self.pipeline = pipeline or Pipeline(self._with_file(scenario), scenario.schedule(duration))
        self._end_ns = self.world.time_ns + duration_ns(duration)

    def _with_file(self, scenario: Scenario) -> Config:
        """The configuration, with the operator's script in a file that lasts with the loop."""
        config, feeder = scenario.config, scenario.feeder
        if not (isinstance(feeder, PhasedFeeder) and config.network and config.network.file):
            return config
        folder = mkdtemp(prefix="dlmp-")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        Path(folder, config.network.file.name).write_text(feeder.filed, encoding="utf-8")
        table = config.network.model_copy(update={"file": Path(folder, config.network.file.name)})
        return config.model_copy(update={"network": table})

    def steps(self) -> Iterator[Step]:
        """Each clearing, already dispatched. The caller may overrule it by `world.dispatch`."""
        world = self.world
        truths: list[Truth] = []
        sample_ns = duration_ns(world.scenario.config.market.sample)
        for _, results in self.batches():
            if world.truth is not None:
                truths.append(world.truth.thinned(sample_ns))
            for result in results:
                yield Step(
                    result, Truth.join(truths).thinned(sample_ns), world.energy_mwh, world.cost
                )
            if world.time_ns % world.scenario.period_ns == 0:
                truths = []

    def batches(self) -> Iterator[tuple[Frames, list[Result]]]:
        """The frames as they arrive, each batch with any clearing that follows it."""
        world, pipeline = self.world, self.pipeline
        for frames in world.run(self._end_ns):
            now_ns = world.time_ns
            pipeline.ingest(frames, now_ns)
            for report in world.reports():
                pipeline.schedule.readings.add(*report)
            results = []
            if now_ns % world.scenario.period_ns == 0:
                results = pipeline.advance(now_ns)
            elif pipeline.data_time_ns is not None:
                results = pipeline.advance(min(now_ns, pipeline.data_time_ns))
            for result in results:
                world.dispatch(setpoints(result.clearing), probes(result.clearing))
            yield frames, results


def open_loop(world: World, duration: timedelta) -> Iterator[tuple[Frames, list[Clearing]]]:
    """Each batch of frames and any true clearing after it, which the participants then follow."""
    for frames in world.run(world.time_ns + duration_ns(duration), world.scenario.period_ns):
        clearings = true_clearings(world)
        for clearing in clearings:
            world.dispatch(setpoints(clearing))
        yield frames, clearings


def true_clearings(world: World) -> list[Clearing]:
    """The true clearing, if the world stands on a boundary."""
    if world.time_ns % world.scenario.period_ns:
        return []
    # With no energy carried, later periods have no bearing on the first.
    periods = None if world.energy_mwh else 1
    return [true_clearing(world.scenario, from_ns(world.time_ns), world.energy_mwh, periods)]


def setpoints(clearing: Clearing) -> dict[str, complex]:
    """The binding period's injections. Solar goes up to its ceiling."""
    dispatch, power = clearing.dispatch, clearing.dispatch.power[0]
    active = np.fmax(power.real, dispatch.extra.get("ceiling_mw", dispatch.power.real)[0])
    return dict(zip(dispatch.participants, (active + 1j * power.imag).tolist(), strict=True))


def probes(clearing: Clearing) -> dict[str, float]:
    """The binding period's reactive probing, if any."""
    dispatch = clearing.dispatch
    if (sizes := dispatch.extra.get("probe_mvar")) is None:
        return {}
    return dict(zip(dispatch.participants, np.nan_to_num(sizes[0]).tolist(), strict=True))
