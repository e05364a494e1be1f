"""pandapower's JSON files, converted to branches by pandapower itself."""

from pathlib import Path

from dlmp.market.errors import InputError
from dlmp.market.network.network import Network


def read_pandapower(path: Path) -> Network:
    raise InputError(f"{path}: reading it needs pandapower: pip install 'dlmp[pandapower]'")
