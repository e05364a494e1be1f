from datetime import UTC, datetime
from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dlmp.market.settlement import AMOUNTS, Period, Position, gaps, lines, statements


def period(**changes):
    """1 MW fills a lossless line to bus b, where 3 MW of load and a generator set the price."""
    generator = Position(participant="g", bus="b", scheduled=2, metered=2, source="report")
    usual = {
        "start": datetime(2026, 6, 1, tzinfo=UTC),
        "hours": 0.25,
        "substation": "a",
        "wholesale": 20,
        "prices": {"a": 20, "b": 50},
        "injection": {"a": 1, "b": -1},
        "positions": (generator,),
    }
    return Period(**usual | changes)


def totals(*periods, deviation_price=0.0):
    settled = statements(line for each in periods for line in lines(each, deviation_price))
    return {own.account: own.total for own in settled}


def generator(**fields):
    return (Position(participant="g", bus="b", **fields),)


def test_the_surplus_is_the_congestion_rent():
    assert totals(period()) == {"g": 25, "b": -37.5, "a": 5, "surplus": (50 - 20) * 1 * 0.25}


def test_a_limit_at_the_substation_earns_the_operator_and_not_the_wholesale_market():
    assert totals(period(prices={"a": 50, "b": 50}))["surplus"] == 7.5


def test_a_shortfall_is_bought_back_at_the_price_and_penalised():
    short = period(positions=generator(scheduled=2, metered=1.6), injection={"a": 1.4, "b": -1.4})
    own, load, *_ = statements(lines(short, deviation_price=10))
    assert own.energies["deviation_mwh"] == pytest.approx(-0.1)
    assert [own.amounts[name] for name in ("scheduled", "deviation", "penalty")] == [25, -5, -1]
    assert (own.total, load.total) == (19, -37.5)


def test_reactive_energy_and_a_policys_own_money():
    paid = generator(scheduled=2, metered=2 + 1j, extra={"payment_balancing": 4, "share": 1})
    charged = {"b": {"charge_variability": 12, "lpv": 99}}
    own = totals(period(positions=paid, extra=charged, prices={"a": 20, "b": 50 + 8j}))
    assert (own["g"], own["b"], own["surplus"]) == (25 + 2 + 1, -37.5 - 2 - 3, 7.5 + 2)


def test_a_setpoint_stands_in_for_a_missing_reading_and_says_so():
    own = statements(lines(period(positions=generator(scheduled=2, metered=None))))[0]
    assert (own.total, own.periods, own.estimated) == (25, 1, 1)


def test_with_no_setpoint_there_is_no_penalty():
    free = period(positions=generator(scheduled=None, metered=2))
    assert totals(free, deviation_price=1000)["g"] == 25


def test_solar_pays_no_penalty_up_to_its_ceiling():
    for mw, penalty in ((1.6, -1), (2.8, 0), (3.4, -1)):
        sunny = period(positions=generator(scheduled=2, metered=mw, extra={"ceiling_mw": 3}))
        assert statements(lines(sunny, deviation_price=10))[0].amounts["penalty"] == penalty


def test_what_cannot_be_settled_is_named():
    assert not list(gaps(period()))
    assert list(gaps(period(injection={"b": -1}))) == ["bus a was not measured"]
    unpriced = period(prices={"a": 20})
    assert list(gaps(unpriced)) == ["bus b had no price", "g had no price"]
    assert set(totals(unpriced)) == {"a", "surplus"}


def test_rounding_comes_once_and_not_in_each_period():
    tiny = period(positions=generator(scheduled=0.0003, metered=0.0003))
    assert totals(*[tiny] * 1000)["g"] == Decimal("3.75")


powers = st.complex_numbers(max_magnitude=10)


@settings(max_examples=50, derandomize=True, deadline=None)
@given(powers, powers, powers, powers, st.complex_numbers(max_magnitude=1000))
def test_the_surplus_does_not_depend_on_who_made_the_power(head, net, asked, made, price):
    positions = generator(scheduled=asked, metered=made)
    own = period(injection={"a": head, "b": net}, prices={"a": 20, "b": price}, positions=positions)
    settled = statements(lines(own))
    rent = -0.25 * (20 * head.real + (price.conjugate() * net).real)
    assert float(settled[-1].total) == pytest.approx(rent, abs=0.03)
    assert all(sum(each.amounts[name] for each in settled) == 0 for name in AMOUNTS)
