"""The import paths of release 0b7e452 still lead to the same things."""

import subprocess
import sys
from importlib import import_module

import pytest

RELEASED = {
    "estimators": "Estimate Estimator GridModel ModelError OperatingPoint Quantities Window",
    "estimators.model": "Estimate Estimator GridModel ModelError OperatingPoint Quantities",
    "market.case": "Case Limit",
    "market.clearing": "Clearing Dispatch Flag Prices Quality",
    "market.errors": "ClearingError InputError",
    "market.participants": "CostStep FlexibleLoad Generator Storage",
    "streamer.align": "Aligner",
    "streamer.config": "Config load_config write_config",
    "streamer.gateway": "Gateway",
    "streamer.openadr": "OpenAdr",
    "streamer.recording": "read_recording recording_files write_recording",
    "streamer.tables": "Rows read_stream read_table",
}


@pytest.mark.parametrize("path", RELEASED)
def test_a_released_name_is_the_one_that_the_code_uses(path):
    for name in RELEASED[path].split():
        value = getattr(import_module(f"dlmp.{path}"), name)
        assert getattr(import_module(value.__module__), name) is value


def test_the_released_command_writes_the_schemas(tmp_path):
    subprocess.run([sys.executable, "-m", "dlmp.streamer.live.schemas", tmp_path], check=True)
    assert (tmp_path / "bid.json").stat().st_size
