"""MATPOWER case files, as they are published."""

import io
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dlmp.common.errors import InputError
from dlmp.common.text_files import decode_blocks, open_bytes
from dlmp.files.networks.matlab_script import ANGLES, BRANCH, BUS, COST, CURVE, GEN, Script
from dlmp.files.networks.matlab_tokens import ScriptError
from dlmp.grid.limits import Limit, rating
from dlmp.grid.network import Branch, Bus, Network, Unit
from dlmp.grid.participants import CostStep, Generator

_TABLES = ("baseMVA", "bus", "gen", "branch", "gencost")
# Fields that only label, and change no price.
_LABELS = ("version", "areas", "gentype", "genfuel", "bus_name", "gen_name", "branch_name", "name")
# The one infinity that a column may hold, for no limit.
_UNLIMITED = {
    **dict.fromkeys(("PMAX", "QMAX", "VMAX", "RATE_A", "ANGMAX"), math.inf),
    **dict.fromkeys(("PMIN", "QMIN", "ANGMIN"), -math.inf),
}
# Far beyond any real network's. Past them the equations overflow or are singular.
_LARGEST = {
    **dict.fromkeys(("PD", "QD", "GS", "BS", "PG", "QG", *_UNLIMITED), 1e9),
    **dict.fromkeys(("BR_R", "BR_X", "BR_B", "baseMVA", "BASE_KV", "VA", "SHIFT"), 1e6),
    "VMIN": 10,
}
_RATIOS = (0.1, 10)
_PV, _SLACK, _ISOLATED = 2, 3, 4
# Published piecewise costs are rounded, so their slopes may fall by this share.
_ROUNDING = 1e-3


class _Row:
    """One row of a table, read by its columns' names."""

    def __init__(self, table: str, columns: dict[str, int], cells: list[float], line: int) -> None:
        self.table, self.columns, self.cells, self.line = table, columns, cells, line

    def __getitem__(self, name: str) -> float:
        column = self.columns[name]
        value = self.cells[column - 1] if column <= len(self.cells) else 0.0
        if name in _UNLIMITED and value * _UNLIMITED[name] > 0:
            return value
        if not math.isfinite(value):
            other = f", or {_UNLIMITED[name]} for no limit" if name in _UNLIMITED else ""
            raise self.error(f"{name} is {value}: give a finite number{other}")
        if abs(value) > _LARGEST.get(name, math.inf):
            raise self.error(f"{name} is {value:g}: give a size of at most {_LARGEST[name]:g}")
        return value

    def bus(self, name: str, known: dict[str, "_Row"] | None = None) -> str:
        if not self[name].is_integer():
            raise self.error(f"{name} is {self[name]:g}: a bus number is whole")
        bus = str(int(self[name]))
        if known is not None and bus not in known:
            raise self.error(f"{name} is {bus}, which the bus table lacks: add it, or correct this")
        return bus

    def error(self, why: str) -> ScriptError:
        return ScriptError(self.line, f"in the {self.table} table, {why}")


