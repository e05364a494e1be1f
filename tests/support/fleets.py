"""The Bornholm study of Liu, Wu, Oren and others, and small fleets made by hand."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from dlmp.engine.study import Study
from dlmp.market.ev import EvSettings, plan_charging

EXAMPLE = Path(__file__).parents[2] / "examples" / "ev-bornholm.toml"
NAMED = ["LP22", "LP23", "LP24"]
CAR = {
    "id": "car",
    "battery_kwh": 60,
    "charge_max_kw": 10,
    "kwh_per_km": 0.15,
    "soc_min": 0.2,
    "soc_max": 0.85,
}


@cache
def bornholm(model=None, l23_mw=2.51):
    """The case, the grid model and the settings."""
    study = Study.load(EXAMPLE, model=model, policy="ev-tariff")
    case = study.case()
    limits = tuple(
        replace(n, lower=-l23_mw, upper=l23_mw) if n.element == "L23" else n for n in case.limits
    )
    return replace(case, limits=limits), study.model(), study.policy().settings


def tariffs(case, clearing):
    return clearing.prices.extra["tariff"][:4, [case.buses.index(bus) for bus in NAMED]].T


def own_plans(case, settings, price):
    """What both aggregators do at (periods, buses) prices."""
    prices = dict(zip(case.buses, np.broadcast_to(price, case.load.shape).T, strict=True))
    return [
        p for name in "AB" for p in plan_charging(settings, name, prices, case.start, case.period)
    ]


def flows_kw(case, model, plans):
    """On L23 and the transformer."""
    load = case.load.copy()
    for plan in plans:
        load[:, case.buses.index(plan.bus)] += plan.vehicles * plan.power_kw / 1e3
    flow = model.solve(-load, case.unmetered).values.flow.real
    return 1e3 * flow[:, [model.lines.index("L23"), model.lines.index("transformer")]].T


def with_certain_pattern(settings):
    """The operator of the paper's case 3, who takes the sixth pattern as certain."""
    (day,) = settings.driving
    certain = day.patterns[5].model_copy(update={"probability": 1})
    return settings.model_copy(
        update={"driving": (day.model_copy(update={"patterns": (certain,)}),)}
    )


def driving(*patterns, name="day"):
    """From (leave_hour, return_hour, km, probability)."""
    keys = ("leave_hour", "return_hour", "km", "probability")
    return {"id": name, "patterns": [dict(zip(keys, row, strict=True)) for row in patterns]}


def survey(count, seed=0, name="day"):
    """Commuters who leave about seven and return about six, on quarter hours."""
    random = np.random.default_rng(seed)
    leave, back = (np.round(4 * random.normal(mean, 1.0, count)) / 4 for mean in (7, 18))
    km = np.round(random.gamma(4, 18, count))
    return driving(*zip(leave, back, km, random.dirichlet([2] * count), strict=True), name=name)


def fleet(name="vans", bus="c", vehicles=50, **keys):
    return {"id": name, "aggregator": "A", "bus": bus, "vehicles": vehicles, **keys}


def settings_of(days, fleets=(), vehicles=(CAR,), **keys):
    return EvSettings(vehicle=vehicles, driving=[days], fleet=fleets or [fleet()], **keys)


def unlike_fleets(buses, patterns, count, seed=0):
    """Fleets that each have their own vehicle, state of charge and risk."""
    random = np.random.default_rng(seed)
    vehicles = [
        CAR
        | {
            "id": str(k),
            "battery_kwh": random.uniform(50, 90),
            "charge_max_kw": random.choice([7.4, 11]),
            "kwh_per_km": random.uniform(0.13, 0.18),
            "charge_efficiency": random.uniform(0.88, 0.95),
        }
        for k in range(count)
    ]
    fleets = [
        fleet(
            f"fleet{k}",
            buses[k % len(buses)],
            int(random.integers(1, 30)),
            aggregator="AB"[k % 2],
            vehicle=str(k),
            soc_initial=random.uniform(0.25, 0.4),
            risk=random.choice([0.05, 0.1]),
        )
        for k in range(count)
    ]
    return settings_of(survey(patterns, seed), fleets, vehicles)
