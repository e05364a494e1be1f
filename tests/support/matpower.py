"""MATPOWER files written from PYPOWER's cases, and PYPOWER's answers for them."""

from copy import deepcopy
from importlib import import_module

import numpy as np
from pypower.api import ppoption, runopf, runpf


def published(name):
    case = getattr(import_module(f"pypower.{name}"), name)()
    return {key: np.array(v, float) if isinstance(v, np.ndarray) else v for key, v in case.items()}


def write_case(case, path):
    lines = ["function mpc = written", "mpc.version = '2';", f"mpc.baseMVA = {case['baseMVA']};"]
    for table in ("bus", "gen", "branch", "gencost"):
        rows = ["\t" + "\t".join(map(repr, row)) + ";" for row in case[table].tolist()]
        lines += [f"mpc.{table} = [", *rows, "];"]
    path.write_text("\n".join(lines) + "\n")
    return path


def their_flow(case):
    result, solved = runpf(deepcopy(case), ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-11))
    assert solved
    return result


def their_optimum(case):
    tight = dict.fromkeys(["PDIPM_GRADTOL", "PDIPM_COMPTOL", "PDIPM_COSTTOL"], 1e-9)
    result = runopf(deepcopy(case), ppoption(VERBOSE=0, OUT_ALL=0, **tight))
    assert result["success"]
    return result


def by_bus(table, result):
    """Our rows, in the order of the result's buses."""
    return table.set_index("bus").loc[[str(int(bus)) for bus in result["bus"][:, 0]]]
