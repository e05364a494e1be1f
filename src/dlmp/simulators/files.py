"""A scenario as the files that `dlmp run` and `dlmp replay` read."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

from dlmp.common.errors import InputError
from dlmp.common.text_files import write_whole, writing
from dlmp.common.times import iso
from dlmp.config.files import write_config
from dlmp.files.schedules import write_forecasts, write_prices
from dlmp.grid.nodes import nodes_of
from dlmp.market.clearing import Clearing
from dlmp.simulators.loop import Loop, open_loop, true_clearings
from dlmp.simulators.phased import PhasedFeeder
from dlmp.simulators.scenario import Scenario
from dlmp.simulators.smart_meters import write_reports, write_rows
from dlmp.simulators.world import World
from dlmp.simulators.wrong_file import Difference
from dlmp.streamer.frames import Frames
from dlmp.streamer.recording import write_recording

CONFIG_FILE = "market.toml"
RECORDING_FILE = "recording.csv.gz"
EXPECTED_FILE = "expected.csv"
METER_FILE = "meters.csv"
TRUE_NETWORK_FILE = "truth.dss"
DIFFERENCES_FILE = "faults.csv"


def require_room(
    scenario: Scenario, duration: timedelta, folder: Path, *, with_recording: bool
) -> None:
    """Refuse to replace a file, unless by the same bytes."""
    with TemporaryDirectory() as draft, writing(folder):
        write_market(scenario, duration, Path(draft))
        taken = [folder / name for name in (RECORDING_FILE, EXPECTED_FILE, METER_FILE)]
        taken *= with_recording
        for new in sorted(Path(draft).iterdir()):
            if not (old := folder / new.name).is_file() or old.read_bytes() != new.read_bytes():
                taken.append(old)
        if path := next(filter(Path.exists, taken), None):
            raise InputError(f"{path} exists: choose another --out, or add --force to replace it")


def write_market(scenario: Scenario, duration: timedelta, folder: Path) -> Path:
    """Write the configuration, prices and forecasts for a run, and give the first one's path."""
    config = scenario.config
    # By the wall clock, a run begins and ends up to a period after its scenario does.
    schedule = scenario.schedule(duration + config.market.period)
    if config.substation.price_file:
        write_prices(folder / config.substation.price_file, schedule.wholesale)
    if config.market.forecast_file:
        starts = scenario.starts_for(duration + config.market.period)
        forecasts = {
            node: dict(zip(starts.tolist(), power.tolist(), strict=True))
            for node, power in scenario.node_forecast(starts).items()
        }
        write_forecasts(folder / config.market.forecast_file, forecasts)
    if isinstance(feeder := scenario.feeder, PhasedFeeder):
        _write_text(folder / TRUE_NETWORK_FILE, feeder.script)
        if config.network and config.network.file:
            _write_text(folder / config.network.file, feeder.filed)
            rows = (difference._asdict() for difference in scenario.differences)
            write_rows(folder / DIFFERENCES_FILE, Difference._fields, rows)
    write_config(config, folder / CONFIG_FILE)
    return folder / CONFIG_FILE


def write_world(
    scenario: Scenario,
    duration: timedelta,
    folder: Path,
    *,
    closed: bool,
    progress: Callable[[int], None] = lambda _: None,
) -> Path:
    """Write a run with its market, and give the configuration's path.

    Participants follow the market if the loop is `closed`, and else the true prices. Those are
    written too, unless a balanced loop is closed. `progress` is told each instant reached.
    """
    by_phase, true = scenario.config.market.per_phase, list[Clearing]()
    if closed:
        world = (loop := Loop(scenario, duration)).world
        run: Iterator[tuple[Frames, list[Clearing]]] = (
            (frames, true_clearings(world) if by_phase else []) for frames, _ in loop.batches()
        )
    else:
        run = open_loop(world := World(scenario), duration)

    def batches() -> Iterator[Frames]:
        for frames, clearings in run:
            true.extend(clearings)
            world.reports()
            progress(world.time_ns)
            yield frames

    write_recording(folder / RECORDING_FILE, batches(), by_phase=by_phase)
    if world.smart_meters and world.smart_meters.taken:
        write_reports(folder / METER_FILE, world.smart_meters.taken)
        scenario = _with_meter_file(scenario)
    if by_phase or not closed:
        columns = ["cleared_at", "period_start", "bus", *["phase"] * by_phase, "price_p", "price_q"]
        write_rows(folder / EXPECTED_FILE, columns, (r for each in true for r in _binding(each)))
    return write_market(scenario, duration, folder)


def _with_meter_file(scenario: Scenario) -> Scenario:
    """Only a recording has one. Live, the readings are sent."""
    market = scenario.config.market.model_copy(update={"meter_file": Path(METER_FILE)})
    return replace(scenario, config=scenario.config.model_copy(update={"market": market}))


def _binding(clearing: Clearing) -> Iterator[dict[str, object]]:
    time, prices = iso(clearing.cleared_at), clearing.prices
    for node, p, q in zip(nodes_of(prices), prices.price_p[0], prices.price_q[0], strict=True):
        own = {"price_p": round(float(p), 6), "price_q": round(float(q), 6)}
        yield {"cleared_at": time, "period_start": time} | node._asdict() | own


def _write_text(path: Path, text: str) -> None:
    with write_whole(path) as file:
        file.write(text)
