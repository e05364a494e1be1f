"""What pandapower's optimal power flow may dispatch, at what cost and within which voltages."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from dlmp.common.errors import InputError
from dlmp.files.location import located
from dlmp.files.networks.matpower import piecewise_cost
from dlmp.grid.limits import Limit, overlaid
from dlmp.grid.network import Unit
from dlmp.grid.participants import Generator

SIGNS = {"sgen": 1, "load": -1, "storage": -1}
"""The tables of constant power, and whether their power is injected."""

Row = dict[str, Any]


def elements(net: Any, kind: str) -> Iterator[tuple[int, Row]]:
    """A table's rows that are in service, at a bus that is."""
    live = net.bus["in_service"].to_dict()
    for index, row in net[kind].to_dict("index").items():
        if "bus" in row and row["bus"] not in live:
            raise InputError(f"{kind} {index} is at bus {row['bus']}, which is not listed: add it")
        if row["in_service"] and ("bus" not in row or live[row["bus"]]):
            yield index, row


def number(row: Row, key: str, otherwise: float) -> float:
    return otherwise if pd.isna(row.get(key)) else float(row[key])


def take_units(net: Any) -> tuple[list[Unit], list[Limit]]:
    """The generators and the voltage limits. Controllable loads and the like leave the network."""
    units, held = [], []
    for kind in ("ext_grid", "gen", *SIGNS):
        for index, row in list(elements(net, kind)):
            free = bool(number(row, "controllable", kind == "gen"))
            if kind in SIGNS and not free:
                continue
            with located(f"{kind} {index}"):
                units.append(_priced(net, kind, index, _unit(kind, index, row, free)))
            if kind in SIGNS:
                net[kind].loc[index, "in_service"] = False
            elif free:
                held += _voltage_limit(row["bus"], row)
            else:
                held.append(Limit("voltage", str(row["bus"]), row["vm_pu"], row["vm_pu"]))
    ranges = [limit for bus, row in elements(net, "bus") for limit in _voltage_limit(bus, row)]
    return units, list(overlaid(ranges, held))


def _voltage_limit(bus: int, row: Row) -> list[Limit]:
    # pandapower writes 0 and 2 for no limit.
    low, high = number(row, "min_vm_pu", 0), number(row, "max_vm_pu", 2)
    if low > high:
        raise InputError(f"min_vm_pu exceeds max_vm_pu at bus {bus}: correct them")
    limit = Limit("voltage", str(bus), low or -math.inf, high if high < 2 else math.inf)
    return [limit] if low or high < 2 else []


def _unit(kind: str, index: int, row: Row, free: bool) -> Unit:
    if number(row, "reactive_capability_curve", 0):
        raise InputError("a capability curve is not supported: give min_q_mvar and max_q_mvar")
    sign = SIGNS.get(kind, 1)
    setpoint = sign * complex(number(row, "p_mw", 0), number(row, "q_mvar", 0))
    setpoint *= number(row, "scaling", 1)
    p, q = (
        [sign * number(row, f"min_{key}", -math.inf), sign * number(row, f"max_{key}", math.inf)]
        for key in ("p_mw", "q_mvar")
    )
    if kind == "gen" and not free:
        p = [setpoint.real] * 2
    p, q = p[::sign], q[::sign]
    generator = Generator(
        id=f"{kind}{index}",
        bus=str(row["bus"]),
        p_min_mw=p[0],
        p_max_mw=p[1],
        q_min_mvar=q[0],
        q_max_mvar=q[1],
    )
    return Unit(generator=generator, setpoint=setpoint, regulates=kind not in SIGNS)


def _priced(net: Any, kind: str, index: int, unit: Unit) -> Unit:
    """The unit with its cost, which is of its own power: a load counts that the other way."""
    sign, generator, fixed = SIGNS.get(kind, 1), unit.generator, 0.0
    polynomials, pieces = (
        table[(table["et"] == kind) & (table["element"] == index)].to_dict("records")
        for table in (net.poly_cost, net.pwl_cost)
    )
    if len(polynomials) + len(pieces) > 1:
        raise InputError("it has several costs: keep one")
    for row in polynomials:
        fixed = number(row, "cp0_eur", 0) + number(row, "cq0_eur", 0)
        generator = replace(
            generator,
            cost_linear=sign * number(row, "cp1_eur_per_mw", 0),
            cost_quadratic=number(row, "cp2_eur_per_mw2", 0),
            cost_q_linear=sign * number(row, "cq1_eur_per_mvar", 0),
            cost_q_quadratic=number(row, "cq2_eur_per_mvar2", 0),
        )
    for row in pieces:
        points = row["points"]
        if row["power_type"] != "p" or any(a[1] != b[0] for a, b in pairwise(points)):
            raise InputError("a piecewise cost must be of active power, in pieces that join")
        mw = np.array([points[0][0], *(piece[1] for piece in points)], float)
        rises = np.diff(mw) * [piece[2] for piece in points]
        cost = np.cumsum([mw[0] * points[0][2], *rises])
        fixed, linear, steps = piecewise_cost((sign * mw)[::sign].tolist(), cost[::sign].tolist())
        generator = replace(generator, cost_linear=linear, cost_steps=steps)
    if not (polynomials or pieces) and kind == "ext_grid":
        return replace(unit, cost_fixed=None)
    free_of_cost = net.poly_cost.empty and net.pwl_cost.empty
    return replace(unit, generator=generator, cost_fixed=None if free_of_cost else fixed)
