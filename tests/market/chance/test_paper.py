import numpy as np
import pandas as pd
import pytest

from benchmarks.papers import chance
from dlmp.cli import main
from dlmp.common.flags import Quality
from tests.support.feeder15 import EXAMPLE, OPTIMA, cleared
from tests.support.markets import injections

GENERATING = [0, 6, 11]


@pytest.mark.parametrize("name", OPTIMA)
def test_each_case_gives_its_optimum(name):
    known = OPTIMA[name]
    run = cleared(**known.changes)
    clearing, prices = run.clearing, run.clearing.prices
    values = run.model.solve(injections(run.case, clearing), run.case.unmetered).values
    assert clearing.quality() == Quality.GOOD
    assert clearing.cost == pytest.approx(known.cost, abs=1e-4)
    supply = [values.substation[0], *clearing.dispatch.power[0]]
    assert supply == pytest.approx(known.supply, abs=1e-4)
    assert values.voltage[0] == pytest.approx(known.voltage, abs=1e-4)
    assert prices.price_p[0] == pytest.approx(known.price_p, abs=5e-3)
    assert prices.price_q[0] == pytest.approx(known.price_q, abs=5e-3)
    if hasattr(known, "gamma"):
        own = clearing.dispatch.extra["participation"][0]
        shares = [clearing.figures["substation_participation"], *own]
        assert shares == pytest.approx(known.shares, abs=1e-4)
        assert prices.extra["balancing_price"] == pytest.approx(known.gamma, abs=5e-3)
        correction = prices.extra["balancing_correction"][0, GENERATING]
        assert correction == pytest.approx(known.correction, abs=5e-3)


@pytest.mark.parametrize(
    ("risk", "quality"),
    [(0.05, Quality.SCARCITY), (0.068, Quality.SCARCITY), (0.069, Quality.GOOD)],
)
def test_flow_risks_under_seven_percent_cannot_be_met(risk, quality):
    clearing = cleared(flow_risk=risk).clearing
    assert clearing.quality() == quality
    assert ("s_max_mva of line" in clearing.reason()) == (quality == Quality.SCARCITY)


@pytest.mark.parametrize("policy", ["chance-constrained", "lpv"])
def test_the_command_gives_the_case_with_voltage_risks(policy, tmp_path):
    with pytest.raises(SystemExit) as exit:
        main(["clear", str(EXAMPLE), "--policy", policy, "--out", str(tmp_path)])
    prices, dispatch = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("prices", "dispatch"))
    known = OPTIMA["VOLT-CC"]
    assert exit.value.code == 0 and prices["bus"].tolist() == list(range(15))
    assert prices["price_p"].tolist() == pytest.approx(known.price_p, abs=5e-3)
    assert dispatch["participation"].tolist() == pytest.approx(known.shares[1:], abs=1e-4)
    assert ("lpv" in prices) == ("charge_variability" in prices) == (policy == "lpv")


def test_the_line_by_line_decomposition_is_table_iv():
    columns = cleared(**OPTIMA["table II, prices"].changes).clearing.prices.extra
    printed = np.zeros(15)
    printed[[6, 8]] = -38.004, -41.231
    assert columns["parent_line"][0] == pytest.approx(printed, abs=2e-3)
    assert np.flatnonzero(columns["parent_price"][0] < 9).tolist() == [7, 9, 10, 11]


def test_voltage_limits_reach_a_price_only_through_the_reactive_term():
    columns = cleared().clearing.prices.extra
    assert np.flatnonzero(abs(columns["parent_line"][0]) > 1e-4).tolist() == [6, 8]
    assert abs(columns["parent_reactive"][0, 1:12]).min() > 0.02


@pytest.mark.parametrize("name", ["GEN-CC", "VOLT-CC", "EQV-CC"])
def test_the_balancing_price_splits_as_in_proposition_3(name):
    known = OPTIMA[name]
    columns = cleared(**known.changes).clearing.prices.extra
    b = 1 / (2 * np.array([400, 5, 5]))
    assert columns["balancing_variance"] == pytest.approx(0.20587233**2 / b.sum(), abs=1e-4)
    assert columns["balancing_grid"] == pytest.approx(b @ known.correction / b.sum(), abs=1e-3)
    assert (columns["balancing_reserve"].min() > 0.01) == (name != "VOLT-CC")


@pytest.mark.parametrize("table", chance.PRINTED)
def test_the_supplements_conventions_give_the_printed_table_and_the_texts_give_ours(table):
    printed, supplement, text, ours = (column for _, column in chance.compared(table).items())
    # The gamma under Table II is from a run with squared costs.
    rows = (printed.index != "gamma ") | (table != "II")
    assert supplement[rows].tolist() == pytest.approx(printed[rows].tolist(), abs=0.002)
    assert ours.tolist() == pytest.approx(text.tolist(), abs=1e-3)
