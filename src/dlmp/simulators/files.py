"""A scenario as the files that `dlmp run` and `dlmp replay` read."""

from datetime import timedelta
from pathlib import Path

from dlmp.simulators.scenario import Scenario
from dlmp.streamer.config.files import write_config

CONFIG_FILE = "market.toml"
RECORDING_FILE = "recording.csv.gz"


def market_files(scenario: Scenario, folder: Path) -> list[Path]:
    """The files that `write_market` writes, the configuration first."""
    config = scenario.config
    names = (CONFIG_FILE, config.substation.price_file, config.market.forecast_file)
    return [folder / name for name in names if name]


def write_market(scenario: Scenario, duration: timedelta, folder: Path) -> Path:
    """Write the configuration, prices and forecasts for a run, and give the first one's path."""
    config, schedule = scenario.config, scenario.schedule(duration)
    if config.substation.price_file:
        schedule.write_prices(folder / config.substation.price_file)
    if config.market.forecast_file:
        schedule.write_forecasts(folder / config.market.forecast_file)
    write_config(config, folder / CONFIG_FILE)
    return folder / CONFIG_FILE
