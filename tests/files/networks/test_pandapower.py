"""Against pandapower's own power flow and optimal power flow, where the extra is installed."""

import json
from importlib.util import find_spec

import numpy as np
import pandas as pd
import pytest

import dlmp

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture
def pp():
    pytest.importorskip("pandapower.networks")
    return pytest.importorskip("pandapower")


def saved(pp, net, tmp_path):
    pp.to_json(net, str(tmp_path / "net.json"))
    return tmp_path / "net.json"


def multivoltage(pp):
    """Three-winding transformers, fused buses, open switches, an impedance and a shunt."""
    net = pp.networks.example_multivoltage()
    net.xward["in_service"] = False
    return net


def tapped(pp):
    net = pp.networks.create_cigre_network_mv(with_der="all")
    net.trafo[["tap_side", "tap_neutral", "tap_step_percent"]] = ["lv", 0, 1.5]
    net.trafo["tap_pos"], net.trafo["tap_changer_type"] = [2, -1], "Ratio"
    net.switch["closed"] = True
    return net


@pytest.mark.parametrize(
    "make",
    [
        multivoltage,
        tapped,
        lambda pp: pp.networks.mv_oberrhein(),
        lambda pp: pp.networks.create_cigre_network_lv(),
        lambda pp: pp.networks.example_simple(),
        lambda pp: pp.networks.case33bw(),
        lambda pp: pp.networks.case89pegase(),
    ],
)
def test_voltages_and_losses_are_pandapowers(pp, make, tmp_path):
    net = make(pp)
    ours = dlmp.power_flow(saved(pp, net, tmp_path))
    pp.runpp(net, numba=False, tolerance_mva=1e-9, calculate_voltage_angles=True, init="dc")
    theirs = net.res_bus.loc[ours.bus.astype(int)]
    assert len(ours) == net.res_bus.vm_pu.notna().sum()
    np.testing.assert_allclose(ours.v_pu, theirs.vm_pu, atol=1e-7)
    np.testing.assert_allclose(ours.angle_degrees, theirs.va_degree, atol=1e-5)
    loss = sum(net[f"res_{kind}"].pl_mw.sum() for kind in ("line", "trafo", "trafo3w", "impedance"))
    assert ours.attrs["loss_mw"] == pytest.approx(loss, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["net.json", "net"])
def test_a_table_may_fill_a_line_of_megabytes(pp, tmp_path, name):
    net = pp.networks.case4gs()
    pp.runpp(net, numba=False)
    net["profiles"] = {"load": pd.DataFrame(np.random.default_rng(0).random((35_040, 5)))}
    path = saved(pp, net, tmp_path).rename(tmp_path / name)
    assert max(map(len, path.read_text().splitlines())) > 3e6
    np.testing.assert_allclose(dlmp.power_flow(path).v_pu, net.res_bus.vm_pu, atol=1e-7)


def congested(pp):
    net = pp.networks.case33bw()
    net.line.loc[5, ["max_i_ka", "max_loading_percent"]] = [0.04, 100]
    unit = pp.create_sgen(
        net, 16, 0, controllable=True, min_p_mw=0, max_p_mw=1, min_q_mvar=-0.2, max_q_mvar=0.2
    )
    pp.create_poly_cost(net, unit, "sgen", 30, cp2_eur_per_mw2=4)
    load = pp.create_load(
        net, 24, 0.1, controllable=True, min_p_mw=0, max_p_mw=2, min_q_mvar=0, max_q_mvar=0
    )
    pp.create_poly_cost(net, load, "load", -21.5)
    return net


def piecewise(pp):
    net = pp.networks.case9()
    net.poly_cost = net.poly_cost.iloc[:0]
    pp.create_pwl_cost(net, 0, "ext_grid", [[0, 100, 10], [100, 300, 30]])
    pp.create_pwl_cost(net, 0, "gen", [[0, 80, 12], [80, 300, 25]])
    pp.create_pwl_cost(net, 1, "gen", [[0, 60, 5], [60, 300, 40]])
    return net


