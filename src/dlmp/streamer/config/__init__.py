"""The configuration file: its tables, and how it is read and written."""

from dlmp.streamer.config.files import load_config, write_config
from dlmp.streamer.config.root import Config

__all__ = ["Config", "load_config", "write_config"]
