"""What makes a price right, on the measured models' path and on a known network."""

from dataclasses import replace
from datetime import timedelta
from functools import cache

import numpy as np
import pytest
from scipy.optimize import linprog

from dlmp.grid.participants import Generator, Storage
from dlmp.market.grid import MOST_COUPLED
from dlmp.simulators.random_market import random_scenario
from dlmp.simulators.scenario import DAILY_PRICE, Profile
from dlmp.simulators.study import study33
from tests.support.markets import both_prices, clear, injections, model_of, uncharged
from tests.support.opf import optimum

EXACT = ("circuit", "ac")
PERIODS = 4


@cache
def scenario(seed):
    """Seed 0 is the paper's study. The others are radial or meshed, on one or two levels."""
    if seed == 0:
        return study33()
    return uncharged(random_scenario(seed, 18 + 3 * seed, loops=seed % 3, levels=1 + seed % 2))


@cache
def cleared(seed, name):
    world = scenario(seed)
    case = world.case(world.start, 12 if seed == 0 else PERIODS)
    model = model_of(name, world.feeder, case)
    return case, model, clear(case, model)


@pytest.mark.parametrize("seed", range(7))
def test_prices_and_cost_are_those_of_an_independent_optimal_power_flow(seed):
    world = scenario(seed)
    truth = optimum(world, world.start, 12 if seed == 0 else PERIODS)
    assert abs(truth.price.real - truth.price.real[:, :1]).max() > 1
    for name in EXACT:
        clearing = cleared(seed, name)[2]
        np.testing.assert_allclose(both_prices(clearing), truth.price, atol=5e-4)
        assert clearing.cost == pytest.approx(truth.cost, abs=1e-5)
        assert not clearing.flags


@pytest.mark.parametrize("seed", [1, 3, 4, 5])
def test_negative_wholesale_prices(seed):
    """A bus with no load can share a binding voltage with its neighbour, and has no one price."""
    world = replace(scenario(seed), price_profile=Profile(tuple(-p for p in DAILY_PRICE.values)))
    case, truth = world.case(world.start, 2), optimum(world, world.start, 2)
    assert (case.price.real < 0).all()
    loaded = case.load != 0
    for name in EXACT:
        clearing = clear(case, model_of(name, world.feeder, case))
        np.testing.assert_allclose(both_prices(clearing)[loaded], truth.price[loaded], atol=5e-4)
        assert clearing.cost == pytest.approx(truth.cost, abs=1e-5)


def test_reverse_flow_lowers_prices_below_the_substations():
    world = study33(storage=False, flexible=False)
    cheap = [replace(u, cost_linear=1, cost_quadratic=0.5) for u in world.config.generator]
    config = world.config.model_copy(update={"generator": tuple(cheap), "line": ()})
    world = replace(world, config=config)
    case, truth = world.case(world.start, 1), optimum(world, world.start, 1)
    assert truth.substation.real[0] < -1
    for name in EXACT:
        clearing = clear(case, model_of(name, world.feeder, case))
        np.testing.assert_allclose(both_prices(clearing), truth.price, atol=5e-4)
        assert (clearing.prices.price_p[0, 1:] < case.price.real[0]).all()
        assert clearing.prices.voltage.min() < -1


@pytest.mark.parametrize("name", [*EXACT, "socp", "lindistflow"])
@pytest.mark.parametrize("seed", [1, 3])
def test_prices_are_finite_differences_of_cost(seed, name):
    case, model, clearing = cleared(seed, name)
    period = seed % PERIODS
    bus = int(abs(clearing.prices.congestion[period]).argmax())
    for direction in (1, 1j):
        nudge = np.zeros_like(case.load)
        nudge[period, bus] = 1e-4 * direction
        more, less = (clear(replace(case, load=case.load + n), model).cost for n in (nudge, -nudge))
        price = (both_prices(clearing)[period, bus] / direction).real
        assert (more - less) / 2e-4 / case.hours == pytest.approx(price, abs=5e-3)


@pytest.mark.parametrize("name", EXACT)
@pytest.mark.parametrize("stretch", [1 / 3, 4])
def test_prices_do_not_depend_on_the_periods_length(name, stretch):
    """Stores hold as many periods of power as before, so the market is the same but for time."""
    case, model, clearing = cleared(2, name)

    def stretched(unit):
        if not isinstance(unit, Storage):
            return unit
        sizes = {
            key: stretch * getattr(unit, key) for key in ("energy_max_mwh", "energy_initial_mwh")
        }
        return replace(unit, **sizes)

    units = tuple(tuple(map(stretched, row)) for row in case.participants)
    other = clear(replace(case, period=timedelta(minutes=15 * stretch), participants=units), model)
    np.testing.assert_allclose(both_prices(other), both_prices(clearing), atol=2e-4)
    assert other.cost == pytest.approx(stretch * clearing.cost)


