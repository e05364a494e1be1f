"""The table that tunes the alignment of streams."""

from pydantic import Field

from dlmp.config.table import Table


class StreamsTable(Table):
    """`[streams]`"""

    lateness_seconds: float = Field(default=90, gt=0, le=86_400)
    """How far the other streams may run on before a device is no longer waited for."""
    silence_seconds: float = Field(default=240, gt=0, le=86_400)
    """A device with no usable frame for longer than this leaves the market."""
    future_seconds: float = Field(default=30, ge=0, le=86_400)
    """How far ahead of the wall clock, where there is one, a frame may be stamped."""
    voltage_band_pu: float = Field(default=0.2, gt=0, le=0.9)
    """A device whose voltage is further than this from 1 p.u. leaves the market."""
    interpolation_error_pu: float = Field(default=1e-5, gt=0, le=0.01)
    """The most that interpolation may add to a sample's voltage. Currents get ten times it."""
    spike_ratio: float = Field(default=10, ge=3)
    """How many times its usual move from frame to frame a device must jump to be doubted."""
    buffer_frames: int = Field(default=5_000_000, ge=1000)
    """The most frames held while waiting for other devices, at 48 bytes each."""