def read_matpower(path: Path) -> Network:
    # Only comments and labels can hold more than ASCII, so their code page does not matter.
    with open_bytes(path) as stream:
        data = stream.read()
    encoding = "utf-8" if data.decode(errors="ignore").encode() == data else "latin-1"
    blocks = decode_blocks(path, io.BufferedReader(io.BytesIO(data)), encoding)
    script = Script("".join(block for _, block in blocks))
    try:
        script.run()
        return _network(script)
    except ScriptError as error:
        raise InputError(f"{path}, {error}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _network(script: Script) -> Network:
    _refuse_other_fields(script)
    base = _table(script, "baseMVA", {"baseMVA": 1}, 1)
    if len(base) != 1 or len(base[0].cells) != 1 or base[0]["baseMVA"] < 1e-6:
        raise InputError("baseMVA must be one number above zero")
    rows: dict[str, _Row] = {}
    for row in _table(script, "bus", BUS, len(BUS)):
        if rows.setdefault(row.bus("BUS_I"), row) is not row:
            raise row.error(f"bus {row.bus('BUS_I')} is listed twice: renumber one")
        if row["BUS_TYPE"] not in (1, _PV, _SLACK, _ISOLATED):
            raise row.error(f"BUS_TYPE is {row['BUS_TYPE']:g}: give 1, 2, 3 or 4")
        if not 0 <= row["VMIN"] <= row["VMAX"] or not row["VMAX"]:
            raise row.error("VMIN and VMAX must rise from zero: correct them")
    live = {name: row for name, row in rows.items() if row["BUS_TYPE"] != _ISOLATED}
    limits = [Limit("voltage", name, row["VMIN"], row["VMAX"]) for name, row in live.items()]

    units, held = [], {}
    generators = _table(script, "gen", GEN | CURVE, len(GEN))
    costs = _costs(script, len(generators))
    for number, row in enumerate(generators):
        if row.bus("GEN_BUS", rows) in live and row["GEN_STATUS"] > 0:
            units.append(_unit(f"gen{number + 1}", row, costs[number :: len(generators)]))
            held[row.bus("GEN_BUS")] = row["VG"]

    branches, seen = [], Counter[str]()
    for row in _table(script, "branch", BRANCH | ANGLES, len(BRANCH)):
        ends = row.bus("F_BUS", rows), row.bus("T_BUS", rows)
        name = "-".join(ends)
        seen[name] += 1
        name += f"#{seen[name]}" * (seen[name] > 1)
        if all(end in live for end in ends):
            branches.append(_branch(name, ends, row, base[0]["baseMVA"]))
            limits += _branch_limits(name, row)
    buses = [_bus(name, row, held.get(name)) for name, row in live.items()]
    return Network.assemble(buses, branches, units, limits, [n for n in rows if n not in live])


def _refuse_other_fields(script: Script) -> None:
    for name, value in script.names.items():
        field = name.removeprefix(script.result)
        if script.result and field != name and field not in (*_TABLES, *_LABELS):
            if isinstance(value, np.ndarray) and value.size:
                raise ScriptError(script.lines[name], f"{name} is not supported: remove it")
            if "userfcn" in field:
                raise ScriptError(script.lines[name], f"{name} would run code: remove it")


def _table(script: Script, field: str, columns: dict[str, int], least: int) -> list[_Row]:
    name = script.result + field
    value = script.names.get(name)
    if not isinstance(value, np.ndarray):
        raise InputError(f"{name} is missing or holds no numbers: a MATPOWER case needs it")
    lines = script.rows[name]
    lines = lines if len(lines) == len(value) else [script.lines[name]] * len(value)
    if len(value) and value.shape[1] < least:
        raise ScriptError(lines[0], f"{name} has {value.shape[1]} columns: give at least {least}")
    cells = value.astype(float).tolist()
    return [_Row(field, columns, row, line) for row, line in zip(cells, lines, strict=True)]


def _bus(name: str, row: _Row, held: float | None) -> Bus:
    slack = row["BUS_TYPE"] == _SLACK
    if slack and held is None:
        held = row["VM"]
    if held is not None and not _RATIOS[0] <= held <= _RATIOS[1] and row["BUS_TYPE"] > 1:
        raise row.error(f"bus {name} is held at {held:g} p.u.: give its generator a VG near 1")
    return Bus(
        id=name,
        nominal_kv=row["BASE_KV"] if row["BASE_KV"] > 0 else None,
        load=complex(row["PD"], row["QD"]),
        shunt=complex(row["GS"], row["BS"]),
        slack=slack,
        v_set_pu=held if row["BUS_TYPE"] > 1 else None,
        angle=math.radians(row["VA"]) * slack,
    )


def _branch(name: str, ends: tuple[str, str], row: _Row, base_mva: float) -> Branch:
    for column in ("TAP", "RATE_A"):
        if row[column] < 0:
            raise row.error(f"{column} is negative: give 0 for none")
    if row["TAP"] and not _RATIOS[0] <= row["TAP"] <= _RATIOS[1]:
        raise row.error(f"TAP is {row['TAP']:g}: give a ratio from 0.1 to 10, or 0 for none")
    if ends[0] == ends[1]:
        raise row.error("the branch ends where it starts: correct one of its buses")
    return Branch(
        id=name,
        from_bus=ends[0],
        to_bus=ends[1],
        impedance=complex(row["BR_R"], row["BR_X"]) / base_mva,
        shunt_from=0.5j * row["BR_B"] * base_mva,
        shunt_to=0.5j * row["BR_B"] * base_mva,
        tap=row["TAP"] or 1.0,
        shift=math.radians(row["SHIFT"]),
        closed=row["BR_STATUS"] != 0,
    )


def _branch_limits(name: str, row: _Row) -> Iterator[Limit]:
    if 0 < row["RATE_A"] < 1e10:
        yield from rating(name, row["RATE_A"])
    low, high = row["ANGMIN"], row["ANGMAX"]
    if low > high:
        raise row.error("ANGMIN exceeds ANGMAX: correct them")
    if (low or high) and (low > -360 or high < 360):
        lower = math.radians(low) if low > -360 else -math.inf
        yield Limit("angle", name, lower, math.radians(high) if high < 360 else math.inf)


def _costs(script: Script, generators: int) -> list[_Row]:
    name = script.result + "gencost"
    rows = _table(script, "gencost", COST, len(COST) - 1) if name in script.names else []
    if len(rows) not in (0, generators, 2 * generators):
        raise ScriptError(
            script.lines[name],
            f"{name} has {len(rows)} rows for {generators} generators: give each one row",
        )
    return rows


def _unit(name: str, row: _Row, costs: list[_Row]) -> Unit:
    if row["PC1"] != row["PC2"]:
        raise row.error("a capability curve is not supported: set PC1 and PC2 to zero")
    terms: dict[str, Any] = {}
    # MATPOWER's dispatchable load: a generator that only consumes, at a fixed power factor. With
    # reactive limits on both sides it has none, and is a machine that pumps, as in PGLib-OPF.
    if row["PMIN"] < 0 == row["PMAX"] and not (row["QMIN"] and row["QMAX"]):
        if (mvar := row["QMIN"] or row["QMAX"]) and math.isinf(mvar * row["PMIN"]):
            raise row.error("a dispatchable load's power factor needs finite limits: give them")
        terms["mvar_per_mw"] = mvar / row["PMIN"]
    try:
        generator = Generator(
            id=name,
            bus=row.bus("GEN_BUS"),
            p_min_mw=row["PMIN"],
            p_max_mw=row["PMAX"],
            q_min_mvar=row["QMIN"],
            q_max_mvar=row["QMAX"],
            **terms,
        )
    except InputError as error:
        raise row.error(str(error)) from None
    fixed = 0.0
    for cost, prefix in zip(costs, ("cost_", "cost_q_"), strict=False):
        constant, linear, quadratic, steps = _cost(cost)
        terms = {prefix + "linear": linear, prefix + "quadratic": quadratic}
        if steps and prefix != "cost_":
            raise cost.error(
                "a piecewise cost of reactive power is not supported: give a polynomial"
            )
        generator = replace(generator, cost_steps=steps or generator.cost_steps, **terms)
        fixed += constant
    setpoint = complex(row["PG"], row["QG"])
    return Unit(generator=generator, setpoint=setpoint, cost_fixed=fixed if costs else None)


def _cost(row: _Row) -> tuple[float, float, float, tuple[CostStep, ...]]:
    if row["MODEL"] not in (1, 2):
        raise row.error(f"MODEL is {row['MODEL']:g}: give 1 (piecewise) or 2 (polynomial)")
    count = row["NCOST"] * (2 if row["MODEL"] == 1 else 1)
    values = row.cells[COST["NCOST"] :][: int(count)]
    if len(values) != count or not np.isfinite(values).all():
        raise row.error(f"NCOST is {row['NCOST']:g}: give {count:g} finite numbers after it")
    try:
        if row["MODEL"] == 1:
            constant, linear, steps = piecewise_cost(values[::2], values[1::2])
            return constant, linear, 0.0, steps
    except InputError as error:
        raise row.error(str(error)) from None
    *higher, quadratic, linear, constant = [0.0, 0.0, 0.0, *values]
    if any(higher) or quadratic < 0:
        raise row.error("the cost is no convex quadratic: give one, or a piecewise cost")
    return constant, linear, quadratic, ()


def piecewise_cost(mw: list[float], cost: list[float]) -> tuple[float, float, tuple[CostStep, ...]]:
    """The cost at no output, the first slope, and the steps of a line through the given points."""
    if len(mw) < 2 or not (np.diff(mw) > 0).all():
        raise InputError("a piecewise cost needs two or more points, at rising output")
    slopes = np.diff(cost) / np.diff(mw)
    rising = np.maximum.accumulate(slopes)
    if (rising - slopes > _ROUNDING * abs(rising)).any():
        raise InputError("the piecewise cost is not convex: its slopes must not fall")
    first, *rest = rising.tolist()
    return cost[0] - first * mw[0], first, tuple(map(CostStep, mw[1:-1], rest))
