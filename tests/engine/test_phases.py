"""Markets on OpenDSS networks, against OpenDSS's own power flow and against balanced files."""

import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dlmp
from dlmp.cli import main
from dlmp.common.errors import InputError
from dlmp.engine import study
from dlmp.files.networks.opendss import read_opendss
from tests.support.opendss import Reference, dispatched

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).parents[2] / "examples"
FLEET = """
[[policy.ev-tariff.vehicle]]
id = "car"
battery_kwh = 50
charge_max_kw = 7
kwh_per_km = 0.2
[[policy.ev-tariff.driving]]
id = "nights"
patterns = [{ leave_hour = 19, return_hour = 20, km = 150, probability = 1 }]
[[policy.ev-tariff.fleet]]
id = "cars"
aggregator = "club"
bus = "LANE2"
phases = "b"
vehicles = 10
soc_initial = 0.3
"""
TIGHT = """
[market]
period_minutes = 60
start = 2026-06-01T16:00:00Z
[network]
file = "lane.dss"
{network}
[substation]
price = 40
price_q = 3
{more}
[[generator]]
id = "wye"
bus = "school"
phases = "a"
p_max_mw = 0.1
cost_linear = 50
cost_quadratic = 300
[[generator]]
id = "delta"
bus = "works"
connection = "delta"
p_max_mw = 0.4
cost_linear = 45
cost_quadratic = 50
[[generator]]
id = "tapped"
bus = "house"
phases = "ab"
connection = "delta"
p_max_mw = 0.009
cost_linear = 46
cost_quadratic = 3000
"""
_read = {}


@pytest.fixture
def lane(tmp_path, monkeypatch):
    """Writes the example with one change, and gives its path."""
    for path in (*EXAMPLES.glob("lane*"), EXAMPLES / "village-spot.csv"):
        shutil.copy(path, tmp_path)

    def read_once(path):
        text = path.read_text()
        return _read.get(text) or _read.setdefault(text, read_opendss(path))

    def edited(old="", new="", file="lane.toml"):
        text = (tmp_path / file).read_text()
        assert old in text
        (tmp_path / file).write_text(text.replace(old, new) if old else text + new)
        return tmp_path / "lane.toml"

    monkeypatch.setattr(study, "read_opendss", read_once)
    return edited


def command(capsys, *args):
    with pytest.raises(SystemExit) as ended:
        main(list(map(str, args)))
    return ended.value.code or 0, "".join(capsys.readouterr())


def measured(reference, limit):
    """A row of the limit table, as OpenDSS has it."""
    if limit.kind == "voltage":
        volts = {"school": 480 / 3**0.5, "house": 208 / 3**0.5, "works": 480}[limit.element]
        doubled = 2 if (limit.element, limit.phase) == ("house", "ab") else 1
        return abs(reference.volts(limit.element, limit.phase)) / volts / doubled
    if limit.kind == "unbalance":
        return reference.unbalance_percent(limit.element)
    if limit.kind == "substation_p":
        return -reference.mva("vsource.source").real
    name = limit.element if "." in limit.element else f"line.{limit.element}"
    return reference.amperes(name, limit.phase) if limit.phase else reference.mva(name).real


def assert_opendss_agrees(path, clearing, period, nodes):
    """The binding limits, and each part of the prices at these nodes."""
    own = study.Study.load(path)
    reference, case = Reference(own.config.network.file), own.case()
    for node, change in zip(own.grid.nodes, case.load[period] - own.grid.load, strict=True):
        if change:
            reference.draw(*node, change)
    dispatched(reference, clearing, own.config.participants, period)
    start = clearing.period_starts[period]
    limits = clearing.limit_table()
    limits = limits[(limits.period_start == start) & (limits.shadow_price != 0)]
    for limit in limits.itertuples():
        side = limit.upper if limit.shadow_price > 0 else limit.lower
        assert measured(reference, limit) == pytest.approx(side, rel=1e-5)

    def costs():
        parts = [-(case.price[period].conj() * reference.mva("vsource.source")).real, 0, 0]
        for limit in limits.itertuples():
            part = 1 + (limit.kind in ("voltage", "unbalance"))
            parts[part] += limit.shadow_price * measured(reference, limit)
        return np.array(parts)

    prices = clearing.price_table().set_index(["period_start", "bus", "phase"])
    for node in nodes:
        row, slope = prices.loc[start, *node], partial(reference.slope, costs, *node)
        parts = [row.energy + row.loss, row.congestion, row.voltage]
        np.testing.assert_allclose(parts, slope(1e-5), atol=2e-3, rtol=1e-4)
        assert row.price_q == pytest.approx(slope(1e-5j).sum(), abs=2e-3, rel=1e-4)
        assert row.energy == case.price[period].real
    return reference, costs, limits


