"""Following a setpoint earns as much as anything else that the bid allows."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog

from dlmp.engine.assessment import Assessment, Decision
from dlmp.engine.cases import with_probing
from dlmp.engine.uplift import uplifts
from dlmp.grid.limits import Limit
from dlmp.grid.participants import CostStep, FlexibleLoad, Generator, Storage
from dlmp.market.settlement import Period, Position, lines
from tests.support.markets import START, clear, model_of, small_case, small_feeder

HOURS = 0.25


def cost(unit, p, q):
    """Per hour, as the area under the bid's marginal cost."""
    edges = [0, *(step.from_mw for step in unit.cost_steps), np.inf]
    prices = [unit.cost_linear, *(step.price for step in unit.cost_steps)]
    steps = sum(
        c * (np.clip(p, a, b) - a) for c, a, b in zip(prices, edges, edges[1:], strict=False)
    )
    return (
        steps + unit.cost_quadratic * p**2 + unit.cost_q_linear * q + unit.cost_q_quadratic * q**2
    )


def random_generator(random, name, bus):
    size, linear = random.uniform(0.2, 1), random.uniform(-10, 60)
    return Generator(
        id=name,
        bus=bus,
        p_min_mw=size * random.choice([0, 0, 0.2]),
        p_max_mw=size,
        q_min_mvar=-0.3,
        q_max_mvar=0.3,
        cost_linear=linear,
        cost_quadratic=random.choice([0, 30.0]),
        cost_steps=(CostStep(size / 2, linear + random.uniform(1, 30)),)[: random.integers(2)],
        cost_q_linear=random.choice([0, 1.0]),
        cost_q_quadratic=random.choice([0, 20.0]),
    )


def decided(case, **assessment):
    model = model_of("circuit", small_feeder(), case)
    return Decision(case, clear(case, model), Assessment(model=model, **assessment))


def paid(decision, name, metered, forgone, scheduled=None, stood=1.0):
    """All that settlement pays one participant, per hour."""
    prices, dispatch = decision.published.prices, decision.published.dispatch
    k = dispatch.participants.index(name)
    position = Position(
        participant=name,
        bus=next(unit.bus for unit in decision.case.participants[0] if unit.id == name),
        scheduled=complex(dispatch.power[0, k]) if scheduled is None else scheduled,
        metered=metered,
        source="report",
        extra={column: values[0, k] for column, values in dispatch.extra.items()},
        forgone=forgone.get(name),
        stood=stood,
    )
    period = Period(
        start=START,
        hours=HOURS,
        substation="a",
        wholesale=0,
        prices=dict(zip(prices.buses, prices.price_p[0] + 1j * prices.price_q[0], strict=True)),
        injection={},
        positions=(position,),
    )
    (line,) = lines(period)
    return (line.scheduled + line.deviation + line.reactive + line.services) / HOURS


@pytest.mark.parametrize("seed", range(12))
def test_a_generator_neither_loses_by_following_nor_gains_by_straying(seed):
    random = np.random.default_rng(seed)
    units = [random_generator(random, f"g{k}", bus) for k, bus in enumerate("bcc")]
    limits = (Limit(kind="voltage", element="c", lower=0.9, upper=1.002),)[: seed % 2]
    case = small_case(
        [complex(random.uniform(-20, 90), random.uniform(0, 9))], units, limits=limits
    )
    case, probes = with_probing(case, random.choice([0, 0.05]))
    plain = decided(case)
    optimum = dict(zip([u.id for u in units], plain.clearing.dispatch.power[0], strict=True))
    ordered = {
        unit.id: complex(random.uniform(unit.p_min_mw, unit.p_max_mw), random.uniform(-0.2, 0.2))
        for unit in units
    }
    margins = {
        "corrections": {"g0": ordered["g0"] - optimum["g0"]},
        "partial_moves": {"g1": ordered["g1"]},
        "probe_mvar": probes,
        "kept_share": np.array([0.3]) if seed % 3 == 0 else None,
    }
    decision = replace(plain, assessment=replace(plain.assessment, **margins))
    forgone, prices = uplifts(decision), decision.published.prices
    assert forgone and not uplifts(plain)
    for unit, setpoint in zip(units, decision.published.dispatch.power[0], strict=True):
        k = "abc".index(unit.bus)
        p = np.append(np.linspace(unit.p_min_mw, unit.p_max_mw, 601), unit.p_max_mw / 2)[:, None]
        q = np.linspace(-0.3, 0.3, 601)
        best = (prices.price_p[0, k] * p + prices.price_q[0, k] * q - cost(unit, p, q)).max()
        probed = setpoint.imag + probes.get(unit.id, 0) * random.choice([-1, 1], 12)
        followed = paid(decision, unit.id, setpoint.real + 1j * probed.mean(), forgone)
        profit = followed - cost(unit, setpoint.real, probed).mean()
        assert best - 2e-3 < profit < best + (2e-3 if not probes else 0.5)
        assert unit.p_min_mw or profit > -2e-3
        for own in random.choice(p[:, 0], 30) + 1j * random.choice(q, 30):
            strayed = paid(decision, unit.id, own, forgone) - cost(unit, own.real, own.imag)
            # One that only pretends to probe saves what that costs: a mean cannot show it.
            assert strayed < best + 2e-3 + unit.cost_q_quadratic * probes.get(unit.id, 0) ** 2


