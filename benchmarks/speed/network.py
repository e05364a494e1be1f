"""`ac` prices on 900 buses with 100 generators, against pandapower's `runopp`."""

import logging
import warnings
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.speed.measure import Missing, require, timed, verdict
from dlmp.engine.study import Study
from dlmp.simulators.random_feeder import random_feeder

BUSES, GENERATORS, SEEDS, REPEATS = 900, 100, (1, 2), 3


def network(_):
    if not find_spec("pandapower"):
        raise Missing("it needs pandapower: run this row where dlmp[pandapower] is installed")
    import pandapower

    logging.getLogger("pandapower").setLevel(logging.ERROR)
    for seed in SEEDS:
        with warnings.catch_warnings(), TemporaryDirectory() as folder:
            warnings.simplefilter("ignore")
            net, path = _feeder(pandapower, seed), Path(folder, "feeder.json")
            pandapower.to_json(net, str(path))
            study, ours, theirs = Study.load(path), [], []
            for _ in range(REPEATS):
                clearing, seconds = timed(study.clear)
                ours.append(seconds)
                theirs.append(timed(pandapower.runopp, net, numba=bool(find_spec("numba")))[1])
        gap = abs(clearing.prices.price_p[0] - net.res_bus.lam_p.to_numpy()).max()
        require(gap < 0.01, f"prices differ by {gap:.3g}")
        ratio = min(theirs) / min(ours)
        yield (
            f"feeder {seed}: {min(ours):.3f} s, runopp {min(theirs):.2f} s; prices differ by "
            f"{gap:.0e}; {ratio:.1f} times as fast {verdict('20 times', ratio >= 20)}"
        )


def _feeder(pp, seed):
    feeder, random = random_feeder(seed, BUSES), np.random.default_rng(seed)
    net, lines = pp.create_empty_network(), [line for line in feeder.lines if line.closed]
    kv = [bus.nominal_kv for bus in feeder.buses]
    pp.create_buses(net, BUSES, kv, min_vm_pu=0.9, max_vm_pu=1.05)
    ends = np.array([(feeder.index[line.from_bus], feeder.index[line.to_bus]) for line in lines])
    ohm = np.array([line.impedance_ohm for line in lines])
    pp.create_lines_from_parameters(net, *ends.T, 1, ohm.real, ohm.imag, 0, 10)
    load = np.array([bus.load_mva for bus in feeder.buses])
    pp.create_loads(net, range(BUSES), load.real, load.imag)
    pp.create_ext_grid(net, 0, min_p_mw=-99, max_p_mw=99, min_q_mvar=-99, max_q_mvar=99)
    pp.create_poly_cost(net, 0, "ext_grid", 25)
    mw = load.real.sum() / GENERATORS
    ranges = {"min_p_mw": 0, "max_p_mw": mw, "min_q_mvar": -0.2 * mw, "max_q_mvar": 0.2 * mw}
    for bus in random.choice(np.arange(1, BUSES), GENERATORS, replace=False):
        unit = pp.create_sgen(net, bus, 0, controllable=True, **ranges)
        pp.create_poly_cost(net, unit, "sgen", random.uniform(15, 30), cp2_eur_per_mw2=4 / mw)
    return net