@pytest.mark.parametrize(
    ("network", "more", "binds"),
    [
        ("v_min_pu = 0.985", "", "voltage school a"),
        ("", '[[bus]]\nid = "House"\nv_min_pu = 0.992', "voltage house a"),
        ("unbalance_max_percent = 0.7", "", "unbalance church "),
        ("", '[[line]]\nid = "drop"\ni_max_a = 40', "line_a drop a"),
        ("", '[[line]]\nid = "transformer.works"\ni_max_a = 25', "line_a transformer.works"),
        ("", '[[line]]\nid = "mill_green"\np_max_mw = 1.48', "line_p mill_green "),
        ("", "p_max_mw = 2.2", "substation_p grid "),
    ],
)
def test_prices_are_differences_in_opendss_and_support_the_dispatch(lane, network, more, binds):
    path = lane()
    path.write_text(TIGHT.format(network=network, more=more))
    clearing = dlmp.clear(path)
    assert clearing.quality().value == "good"
    nodes = [("school", "a"), ("farm", "c"), ("works", "b"), ("house", "a"), ("house", "b")]
    reference, costs, limits = assert_opendss_agrees(path, clearing, 0, nodes)
    assert binds in " | ".join(limits.kind + " " + limits.element + " " + limits.phase)
    dispatch, marginal = clearing.dispatch_table().set_index("participant"), 0
    for unit in study.Study.load(path).config.participants:
        row = dispatch.loc[unit.id]
        price = np.mean([reference.slope(costs, unit.bus, leg, 1e-5).sum() for leg in unit.legs])
        assert row.price_p == pytest.approx(price, abs=2e-3, rel=1e-4)
        best = np.clip((price - unit.cost_linear) / (2 * unit.cost_quadratic), 0, unit.p_max_mw)
        assert row.p_mw == pytest.approx(best, abs=2e-5)
        marginal += 0 < best < unit.p_max_mw
    assert marginal


def test_an_ungrounded_bus_is_priced_between_its_phases(lane):
    lane("buses=[mill works]", "buses=[mill works] conns=[delta delta]", "lane.dss")
    path = lane("i_max_a = 60", 'i_max_a = 60\n[[line]]\nid = "works"\ni_max_a = 25')
    lane('id = "works"', 'id = "transformer.works"')
    nodes = [("works", phase) for phase in ("ab", "bc", "ca")]
    limits = assert_opendss_agrees(path, dlmp.clear(path), 0, nodes)[2]
    assert "transformer.works" in set(limits.element)
    with pytest.raises(InputError, match=r"'turbine' is at bus works, which is not grounded"):
        dlmp.clear(lane('bus = "works"\nconnection = "delta"', 'bus = "works"'))


def test_over_a_horizon_a_price_is_the_cost_of_more_load(lane):
    clearing = dlmp.clear(path := lane())
    limits = assert_opendss_agrees(path, clearing, 2, [("lane2", "b"), ("green", "a")])[2]
    assert limits[["element", "phase", "value"]].to_numpy().tolist() == [["lane1", "b", 60]]
    power = clearing.dispatch_table().pivot(index="period_start", columns="participant")
    battery, own = power.p_mw.battery.to_numpy(), power.price_p.battery.to_numpy()
    # It charges and discharges in part in these two hours, so its losses set their ratio.
    assert -0.05 < battery[1] < 0 < battery[3] < 0.05
    assert own[1] / own[3] == pytest.approx(0.95**2, abs=1e-5)
    assert list(power.p_mw.boiler) == [-0.003, -0.003, 0, -0.006]
    more = dlmp.clear(lane("b,0.32,", "b,0.321,", "lane-forecast.csv")).cost
    less = dlmp.clear(lane("b,0.321,", "b,0.319,", "lane-forecast.csv")).cost
    price = clearing.price_table().query("bus == 'lane2'").price_p.iloc[2]
    assert (more - less) / 0.002 == pytest.approx(price, abs=0.01)


