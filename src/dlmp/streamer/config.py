"""The released path of what is now in `dlmp.config`."""

from dlmp.config import Config, load_config, write_config

__all__ = ["Config", "load_config", "write_config"]
