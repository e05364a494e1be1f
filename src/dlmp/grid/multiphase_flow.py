"""The power flow of an unbalanced network at its own loads, as a table and as a summary."""

from collections import Counter

import numpy as np
import pandas as pd

from dlmp.common.errors import ModelError
from dlmp.common.text import first_few
from dlmp.grid.multiphase import MultiphaseNetwork
from dlmp.grid.multiphase_nodes import NetworkNodes
from dlmp.grid.nodes import BETWEEN_PHASES, PHASES, Node

_PRICED = (*PHASES, *BETWEEN_PHASES)


def power_flow(network: MultiphaseNetwork) -> pd.DataFrame:
    """The voltage and load at each priced or loaded node. Raises `ModelError`."""
    nodes = NetworkNodes(network)
    model = nodes.model(ratings=True)
    point = model.solve(-nodes.load[None], np.zeros(1, complex))
    table = pd.DataFrame(
        {
            "bus": model.buses,
            "phase": model.phases,
            "v_pu": point.values.voltage[0],
            "angle_degrees": np.angle(point.voltage[0], deg=True),
            "load_mw": nodes.load.real,
            "load_mvar": nodes.load.imag,
        }
    )
    assert point.values.extra is not None
    over = point.values.extra[0] > [limit.upper for limit in model.limits]
    table.attrs["loss_mw"] = float((point.values.substation[0] + point.power.sum()).real)
    table.attrs["overloaded"] = [
        *dict.fromkeys(model.limits[k].element for k in np.flatnonzero(over))
    ]
    return table


def describe(network: MultiphaseNetwork) -> str:
    """A few lines on a network and on its power flow."""
    kinds = Counter(
        name.partition(".")[0] for name in {*network.elements.names, *network.legs.names}
    )
    lines = [
        f"Buses: {len(set(network.conductors.bus)):,}, with {len(network.conductors.bus):,} "
        f"conductors. Elements: {', '.join(f'{kinds[kind]:,} {kind}' for kind in sorted(kinds))}."
    ]
    if dead := network.dead_buses:
        lines.append(f"Cut off, and so not priced: bus {first_few(dead, 10)}.")
    try:
        table = power_flow(network)
    except ModelError as error:
        return "\n".join([*lines, f"At its own setpoints, {error}."])
    if bare := sorted(
        set(network.conductors.bus) - set(table["bus"][table["phase"].isin(_PRICED)])
    ):
        lines.append(
            f"With no phase among conductors 1 to 3, and so not priced: bus {first_few(bare, 10)}."
        )
    lowest = table.iloc[int(table["v_pu"].argmin())]
    lines.append(
        f"At its own setpoints: load {table['load_mw'].sum():.4f} MW, loss "
        f"{1e3 * table.attrs['loss_mw']:.2f} kW, lowest voltage {lowest['v_pu']:.4f} p.u. at bus "
        f"{Node(lowest['bus'], lowest['phase'])}."
    )
    if overloaded := table.attrs["overloaded"]:
        lines.append(f"Above their ratings: {first_few(overloaded, 10)}.")
    return "\n".join(lines)