def test_a_transformers_own_rating_holds_unless_limits_are_off(lane):
    path = lane("kvas=[1000 1000]", "kvas=[550 550]", "lane.dss")
    limits = assert_opendss_agrees(path, dlmp.clear(path), 0, [("works", "a")])[2]
    assert set(limits.element) == {"transformer.works"}
    assert limits.upper.iloc[0] == pytest.approx(1.1 * 550 / 12.47 / 3**0.5)
    table = dlmp.clear(lane("v_min_pu", "limits = false\nv_min_pu")).limit_table()
    assert set(table[table.kind == "line_a"].element) == {"lane1"}


@pytest.mark.parametrize(
    ("old", "new", "says"),
    [
        ("i_max_a = 60", "i_max_a = 5", "the rated current of line lane1 phase b"),
        ("v_min_pu = 0.95", "v_min_pu = 0.99", "v_min_pu of bus school phase a"),
        ("v_min_pu = 0.95", "unbalance_max_percent = 0.8", "unbalance_max_percent at bus"),
    ],
)
def test_a_limit_that_cannot_be_met_is_named(lane, old, new, says):
    clearing = dlmp.clear(lane(old, new))
    assert clearing.quality(2).value == "scarcity"
    assert says in clearing.reason(2)


def test_a_balanced_feeder_in_three_phases_has_the_balanced_prices(tmp_path):
    script = "New Circuit.v bus1=s basekv=11 pu=1.02 r1=0 x1=1e-6 r0=0 x0=1e-6\n"
    listed = '[[bus]]\nid = "s"\nnominal_kv = 11\n'
    limits = {"m": "i_max_a = 108\n", "e": "", "w": ""}
    market = ""
    for start, end, r, x, mw in (
        ("s", "m", 0.8, 0.9, 1.2),
        ("m", "e", 2, 1, 0.9),
        ("m", "w", 1, 2, 0.4),
    ):
        script += f"New Line.{end} bus1={start} bus2={end} r1={r} x1={x} r0={3 * r} x0={3 * x} "
        script += f"c1=0 c0=0\nNew Load.{end} bus1={end} kv=11 kw={1e3 * mw} kvar={300 * mw}\n"
        listed += (
            f'[[bus]]\nid = "{end}"\nnominal_kv = 11\nload_mw = {mw}\nload_mvar = {0.3 * mw}\n'
        )
        listed += f'[[line]]\nid = "{end}"\nfrom_bus = "{start}"\nto_bus = "{end}"\n'
        listed += f"r_ohm = {r}\nx_ohm = {x}\n{limits[end]}"
        market += f'[[generator]]\nid = "g{end}"\nbus = "{end}"\np_max_mw = 1\n'
        market += f"cost_linear = {45 + 5 * r}\ncost_quadratic = 10\n"
    market = (
        f'[substation]\nbus = "s"\nprice = 40\n{{}}\n[network]\nv_min_pu = 0.9895\n{{}}\n{market}'
    )
    (tmp_path / "v.dss").write_text(script)
    (tmp_path / "one.toml").write_text(market.format("voltage_pu = 1.02", listed))
    (tmp_path / "three.toml").write_text(
        market.format("", f'file = "v.dss"\n[[line]]\nid = "m"\n{limits["m"]}')
    )
    one, three = (dlmp.clear(tmp_path / name) for name in ("one.toml", "three.toml"))
    assert set(one.limit_table().query("shadow_price != 0").kind) == {"voltage", "line_a"}
    np.testing.assert_allclose(three.dispatch.power, one.dispatch.power, atol=1e-5)
    # Three like limits may share their multiplier in any way, which leaves the mean alone.
    parts = ["price_p", "price_q", "loss", "congestion", "voltage"]
    mean = three.price_table().groupby("bus")[parts].mean()
    pd.testing.assert_frame_equal(mean, one.price_table().groupby("bus")[parts].mean(), atol=2e-3)
    spread = three.price_table().groupby("bus").price_p.agg(np.ptp)
    assert spread.max() < 0.01


