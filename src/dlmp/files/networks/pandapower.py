"""pandapower's JSON files. pandapower itself turns lines and transformers into pi sections."""

import json
import logging
import math
import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dlmp.common.errors import InputError
from dlmp.common.text import quoted
from dlmp.common.text_files import read_text
from dlmp.files.networks.pandapower_units import SIGNS, elements, number, take_units
from dlmp.grid.limits import Limit
from dlmp.grid.network import Branch, Bus, Network

_READ = (
    *("bus", "line", "trafo", "trafo3w", "impedance", "switch", "shunt", "ward", "motor"),
    *("ext_grid", "gen", "sgen", "load", "storage"),
)
# pandapower builds whatever class a file names, so only plain data gets that far.
_PLAIN = re.compile(
    r"pandapower(\.\w+)*\.pandapowerNet|pandas(\.core\.\w+)?\.(DataFrame|Series|Index)"
    r"|numpy\.(array|bool_?|u?int\d*|float\d*)|builtins\.(tuple|set|frozenset|complex)"
)


def read_pandapower(path: Path) -> Network:
    text = read_text(path)
    try:
        _require_plain_network(text)
        try:
            import pandapower
        except ImportError:
            raise InputError(
                "reading it needs pandapower: pip install 'dlmp[pandapower]'"
            ) from None
        # It advises on its own solvers, which are not used here.
        logging.getLogger("pandapower").addHandler(logging.NullHandler())
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _network(pandapower.from_json_string(text, convert=True))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (UserWarning, ValueError, LookupError, TypeError, AttributeError, ArithmeticError) as e:
        raise InputError(
            f"{path}: pandapower cannot use it ({type(e).__name__}: {e}): check it with "
            "pandapower.diagnostic, and save it again with to_json"
        ) from None


def _require_plain_network(text: str) -> None:
    def check(entry: dict[str, Any]) -> dict[str, Any]:
        if "_module" in entry or "_class" in entry:
            name = f"{entry.get('_module')}.{entry.get('_class')}"
            if not _PLAIN.fullmatch(name):
                raise InputError(f"it holds a {quoted(name)}, which is not supported: remove it")
            inner = entry.get("_object")
            if isinstance(inner, str) and name.startswith("panda"):
                json.loads(inner, object_hook=check)
        return entry

    try:
        data = json.loads(text, object_hook=check)
    except json.JSONDecodeError as error:
        raise InputError(f"this is not JSON ({error}): save it with pandapower.to_json") from None
    except RecursionError:
        data = None
    if not isinstance(data, dict) or data.get("_class") != "pandapowerNet":
        raise InputError("this is no pandapower network: save one with pandapower.to_json")


