import numpy as np
import pandas as pd
import pytest

from benchmarks.papers.ev import failure_percent
from dlmp.cli import main
from dlmp.common.flags import Quality
from dlmp.market.ev.policy import EvTariff
from tests.support.fleets import (
    EXAMPLE,
    NAMED,
    bornholm,
    flows_kw,
    own_plans,
    tariffs,
    with_certain_pattern,
)

# LP22, LP23 and LP24 in the first four hours.
TABLE_V = [[0, 1.78, 2.96, 0], [0, 1.78, 2.96, 0], [0, 0, 1.18, 0]]
# The paper prints 1.21 for 1.18, beside prices of 21.23 and 20.05.
TABLE_VI = [[0, 0, 1.18, 0.55], [0, 0, 1.18, 0.55], [0, 0, 0.63, 0]]


def spot_cost(case, plans):
    return sum(p.vehicles * (case.price.real + p.power_kw / 2e3) @ p.power_kw for p in plans) / 1e3


def test_the_command_gives_table_v(tmp_path, capsys):
    with pytest.raises(SystemExit) as exit:
        main(["clear", str(EXAMPLE), "--policy", "ev-tariff", "--out", str(tmp_path)])
    prices, dispatch = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("prices", "dispatch"))
    tariff = prices.pivot(index="bus", columns="period_start", values="tariff")
    assert exit.value.code == 0 and set(prices["quality"]) == {"good"}
    assert {f"LP{k}" for k in range(1, 31)} < set(tariff.index)
    assert tariff.loc[NAMED].to_numpy()[:, :4] == pytest.approx(np.array(TABLE_V), abs=0.01)
    assert not tariff.to_numpy()[:, 4:].any()
    assert (prices["price_p"] - prices["energy"]).tolist() == pytest.approx(
        prices["tariff"], abs=2e-6
    )
    assert -dispatch["p_mw"].sum() == pytest.approx(2904 * 4.5 / 1e3, abs=1e-3)
    assert set(dispatch["failure_probability"]) == {0.04905}
    assert "deviation_gain of B" in capsys.readouterr().out


def test_case_1_with_no_tariff_loads_l23_to_185_percent():
    case, model, settings = bornholm()
    plans = own_plans(case, settings, case.price.real[:, None])
    assert flows_kw(case, model, plans)[0].max() / 2510 == pytest.approx(1.8479, abs=1e-4)
    assert spot_cost(case, plans) == pytest.approx(262.0428, abs=1e-3)


def test_case_2_aggregators_find_the_operators_plan_and_load_l23_to_100_percent():
    case, model, settings = bornholm()
    clearing, operators = EvTariff(settings).plan(case, model)
    exact = [[0, 1.778574, 2.958574, 0]] * 2 + [[0, 0, 1.179306, 0]]
    assert tariffs(case, clearing) == pytest.approx(np.array(exact), abs=1e-4)
    assert clearing.figures["optimality_gap"] < 1e-5
    assert clearing.dispatch.extra["deviation_gain"].max() < 1e-6
    flows = np.array([[1307.6, 2510, 2510, 844.7], [3445.1, 8569.5, 10000, 2982.2]])
    # The aggregators see prices as they are published, to six decimals.
    for plans in (operators, own_plans(case, settings, clearing.prices.price_p.round(6))):
        assert flows_kw(case, model, plans)[:, :4] == pytest.approx(flows, abs=1)
        assert spot_cost(case, plans) == pytest.approx(269.9907, abs=1e-3)
        assert sum(plan.vehicles for plan in plans) == 2904
        assert [plan.failure_probability for plan in plans] == pytest.approx([0.04905] * 59)


def test_sampled_days_fail_as_often_as_the_plans_say():
    case, model, settings = bornholm()
    plans = EvTariff(settings).plan(case, model)[1]
    share, error = failure_percent(settings, plans)
    assert share == pytest.approx(100 * plans[0].failure_probability, abs=3 * error) and share < 5


def test_case_3_a_deterministic_operator_gives_table_vi_and_loads_l23_to_133_percent():
    case, model, settings = bornholm()
    clearing, operators = EvTariff(with_certain_pattern(settings)).plan(case, model)
    assert tariffs(case, clearing) == pytest.approx(np.array(TABLE_VI), abs=0.002)
    assert spot_cost(case, operators) == pytest.approx(266.0937, abs=1e-3)
    plans = own_plans(case, settings, clearing.prices.price_p)
    assert flows_kw(case, model, plans)[0].max() / 2510 == pytest.approx(1.3317, abs=4e-4)


def test_on_a_weaker_line_aggregators_gain_by_deviating_and_are_reported():
    case, model, settings = bornholm(l23_mw=2.0)
    clearing, plans = EvTariff(settings).plan(case, model)
    assert sum(plan.vehicles for plan in plans if plan.power_kw[3] > 1) == 73
    assert spot_cost(case, plans) == pytest.approx(273.3063, abs=1e-3)
    assert flows_kw(case, model, plans)[0, :4] == pytest.approx([1999.1, 2000, 2000, 1282.7], abs=1)
    assert max(plan.failure_probability for plan in plans) == pytest.approx(0.04905)
    gains = [clearing.figures[f"deviation_gain of {name}"] for name in "AB"]
    assert sum(gains) == pytest.approx(1.5001, abs=1e-3)
    assert clearing.dispatch.extra["deviation_gain"][0].sum() == pytest.approx(sum(gains))
    assert clearing.figures["optimality_gap"] < 0.02
    assert clearing.quality() == Quality.DEGRADED and "would gain 1.5 " in clearing.reason()
    free = own_plans(case, settings, clearing.prices.price_p)
    assert flows_kw(case, model, free)[0].max() / 2000 == pytest.approx(1.0548, abs=1e-3)
