"""The pipeline's state as it is committed with each clearing."""

import hashlib
from dataclasses import dataclass

from dlmp.config import Config
from dlmp.engine.state import PipelineState


@dataclass(frozen=True, kw_only=True)
class Checkpoint:
    meters: str
    """The `metering_digest` of the configuration that it was made under."""
    pipeline: PipelineState


def metering_digest(config: Config) -> str:
    """A digest of all that gives the samples their meaning."""
    buses = [(bus.id, bus.device, bus.nominal_kv) for bus in config.buses]
    lines = [(line.id, line.device, line.from_bus, config.line_kv(line)) for line in config.lines]
    devices = [device.model_dump(exclude_defaults=True) for device in config.device]
    text = repr((buses, lines, devices, config.market.sample_seconds))
    if config.by_phase:
        text += repr([meter.name for meter in config.meters])
    return hashlib.sha256(text.encode()).hexdigest()