def _network(net: Any) -> Network:
    from pandapower.converter.pypower import to_ppc
    from pandapower.pd2ppc import _pd2ppc

    _refuse_unknown(net)
    units, limits = take_units(net)
    to_ppc(net, init="flat", mode="pf")
    # That sets the options. Only the unabridged tables keep every branch and its conductance.
    case, lookups = _pd2ppc(net)[0], net["_pd2ppc_lookups"]
    rows, base_mva = case["bus"].real, float(case["baseMVA"])
    own = {str(bus): 0j for bus, _ in elements(net, "bus")}
    for kind, sign in SIGNS.items():
        for _, row in elements(net, kind):
            own[str(row["bus"])] -= sign * complex(row["p_mw"], row["q_mvar"]) * row["scaling"]

    # Closed switches fuse buses. Each keeps its name and load, tied to the first with no impedance.
    names: dict[int, str] = {}
    buses, branches, fused = {}, [], {}
    slacks = {str(row["bus"]) for _, row in elements(net, "ext_grid")}
    for name in sorted(own, key=lambda name: name not in slacks):
        row = rows[lookups["bus"][int(name)]]
        first = names.setdefault(int(row[0]), name)
        if first != name or row[1] == 4:
            buses[name] = Bus(id=name, nominal_kv=float(row[9]), load=complex(own[name]))
        else:
            buses[name] = _bus(name, row)
        if first != name and row[1] != 4:
            fused[name] = first
            buses[first] = replace(buses[first], load=buses[first].load - complex(own[name]))
            branches.append(Branch(id=f"{first}-{name}", from_bus=first, to_bus=name, impedance=0j))
    for row in rows:
        if row[1] != 4 and int(row[0]) not in names:
            name = names[int(row[0])] = f"inner{int(row[0])}"
            buses[name] = replace(_bus(name, row), priced=False)

    for name, rated, row in _branch_rows(net, case["branch"].real, lookups["branch"]):
        if int(row[0]) in names and int(row[1]) in names and row[0] != row[1]:
            branches.append(_branch(name, names[int(row[0])], names[int(row[1])], row, base_mva))
            if rated and 0 < row[5] < math.inf:
                limits += [
                    Limit("line_i", name, upper=float(row[5]), far_end=f) for f in (False, True)
                ]
    units = [replace(unit, fused_to=fused.get(unit.generator.bus)) for unit in units]
    dead = [str(bus) for bus in net.bus.index if str(bus) not in own]
    return Network.assemble(buses.values(), branches, units, limits, dead)


def _refuse_unknown(net: Any) -> None:
    for kind, table in net.items():
        if kind not in _READ and "in_service" in getattr(table, "columns", ()):
            for index in table.index[table["in_service"].astype(bool)]:
                raise InputError(f"{kind} {index} is not supported: take it out of service")
    for index, row in elements(net, "load"):
        if any(number(row, key, 0) for key in row if key.startswith("const_")):
            raise InputError(f"load {index} depends on voltage: make it one of constant power")


def _bus(name: str, row: Any) -> Bus:
    return Bus(
        id=name,
        nominal_kv=float(row[9]),
        load=complex(row[2], row[3]),
        shunt=complex(row[4], row[5]),
        slack=bool(row[1] == 3),
        v_set_pu=float(row[7]) if row[1] > 1 else None,
        angle=math.radians(row[8]) if row[1] == 3 else 0.0,
    )


def _branch_rows(net: Any, rows: Any, spans: Any) -> Iterator[tuple[str, bool, Any]]:
    """Each branch's name, whether it has a limit, and its row."""
    for kind, (start, stop) in spans.items():
        table = net[kind]
        index = table.index[net["_impedance_bb_switches"]] if kind == "switch" else table.index
        sides = ("-hv", "-mv", "-lv") if kind == "trafo3w" else ("",)
        names = [f"{kind}{label}{side}" for side in sides for label in index]
        for name, row in zip(names, rows[start:stop], strict=True):
            yield name, "max_loading_percent" in table, row


def _branch(name: str, start: str, end: str, row: Any, base_mva: float) -> Branch:
    from pandapower.pypower import idx_brch as column

    if row[column.BR_R_ASYM] or row[column.BR_X_ASYM]:
        raise InputError(f"{name} differs by direction, which is not supported: make it symmetric")
    charging = complex(row[column.BR_G], row[column.BR_B])
    extra = complex(row[column.BR_G_ASYM], row[column.BR_B_ASYM])
    impedance = complex(row[column.BR_R], row[column.BR_X])
    if not np.isfinite([impedance, charging, extra, row[column.TAP], row[column.SHIFT]]).all():
        raise InputError(f"{name} lacks a parameter: give it its impedance and ratio")
    return Branch(
        id=name,
        from_bus=start,
        to_bus=end,
        impedance=impedance / base_mva,
        shunt_from=charging / 2 * base_mva,
        shunt_to=(charging + extra) / 2 * base_mva,
        tap=float(row[column.TAP]) or 1.0,
        shift=math.radians(row[column.SHIFT]),
        closed=bool(row[column.BR_STATUS]),
    )
