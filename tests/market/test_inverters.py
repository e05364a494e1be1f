"""Solar, loads that bid a price and ratings in MVA and amperes, against Ipopt and re-clearing."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from dlmp.common.errors import InputError
from dlmp.engine.study import Study
from dlmp.files.networks import opendss
from dlmp.grid.participants import BidStep, Generator
from dlmp.grid.registration import require_operable
from dlmp.market.chance.policy import Lpv
from dlmp.market.chance.response import best_response
from dlmp.market.chance.settings import ChanceSettings
from dlmp.market.price_errors import price_errors
from dlmp.simulators.scenario import START
from tests.support.markets import (
    both_prices,
    clear,
    model_of,
    small_case,
    small_feeder,
)
from tests.support.opendss import Reference, dispatched
from tests.support.opf import optimum
from tests.support.sunny import BATTERY, MILL, SOLAR, sunny

ENGINE = Generator(
    id="engine", bus="2", p_max_mw=1, q_max_mvar=1, s_max_mva=0.8, cost_linear=40, cost_quadratic=20
)
LANE_FILE = Path(__file__).parents[2] / "examples" / "lane.dss"
LANE = """
market = {{ period_minutes = 60 }}
network = {{ file = "{lane}", limits = false }}
[substation]
price = 40
{more}
[[generator]]
id = "roof"
bus = "lane2"
phases = "b"
p_max_mw = 0.06
available_mw = 0.048
q_max_mvar = 0.04
s_max_mva = 0.05
[[generator]]
id = "engine"
bus = "lane2"
phases = "b"
p_max_mw = 0.5
cost_linear = 70
cost_quadratic = 100
"""
MARKETS = {
    "lines": sunny(import_mva=0.8),
    "inverters": sunny(export_mva=9, import_mva=9, price_q=6),
    "substation in MVA": sunny([BATTERY, MILL, ENGINE], 9, 9, s_max_mva=1.7),
    "substation in amperes": sunny([BATTERY, MILL, ENGINE], 9, 9, i_max_a=80),
}


@pytest.fixture(scope="module", params=MARKETS)
def solved(request):
    scenario = MARKETS[request.param]
    return scenario, optimum(scenario, START)


@pytest.mark.parametrize("name", ["circuit", "ac", "socp"])
def test_prices_dispatch_and_cost_are_ipopts(solved, name):
    scenario, exact = solved
    case = scenario.case(START)
    clearing = clear(case, model_of(name, scenario.feeder, case))
    assert not clearing.flags
    assert both_prices(clearing) == pytest.approx(exact.price, abs=5e-3)
    assert clearing.dispatch.power == pytest.approx(exact.power, abs=2e-4)
    assert clearing.cost == pytest.approx(exact.cost, abs=1e-4)
    rated = [getattr(unit, "s_max_mva", np.nan) for unit in case.participants[0]]
    assert np.isclose(abs(exact.power), rated, atol=1e-5).any()
    assert (clearing.grid.shadow_price > 1).any() == (scenario is not MARKETS["inverters"])


def test_the_substations_current_is_reported_in_amperes():
    scenario = MARKETS["substation in amperes"]
    case = scenario.case(START, 1)
    row = clear(case, model_of("ac", scenario.feeder, case)).limit_table().iloc[0]
    assert (row["kind"], row["upper"], row["value"]) == ("substation_a", 80, pytest.approx(80))


def test_standard_errors_follow_a_full_clearing_on_each_draw(solved):
    scenario, _ = solved
    case = scenario.case(START, 1)
    model = model_of("circuit", scenario.feeder, case)
    random = np.random.default_rng(0)
    draws = [
        replace(
            model,
            impedance=model.impedance * (1 + 0.05 * random.normal()),
            transfer=model.transfer * (1 + 0.004 * random.normal(size=(2, 1))),
        )
        for _ in range(3)
    ]
    clearing = clear(case, model)
    again = np.array([both_prices(clear(case, draw)) - both_prices(clearing) for draw in draws])
    misses = price_errors(case, clearing, model, draws).misses
    assert np.linalg.norm(misses - again) < 0.15 * np.linalg.norm(again)


def test_a_load_takes_the_blocks_that_it_values_above_the_price_and_owes_nothing():
    case = small_case([10, 30, 60, 100], [replace(MILL, bus="b", p_min_mw=0.02)])
    dispatch = clear(case, model_of("lindistflow", small_feeder(), case)).dispatch
    assert dispatch.power[:, 0] == pytest.approx(-np.array([0.5, 0.35, 0.1, 0.02]) * (1 + 0.3j))
    assert np.isnan(dispatch.energy_mwh).all()


def test_a_balancers_reserve_stays_within_its_rating_and_is_its_best_response():
    unit = replace(ENGINE, bus="c", cost_linear=5, cost_quadratic=2)
    case = small_case([30 + 10j], [unit])
    settings = ChanceSettings(
        sigma_mw={"b": 0.05}, participation="optimised", substation_balancing_cost=900
    )
    clearing = Lpv(settings).clear(case, model_of("lindistflow", small_feeder(), case))
    power, own = clearing.dispatch.power[0, 0], clearing.dispatch.extra
    reserve = settings.quantile(settings.generation_risk) * 0.05
    share = own["participation"][0, 0]
    assert 0.1 < share < 0.9 and abs(power + share * reserve) == pytest.approx(0.8, abs=1e-5)
    best = best_response(
        unit,
        price_p=clearing.prices.price_p[0, 2],
        participation_price=own["participation_price"][0, 0],
        total_sigma_mw=0.05,
        total_reserve_mw=reserve,
        q_mvar=power.imag,
    )
    assert best == pytest.approx((power.real, share), abs=2e-3)


read_once = cache(opendss.read_opendss_with_files)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rating", "mva"), [("\n{rating}\n", 2.1), ('\n[[line]]\nid = "lane1"\n{rating}\n', 0.3)]
)
def test_by_phase_a_rating_holds_in_opendss_and_is_worth_its_shadow_price(
    tmp_path, monkeypatch, rating, mva
):
    monkeypatch.setattr(opendss, "read_opendss_with_files", read_once)

    def cleared(most):
        text = LANE.format(
            lane=LANE_FILE.as_posix(), more=rating.format(rating=f"s_max_mva = {most}")
        )
        (tmp_path / "lane.toml").write_text(text)
        return Study.load(tmp_path / "lane.toml")

    study, step = cleared(mva), 1e-4
    clearing, reference = study.clear(), Reference(LANE_FILE)
    dispatched(reference, clearing, study.config.participants)
    reference.dss.Circuit.SetActiveElement("line.lane1" if "line" in rating else "vsource.source")
    kva = reference.dss.CktElement.TotalPowers()[:2]
    assert np.hypot(*kva) / 1e3 == pytest.approx(mva, rel=1e-4)
    assert abs(clearing.dispatch.power[0, 0]) == pytest.approx(0.05, abs=1e-5)
    saved = (cleared(mva - step).clear().cost - cleared(mva + step).clear().cost) / (2 * step)
    assert saved > 1 and clearing.grid.shadow_price.sum() == pytest.approx(saved, rel=2e-3)


@pytest.mark.parametrize(
    ("unit", "change", "message"),
    [
        (SOLAR, {"s_max_mva": 0}, "above 0"),
        (SOLAR, {"available_mw": 2400}, "positive MW"),
        (SOLAR, {"p_min_mw": -1}, "never consumes"),
        (ENGINE, {"p_min_mw": 0.7, "q_min_mvar": 0.5}, "at least 0.86.* MVA"),
        (ENGINE, {"p_min_mw": 0.7, "mvar_per_mw": 1}, "at least 0.98.* MVA"),
        (MILL, {"bid_steps": (BidStep(0.1, 90),)}, "fall in price"),
        (MILL, {"bid_price": None}, "need a bid_price"),
        (MILL, {"deadline": START}, "defers nothing"),
    ],
)
def test_impossible_terms_are_refused(unit, change, message):
    with pytest.raises(InputError, match=message):
        require_operable(replace(unit, **change))
