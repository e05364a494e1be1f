"""Cases small enough to work out by hand, on a feeder with next to no losses."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from dlmp.common.errors import InputError
from dlmp.grid.participants import CostStep, FlexibleLoad, Generator, Storage
from tests.support.markets import START, clear, model_of, small_case, small_feeder

BATTERY = Storage(
    id="battery",
    bus="c",
    charge_max_mw=1,
    discharge_max_mw=1,
    energy_max_mwh=0.9,
    charge_efficiency=0.9,
    discharge_efficiency=0.8,
)
PUMP = FlexibleLoad(id="pump", bus="b", p_max_mw=5, desired_mw=1, desired_mvar=0.5)


@pytest.fixture(params=["circuit", "ac"])
def run(request):
    def run(prices, unit, **fields):
        case = small_case(prices, [unit], **fields)
        clearing = clear(case, model_of(request.param, small_feeder(1e-3 + 1e-3j), case))
        return clearing, clearing.dispatch.power[:, 0], clearing.dispatch.energy_mwh[:, 0]

    return run


def near(values):
    return pytest.approx(values, abs=1e-3)


def test_a_generator_runs_to_its_marginal_cost(run):
    unit = Generator(id="g", bus="b", p_min_mw=0.1, p_max_mw=2, cost_linear=10, cost_quadratic=5)
    assert run([5, 20, 50], unit)[1] == near([0.1, 1, 2])


def test_a_stepwise_offer_stops_at_the_first_step_above_the_price(run):
    steps = (CostStep(1, 20), CostStep(1.5, 40))
    unit = Generator(id="g", bus="b", p_max_mw=2, cost_linear=10, cost_steps=steps)
    assert run([15, 30, 50], unit)[1] == near([1, 1.5, 2])


def test_reactive_costs_and_a_fixed_power_factor(run):
    unit = Generator(id="g", bus="b", p_max_mw=2, q_min_mvar=-3, q_max_mvar=3)
    assert run([10 + 4j], replace(unit, cost_q_linear=1, cost_q_quadratic=1))[1] == near([2 + 1.5j])
    assert run([10 + 4j], replace(unit, mvar_per_mw=-0.25))[1] == near([2 - 0.5j])


def test_a_battery_buys_low_and_sells_high_less_its_losses(run):
    _, power, energy = run([10, 50], BATTERY)
    assert power == near([-1, 0.72])
    assert energy == near([0.9, 0])


def test_a_spread_below_the_losses_and_wear_leaves_it_idle(run):
    assert run([10, 13], BATTERY)[1] == near([0, 0])
    assert run([10, 50], replace(BATTERY, discharge_cost=40))[1] == near([0, 0])


def test_stored_energy_carries_over_and_is_back_by_the_horizons_end(run):
    unit = replace(BATTERY, energy_initial_mwh=0.45)
    _, power, energy = run([50, 10], unit, energy_mwh={"battery": 0.9})
    assert power == near([0.72, -0.5])
    assert energy == near([0, 0.45])


def test_a_final_energy_out_of_reach_is_approached(run):
    unit = replace(BATTERY, charge_max_mw=0.1, energy_final_mwh=0.9)
    assert run([10, 10], unit)[2] == near([0.09, 0.18])


@pytest.mark.parametrize("seed", range(5))
def test_a_battery_never_charges_and_discharges_at_once(run, seed):
    """Under negative prices it would pay to, and its energy would then not follow its power."""
    random = np.random.default_rng(seed)
    initial = random.uniform(0.5, 0.9)
    _, power, energy = run(random.uniform(-50, -10, 5), BATTERY, energy_mwh={"battery": initial})
    stored = np.where(power.real < 0, -0.9 * power.real, -power.real / 0.8)
    assert energy == pytest.approx(initial + np.cumsum(stored), abs=1e-5)
    assert energy[-1] == near(0.9)


def test_a_flexible_load_waits_for_a_low_price_and_keeps_its_power_factor(run):
    _, power, deficit = run([30, 10, 20], PUMP)
    assert power == near([0, -2 - 1j, -1 - 0.5j])
    assert deficit == near([1, 0, 0])


def test_it_is_never_served_early(run):
    assert run([10, 20, 30], PUMP)[1].real == near([-1, -1, -1])


@pytest.mark.parametrize("hours", [2, 2.5])
def test_it_is_served_by_the_last_period_to_end_by_its_deadline(run, hours):
    unit = replace(PUMP, deadline=START + timedelta(hours=hours))
    assert run([40, 30, 20, 10], unit)[1].real == near([0, -2, 0, -2])


def test_a_deficit_carries_over(run):
    assert run([10, 20], PUMP, energy_mwh={"pump": 1.5})[1].real == near([-2.5, -1])


def test_a_deadline_out_of_reach_is_flagged(run):
    unit = replace(PUMP, p_max_mw=1.5, deadline=START + timedelta(hours=1))
    clearing, power, _ = run([10, 10, 10], unit, energy_mwh={"pump": 1})
    assert power[0].real == near(-1.5)
    assert [clearing.quality(t) for t in range(3)] == ["degraded", "good", "good"]
    assert "pump cannot be served in time" in clearing.reason(0)


@pytest.mark.parametrize(
    ("unit", "change", "message"),
    [
        (BATTERY, {"energy_initial_mwh": 2}, "energy_initial_mwh .* energy_max_mwh"),
        (BATTERY, {"charge_efficiency": 1.1}, "charge_efficiency"),
        (PUMP, {"deadline": START.replace(tzinfo=None)}, "no time zone"),
        (Generator(id="g", bus="b", p_max_mw=1), {"cost_quadratic": -1}, "cost_quadratic"),
        (Generator(id="g", bus="b", p_max_mw=1), {"cost_steps": (CostStep(1, -1),)}, "must rise"),
    ],
)
def test_impossible_terms_are_refused(unit, change, message):
    with pytest.raises(InputError, match=message):
        replace(unit, **change)
