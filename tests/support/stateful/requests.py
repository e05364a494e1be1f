"""Random requests, each with the verdict that the manual promises."""

from dlmp.common.times import from_ns, iso
from dlmp.grid.participants import FlexibleLoad, Generator, Storage
from tests.support.stateful.plant import BUSES, LOAD, PERIOD_NS


def stamp(time_ns):
    return iso(from_ns(time_ns))


def legal_terms(random, unit):
    share = random.uniform(0.05, 0.95)
    if isinstance(unit, Generator):
        cost = random.choice([-500, random.uniform(-50, 100), 2000])
        own = [{"cost_linear": cost}, {"p_max_mw": share * unit.p_max_mw}]
        own += [{"p_min_mw": share * unit.p_max_mw}] * 2
    elif isinstance(unit, Storage):
        names = ("energy_min_mwh", "energy_max_mwh", "energy_final_mwh")
        own = [{name: share * unit.energy_max_mwh} for name in names]
        own += [{"charge_max_mw": share * unit.charge_max_mw}, {"discharge_cost": 20 * share}]
    else:
        own = [{name: share * unit.p_max_mw} for name in ("desired_mw", "p_max_mw", "p_min_mw")]
    return random.choice([*own, {"available": False}])


def illegal_terms(random, unit, now_ns):
    far = random.choice([1.1, 1000])
    if isinstance(unit, Generator):
        own = [{"p_max_mw": far * unit.p_max_mw}, {"cost_linear": -501}, {"energy_min_mwh": 0}]
        own += [{"p_min_mw": 0.9 * unit.p_max_mw, "p_max_mw": 0.1 * unit.p_max_mw}]
    elif isinstance(unit, Storage):
        own = [{"energy_final_mwh": far * unit.energy_max_mwh}, {"discharge_cost": 3001}]
    else:
        own = [{"desired_mw": far * unit.p_max_mw}, {"desired_mw": 0.01, "desired_mvar": 10}]
    closed = {"available": False, "start": stamp(now_ns - now_ns % PERIOD_NS)}
    return random.choice([*own, closed, {"withdraw": "unheard of"}, {"p_max_mw": "much"}])


def false_reading(random, unit):
    """Beyond the registration by more than a meter's error."""
    low, high = unit.range_mw
    far = random.choice([1.5, 5, 1000]) * max(-low, high)
    own = [{"p_mw": far}, {"p_mw": -far}, *({"p_mw": 0, "q_mvar": q} for q in (far, -far))]
    if isinstance(unit, Storage | FlexibleLoad):
        own.append({"energy_mwh": 2 * far})
    return random.choice(own)


def forecast_row(random, time_ns, scale):
    k = random.randrange(1, len(BUSES))
    load = LOAD[k] * scale * random.uniform(0.7, 1.3)
    return {"time": stamp(time_ns), "name": BUSES[k], "p_mw": load.real, "q_mvar": load.imag}
