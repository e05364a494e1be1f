"""One period as the market ran it, and as each alternative would have."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from dlmp.common.arrays import Complexes, Reals
from dlmp.common.flags import Quality
from dlmp.grid.limits import Limit
from dlmp.grid.model import GridModel
from dlmp.grid.nodes import Node, nodes_of, shares_to_ground
from dlmp.grid.participants import FlexibleLoad, Generator, Participant, Storage
from dlmp.market.benefit.alternatives import curtailed, self_scheduled, stored_mwh
from dlmp.market.case import Case
from dlmp.market.clearing import Clearing
from dlmp.market.flows import PeriodFeeder
from dlmp.market.policy import Policy

WAYS = ("market", "flat", "curtailed")
"""The first axis of every array of figures here."""
LoadBasis: TypeAlias = Literal["measured", "partly measured", "forecast"]
# Of its `p_max_mw`: solar that is further under its ceiling, on average, was not held back by it.
_SHORT_SHARE = 0.2
# The same where the ceiling is only its inverter's.
_FREE_SHARE = 0.02


@dataclass(frozen=True, eq=False, kw_only=True)
class Evidence:
    """What is known of one period."""

    case: Case
    """From that period on. Its first load is the one that came, as far as that is known."""
    model: GridModel
    clearing: Clearing
    policy: Policy | None = None
    """The market's, if it has `units` of its own."""
    shadow: bool = False
    """Whether the market left stored energy as it was, whatever it planned."""
    row: int = 0
    """The period's place in the clearing."""
    kept_share: float = 1.0
    """How much of the shadow prices the published prices hold."""
    load_basis: LoadBasis = "forecast"
    readings: Mapping[str, complex] = field(default_factory=dict)
    """The mean injections of the participants that were metered."""
    bought_mw: float = np.nan
    """As the substation's device measured it."""


class LimitFigures(NamedTuple):
    name: str
    unit: str
    rent: float = 0.0
    worth: float = 0.0
    binding_hours: float = 0.0
    scarce_hours: float = 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Compared:
    """One period's figures. Money leaves out the worth of energy that is stored or owed."""

    figures: dict[str, Reals]
    gains: dict[tuple[str, str], Reals]
    """By kind and account: what it receives, less its own costs."""
    stored_mwh: dict[str, Reals]
    fleets: set[str]
    """Those that can never sell what they store."""
    over: dict[tuple[str, str], Reals]
    """By name and unit: the excess of each limit that is passed in some way."""
    limits: list[LimitFigures]
    energy_mwh: tuple[dict[str, float], ...]
    """What the alternatives carry into the next period."""


def compare(
    evidence: Evidence, tariff: float | None, energy_mwh: tuple[Mapping[str, float], ...]
) -> Compared:
    """`energy_mwh` is what each alternative starts with, where that is not the market's.

    Raises `ModelError` if a way has no power flow, and `ClearingError` if no plans are found.
    """
    case, units = evidence.case, _as_they_were(evidence)
    case = replace(case, participants=(units, *case.participants[1:]))
    feeder, hours = PeriodFeeder(case, evidence.model), case.hours
    flat = case.price if tariff is None else tariff + 1j * case.price.imag
    starts = [{**_opening(case), **own} for own in energy_mwh]
    plans = [
        self_scheduled(replace(case, price=flat, energy_mwh=own), evidence.policy)
        for own in starts[: 1 + (starts[1] != starts[0])]
    ]
    (free, used), (wanted, used_then) = plans[0], plans[-1]
    given = [_given(evidence, unit) for unit in units]
    power = np.array([given, free, curtailed(feeder, wanted)], complex)

    flows = feeder.solve(power)
    costs = hours * np.array(
        [[u.hourly_cost(s) for u, s in zip(units, row, strict=True)] for row in power.tolist()]
    )
    stored = np.array([stored_mwh(units, row, hours) for row in power])
    purchase = hours * _paid(case.price[0], flows.bought)
    excess = feeder.excess(flows.values)
    excess[excess <= feeder.tolerance] = 0
    figures = {
        "purchase": purchase,
        "own_cost": costs.sum(axis=1),
        "bought_mwh": hours * flows.bought.real,
        "losses_mwh": hours * flows.loss_mw,
        **dict(_curtailments(units, power, hours)),
        "hours_over": hours * excess.any(axis=1),
        "overload_mwh": hours * (excess * feeder.is_flow).max(axis=1, initial=0),
    }
    gains = _receipts(evidence, case, power, complex(flat[0]))
    gains["operator", "surplus"] = -sum(gains.values()) - purchase
    for unit, cost in zip(units, costs.T, strict=True):
        gains["participant", unit.id] -= cost
    over: dict[tuple[str, str], Reals] = {}
    for k in np.flatnonzero(excess.any(axis=0)):
        limit = feeder.limits[k]
        for way in np.flatnonzero(excess[:, k]):
            own = over.setdefault(_named(limit, flows.values[way, k] > limit.upper), np.zeros(3))
            own[way] = max(own[way], excess[way, k] * (limit.amperes or 1))
    return Compared(
        figures=figures,
        gains=gains,
        stored_mwh={unit.id: own for unit, own in zip(units, stored.T, strict=True)},
        fleets={u.id for u in units if isinstance(u, Storage) and not u.discharge_max_mw},
        over=over,
        limits=list(_rents(evidence, feeder)),
        energy_mwh=tuple(map(_closing, [units] * 2, starts, stored[1:] - [used, used_then])),
    )


