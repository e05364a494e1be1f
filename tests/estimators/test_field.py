"""The fit on field meters and real loads, against the simulator's known feeder and exact prices."""

from dataclasses import replace
from datetime import timedelta
from functools import partial

import numpy as np
import pytest

from dlmp.common.times import to_ns
from dlmp.estimators.phasor import PhasorEstimator
from dlmp.estimators.phasor.impedance import fit_impedance
from dlmp.estimators.phasor.samples import Samples
from dlmp.estimators.phasor.summary import RunningSummary
from dlmp.simulators.faults import Fault
from dlmp.simulators.noise import Meters
from dlmp.simulators.presets import with_preset
from dlmp.simulators.random_market import random_scenario
from dlmp.simulators.study import study33
from tests.support.opf import admittances, optimum
from tests.support.scenarios import closed_loop, error_percent, samples, with_horizon

pytestmark = pytest.mark.slow

heard = partial(samples, holes=True)
STEPS = {15: {"der18": 0.3, "der33": 0.1j}, 30: {"der25": 0.5, "der6": 0.4 - 0.1j, "der12": 0.3}}


def study(preset, **options):
    options = {"storage": False, "flexible": False, "switching": False} | options
    return with_horizon(with_preset(study33(**options), preset), 1)


def impedance_error(model, feeder):
    at = [feeder.index[bus] for bus in model.buses]
    exact = np.pad(np.linalg.inv(admittances(feeder)[0].toarray()[1:, 1:]), ((1, 0), (1, 0)))
    exact, found = exact[np.ix_(at, at)], model.impedance[: len(at)] - model.impedance[0, 0]
    return np.linalg.norm(found - exact) / np.linalg.norm(exact)


def fit(window):
    return fit_impedance(Samples.of(window, (), RunningSummary()))


def test_each_channels_noise_is_learnt_in_magnitude_and_angle_apart():
    window = heard(replace(study("bench"), meters=Meters.perfect()), 30)
    random = np.random.default_rng(1)
    size, angle, current = np.full(33, 1e-4), np.full(33, 3e-4), np.full(33, 1e-3)
    size[7], angle[20], current[12] = 6e-4, 4e-3, 8e-3
    noise = random.normal(size=(4, *window.voltage.shape))
    turn = np.exp(1j * angle * noise[1])
    turn /= turn[:, :1]
    noisy = replace(
        window,
        voltage=window.voltage * (1 + size * noise[0]) * turn,
        current=window.current * (1 + current * (noise[2] + 1j * noise[3])) * turn,
    )
    found = fit(noisy)
    assert found.noise.channels == pytest.approx(np.array([size, angle]), rel=0.25)
    relative = found.currents.noise / abs(window.current[:, 1:].mean(axis=0)) / 2**0.5
    assert 0.7 < np.median(relative / current[1:]) < 2.5


def test_a_clocks_jitter_costs_little_however_large():
    scenario = study("rough")
    errors = []
    for jitter in (2e-3, 2e-2):
        meters = replace(scenario.meters, clock_jitter=jitter)
        model = PhasorEstimator().fit(heard(replace(scenario, meters=meters), 45, STEPS)).model
        errors.append(impedance_error(model, scenario.feeder))
    assert max(errors) < 0.15