@pytest.mark.parametrize("policy", ["chance-constrained", "lpv"])
def test_a_margin_is_the_quantile_of_the_current_in_opendss(lane, policy):
    settings = "[policy.chance-constrained]\nflow_risk = 0.05\nsigma_mw = { LANE2 = 0.01 }\n"
    clearing = dlmp.clear(path := lane(new=settings), policy=policy)
    reference = Reference(path.with_suffix(".dss"))
    reference.draw("lane2", "b", 0.32 + 0.08j - 0.17 * (1 + 1j * np.tan(np.arccos(0.97))))
    dispatched(reference, clearing, study.Study.load(path).config.participants, 2)
    amperes = partial(reference.amperes, "line.lane1", "b")
    assert amperes() + 1.6449 * 0.01 * reference.slope(
        amperes, "lane2", "b", 1e-4
    ) == pytest.approx(60, abs=0.01)
    if policy == "lpv":
        price = clearing.price_table().query("bus == 'lane2'").lpv.sum()
        more = dlmp.clear(lane("LANE2 = 0.01", "LANE2 = 0.0101"), policy=policy)
        assert (more.cost - clearing.cost) / 1e-4 == pytest.approx(price, rel=0.01)


def test_margins_found_in_parts_and_late_are_the_same(lane, monkeypatch):
    path = lane(new="[policy.chance-constrained]\nsigma_share = 0.2\n")
    whole = dlmp.clear(path, policy="lpv")
    assert whole.prices.voltage.any() or whole.prices.congestion[0].any()
    monkeypatch.setattr("dlmp.market.grid.MOST_GRADIENTS", 1000)
    parted = dlmp.clear(path, policy="lpv")
    np.testing.assert_allclose(parted.prices.price_p, whole.prices.price_p, rtol=1e-4)


def test_unbalance_keeps_a_margin_too(lane):
    path = lane()
    settings = "[policy.chance-constrained]\nsigma_mw = { church = 0.005 }"
    path.write_text(TIGHT.format(network="unbalance_max_percent = 0.75", more=settings))
    table = dlmp.clear(path, policy="chance-constrained").limit_table().query("shadow_price != 0")
    assert list(table.kind) == ["unbalance"]
    assert table.value.iloc[0] < 0.745


def test_a_fleet_on_one_phase_charges_within_its_laterals_limit(lane):
    clearing = dlmp.clear(lane(new=FLEET), policy="ev-tariff")
    cars = clearing.dispatch_table().query("participant == 'cars'")
    prices = clearing.price_table().query("bus == 'lane2'")
    assert cars.p_mw.sum() < -0.05
    assert list(cars.price_p) == pytest.approx(list(prices.price_p), abs=2e-6)
    first = clearing.limit_table().query("element == 'lane1' and kind == 'line_a'").iloc[0]
    assert first.value == pytest.approx(60, abs=1e-3)
    assert prices.congestion.iloc[0] > 1


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        (["Church,2,0.1"], {"a": 0.28, "b": 0.1, "c": 0}),
        (["farm,,0.5"], {"a": 0.32, "c": 0.18}),
        (["house,ab,0.004"], {"a": 0.002, "b": 0, "ab": 0.004}),
        (["house,a,0.004", "house,b,0.003"], {"a": 0.004, "b": 0.003, "ab": 0}),
        (["works,ab,0.1", "works,CB,0.2"], {"ab": 0.1, "bc": 0.2, "ca": 0.62 / 3, "a": 0}),
    ],
)
def test_a_forecast_replaces_the_load_of_its_own_phases(lane, rows, expected):
    text = "".join(f"2026-06-01T16:00:00Z,{row},0\n" for row in rows)
    own = study.Study.load(lane(new=text, file="lane-forecast.csv"))
    load = dict(zip(own.grid.nodes, own.case().load[0].real, strict=True))
    bus = rows[0].partition(",")[0].lower()
    assert {phase: load[bus, phase] for phase in expected} == pytest.approx(expected)