def _given(evidence: Evidence, unit: Participant) -> complex:
    """Its power in the market. In shadow, solar would have given its sun up to its ceiling."""
    dispatch, reading = evidence.clearing.dispatch, evidence.readings.get(unit.id)
    at = evidence.row, dispatch.participants.index(unit.id)
    asked = complex(dispatch.power[at])
    if reading is None or not evidence.shadow:
        return asked if reading is None else reading
    p = min(max(reading.real, 0), float(dispatch.extra.get("ceiling_mw", dispatch.power.real)[at]))
    return asked + (p - asked.real) * complex(1, getattr(unit, "mvar_per_mw", None) or 0)


def _as_they_were(evidence: Evidence) -> tuple[Participant, ...]:
    """The terms, with the sun that solar had, as far as its meters show that.

    Solar that no ceiling held back had what it gave. The rest is taken to have had the same share
    of its forecast as the plants that ran free.
    """
    dispatch, units, t = evidence.clearing.dispatch, evidence.case.participants[0], evidence.row
    ceilings = dispatch.extra.get("ceiling_mw", dispatch.power.real)[t]
    given, own, free = {}, set(), []
    for unit in units:
        if isinstance(unit, Generator) and unit.is_forecast and unit.id in evidence.readings:
            place = dispatch.participants.index(unit.id)
            given[unit.id] = max(evidence.readings[unit.id].real, 0)
            top = replace(unit, available_mw=None).active_range(dispatch.power[t, place].imag)[1]
            uncapped, under = ceilings[place] > 0.99 * top, ceilings[place] - given[unit.id]
            share = _FREE_SHARE if uncapped else _SHORT_SHARE
            if evidence.shadow or under > share * unit.p_max_mw:
                own.add(unit.id)
                free += [unit] * bool(uncapped)
    forecast = sum(min(unit.ranges[1], unit.room(0)) for unit in free)
    enough = forecast > _SHORT_SHARE * sum(unit.p_max_mw for unit in free)
    share = sum(given[unit.id] for unit in free) / forecast if enough else 1.0

    def had(unit: Participant) -> Participant:
        if not isinstance(unit, Generator) or unit.id not in given:
            return unit
        expected = 0 if unit.id in own else share * unit.ranges[1]
        return replace(unit, available_mw=max(given[unit.id], expected))

    return tuple(map(had, units))


def _opening(case: Case) -> dict[str, float]:
    initial = {unit.id: unit.initial_mwh for unit in case.participants[0]}
    return {
        name: case.energy_mwh.get(name, mwh) for name, mwh in initial.items() if mwh is not None
    }


def _closing(
    units: tuple[Participant, ...], opening: Mapping[str, float], stored: Reals
) -> dict[str, float]:
    return {
        unit.id: max(opening[unit.id] + (mwh if isinstance(unit, Storage) else -mwh), 0)
        for unit, mwh in zip(units, stored.tolist(), strict=True)
        if unit.initial_mwh is not None
    }


def _paid(price: complex | Complexes, power: complex | Complexes) -> Reals:
    return np.asarray((np.conj(price) * power).real)


