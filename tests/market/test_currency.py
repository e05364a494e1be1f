"""Nothing depends on the size of the currency's unit, and no feasible case is scarce."""

from dataclasses import replace

import numpy as np
import pytest

import dlmp
from dlmp.grid.limits import Limit
from dlmp.grid.participants import Generator
from tests.support.markets import both_prices, clear, model_of, small_case, small_feeder
from tests.support.matpower import published, write_case

KNOWN = ["ac", "socp", "lindistflow"]


def market(rate, limit):
    unit = Generator(id="g", bus="c", p_max_mw=0.5, cost_linear=60 * rate, cost_quadratic=9 * rate)
    limits = (Limit("line_p", "ab", -limit, limit),)
    return small_case([20 * rate, 0], [unit], limits=limits, scarcity_price=1e4 * rate)


@pytest.mark.parametrize("name", ["circuit", *KNOWN])
@pytest.mark.parametrize("limit", [0.7, 0.3], ids=["congested", "scarce"])
def test_prices_and_flags_follow_the_currency(name, limit):
    cases = {rate: market(rate, limit) for rate in (1, 0.01, 1e4)}
    model = model_of(name, small_feeder(), cases[1])
    found = {rate: clear(case, model) for rate, case in cases.items()}
    for rate, clearing in found.items():
        assert [f.code for f in clearing.flags] == [f.code for f in found[1].flags]
        np.testing.assert_allclose(both_prices(clearing) / rate, both_prices(found[1]), 1e-6, 1e-5)


@pytest.mark.parametrize("rate", [0.01, 1e4])
def test_a_network_files_scarcity_follows_its_costs(rate, tmp_path):
    case = published("case9")
    case["gen"][:, 8] = 90
    dollars = dlmp.clear(write_case(case, tmp_path / "c.m"))
    case["gencost"][:, 4:] *= rate
    other = dlmp.clear(write_case(case, tmp_path / "c.m"))
    assert other.reason() == dollars.reason() != ""
    np.testing.assert_allclose(other.prices.price_p / rate, dollars.prices.price_p, 1e-5)


def remote_relief():
    """Only a unit with half the reach can lift the far end, so a MWh there costs two of its own."""
    unit = Generator(id="g", bus="b", p_max_mw=2, cost_linear=400)
    return small_case([20], [unit], limits=(Limit("voltage", "c", 0.99),), scarcity_price=500)


@pytest.mark.parametrize("name", KNOWN)
def test_a_known_network_keeps_a_limit_that_can_be_kept(name):
    case = remote_relief()
    clearing = clear(case, model_of(name, small_feeder(), case))
    assert not clearing.flags
    assert clearing.grid.value[0, 0] == pytest.approx(0.99, abs=1e-6)
    assert clearing.prices.price_p[0, 1:] == pytest.approx([400, 780], rel=0.02)


def test_so_does_one_by_phase(tmp_path):
    (tmp_path / "f.dss").write_text(
        "new circuit.f basekv=10 bus1=a mvasc3=1e6 mvasc1=1e6\n"
        "new line.ab bus1=a bus2=b r1=1 x1=1 r0=1 x0=1 c1=0 c0=0\n"
        "new line.bc bus1=b bus2=c r1=1 x1=1 r0=1 x0=1 c1=0 c0=0\n"
        "new load.c bus1=c kv=10 kw=700 kvar=0\nset voltagebases=[10]\ncalcv\n"
    )
    (tmp_path / "m.toml").write_text(
        '[market]\nscarcity_price = 100\n[network]\nfile = "f.dss"\nv_min_pu = 0.99\n'
        '[substation]\nprice = 20\n[[generator]]\nid = "g"\nbus = "b"\np_max_mw = 2\n'
        "cost_linear = 95\n"
    )
    clearing = dlmp.clear(tmp_path / "m.toml")
    assert clearing.quality() != "scarcity"
    assert clearing.grid.value.min() == pytest.approx(0.99, abs=1e-6)


def test_scarcity_beside_an_offer_above_the_scarcity_price_names_that_price():
    case = replace(remote_relief(), scarcity_price=300)
    clearing = clear(case, model_of("ac", small_feeder(), case))
    assert "scarcity_price, 300, is below an offer of 400" in clearing.reason()
