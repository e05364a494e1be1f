"""The configuration file: its tables, and how it is read and written."""

from dlmp.config.files import load_config, write_config
from dlmp.config.root import Config

__all__ = ["Config", "load_config", "write_config"]
