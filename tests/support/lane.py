"""A market on `examples/lane.dss`: cleared once, or recorded from OpenDSS's own power flow."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd

from dlmp.common.times import iso
from tests.support.daemons import at

LANE = Path(__file__).parents[2] / "examples/lane.dss"
TERMS = """
[market]
name = "small"
model = "ac"
horizon_periods = 2
{market}
[network]
file = "lane.dss"
v_min_pu = 0.9
v_max_pu = 1.1

[substation]
bus = "head"
price = 35.0

[[line]]
id = "lane1"
from_bus = "green"
i_max_a = 45.0

[[generator]]
id = "roof"
bus = "Lane2"
phases = "b"
p_max_mw = 0.3
cost_linear = 50.0
cost_quadratic = 40.0

[[generator]]
id = "mill"
bus = "works"
connection = "delta"
p_max_mw = 0.3
cost_linear = 30.0
cost_quadratic = 20.0
"""
METERS = """
[metrics]
port = 0

[store]
reserve_mb = 0

[[bus]]
id = "head"
device = "head"
nominal_kv = 12.47

[[bus]]
id = "Farm"
device = "farm"
phases = "ac"
nominal_kv = 12.47
"""


def market_file(folder, live=False, more=""):
    """The current of `lane1` binds on phase b, so `roof` runs though it is dear."""
    shutil.copy(LANE, folder)
    text = TERMS.format(market="sample_seconds = 10\n" * live) + METERS * live + more
    (folder / "market.toml").write_text(text)
    return folder / "market.toml"


def recording(periods):
    """A frame every 10 s from each phase of both devices, while the loads wander."""
    from opendssdirect import dss

    engine, random, rows = dss.NewContext(), np.random.default_rng(0), []
    engine.Text.Commands(LANE.read_text())
    engine.Text.Commands("Set ControlMode=off Tolerance=1e-10\nBatchEdit Load..* vminpu=0.5")
    usual = {load.Name(): (load.kW(), load.kvar()) for load in engine.Loads}
    for step in range(periods * 90):
        for name, (kw, kvar) in usual.items():
            share = 1 + 0.05 * np.sin(step / 40) + 0.01 * random.normal()
            engine.Text.Command(f"Edit Load.{name} kw={kw * share} kvar={kvar * share}")
        engine.Solution.Solve()
        # The current into each line is what its bus injects: neither has another branch.
        for device, line, first, phases in (
            ("head", "head_mill", 0, "abc"),
            ("farm", "farm", 2, "ac"),
        ):
            engine.Circuit.SetActiveElement(f"Line.{line}")
            volts = np.reshape(engine.CktElement.VoltagesMagAng(), (-1, 2))
            amperes = np.reshape(engine.CktElement.CurrentsMagAng(), (-1, 2))
            for k, phase in enumerate(phases, first):
                rows.append((iso(at(step / 90)), device, phase, *volts[k], *amperes[k]))
    columns = ["time", "device", "phase", "v_mag", "v_ang", "i_mag", "i_ang"]
    return pd.DataFrame(rows, columns=columns)