@pytest.mark.parametrize(
    ("old", "new", "says"),
    [
        ('bus = "lane2"', 'bus = "lane2.2"', "no live bus: did you mean 'lane2'"),
        ('phases = "b"', 'phases = "a"', 'bus lane2 has only "b"'),
        ('id = "lane1"', 'id = "lane9"', "no closed line of the network: did you mean"),
        ('id = "lane1"', 'id = "lane1"\nfrom_bus = "mill"', "joins green and lane1"),
        ("i_max_a = 60", 'i_max_a = 60\n[[line]]\nid = "Line.LANE1"', "two .* name 'lane1'"),
        ("", '[[bus]]\nid = "mill"\nv_min_pu = 1\n[[bus]]\nid = "Mill"', "two .* name 'mill'"),
        ("", '[[bus]]\nid = "churhc"', "did you mean 'church'"),
        ("[substation]", '[substation]\nbus = "haed"', "did you mean 'head'"),
        ("[substation]", '[substation]\nbus = "green"', "lies before the substation"),
        ("[substation]", '[substation]\nbus = "house"', "feeds no other bus"),
        ("[market]", '[market]\nmodel = "socp"', "'socp' cannot price an unbalanced"),
        ("[market]", '[market]\nmodel = "lindistflow"', "'lindistflow' cannot price"),
        ("[market]", '[market]\nmodel = "calibrated"', "'calibrated' needs measurements"),
        ("lane2,b", "lane2,a", "has phase a, and that bus is priced at b"),
        ("lane2,b", "lane2,x", "line 2: phase 'x' is no phase"),
        ("lane2,b", "works,a", "shares a load with phase"),
    ],
)
def test_a_slip_is_named_with_its_file(lane, old, new, says):
    file = "lane-forecast.csv" if "," in old else "lane.toml"
    with pytest.raises(InputError, match=f"{file}.*{says}"):
        dlmp.clear(lane(old, new, file))


def test_power_is_bought_at_the_substations_bus_whatever_open_tie_passes_it(lane):
    path = lane()
    path.write_text('[network]\nfile = "lane.dss"\n[substation]\nprice = 40\nbus = "LANE1"\n')
    prices, reference = dlmp.clear(path).price_table(), Reference(path.with_suffix(".dss"))
    assert list(dict.fromkeys(prices.bus)) == ["lane1", "lane2", "pole", "house"]
    bought = reference.slope(lambda: -reference.mva("line.lane1", 1).real, "house", "b", 1e-5)
    assert prices.price_p.iloc[-1] == pytest.approx(40 * bought, abs=1e-3)


def test_a_script_alone_gives_loss_prices_a_summary_and_a_power_flow(lane, tmp_path, capsys):
    script = lane().with_suffix(".dss")
    reference = Reference(script)

    def bought():
        return -reference.mva("vsource.source").real

    table = dlmp.power_flow(script)
    # The PV system gives 96 kW.
    assert table.attrs["loss_mw"] == pytest.approx(bought() + 0.096 - table.load_mw.sum(), abs=1e-6)
    row = table.set_index(["bus", "phase"]).loc["works", "ca"]
    volts = 480 * row.v_pu * np.exp(1j * np.radians(row.angle_degrees))
    assert volts == pytest.approx(reference.volts("works", "ca"), rel=1e-6)
    status, said = command(capsys, "inspect", script)
    assert not status
    assert f"loss {1e3 * table.attrs['loss_mw']:.2f} kW" in said
    assert "at bus school phase a" in said
    status, said = command(capsys, "clear", script, "--out", tmp_path / "out")
    assert not status
    assert "These are loss prices" in said
    prices = pd.read_csv(tmp_path / "out/prices.csv").set_index(["bus", "phase"]).price_p
    assert prices["farm", "c"] == pytest.approx(100 * reference.slope(bought, "farm", "c", 1e-3))
    with pytest.raises(InputError, match="load_mw cannot amend"):
        dlmp.power_flow(lane(new='[[bus]]\nid = "mill"\nload_mw = 1'))
