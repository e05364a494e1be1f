"""OpenDSS feeders: the power flow, the prices and the times beside their peers'.

Run from the checkout: python -m benchmarks.unbalanced {flow,distopf,large} MASTER.dss ...
docs/opendss.md gives the method.
"""

import argparse
import os
import shutil
import time
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"))

import numpy as np
import pandas as pd

import dlmp
from benchmarks.speed.measure import apart, peak_mb, verdict
from dlmp.engine.study import Study
from tests.support.opendss import Reference, dispatched

PRICE, REPEATS = 35.0, 3


def flow(master, _):
    grid, reference = Study.load(master).grid, Reference(master)
    model = grid.model()
    ours = model.solve(-grid.load[None], np.zeros(1, complex)).voltage[0]
    volts = 1e3 * grid.network.conductors.nominal_kv[model.pairs[:, 0]]
    theirs = np.array([reference.volts(*node) for node in grid.nodes]) / volts
    error = (abs(ours - theirs) / model.nominal).max()
    print(f"{master.name}: {len(ours):,} nodes, {error:.0e} p.u. {verdict('1e-6', error < 1e-6)}")


def distopf(master, folder):
    if not (find_spec("distopf") and shutil.which("ipopt")):
        raise SystemExit("this needs distopf, and the program ipopt on the path")
    script = folder / "feeder.dss"
    script.write_text(
        f'Redirect "{master}"\nSolve\nSet ControlMode=Off\n'
        "BatchEdit Load..* model=1 vminpu=0.5 vmaxpu=1.5\nSolve\n"
    )
    nodes, random = _loaded(script), np.random.default_rng(1)
    hosts = nodes.drop_duplicates("bus").sample(20, random_state=1)
    costs = random.uniform(30, 60, len(hosts))
    lowest, buses = nodes["v_pu"].min() + 0.01, list(dict.fromkeys(nodes["bus"]))
    text = f'[network]\nfile = "feeder.dss"\nlimits = false\n[substation]\nprice = {PRICE}\n'
    text += "".join(f'[[bus]]\nid = "{bus}"\nv_min_pu = {lowest}\n' for bus in buses)
    for host, cost in zip(hosts.itertuples(), costs, strict=True):
        text += _unit("generator", host, p_max_mw=0.1, cost_linear=cost, cost_quadratic=100)
    (folder / "market.toml").write_text(text)

    study, reading = _fastest(lambda: Study.load(folder / "market.toml"))
    clearing, ours = _fastest(lambda: Study.load(folder / "market.toml").clear())
    prices, theirs = _fastest(lambda: _distopf_prices(script, hosts, costs, buses, lowest))
    exact = _differences(script, study, clearing)
    own = clearing.price_table().set_index(["bus", "phase"])["price_p"]
    shared = prices.index.intersection(exact.index)
    binding = np.count_nonzero(clearing.grid.shadow_price)
    print(f"{len(shared)} nodes at {exact.min():.1f} to {exact.max():.1f}, {binding} limits bind")
    for name, found, seconds in (("dlmp", own, ours), ("distopf", prices, theirs)):
        error = 100 * abs(found[shared] / exact[shared] - 1)
        print(f"{name}: {seconds:.2f} s, error {error.mean():.2g} %, at most {error.max():.2g} %")
    print(f"of ours, {reading:.2f} s is reading the file")
    print(f"{theirs / ours:.0f} times as fast {verdict('10 times', theirs >= 10 * ours)}")


def large(master, folder):
    import opendssdirect

    def load_and_solve():
        engine = opendssdirect.NewContext()
        engine(f'redirect "{master}"\nset maxiterations=100 maxcontroliter=100\nsolve')

    opendssdirect.Basic.AllowChangeDir(False)
    theirs = _fastest(load_and_solve)[1]
    seconds, memory, outcome = apart(_clear, _market(master, folder, 1, 12), REPEATS)
    ratio = seconds / theirs
    print(f"OpenDSS loads and solves it in {theirs:.2f} s")
    print(f"1 period, 12 participants: {seconds:.2f} s, {memory:.0f} MB, {outcome}")
    print(f"{ratio:.1f} times as long {verdict('10 times, 1 GB', ratio < 10 and memory < 1024)}")
    seconds, memory, outcome = apart(_clear, _market(master, folder, 24, 200), 1)
    print(f"24 periods, 200 participants: {seconds:.1f} s, {memory:.0f} MB, {outcome}")
    print(verdict("30 s", seconds < 30))


