"""Any network file, by what it holds."""

import re
from pathlib import Path
from typing import Literal

from dlmp.common.errors import InputError
from dlmp.common.text_files import decode_blocks, open_bytes
from dlmp.config.study import StudyConfig, load_study
from dlmp.files.location import located
from dlmp.files.networks.listed import listed_network
from dlmp.files.networks.matpower import read_matpower
from dlmp.files.networks.pandapower import read_pandapower
from dlmp.grid.network import Network

Format = Literal["matpower", "pandapower", "opendss", "toml"]
_SUFFIXES: dict[str, Format] = {
    ".m": "matpower",
    ".json": "pandapower",
    ".dss": "opendss",
    ".toml": "toml",
}
_MAX_DEPTH = 8


def network_format(path: Path) -> Format:
    """A network file's format, by its name or else by how it begins."""
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix in _SUFFIXES:
        return _SUFFIXES[suffix]
    if suffix in (".mat", ".p", ".pkl", ".xlsx"):
        raise InputError(f"{path}: save the network as a MATPOWER .m file or as pandapower JSON")
    with open_bytes(path) as stream:
        head = next(decode_blocks(path, stream, table=False), (1, ""))[1]
    if head.lstrip().startswith("{"):
        return "pandapower"
    if re.search(r"^\s*(function\b|mpc\.)", head, re.MULTILINE):
        return "matpower"
    if re.search(r"^\s*(new\s+(object=)?\"?\w+\.|redirect\s|compile\s)", head, re.M | re.I):
        return "opendss"
    if re.search(r"^\s*\[+\w+\]", head, re.MULTILINE):
        return "toml"
    raise InputError(
        f"{path}: this is no network: give a MATPOWER case, pandapower JSON, OpenDSS or TOML"
    )


def is_unbalanced(path: Path | None) -> bool:
    return path is not None and network_format(path) == "opendss"


def read_network(path: Path, depth: int = 0) -> Network:
    """A balanced network. `read_opendss` reads the unbalanced ones."""
    kind = network_format(path)
    if kind == "opendss":
        raise InputError(
            f"{path}: an OpenDSS network is unbalanced, and a balanced one is needed here: name it "
            "as the [network] file of a single market"
        )
    if kind == "toml":
        return configured_network(load_study(path), path, depth)
    return read_matpower(path) if kind == "matpower" else read_pandapower(path)


def configured_network(config: StudyConfig, path: Path, depth: int = 0) -> Network:
    """The network that a TOML file names, lists, or names and amends."""
    if depth > _MAX_DEPTH:
        raise InputError(f"{path}: [network] file leads back to itself: name a network file")
    base = read_network(config.network.file, depth + 1) if config.network.file else None
    with located(path):
        return listed_network(config, base)
