"""Meshes on which rounds of tangents stall or go astray, against IPOPT."""

import numpy as np
import pytest

import dlmp
from dlmp.market.network import exact
from tests.support.matpower import write_case
from tests.support.meshes import ipopt_optimum, random_mesh

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:::pypower")]


@pytest.mark.parametrize(
    ("seed", "rate"),
    [(52, 1e4), (218, 1), (20, 0.01)],
    ids=["stalls in small units", "dearer optimum", "seems scarce in large units"],
)
def test_the_optimum_is_ipopts(seed, rate, tmp_path):
    case = random_mesh(seed)
    cost, prices = ipopt_optimum(case)
    case["gencost"][:, 4] *= rate
    clearing = dlmp.clear(write_case(case, tmp_path / "c.m"))
    # The last one's limits are so dear that its multipliers prove little.
    assert [flag.code for flag in clearing.flags] == ["OPTIMUM_LOCAL"] * (seed == 20)
    assert 4 * clearing.cost / rate == pytest.approx(cost, rel=1e-6)
    np.testing.assert_allclose(clearing.prices.price_p[0] / rate, prices, atol=2e-3)


def test_an_optimum_that_a_flat_start_cannot_better_is_not_good_if_another_start_can(tmp_path):
    case = random_mesh(1343)
    random = np.random.default_rng(1348)
    case["branch"][:, 4] = random.uniform(0.1, random.choice([0.3, 0.45, 0.6]), len(case["branch"]))
    clearing = dlmp.clear(write_case(case, tmp_path / "c.m"))
    assert ipopt_optimum(case, seed=8)[0] < 0.995 * 4 * clearing.cost
    assert clearing.quality() == "degraded" and "the optimum is local" in clearing.reason()


def test_a_mesh_that_ipopt_cannot_serve_is_scarce(tmp_path):
    case = random_mesh(15)
    assert ipopt_optimum(case) is None
    assert dlmp.clear(write_case(case, tmp_path / "c.m")).quality() == "scarcity"


def test_an_optimum_that_is_proved_cheapest_is_not_solved_again(tmp_path, monkeypatch):
    monkeypatch.delattr(exact, "curved_branches")
    assert not dlmp.clear(write_case(random_mesh(3), tmp_path / "c.m")).flags


def test_a_machine_that_only_consumes_keeps_both_reactive_limits(tmp_path):
    case = random_mesh(3)
    case["gen"][1, 8:10], case["gencost"][1, 4] = (0, -20), 90
    clearing = dlmp.clear(write_case(case, tmp_path / "c.m"))
    assert 4 * clearing.cost == pytest.approx(ipopt_optimum(case)[0], rel=1e-6)
