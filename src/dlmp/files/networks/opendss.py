"""OpenDSS scripts."""

from pathlib import Path

from dlmp.files.networks.opendss_circuit import copy_circuit, refuse_unmodelled
from dlmp.files.networks.opendss_network import assemble
from dlmp.grid.multiphase import MultiphaseNetwork


def read_opendss(path: Path) -> MultiphaseNetwork:
    from opendssdirect.OpenDSSDirect import OpenDSSDirect

    dss = OpenDSSDirect(prefer_lists=False)
    dss.Basic.AllowChangeDir(False)
    dss.Text.Command(f'redirect "{path.resolve()}"')
    dss.Text.Command("solve")
    refuse_unmodelled(dss)
    return assemble(copy_circuit(dss, lambda name: False, True))
