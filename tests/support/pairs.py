"""Every grid model under every policy, on random networks, against differences of its own cost."""

from dataclasses import dataclass, replace
from datetime import timedelta
from functools import lru_cache
from importlib.metadata import entry_points

import numpy as np

from dlmp.common.errors import ClearingError, InputError
from dlmp.common.flags import Quality
from dlmp.config.network import PolicyTables
from dlmp.config.plugins import make_policy
from dlmp.grid.limits import overlaid, rating
from dlmp.grid.participants import Generator, Storage
from dlmp.market.case import ForecastErrors
from dlmp.market.deterministic import Deterministic
from dlmp.simulators.choices import Unbalanced, chosen_scenario
from dlmp.simulators.loop import Loop
from dlmp.simulators.noise import random_stream
from dlmp.simulators.random_feeder import random_feeder
from dlmp.simulators.random_market import random_market, random_scenario
from dlmp.simulators.random_script import KINDS
from tests.support.fleets import CAR, driving, fleet
from tests.support.markets import KNOWN, model_of
from tests.support.scenarios import ideal, with_table

# Each is a model's name, and then how it is set up if that is not on a balanced feeder.
MODELS = (
    *sorted(entry_points(group="dlmp.models").names),
    *(f"{name} on OpenDSS" for name in KNOWN),
)
VARIANTS = ("pls paper", "phasor by phase", "pls by phase")
POLICIES = tuple(sorted(entry_points(group="dlmp.policies").names))
OUTCOMES = ("refused", "exact", "flagged", "no prices", "wrong")
TOLERANCE = 1e-3
# A price nearer to zero is judged as if it were this share of the wholesale price.
FLOOR = 0.1
# Of the feeder's load. A limit may start to bind within one step, or rounding swamp another.
STEPS = tuple((step, -step) for step in (1e-4, 1e-5, 1e-3, 1e-6))
FORWARD = (1e-5, 0)


@dataclass(frozen=True)
class Verdict:
    outcome: str
    why: str = ""
    error: float = 0.0
    """The largest, as a share of the price."""
    margins_bind: bool = False


@lru_cache(maxsize=1)
def market(kind, seed, periods):
    """With a dear unit to lift the lowest voltage, whose margin moves most with the load."""
    case, model = _market(kind, seed, periods)
    grid = Deterministic().clear(case, model).grid
    voltage = np.where([n.kind == "voltage" for n in grid.limits], grid.value.min(axis=0), np.inf)
    floor = replace(grid.limits[voltage.argmin()], lower=voltage.min() + 1e-3)
    mw = (abs(case.load[0]).sum() + abs(case.unmetered[0])) / (10 if floor.phase else 4)
    support = Generator(
        id="support",
        bus=floor.element,
        phases=floor.phase or "abc",
        connection="delta" if len(floor.phase) == 2 else "wye",
        p_max_mw=mw,
        cost_linear=150,
        cost_quadratic=50 / mw,
    )
    units = tuple((*row, support) for row in case.participants)
    return replace(case, participants=units, limits=overlaid(case.limits, [floor])), model


def _market(kind, seed, periods):
    """A case in dollars and its grid model. Measured models are fitted to a simulated feeder."""
    name, _, how = kind.partition(" ")
    random = random_stream(seed, kind)
    if name == "calibrated" or how in ("by phase", "on OpenDSS"):
        own = Unbalanced(kind=str(random.choice(list(KINDS))), pilot=how != "by phase")
        scenario = chosen_scenario(seed=seed, buses=20, rate=0.1, unbalanced=own)
    elif how == "paper":
        # Its regression needs every bus's power to move.
        feeder = random_feeder(seed, 20)
        loaded = [replace(bus, load_mva=bus.load_mva + 0.05 + 0.02j) for bus in feeder.buses[1:]]
        feeder = replace(feeder, buses=(feeder.buses[0], *loaded))
        scenario = ideal(random_market(seed, feeder, participants=6))
        scenario = with_table(scenario, "estimator", pls_regression=how)
    else:
        some = None if name != "phasor" else int(random.integers(12, 21))
        # The relaxation is seldom exact on a loop, and says so.
        loops = int(random.random() < (0.1 if name == "socp" else 0.4))
        scenario = random_scenario(seed, 20, metered=some, loops=loops, participants=6)
    scenario = with_table(scenario, "market", horizon_periods=periods)
    if kind in KNOWN:
        case = scenario.case(scenario.start)
        model = model_of(name, scenario.feeder, case)
        lines = [n for n in case.limits if n.kind == "line_p" and random.random() < 0.5]
        ratings = [n for line in lines for n in rating(line.element, 1.6 * line.upper)]
        return replace(case, limits=(*(n for n in case.limits if n not in lines), *ratings)), model
    scenario = with_table(scenario, "market", model=name)
    for step in Loop(scenario, timedelta(hours=1)).steps():
        if step.result.model is not None:
            return step.result.case, step.result.model
    raise ClearingError(step.result.clearing.reason())


def in_currency(case, rate):
    def converted(unit):
        if isinstance(unit, Generator):
            linear, quadratic = rate * unit.cost_linear, rate * unit.cost_quadratic
            return replace(unit, cost_linear=linear, cost_quadratic=quadratic)
        if isinstance(unit, Storage):
            return replace(unit, discharge_cost=rate * unit.discharge_cost)
        return unit

    return replace(
        case,
        price=rate * case.price,
        scarcity_price=rate * case.scarcity_price,
        participants=tuple(tuple(map(converted, row)) for row in case.participants),
    )


