"""The fitted circuit against the simulated feeder's own admittances and exact prices."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from dlmp.common.errors import ModelError
from dlmp.config.market import LineTable
from dlmp.estimators.phasor import PhasorEstimator
from dlmp.market.deterministic import Deterministic
from dlmp.simulators.feeder import Event
from dlmp.simulators.noise import Meters, Upstream
from dlmp.simulators.random_market import random_scenario
from dlmp.simulators.study import study33
from tests.support.opf import admittances, optimum
from tests.support.scenarios import errors_percent, samples, white_jitter, with_horizon

pytestmark = pytest.mark.slow

STUDY = {"storage": False, "flexible": False, "switching": False}


def clean(scenario):
    return replace(
        scenario, meters=Meters.perfect(), upstream=Upstream.steady(), jitter=white_jitter()
    )


def with_lines(scenario, *lines):
    return replace(scenario, config=scenario.config.model_copy(update={"line": lines}))


def error(scenario, window, minutes):
    """Of the prices that the fit gives, with the unmetered forecast set to its level."""
    scenario, start = with_horizon(scenario, 1), scenario.start + timedelta(minutes=minutes)
    estimate, case = PhasorEstimator().fit(window), scenario.case(start, 1)
    offset = (estimate.unmetered - scenario.forecast(window.time_ns)["unmetered"]).mean()
    prices = Deterministic().clear(replace(case, unmetered=case.unmetered + offset), estimate.model)
    return errors_percent(prices.prices.price_p[0], optimum(scenario, start).price[0].real).mean()


def test_clean_samples_give_the_inverse_of_the_admittance_matrix():
    scenario = clean(study33(**STUDY))
    model = PhasorEstimator().fit(samples(scenario, 15)).model
    exact = np.linalg.inv(admittances(scenario.feeder)[0].toarray()[1:, 1:])
    assert abs(model.impedance[1:33, 1:] - exact).max() < 1e-4 * abs(exact).max()
    beyond = [7 <= int(bus) <= 18 for bus in model.buses]
    assert abs(model.transfer[0] + beyond).max() < 1e-4


@pytest.mark.parametrize("loops", [0, 3])
def test_clean_prices_are_exact_across_transformers_shunts_and_idle_buses(loops):
    scenario = clean(random_scenario(7, 40, loops=loops, levels=3))
    assert any(not bus.load_mva for bus in scenario.feeder.buses[1:])
    assert error(scenario, samples(scenario, 15), 15) < 0.05


def test_an_off_nominal_tap_is_no_voltage_drop():
    scenario = clean(random_scenario(3, 40, levels=2))
    taps = {branch.id: 0.975 for branch in scenario.feeder.transformers}
    scenario = replace(scenario, feeder=scenario.feeder.after(Event(scenario.start, taps=taps)))
    assert error(scenario, samples(scenario, 15), 15) < 0.05
    noisy = replace(scenario, meters=Meters(), upstream=Upstream())
    assert error(noisy, samples(noisy, 30), 30) < 0.3


@pytest.mark.parametrize(("partial", "limit"), [(False, 0.3), (True, 1.5)])
@pytest.mark.parametrize("seed", [11, 12])
def test_noisy_prices_are_right_after_one_period(partial, limit, seed):
    scenario = study33(seed=seed, partial=partial, **STUDY)
    scenario = replace(scenario, initial=optimum(scenario, scenario.start, 1).setpoints())
    assert error(scenario, samples(scenario, 15), 15) < limit


def test_class_half_transformers_cost_little():
    meters = Meters(voltage_transformer=3e-3, current_transformer=3e-3)
    scenario = replace(study33(**STUDY), meters=meters)
    assert error(scenario, samples(scenario, 30), 30) < 0.5


def test_perfect_meters_with_unmetered_load_that_moves():
    scenario = clean(study33(partial=True, **STUDY))
    assert error(scenario, samples(scenario, 30), 30) < 0.5


def test_a_line_metered_where_no_bus_is():
    line = LineTable(id="7-8", device="l", from_bus="7", p_max_mw=0.4)
    other = LineTable(id="4-5", device="m", from_bus="4", p_max_mw=5)
    scenario = with_lines(study33(partial=True, **STUDY), line, other)
    window = samples(scenario, 30)
    model = PhasorEstimator().fit(window).model
    beyond = [5 <= int(bus) <= 18 or int(bus) >= 26 for bus in model.buses]
    assert abs(model.transfer[1] + beyond).max() < 0.02
    assert error(scenario, window, 30) < 1.5


def test_a_line_metered_at_its_far_end_and_one_that_is_reversed():
    window = samples(study33(**STUDY), 15)
    beyond = np.array([7 <= int(bus) <= 18 for bus in window.buses])
    turned = replace(window, line_current=-window.line_current)
    far = replace(turned, line_from=("7",), line_voltage=window.voltage[:, [6]])
    for each, doubts in ((far, 0), (turned, 1)):
        estimate = PhasorEstimator().fit(each)
        assert abs(estimate.model.transfer[0] - beyond).max() < 0.02
        assert len(estimate.doubts) == doubts
    assert "line 6-7 is reversed" in estimate.doubts[0]


def test_an_open_line_carries_nothing():
    tie = LineTable(id="18-33", device="tie", from_bus="18", p_max_mw=1)
    estimate = PhasorEstimator().fit(samples(with_lines(study33(**STUDY), tie), 15))
    assert abs(estimate.model.transfer).max() < 1e-3
    assert "reads no current" in estimate.doubts[0]


def test_a_wrong_ratio_on_a_line_and_a_near_miss_of_nominal_kv_are_named():
    window = samples(study33(partial=True, **STUDY), 30, {15: {"der18": 0.6}})
    assert not PhasorEstimator().fit(window).doubts
    halved = replace(window, line_current=window.line_current / 2)
    assert "line 6-7 reads 0.5" in PhasorEstimator().fit(halved).doubts[0]
    scale = np.where(np.array(window.buses) == "18", 12.66 / 12, 1)
    wrong = replace(window, voltage=window.voltage * scale, current=window.current / scale)
    assert "voltage at bus 18 is 5." in PhasorEstimator().fit(wrong).doubts[0]


def test_angles_that_no_feeder_gives_are_named():
    window = samples(study33(**STUDY), 10)
    phasors = ("voltage", "current", "line_voltage", "line_current")
    mirrored = replace(window, **{name: getattr(window, name).conj() for name in phasors})
    assert "looks capacitive" in PhasorEstimator().fit(mirrored).doubts[0]
    turn = np.exp(-1j * np.angle(window.voltage))
    flat = replace(window, voltage=abs(window.voltage) + 0j, current=window.current * turn)
    assert "synchronised" in PhasorEstimator().fit(flat).doubts[0]


@pytest.mark.parametrize("count", [2, 3])
def test_the_fewest_meters(count):
    window = samples(study33(**STUDY), 30, {15: {"der18": 0.1}})
    kept = np.isin(window.buses, ["1", "18", "33"][:count])
    model = PhasorEstimator().fit(window.columns(kept, np.array([True]))).model
    exact = np.linalg.inv(admittances(study33().feeder)[0].toarray()[1:, 1:])[16, 16]
    assert abs(model.impedance[1, 1] / exact - 1) < 0.1
    assert abs(model.transfer[0, 1] + 1) < 0.05


def test_too_few_samples_and_too_little_movement_are_refused():
    scenario = study33(**STUDY)
    with pytest.raises(ModelError, match="too few samples: 12"):
        PhasorEstimator().fit(samples(scenario, 1))
    window = samples(clean(scenario), 5)
    with pytest.raises(ModelError, match="too little excitation"):
        PhasorEstimator().fit(replace(window.rows(np.zeros(60, int)), time_ns=window.time_ns))


def test_the_same_samples_give_the_same_draws():
    window = samples(study33(partial=True, **STUDY), 5)
    first, second = (PhasorEstimator().fit(window).draws for _ in range(2))
    assert np.array_equal(first[3].impedance, second[3].impedance)
    assert not np.array_equal(first[3].impedance, first[4].impedance)


def test_a_line_in_a_loop_is_learnt_far_better_than_the_substations_price():
    scenario = random_scenario(4002, 140, metered=70, loops=3, changes={timedelta(0): "switching"})
    exact = optimum(with_horizon(scenario, 1), scenario.start + timedelta(hours=1)).price[0].real
    assert error(scenario, samples(scenario, 60), 60) < errors_percent(exact[0], exact).mean() / 3


def test_a_line_that_no_metered_bus_loads_is_named():
    line = LineTable(id="20-21", device="line20-21", from_bus="20", p_max_mw=1)
    scenario = with_lines(study33(partial=True, **STUDY), line)
    buses = tuple(bus for bus in scenario.config.bus if bus.id != "22")
    units = tuple(unit for unit in scenario.config.generator if unit.bus != "22")
    config = scenario.config.model_copy(update={"bus": buses, "generator": units})
    initial = {unit.id: scenario.initial[unit.id] for unit in units}
    estimate = PhasorEstimator().fit(samples(replace(scenario, config=config, initial=initial), 30))
    assert any("no metered bus is seen to load line 20-21" in doubt for doubt in estimate.doubts)