def test_dropouts_cost_little_though_no_row_is_whole():
    scenario = study("precise")
    window = heard(scenario, 45, STEPS)
    rows, devices = np.indices(window.voltage.shape)
    silent = np.where((rows // 12 + 7 * devices) % 16 == 0, np.nan, 1)
    holed = replace(window, voltage=window.voltage * silent, current=window.current * silent)
    assert not np.isfinite(holed.voltage).all(axis=1).any()
    estimate = PhasorEstimator().fit(holed)
    assert len(estimate.unmetered) == len(holed) and np.isfinite(estimate.unmetered).all()
    assert impedance_error(estimate.model, scenario.feeder) < 0.03
    beyond = [7 <= int(bus) <= 18 for bus in window.buses]
    assert abs(estimate.model.transfer[0] + beyond).max() < 0.02


def test_lone_wild_readings_change_nothing():
    scenario = study("precise")
    window, random = heard(scenario, 30, {15: STEPS[15]}), np.random.default_rng(2)
    wild = [1 + 0.2 * (random.random(window.voltage.shape) < 0.002) for _ in range(2)]
    spoilt = replace(window, voltage=window.voltage * wild[0], current=window.current * wild[1])
    assert impedance_error(PhasorEstimator().fit(spoilt).model, scenario.feeder) < 0.03


@pytest.mark.parametrize("seed", [1, 2])
def test_the_sources_impedance_is_learnt_and_its_draws_cover_it(seed):
    scenario = study("precise", seed=seed)
    exact = scenario.feeder.source_ohm / scenario.feeder.buses[0].nominal_kv ** 2
    estimate = PhasorEstimator().fit(heard(scenario, 45, STEPS))
    miss = abs(estimate.model.impedance[0, 0] - exact)
    assert miss < 0.2 * abs(exact)
    assert miss < 3 * np.std([draw.impedance[0, 0] for draw in estimate.draws])


def test_a_stiff_source_is_found_to_be_so():
    assert PhasorEstimator().fit(heard(study("bench"), 45, STEPS)).model.impedance[0, 0] == 0


def test_the_network_before_a_switching_helps_with_the_one_after():
    gains = []
    for seed in (1, 2, 3):
        scenario = study("rough", seed=seed, switching=True)
        (event,) = scenario.events
        window = heard(scenario, 82, STEPS)
        after = window.time_ns >= to_ns(event.time)
        new, old, feeder = window.rows(after), window.rows(~after), scenario.feeder_at(event.time)
        alone = impedance_error(PhasorEstimator().fit(new).model, feeder)
        gains.append(
            impedance_error(PhasorEstimator().fit_after(new, (), old, ()).model, feeder) / alone
        )
    assert np.mean(gains) < 0.9


def test_resistances_are_passive_however_little_is_known():
    for seed in range(3):
        window = heard(study("field", seed=seed, partial=True), 6)
        impedance = PhasorEstimator().fit(window).model.impedance[:15]
        assert np.linalg.eigvalsh(impedance.real).min() > -1e-9


def test_a_bus_whose_side_of_a_line_is_unknown_lies_on_both_in_the_draws():
    """An idle bus, whose voltage is lost in noise, tells nothing of where it is."""
    window, random = heard(study("precise"), 30), np.random.default_rng(3)
    voltage, current = window.voltage.copy(), window.current.copy()
    current[:, 0] += current[:, 9]
    current[:, 9] = 0
    voltage[:, 9] *= 1 + 0.01 * (random.normal(size=(len(window), 2)) @ [1, 1j])
    blind = replace(window, voltage=voltage, current=current)
    blind = replace(blind, line_current=window.line_current + window.current[:, [9]])
    shares = np.array([-draw.transfer[0].real for draw in PhasorEstimator().fit(blind).draws])
    assert np.delete(shares.std(axis=0), 9).max() < 0.05
    assert shares[:, 9].min() < 0.1 and shares[:, 9].max() > 0.9


@pytest.mark.parametrize(("seed", "metered"), [(31, 24), (32, 12)])
def test_field_prices_are_near_and_honest_in_closed_loop(seed, metered):
    scenario = with_horizon(with_preset(random_scenario(seed, 24, metered=metered), "field"), 1)
    steps, _ = closed_loop(scenario, 75)
    errors = np.array([error_percent(scenario, step) for step in steps])
    good = np.array([step.result.clearing.quality() == "good" for step in steps])
    assert all(len(step.result.clearing.prices.buses) == metered for step in steps)
    assert good.any() and errors[good].max() < 1
    exact = optimum(scenario, scenario.start + timedelta(minutes=75)).price[0].real
    assert np.ptp(exact) > 0.1 * exact.mean() and errors[-1] < 1


@pytest.mark.parametrize("device", [0, 17])
def test_a_clock_that_is_steadily_out_is_named(device):
    window = heard(study("precise"), 30, {15: STEPS[15]})
    assert not PhasorEstimator().fit(window).doubts
    turn = np.exp(1j * np.radians(3) * (np.arange(33) == device))
    turn /= turn[0]
    turned = replace(
        window,
        voltage=window.voltage * turn,
        current=window.current * turn,
        line_voltage=window.line_voltage * turn[1],
        line_current=window.line_current * turn[1],
    )
    named = f"the angle at bus {device + 1} is"
    assert any(named in doubt for doubt in PhasorEstimator().fit(turned).doubts)


def test_a_unit_that_was_long_silent_across_its_steps_spoils_no_price_on_its_return():
    scenario = study("bench", partial=True)
    silence = (scenario.start + timedelta(minutes=minutes) for minutes in (14, 44))
    scenario = scenario.with_faults(Fault("silent", ("pmu18",), *silence))
    last = closed_loop(scenario, 45)[0][-1]
    assert len(last.result.clearing.prices.buses) == 15
    assert error_percent(scenario, last) < 1


def test_a_lone_row_after_a_long_gap_is_borne():
    window = heard(study("precise", partial=True), 15)
    time_ns = window.time_ns + 3 * 3600 * 10**9 * (np.arange(len(window)) == len(window) - 1)
    assert PhasorEstimator().fit(replace(window, time_ns=time_ns)).draws