def _errors(case, random):
    """Correlated, in active and reactive power, of 5 to 15 % of each load."""
    load = np.append(case.load[0], case.unmetered[0])
    common, own = random.normal(size=(2, 24, 1)), random.normal(size=(2, 24, len(load)))
    active, reactive = random.uniform(0.05, 0.15) * (0.5 * common + own)
    return ForecastErrors(
        active * load.real + 1j * reactive * load.imag, 1.3 ** np.arange(case.periods)
    )


def _tables(policy, case, rate, random):
    size, units = abs(case.load[0]).sum() + abs(case.unmetered[0]), case.fleet(Generator).units
    if policy == "ev-tariff":
        whole = [unit.bus for unit in units if unit.phases == "abc" and unit.connection == "wye"]
        # They leave soon, so they must charge within the horizon.
        leave = case.start.hour + 2
        table = {
            "price_sensitivity": 1e-3 * rate,
            "vehicle": [CAR],
            "driving": [driving((leave, leave + 3, 150, 0.96), (leave - 1, leave + 3, 170, 0.04))],
            "fleet": [fleet(bus=(whole or case.buses)[0], vehicles=int(10 * size) + 1)],
        }
        return PolicyTables(**{policy: table})
    table = {
        "voltage_risk": random.choice([0.02, 0.05, 0.2]),
        "flow_risk": random.choice([0.05, 0.2]),
        "polygon": bool(random.integers(2)),
        "voltage_sigma_pu": random.choice([0, 2e-4]),
        "substation_balancing_cost": rate * random.uniform(10, 400) / size,
    }
    if random.random() < 0.5:
        table["participation"] = "optimised"
    else:
        table["shares"] = {max(units, key=lambda unit: unit.p_max_mw).id: random.uniform(0, 0.3)}
    return PolicyTables(**{"chance-constrained": table})


def _probes(case, clearing, random):
    """Prices far from flat, and one at random: each with the case after a step in its load."""
    prices, shown = clearing.prices, True if case.priced is None else case.priced

    def furthest(values):
        return np.unravel_index(np.argmax(abs(values) * shown), values.shape)

    def loaded(place, unit):
        step = np.zeros_like(case.load)
        step[place] = unit
        return lambda mw: replace(case, load=case.load + mw * step)

    place = furthest(prices.price_p - prices.energy)
    yield "price_p", prices.price_p[place], loaded(place, 1)
    place = furthest(prices.price_q)
    yield "price_q", prices.price_q[place], loaded(place, 1j)
    place = (
        random.integers(case.periods),
        random.choice(np.flatnonzero(shown * np.ones(len(case.buses)))),
    )
    yield "price_p", prices.price_p[place], loaded(place, 1)
    if "lpv" in prices.extra:
        lpv, sigma = prices.extra["lpv"], prices.extra["sigma_mw"]
        node, samples = furthest(lpv * sigma)[1], case.errors.samples
        rise = samples.real * (np.arange(samples.shape[1]) == node) / sigma[:, node].sum()

        def wider(mw):
            return replace(case, errors=replace(case.errors, samples=samples + mw * rise))

        yield "lpv", np.average(lpv[:, node], weights=sigma[:, node]), wider


def judge(kind, policy_name, seed, thorough=True):
    """What becomes of one pair. Unless `thorough`, it has one period, one price and one `lpv`."""
    random = random_stream(seed, f"{kind} {policy_name}")
    rate = 10.0 ** random.choice([-2, 4, random.uniform(-2, 4)])
    try:
        case, model = market(kind, seed, 2 if thorough else 1)
        case = replace(in_currency(case, rate), errors=_errors(case, random))
        policy = make_policy(policy_name, kind.split()[0], _tables(policy_name, case, rate, random))
        clearing = policy.clear(case, model)
    except InputError as error:
        named = any(repr(name) in str(error) for name in (kind.split()[0], policy_name))
        return Verdict("refused" if named else "wrong", str(error))
    except ClearingError as error:
        return Verdict("no prices", str(error))
    if any(flag.quality is not Quality.GOOD for flag in clearing.flags):
        return Verdict("flagged", clearing.flags[0].code)
    size, floor = abs(case.load[0]).sum(), FLOOR * abs(case.price).mean()
    probes, worst = list(_probes(case, clearing, random)), 0.0
    # A marginal unit pins the active price, so a margin's slope shows best in the others.
    quick = [probes[1], *probes[3:]] if "sigma_mw" in clearing.prices.extra else probes[:1]
    for name, price, moved in probes if thorough else quick:
        for up, down in size * np.array(STEPS if thorough else (FORWARD, *STEPS)):
            try:
                costs = [
                    policy.clear(moved(mw), model).cost if mw else clearing.cost
                    for mw in (up, down)
                ]
            except ClearingError as error:
                return Verdict("no prices", f"after a step: {error}")
            slope = (costs[0] - costs[1]) / ((up - down) * case.hours)
            if (error := abs(price - slope) / max(abs(slope), floor)) <= TOLERANCE:
                break
        else:
            return Verdict("wrong", f"{name} is {price:.6g}, and the slope {slope:.6g}", error)
        worst = max(worst, error)
    binds = (
        "sigma_mw" in clearing.prices.extra and abs(clearing.grid.shadow_price).max() > floor / 1e3
    )
    return Verdict("exact", error=worst, margins_bind=bool(binds))
