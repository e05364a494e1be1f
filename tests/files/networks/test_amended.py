"""Network files that are changed by statements or by TOML, and forecasts with gaps."""

from pathlib import Path

import numpy as np
import pytest

import dlmp
from dlmp.files.networks.matpower import read_matpower
from dlmp.files.networks.read import read_network
from tests.support.matpower import by_bus, published, their_optimum, write_case

EXAMPLES = Path(__file__).parents[3] / "examples"


@pytest.fixture
def case9(tmp_path):
    def changed(statements=""):
        path = write_case(published("case9"), tmp_path / "case.m")
        path.write_text(path.read_text() + statements)
        return path

    return changed


def test_rows_are_deleted_and_appended(case9, tmp_path):
    path = case9(
        "mpc.branch(5,:)=[]; mpc.gen(:,11:end) = [ ];\n"
        "mpc.gen(end+1,:)=mpc.gen(3,:); mpc.gencost(end+1,:)=mpc.gencost(3,:);"
    )
    case = published("case9")
    case["branch"] = np.delete(case["branch"], 4, axis=0)
    for table in ("gen", "gencost"):
        case[table] = case[table][[0, 1, 2, 2]]
    found, right = read_matpower(path), read_matpower(write_case(case, tmp_path / "right.m"))
    assert (len(found.branches), len(found.units)) == (8, 4)
    assert (found.branches, found.units) == (right.branches, right.units)


@pytest.mark.parametrize(
    ("statement", "why"),
    [
        ("mpc.branch(10,:)=[];", "has no row 10: it has 9"),
        ("mpc.branch(5,3)=[];", "only whole rows or columns"),
        ("mpc.branch(1,1e7)=1;", "too large"),
        ("mpc.branch(0,1)=1;", "has no row 0"),
        ("mpc.branch(1,9)=1e-200;", "TAP is 1e-200"),
        ("mpc.branch(2,3)=1e300;", "BR_R is 1e.300"),
        ("mpc.gen(1,9:10)=Inf;", "PMIN is inf"),
        ("mpc.gen(1,4:5)=-Inf;", "QMAX is -inf"),
        ("mpc.gen(1,6)=1e-200;", "VG"),
        ("mpc.gen(3,[9 10 4 5])=[0 -Inf 0 -Inf];", "power factor"),
        ("mpc.bus(5,3)=1e300;", "PD is"),
    ],
)
def test_a_value_out_of_range_is_refused_by_its_line(case9, statement, why):
    with pytest.raises(dlmp.InputError, match=rf"line \d+.*{why}"):
        read_matpower(case9(statement))


def test_a_slack_with_no_upper_limit_is_not_held(case9):
    case = published("case9")
    case["bus"][0, 11] = 2
    result = their_optimum(case)
    ours = by_bus(dlmp.clear(case9("mpc.bus(1,12)=Inf;")).price_table(), result)
    assert ours["price_p"].tolist() == pytest.approx(result["bus"][:, 13], abs=1e-3)


def test_per_unit_values_beside_a_file_need_their_base(case9, tmp_path):
    right, path = read_network(case9()), tmp_path / "a.toml"
    text = '[[line]]\nid = "4-5"\nr_pu = 0.017\nx_pu = 0.092\n[network]\nfile = "case.m"\n'
    path.write_text(text)
    with pytest.raises(dlmp.InputError, match=r"'4-5'.*base_mva"):
        read_network(path)
    path.write_text(text + "base_mva = 100\n")
    assert read_network(path).branches == right.branches


def test_a_period_that_the_forecast_skips_is_flagged(case9, tmp_path):
    case9()
    rows = "".join(f"2026-06-01T12:{minute}Z,5,80,30\n" for minute in ("00", "30"))
    (tmp_path / "f.csv").write_text("time,name,p_mw,q_mvar\n" + rows)
    (path := tmp_path / "a.toml").write_text(
        '[market]\nhorizon_periods = 3\nforecast_file = "f.csv"\n[network]\nfile = "case.m"\n'
    )
    clearing = dlmp.clear(path)
    assert [clearing.quality(period) for period in range(3)] == ["good", "degraded", "good"]
    assert "no row for '5'" in clearing.reason(1)


@pytest.mark.parametrize("policy", ["deterministic", "lpv"])
def test_fleets_do_not_vanish_under_another_policy(policy):
    with pytest.raises(dlmp.InputError, match=r"leave out .*policy\.ev-tariff\.fleet"):
        dlmp.clear(EXAMPLES / "ev-bornholm.toml", policy=policy)
