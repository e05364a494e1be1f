"""A scenario as the files that `dlmp run` and `dlmp replay` read."""

from datetime import timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

from dlmp.common.errors import InputError
from dlmp.common.text_files import writing
from dlmp.config.files import write_config
from dlmp.files.schedules import write_forecasts, write_prices
from dlmp.simulators.scenario import Scenario

CONFIG_FILE = "market.toml"
RECORDING_FILE = "recording.csv.gz"


def require_room(
    scenario: Scenario, duration: timedelta, folder: Path, *, with_recording: bool
) -> None:
    """Refuse to replace a file, unless by the same bytes."""
    with TemporaryDirectory() as draft, writing(folder):
        write_market(scenario, duration, Path(draft))
        taken = [folder / RECORDING_FILE] * with_recording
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
        write_forecasts(folder / config.market.forecast_file, schedule.loads)
    write_config(config, folder / CONFIG_FILE)
    return folder / CONFIG_FILE
