"""The Bornholm study of Liu, Wu, Oren and others, and small fleets made by hand."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from dlmp.engine.study import Study
from dlmp.market.ev import EvSettings

EXAMPLE = Path(__file__).parents[2] / "examples" / "ev-bornholm.toml"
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