def _curtailments(
    units: tuple[Participant, ...], power: Complexes, hours: float
) -> Iterator[tuple[str, Reals]]:
    """Against what each does at the flat price. Energy that is only moved in time is not lost."""
    held_back = hours * (power[1] - power).real
    source = np.array([isinstance(unit, Generator) for unit in units], bool)
    solar = source & np.array([unit.is_forecast for unit in units], bool)
    bids = [isinstance(unit, FlexibleLoad) and unit.bid_price is not None for unit in units]
    yield "solar_curtailed_mwh", held_back.clip(0) @ solar
    yield "generation_curtailed_mwh", held_back.clip(0) @ (source & ~solar)
    yield "load_curtailed_mwh", (-held_back).clip(0) @ np.array(bids, bool)


def _receipts(
    evidence: Evidence, case: Case, power: Complexes, flat: complex
) -> dict[tuple[str, str], Reals]:
    """What each account receives. Load with no price of its own pays the wholesale price."""
    prices, dispatch, t = evidence.clearing.prices, evidence.clearing.dispatch, evidence.row
    own = prices.price_p[t] + 1j * prices.price_q[t]
    priced = dict(zip(nodes_of(prices), own.tolist(), strict=True))

    def price(node: Node) -> complex:
        shares = {Node(node.bus, p): share for p, share in shares_to_ground(node.phase).items()}
        if node in priced or not priced.keys() >= shares.keys():
            return complex(priced.get(node, case.price[0]))
        return complex(sum(priced[each] * share.conjugate() for each, share in shares.items()))

    def extra(columns: Mapping[str, Reals], prefix: str, place: int) -> float:
        return float(np.nansum([c[t, place] for n, c in columns.items() if n.startswith(prefix)]))

    rates: dict[tuple[str, str], Reals] = defaultdict(lambda: np.zeros(3))
    nodal = np.array(list(map(price, nodes_of(case))))
    seen = case.connections.seen(nodal)
    for unit, at, given in zip(case.participants[0], seen, power.T, strict=True):
        place = dispatch.participants.index(unit.id)
        if "price_p" in dispatch.extra:
            at = complex(*(dispatch.extra[name][t, place] for name in ("price_p", "price_q")))
        rates["participant", unit.id] += _paid(np.array([at, flat, flat]), given)
        rates["participant", unit.id][0] += extra(dispatch.extra, "payment_", place)
    for bus, at, load in zip(case.buses, nodal, case.load[0], strict=True):
        if load:
            rates["load", bus] -= _paid(np.array([at, flat, flat]), load)
    for place, bus in enumerate(prices.buses):
        if charge := extra(prices.extra, "charge_", place):
            rates["load", bus][0] -= charge
    if case.unmetered[0]:
        rates["unmetered", "load"] -= _paid(
            np.array([case.price[0], flat, flat]), case.unmetered[0]
        )
    return {account: case.hours * rate for account, rate in rates.items()}


def _rents(evidence: Evidence, feeder: PeriodFeeder) -> Iterator[LimitFigures]:
    """A limit's rent is its shadow price times all that the feeder's users move it by."""
    grid, t, hours = evidence.clearing.grid, evidence.row, evidence.case.hours
    least = 1e-4 * evidence.case.price_unit
    if grid is None or not (binding := np.flatnonzero(abs(grid.shadow_price[t]) > least)).size:
        return
    scarce = evidence.clearing.quality(t) is Quality.SCARCITY
    stated = {_named(limit, True): limit for limit in feeder.limits}
    unloaded = {_named(n, True): v for n, v in zip(feeder.limits, feeder.unloaded(), strict=True)}
    for k in binding:
        limit, shadow = grid.limits[k], float(grid.shadow_price[t, k])
        origin = unloaded.get(_named(limit, True), 0) if limit.kind == "voltage" else 0
        rent = hours * evidence.kept_share * shadow * float(grid.value[t, k] - origin)
        worth = hours * abs(shadow) / (limit.amperes or 1)
        if limit.degrees:
            worth *= limit.upper / stated[_named(limit, True)].upper
        named = _named(limit, shadow > 0)
        yield LimitFigures(*named, rent, worth * (not scarce), hours, hours * scarce)


def _named(limit: Limit, upper: bool) -> tuple[str, str]:
    return limit.describe(bool(upper)) + ", far end" * limit.far_end, limit.unit