@pytest.mark.parametrize("seed", range(5))
def test_each_part_of_a_price_is_what_its_name_says(seed):
    """Each is measured by nudging the power flow, and together they give the published price."""
    for name in EXACT:
        case, model, clearing = cleared(seed, name)
        net, bus, grid = injections(case, clearing), len(case.buses) - 2, clearing.grid
        nudge = np.zeros_like(net)
        nudge[:, bus] = 1e-5
        more, less = (model.solve(net - n, case.unmetered).values for n in (nudge, -nudge))
        parts = {"congestion": 0, "voltage": 0}
        for limit, shadow in zip(grid.limits, grid.shadow_price.T, strict=True):
            if limit.kind == "voltage":
                rise = (more.voltage - less.voltage)[:, case.buses.index(limit.element)]
            else:
                rise = (more.flow - less.flow)[:, model.lines.index(limit.element)]
                rise = rise.real if limit.kind == "line_p" else rise.imag
            parts["voltage" if limit.kind == "voltage" else "congestion"] += shadow * rise / 2e-5
        parts["energy"] = case.price.real
        parts["loss"] = case.price.real * ((more.substation - less.substation).real / 2e-5 - 1)
        table = clearing.price_table()
        for part, value in parts.items():
            np.testing.assert_allclose(table[table.bus == case.buses[bus]][part], value, atol=1e-3)
        np.testing.assert_allclose(table[list(parts)].sum(axis=1), table.price_p, atol=1e-9)


@pytest.mark.parametrize("name", EXACT)
@pytest.mark.parametrize("seed", range(7))
def test_no_participant_wants_another_dispatch(seed, name):
    case, _, clearing = cleared(seed, name)
    dispatch = dict(zip(clearing.dispatch.participants, clearing.dispatch.power.T, strict=True))
    for terms in zip(*case.participants, strict=True):
        unit, power = terms[0], dispatch[terms[0].id]
        price = both_prices(clearing)[:, case.buses.index(unit.bus)]
        earned = (price.conj() * power).real.sum()
        if isinstance(unit, Generator):
            earned -= (unit.cost_linear * power.real + unit.cost_quadratic * power.real**2).sum()
            best = best_generation(unit, price)
        elif isinstance(unit, Storage):
            earned -= unit.discharge_cost * np.maximum(power.real, 0).sum()
            best = best_storage(unit, price.real, case.hours)
        else:
            best = best_consumption(terms, price, case)
        assert earned == pytest.approx(best, abs=1e-3), unit.id


def best_generation(unit, price):
    p = ((price.real - unit.cost_linear) / (2 * unit.cost_quadratic)).clip(0, unit.p_max_mw)
    q = np.where(price.imag > 0, unit.q_max_mvar, unit.q_min_mvar)
    return ((price.real - unit.cost_linear - unit.cost_quadratic * p) * p + price.imag * q).sum()


def best_storage(unit, price, hours):
    count = len(price)
    so_far = hours * np.tri(count)
    stored = np.hstack([so_far * unit.charge_efficiency, -so_far / unit.discharge_efficiency])
    room = np.full(count, unit.energy_max_mwh - unit.energy_initial_mwh)
    spare = np.append(np.full(count - 1, unit.energy_initial_mwh - unit.energy_min_mwh), 0)
    bounds = [(0, unit.charge_max_mw)] * count + [(0, unit.discharge_max_mw)] * count
    cost = np.append(price, unit.discharge_cost - price)
    return -linprog(cost, np.vstack([stored, -stored]), np.append(room, spare), bounds=bounds).fun


def best_consumption(terms, price, case):
    unit, so_far = terms[0], np.tri(len(terms))
    desired = np.array([term.desired_mw for term in terms])
    cost = price.real + price.imag * np.array([term.desired_mvar for term in terms]) / desired
    ends = [start + case.period for start in case.period_starts]
    due = so_far[[end in (unit.deadline, ends[-1]) for end in ends]]
    return -linprog(cost, so_far, so_far @ desired, due, due @ desired, (0, unit.p_max_mw)).fun


@pytest.mark.parametrize("name", EXACT)
@pytest.mark.parametrize("seed", range(7))
def test_the_dispatch_keeps_every_limit_and_only_binding_ones_are_priced(seed, name):
    table = cleared(seed, name)[2].limit_table()
    assert (table.value <= table.upper + 2e-6).all()
    assert (table.value >= table.lower - 2e-6).all()
    high, low = table[table.shadow_price > 1e-3], table[table.shadow_price < -1e-3]
    assert len(high) + len(low)
    np.testing.assert_allclose(high.value, high.upper, atol=1e-5)
    np.testing.assert_allclose(low.value, low.lower, atol=1e-5)


@pytest.mark.parametrize("loops", [0, 3])
def test_a_market_too_large_to_couple_all_injections_has_the_same_prices(loops):
    world = uncharged(random_scenario(8, 50, loops=loops, participants=45))
    case, truth = world.case(world.start, 3), optimum(world, world.start, 3)
    assert len({unit.bus for unit in case.participants[0]}) > MOST_COUPLED
    clearing = clear(case, model_of("circuit", world.feeder, case))
    assert clearing.grid.shadow_price.any()
    np.testing.assert_allclose(both_prices(clearing), truth.price, atol=5e-4)
    assert clearing.cost == pytest.approx(truth.cost, abs=1e-5)
