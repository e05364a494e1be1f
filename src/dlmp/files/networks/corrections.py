"""A calibration's corrections: an OpenDSS script, or a TOML file that amends a network."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from dlmp.estimators.calibrated.search import Calibration
from dlmp.grid.multiphase import GROUND
from dlmp.grid.network import Network
from dlmp.grid.one_conductor import element_name

# A smaller change of an impedance is not worth a line.
_LEAST_STRETCH = 0.005


def opendss_corrections(calibration: Calibration) -> str:
    """Commands to run after the network's own. The controls stay where they were found."""
    problem, setting = calibration.problem, calibration.setting
    feeder, nodes = problem.sites.feeder, problem.sites.nodes
    names, lengths = feeder.elements.names, feeder.network.adjustables.lengths
    lines = ["! Corrections from measurements. Load this file after the network's own."]
    for k in sorted(setting.flipped):
        if feeder.closed[k]:
            lines.append(f"Open {names[k]} 1")
        else:
            lines += [f"Enable {names[k]}", f"Close {names[k]} 1", f"Close {names[k]} 2"]
    for tap, ratio in zip(feeder.taps, feeder.ratios(setting), strict=True):
        if tap.control or abs(ratio - tap.ratio) > 1e-9:
            lines.append(f"Edit {tap.element} wdg={tap.end + 1} tap={ratio:.6f}")
    for k, state in zip(feeder.capacitors, feeder.states(setting)[feeder.capacitors], strict=True):
        if state < 0.5:
            lines.append(f"Disable {names[k]}")
        elif not feeder.closed[k]:
            lines += [f"Enable {names[k]}", f"Close {names[k]} 1", f"Edit {names[k]} states=[1]"]
    legs, pairs = feeder.network.legs, problem.sites.model.pairs
    for load, node in sorted(calibration.fitted.state.moved.items()):
        own = (legs.conductors == (pairs[problem.customers.node[load], 0], GROUND)).all(axis=1)
        bus = f"{nodes[node].bus}.{feeder.network.conductors.number[pairs[node, 0]]}"
        single = [
            legs.names[k] for k in np.flatnonzero(own) if legs.names.count(legs.names[k]) == 1
        ]
        lines += [f"Edit {name} bus1={bus}" for name in single if name.startswith("load.")]
    stretch = np.append(setting.stretch, 0)[feeder.section]
    lines += [
        f"Edit {name} length={lengths[name] * np.exp(own):.6g}"
        for name, own in zip(names, stretch, strict=True)
        if name in lengths and abs(own) > _LEAST_STRETCH
    ]
    return "\n".join([*lines, "Set ControlMode=Off", ""])


def toml_corrections(calibration: Calibration, network: Network, file: Path, beside: Path) -> str:
    """A network that names `file` and amends it, to be written in the folder `beside`."""
    feeder, setting = calibration.problem.sites.feeder, calibration.setting
    stretch, states = np.append(setting.stretch, 0)[feeder.section], feeder.states(setting)
    ratios = dict(zip((tap.element for tap in feeder.taps), feeder.ratios(setting), strict=True))
    tables = []
    for branch in network.branches:
        k, table = feeder.index[name := element_name(branch, network)], dict[str, Any]()
        if abs(stretch[k]) > _LEAST_STRETCH:
            impedance = branch.impedance * np.exp(stretch[k])
            table |= {"r_pu": float(impedance.real), "x_pu": float(impedance.imag)}
        if abs(ratios.get(name, branch.tap) - branch.tap) > 1e-9:
            table["tap"] = round(float(ratios[name]), 6)
        if k in setting.flipped:
            table["closed"] = bool(states[k])
        tables += [{"id": branch.id, **table}] * bool(table)
    own = {"file": Path(os.path.relpath(file, beside)).as_posix(), "base_mva": 1.0}
    return tomli_w.dumps({"network": own, "line": tables})
