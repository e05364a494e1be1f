"""Z. Liu, Q. Wu, S. S. Oren and others, on prices for vehicle charging by chance constraints

The paper's Monte Carlo check draws from the Danish National Travel Survey, which it does not print.
Ours draws from the ten patterns of its Table IV.
"""

import numpy as np

from dlmp.market.ev.policy import EvTariff
from tests.support.fleets import NAMED, bornholm, flows_kw, own_plans, tariffs, with_certain_pattern

# The tariffs at LP22, LP23 and LP24 in the first four hours.
PRINTED = {
    "V": [[0, 1.78, 2.96, 0], [0, 1.78, 2.96, 0], [0, 0, 1.18, 0]],
    "VI": [[0, 0, 1.21, 0.55], [0, 0, 1.21, 0.55], [0, 0, 0.63, 0]],
}
FAILURE_PERCENT, MEAN_PRICES = 4.99, {"V": 21.8, "VI": 20.9}
L23_KW = 2510


def fails(car, charge_kwh, power_kw, pattern):
    """Whether a day goes wrong, by following the battery hour by hour, as the planner does not."""
    for hour, kw in enumerate(power_kw):
        away = max(min(hour + 1, pattern.return_hour) - max(hour, pattern.leave_hour), 0)
        km = pattern.km * away / (pattern.return_hour - pattern.leave_hour)
        charge_kwh += kw * car.charge_efficiency - km * car.kwh_per_km
        # A tenth of a percent of the battery is the plan's rounding.
        low, high = (car.battery_kwh * soc for soc in (car.soc_min - 1e-3, car.soc_max + 1e-3))
        if (away and kw > 0.01) or not low <= charge_kwh <= high:
            return True
    return False


def failure_percent(settings, plans, days=1000):
    """Of all vehicles' days, with its standard error. Table IV leaves out a fifth, which pass."""
    random, (car,), (driving,) = np.random.default_rng(0), settings.vehicle, settings.driving
    chances, fleets = [p.probability for p in driving.patterns], {f.id: f for f in settings.fleet}
    failed = 0
    for plan in plans:
        start = fleets[plan.fleet].soc_initial * car.battery_kwh
        drawn = random.multinomial(days * plan.vehicles, [*chances, 1 - sum(chances)])[:-1]
        failed += drawn @ [fails(car, start, plan.power_kw, p) for p in driving.patterns]
    count = days * sum(plan.vehicles for plan in plans)
    return 100 * failed / count, 100 * np.sqrt(failed * (1 - failed / count)) / count


def tables():
    case, model, settings = bornholm()
    operators = {"V": settings, "VI": with_certain_pattern(settings)}
    plans, paid = {"1, no tariff": own_plans(case, settings, case.price.real[:, None])}, {}
    for number, (name, own) in enumerate(operators.items(), 2):
        clearing, planned = EvTariff(own).plan(case, model)
        sides = {"printed": PRINTED[name], "dlmp": tariffs(case, clearing)}
        yield (
            f"Table {name}, tariffs in EUR/MWh by hour",
            {
                f"{bus} {side}": dict(enumerate(map(float, rows[k]), 1))
                for k, bus in enumerate(NAMED)
                for side, rows in sides.items()
            },
        )
        price = clearing.prices.price_p
        plans[f"{number}, Table {name}"] = own_plans(case, settings, price.round(6))
        energy = np.array([plan.vehicles * plan.power_kw for plan in planned])
        buses = [case.buses.index(plan.bus) for plan in planned]
        paid[name] = np.average(price.T[buses], weights=energy)
    loading = {k: 100 * flows_kw(case, model, own)[0].max() / L23_KW for k, own in plans.items()}
    yield "Figures 6, 8 and 10: the peak on L23 by case", {"dlmp, %": loading}
    yield "The mean price of the operator's plan", {"printed": MEAN_PRICES, "dlmp": paid}
    share, error = failure_percent(settings, plans["2, Table V"])
    yield (
        "Monte Carlo: days that the aggregators' plans do not fit, where 5 % is allowed",
        {"%": {"printed": FAILURE_PERCENT, "dlmp": share, "its standard error": error}},
    )