def _market(master, folder, periods, participants):
    """A day that peaks at the file's loads, with a voltage band that binds there."""
    table, random = dlmp.power_flow(master), np.random.default_rng(1)
    nodes = table[table["load_mw"] > 0]
    times = pd.date_range("2026-01-01", periods=periods, freq="h", tz="UTC")
    shape = 0.9 + 0.1 * np.cos(np.arange(periods) * np.pi / 12)
    pd.DataFrame({"time": times, "price": PRICE * shape**4}).to_csv(folder / "p.csv", index=False)
    power = (
        nodes.groupby("bus")[["load_mw", "load_mvar"]].sum().set_axis(["p_mw", "q_mvar"], axis=1)
    )
    rows = {time: power * share for time, share in zip(times, shape, strict=True)}
    pd.concat(rows, names=["time", "name"]).to_csv(folder / "f.csv")
    text = f"[market]\nperiod_minutes = 60\nhorizon_periods = {periods}\n"
    text += 'forecast_file = "f.csv"\n' * (periods > 1) + '[substation]\nprice_file = "p.csv"\n'
    text += f"[network]\nfile = '{master}'\nlimits = false\n"
    text += f"v_min_pu = {nodes['v_pu'].min() + 0.015}\n"
    # The primary's nodes are those that lose least to a load of their own.
    model = Study.load(master).model()
    drawn = table[table["phase"].str.len() == 1].sample(5 * participants, random_state=1)
    hosts = drawn.iloc[np.argsort(model.own_resistance(drawn.index.to_numpy()))[: 2 * participants]]
    mw = 0.2 * nodes["load_mw"].sum() / participants
    for k, host in enumerate(hosts.sample(participants, random_state=1).itertuples()):
        if k % 10 < 7:
            cost = {"cost_linear": random.uniform(30, 60), "cost_quadratic": 5 / mw}
            text += _unit("generator", host, p_max_mw=mw, **cost)
        elif k % 10 < 9:
            sizes = {"charge_max_mw": mw, "discharge_max_mw": mw, "energy_max_mwh": 4 * mw}
            text += _unit("storage", host, charge_efficiency=0.9, **sizes)
        else:
            text += _unit("flexible_load", host, p_max_mw=mw, desired_mw=mw / 4)
    (folder / "market.toml").write_text(text)
    return folder / "market.toml"


def _clear(path, repeats):
    clearing, seconds = _fastest(lambda: Study.load(path).clear(), repeats)
    qualities = {clearing.quality(t).value for t in range(len(clearing.period_starts))}
    binding = np.count_nonzero(clearing.grid.shadow_price)
    return seconds, peak_mb(), f"{binding} limits bind, {' and '.join(sorted(qualities))}"


def _loaded(script):
    table = dlmp.power_flow(script)
    return table[(table["load_mw"] > 0) & (table["phase"].str.len() == 1)]


def _unit(kind, host, **terms):
    head = f'[[{kind}]]\nid = "u{host.Index}"\nbus = "{host.bus}"\nphases = "{host.phase}"\n'
    return head + "".join(f"{key} = {value}\n" for key, value in terms.items())


def _fastest(work, repeats=REPEATS):
    """The result, and the least CPU seconds of this process and its children."""
    spent = []
    for _ in range(repeats):
        start = time.process_time() + sum(os.times()[2:4])
        result = work()
        spent.append(time.process_time() + sum(os.times()[2:4]) - start)
    return result, min(spent)


def _differences(script, study, clearing):
    """The prices by central differences in OpenDSS, once they are seen to support the dispatch."""
    reference, state, units = Reference(script), clearing.grid, study.config.participants
    bound = [(n, own) for n, own in zip(state.limits, state.shadow_price[0], strict=True) if own]
    dispatched(reference, clearing, units)

    def pu(limit):
        reference.dss.Circuit.SetActiveBus(limit.element)
        return abs(reference.volts(limit.element, limit.phase)) / 1e3 / reference.dss.Bus.kVBase()

    def cost():
        return sum(own * pu(n) for n, own in bound) - PRICE * reference.mva("vsource.source").real

    assert all(pu(limit) > limit.lower - 1e-6 for limit in state.limits)
    assert all(pu(limit) < limit.lower + 1e-6 for limit, _ in bound)
    nodes = zip(clearing.prices.buses, clearing.prices.phases, strict=True)
    exact = pd.Series({n: reference.slope(cost, *n, 0.005) for n in nodes if len(n[1]) == 1})
    for unit, power in zip(units, clearing.dispatch.power[0].real, strict=True):
        best = (exact[unit.bus, unit.phases] - unit.cost_linear) / (2 * unit.cost_quadratic)
        assert abs(np.clip(best, 0, unit.p_max_mw) - power) < 1e-4
    return exact


def _distopf_prices(script, hosts, costs, buses, lowest):
    import distopf as peer
    from distopf.pyomo_models.objectives import substation_power_objective_rule

    case = peer.create_case(script)
    table, numbers = case.bus_data, case.bus_data.set_index("name")["id"]
    table["v_min"], table["v_max"] = np.where(table["name"].isin(buses), lowest, 0.5), 1.5
    rows = [
        dict.fromkeys(case.gen_data.columns, 0.0)
        | {"id": numbers[bus], "name": bus, "phases": phase, "primary_phase": ""}
        | {f"p_{phase}": 0.1, f"s_{phase}_max": 0.2, "control_variable": "P", "gen_shape": ""}
        for bus, phase in zip(hosts["bus"], hosts["phase"], strict=True)
    ]
    case.gen_data = pd.DataFrame(rows)

    def cost(model):
        made = [model.p_gen[row["id"], row["phases"], 0] for row in rows]
        own = sum(c * p + 100 * p**2 for c, p in zip(costs, made, strict=True))
        return PRICE * substation_power_objective_rule(model) + own

    model = case.run_opf(formulation="branchflow", objective=cost, solver="ipopt").model
    names = table.set_index("id")["name"]
    balances = model.power_balance_p.items()
    # Pyomo turns some rows round, and their multipliers with them. Every price here is positive.
    return pd.Series({(names[key[1]], key[2]): abs(model.dual[row]) for key, row in balances})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    rows = {row.__name__: row for row in (flow, distopf, large)}
    parser.add_argument("row", choices=rows)
    parser.add_argument("masters", nargs="+", type=Path, metavar="MASTER.dss")
    options = parser.parse_args()
    for master in [path.resolve() for path in options.masters]:
        with TemporaryDirectory() as folder:
            rows[options.row](master, Path(folder))