def test_nothing_is_paid_for_a_trim_that_is_ignored_or_for_power_that_was_not_there():
    unit = Generator(id="g", bus="c", p_max_mw=1, cost_linear=10)
    decision = decided(small_case([50], [unit]), corrections={"g": -0.1})
    forgone, price = uplifts(decision), decision.published.prices.price_p[0, 2]
    for metered, uplift_mw in ((0.9, 0.1), (0.88, 0.1), (0.95, 0.05), (1, 0), (0.3, 0)):
        uplift = paid(decision, "g", metered + 0j, forgone) - price * metered
        assert uplift == pytest.approx(uplift_mw * (price - 10), abs=0.01)
    halved = paid(decision, "g", 0.45 + 0j, forgone, stood=0.5) - price * 0.45
    assert halved == pytest.approx(0.05 * (price - 10), abs=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_what_carries_energy_is_made_whole_over_the_horizon(seed):
    random = np.random.default_rng(seed)
    battery = Storage(
        id="battery",
        bus="c",
        charge_max_mw=0.1,
        discharge_max_mw=0.1,
        energy_max_mwh=0.25,
        energy_initial_mwh=0.15,
        charge_efficiency=0.9,
        discharge_cost=4,
    )
    pump = FlexibleLoad(id="pump", bus="b", p_max_mw=0.2, desired_mw=0.05)
    right = random.uniform(20, 60, 4)
    right[0] = right.max() + 10 if seed % 2 else right.min() - 10
    wrong = decided(small_case([-500 if seed % 2 else 4150, *right[1:]], [battery, pump]))
    sent = dict(zip(("battery", "pump"), wrong.clearing.dispatch.power[0], strict=True))
    decision = decided(small_case(right, [battery, pump]))
    forgone, prices = uplifts(decision, sent), decision.published.prices.price_p

    def best(first=None):
        sums = np.tril(np.ones((4, 4)))
        stored, bounds = np.hstack([0.9 * sums, -sums]), [(0, 0.1)] * 8
        if first is not None:
            bounds[0], bounds[4] = ((round(max(sign * first, 0), 6),) * 2 for sign in (-1, 1))
        costs = np.append(prices[:, 2], 4 - prices[:, 2])
        rows, most = np.vstack([stored, -stored]), [0.1] * 4 + [0.15] * 3 + [0]
        return -linprog(costs, rows, most, bounds=bounds).fun

    assert forgone["battery"].per_hour == pytest.approx(
        best() - best(sent["battery"].real), abs=1e-3
    )
    # It may only wait, so it loses what the first price is from the least that follows.
    assert forgone["pump"].per_hour == pytest.approx(
        0.05 * abs(prices[0, 1] - prices[1:, 1].min()), abs=1e-3
    )


def test_a_battery_that_strays_part_of_the_way_is_not_paid_twice():
    """Its first 0.04 MW would fetch 20 later, and the rest 49.5: the gain is all in the first."""
    battery = Storage(
        id="battery",
        bus="a",
        charge_max_mw=0,
        discharge_max_mw=0.1,
        energy_max_mwh=1,
        energy_initial_mwh=0.14,
        energy_final_mwh=0,
    )
    decision = decided(small_case([50, 49.5, 20], [battery]), partial_moves={"battery": 0j})
    forgone = uplifts(decision)
    for mw in (0, 0.02, 0.04, 0.07, 0.1):
        left = 0.14 - mw
        later = 49.5 * min(left, 0.1) + 20 * max(left - 0.1, 0)
        total = paid(decision, "battery", mw + 0j, forgone) + later
        assert total < 50 * 0.1 + 49.5 * 0.04 + 1e-3
        assert mw or total == pytest.approx(50 * 0.1 + 49.5 * 0.04, abs=1e-3)


@pytest.mark.parametrize("price", [-40, 25, 80])
def test_solar_and_priced_demand_are_made_whole_at_a_corrected_price(price):
    units = [
        Generator(id="sun", bus="c", p_max_mw=0.5, available_mw=0.3, cost_linear=-5),
        FlexibleLoad(id="mill", bus="b", p_max_mw=0.4, desired_mw=0.2, bid_price=60),
    ]
    decision = decided(small_case([price], units))
    _, at_mill, at_sun = decision.published.prices.price_p[0]
    for wrong in (-415, 415):
        power = decided(small_case([wrong], units)).clearing.dispatch.power[0]
        sent = dict(zip(("sun", "mill"), power, strict=True))
        forgone = uplifts(decision, sent)
        for name, bid, best in (
            ("sun", -5, 0.3 * max(at_sun + 5, 0)),
            ("mill", 60, 0.2 * max(60 - at_mill, 0)),
        ):
            money = paid(decision, name, sent[name], forgone, sent[name])
            assert money - bid * sent[name].real == pytest.approx(best, abs=2e-3)