@pytest.mark.parametrize("make", [congested, piecewise, lambda pp: pp.networks.case30()])
def test_prices_are_pandapowers(pp, make, tmp_path):
    net = make(pp)
    ours = dlmp.clear(saved(pp, net, tmp_path)).price_table()
    tight = dict.fromkeys(["PDIPM_GRADTOL", "PDIPM_COMPTOL", "PDIPM_COSTTOL"], 1e-9)
    pp.runopp(net, numba=False, **tight)
    theirs = net.res_bus.loc[ours.bus.astype(int)]
    np.testing.assert_allclose(ours.price_p, theirs.lam_p, atol=2e-3)
    np.testing.assert_allclose(ours.price_q, theirs.lam_q, atol=2e-3)
    assert set(ours.quality) == {"good"}


@pytest.mark.parametrize("most_mvar", [3, 0.3], ids=["held", "gives way"])
@pytest.mark.parametrize("controllable", [True, False])
def test_generators_keep_their_setpoints_as_in_pandapowers_power_flow(
    pp, most_mvar, controllable, tmp_path
):
    """The one that holds a voltage is behind a closed switch, and an sgen is at the slack bus."""
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 11, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0, vm_pu=1.04), "ext_grid", 50)
    pp.create_line_from_parameters(net, 0, 1, 5, 0.3, 0.4, 10, 1)
    pp.create_switch(net, 1, 2, "b")
    pp.create_load(net, 1, 3, 1)
    ranges = {"min_p_mw": 0, "max_p_mw": 1, "min_q_mvar": -3, "max_q_mvar": most_mvar}
    pp.create_gen(net, 2, 0.5, vm_pu=1.02, controllable=controllable, **ranges)
    pp.create_sgens(net, [0, 1], 0.3, 0.2, controllable=True, **ranges)
    (tmp_path / "m.toml").write_text('[network]\nfile = "net.json"\ngenerators = false\n')
    saved(pp, net, tmp_path)
    clearing = dlmp.clear(tmp_path / "m.toml")
    pp.runpp(net, numba=False, enforce_q_lims=True)
    assert clearing.grid.value[0, 0] == pytest.approx(net.res_bus.vm_pu[1], abs=2e-6)
    bought = complex(*net.res_ext_grid.loc[0, ["p_mw", "q_mvar"]])
    assert clearing.dispatch.power[0] == pytest.approx([bought], abs=1e-4)
    assert clearing.quality() == ("good" if most_mvar == 3 else "degraded")


def test_what_is_not_supported_is_refused_by_name(pp, tmp_path):
    net = pp.networks.case9()
    pp.create_dcline(net, 3, 7, 10, 1, 0, 1, 1)
    with pytest.raises(dlmp.InputError, match="dcline 0 is not supported"):
        dlmp.clear(saved(pp, net, tmp_path))
    with pytest.raises(dlmp.InputError, match="ext_grid0 has no cost"):
        dlmp.clear(saved(pp, pp.networks.example_simple(), tmp_path))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"bus": [1, 2', "not JSON"),
        ('{"bus": []}', "no pandapower network"),
        (
            json.dumps(
                {
                    "_module": "pandapower.auxiliary",
                    "_class": "pandapowerNet",
                    "_object": json.dumps({"x": {"_module": "decimal", "_class": "Decimal"}}),
                }
            ),
            "decimal.Decimal",
        ),
    ],
)
def test_only_plain_networks_reach_pandapower(text, message, tmp_path):
    (tmp_path / "net.json").write_text(text)
    with pytest.raises(dlmp.InputError, match=message):
        dlmp.clear(tmp_path / "net.json")


@pytest.mark.skipif(bool(find_spec("pandapower")), reason="the extra is installed")
def test_the_missing_extra_is_named(tmp_path):
    empty = {"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": {}}
    (tmp_path / "net.json").write_text(json.dumps(empty))
    with pytest.raises(dlmp.InputError, match=r"dlmp\[pandapower\]"):
        dlmp.clear(tmp_path / "net.json")
