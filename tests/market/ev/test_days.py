"""One clearing after another, each from the energy that the last one left."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from dlmp.common.errors import InputError
from dlmp.common.flags import Quality
from dlmp.grid.limits import Limit
from dlmp.market.ev import plan_charging
from dlmp.market.ev.policy import EvTariff
from tests.support.fleets import CAR, driving, fleet, settings_of
from tests.support.markets import START, model_of, small_case, small_feeder

MIDNIGHT, HOUR = START.replace(hour=0), timedelta(hours=1)
COMMUTE = driving((7, 17, 100, 0.6), (8, 18, 140, 0.37), (5, 22, 300, 0.03))


def cleared(settings, hour, periods, **fields):
    case = replace(small_case([20] * periods, **fields), start=MIDNIGHT + hour * HOUR)
    return EvTariff(settings).clear(case, model_of("lindistflow", small_feeder(), case))


@pytest.mark.parametrize("horizon", [2, 24])
def test_a_fleet_is_ready_each_morning_whatever_the_horizon(horizon):
    settings = settings_of(COMMUTE, [fleet(soc_initial=0.3)], [CAR | {"charge_efficiency": 0.9}])
    energy, stored, kw = {}, [], []
    for hour in range(32):
        clearing = cleared(settings, hour, horizon, energy_mwh=energy)
        assert clearing.quality() == Quality.GOOD
        energy = {"vans": clearing.dispatch.energy_mwh[0, 0]}
        stored.append(1e3 * energy["vans"] / 50)
        kw.append(-1e3 * clearing.dispatch.power[0, 0].real / 50)
    # The least charge, and the longest trip that the risk does not excuse.
    # By seven the earliest drivers have done two of their seventeen hours.
    ready = 12 + 21 - 0.03 * 45 * 2 / 17
    assert stored[6] == pytest.approx(ready, abs=0.01) and ready - 0.01 < stored[30] < ready + 0.5
    assert kw[7:18] == pytest.approx([0] * 11, abs=1e-3)
    driven = 0.15 * (60 + 0.37 * 140 + 0.03 * 300)
    assert 0.9 * sum(kw[7:31]) == pytest.approx(driven + stored[30] - stored[6], abs=0.02)
    # At one price all night, a short horizon does not leave it all to the last hours.
    assert max(kw) < 2.5


def test_a_fleet_that_cannot_be_ready_charges_all_it_can_and_is_flagged():
    clearing = cleared(settings_of(COMMUTE, [fleet(soc_initial=0.2)]), 6, 4)
    assert clearing.dispatch.power[0, 0].real == pytest.approx(-0.5, abs=1e-6)
    assert clearing.dispatch.extra["failure_probability"] == pytest.approx(1)
    assert clearing.quality() == Quality.DEGRADED and "fleet vans cannot" in clearing.reason()


def test_a_fleets_bid_limits_its_charging():
    policy = EvTariff(settings_of(COMMUTE, [fleet(soc_initial=0.3)]))
    case = replace(small_case([10, 20, 30, 40]), start=MIDNIGHT + 3 * HOUR)
    (unit,) = policy.units
    case = replace(case, participants=((replace(unit, charge_max_mw=0.1),), *[(unit,)] * 3))
    dispatch = policy.clear(case, model_of("circuit", small_feeder(), case)).dispatch
    assert dispatch.participants == ("vans",)
    assert dispatch.power[:, 0].real == pytest.approx([-0.1, -0.5, -0.15, 0], abs=1e-5)


def test_a_fleet_at_a_silent_bus_is_left_out_and_flagged():
    for fleets in ([fleet(bus="gone")], [fleet(bus="gone"), fleet("cars")]):
        clearing = cleared(settings_of(COMMUTE, fleets), 0, 4)
        assert len(clearing.dispatch.participants) == len(fleets) - 1
        assert "fleet vans cannot be planned" in clearing.reason()
        assert "tariff" in clearing.prices.extra


def last_hour(days, start, **keys):
    """With ever cheaper power, the last hour before leaving in which a vehicle charges."""
    settings = settings_of(days, [fleet(soc_initial=0.3)], **keys)
    (plan,) = plan_charging(settings, "A", {"c": 50 - np.arange(20)}, start, HOUR)
    return int(np.flatnonzero(plan.power_kw > 1e-6)[-1]) if plan.power_kw.any() else None


def test_patterns_keep_the_local_clock_when_it_changes():
    days, zone = driving((7, 23, 100, 1)), {"time_zone": "Europe/Copenhagen"}
    assert last_hour(days, datetime(2026, 3, 28, tzinfo=UTC), **zone) == 5
    assert last_hour(days, datetime(2026, 3, 29, tzinfo=UTC), **zone) == 4


def test_night_shifts_part_hours_and_days_at_home():
    assert last_hour(driving((15, 26, 100, 1)), MIDNIGHT + 3 * HOUR) == 11
    assert last_hour(driving((6.5, 23, 100, 0.5), (0, 0, 0, 0.5)), MIDNIGHT) == 5
    assert last_hour(driving((0, 0, 0, 1)), MIDNIGHT) is None


@pytest.mark.parametrize(
    ("aggregator", "prices", "start", "words"),
    [
        ("a", {"c": [1]}, MIDNIGHT, "no aggregator"),
        ("A", {"b": [1]}, MIDNIGHT, "bus 'c' needs a finite price"),
        ("A", {"c": [1, np.nan]}, MIDNIGHT, "bus 'c' needs a finite price"),
        ("A", {"c": [1]}, MIDNIGHT.replace(tzinfo=None), "time zone"),
    ],
)
def test_the_planner_names_what_is_wrong(aggregator, prices, start, words):
    with pytest.raises(InputError, match=words):
        plan_charging(settings_of(COMMUTE), aggregator, prices, start, HOUR)


@pytest.mark.parametrize("seed", range(8))
def test_any_day_at_any_hour_gives_a_sound_plan_or_a_flag(seed):
    random = np.random.default_rng(seed)
    leave = random.normal(random.uniform(3, 21), 1, 8).clip(0, 24)
    back, km = leave + random.uniform(0.1, 14, 8), random.exponential(60, 8)
    days = driving(*zip(leave, back, km, random.dirichlet([0.5] * 8) + 1e-6, strict=True))
    fleets = [
        fleet(bus, bus, int(random.choice([1, 40])), soc_initial=random.random()) for bus in "bc"
    ]
    settings = settings_of(days, fleets, risk=random.choice([0, 0.1]), time_zone="America/New_York")
    period = timedelta(minutes=int(random.choice([1, 15, 120])))
    limits = (Limit("line_p", "ab", -1.1, 1.1),)
    case = small_case(
        random.normal(20, 20, random.choice([1, 6, 20])), period=period, limits=limits
    )
    # The clocks go back on this day.
    case = replace(
        case, start=datetime(2026, 11, 1, tzinfo=UTC) + 2 * HOUR * int(random.integers(12))
    )
    model = model_of(["circuit", "lindistflow"][seed % 2], small_feeder(), case)
    clearing, plans = EvTariff(settings).plan(case, model)
    at_risk = max(plan.failure_probability for plan in plans) > settings.risk + 1e-6
    assert at_risk == ("cannot be charged enough" in clearing.reason())
    assert all(0 <= plan.power_kw.min() <= plan.power_kw.max() < 10.002 for plan in plans)
    assert sum(plan.vehicles for plan in plans) == sum(own["vehicles"] for own in fleets)
    for t, flow in enumerate(clearing.grid.value[:, 0]):
        assert flow < 1.1 + 1e-5 or clearing.quality(t) == Quality.SCARCITY
    assert np.isfinite(clearing.dispatch.energy_mwh).all()
