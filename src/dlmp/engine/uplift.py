"""What the operator owes for setpoints that are not the best answer to the prices that bind.

Trims, partial moves and probing change setpoints after the policy has cleared. Shrunk, mild or
corrected prices change what they earn. One rule covers all: the profit forgone is paid.
"""

from collections.abc import Mapping
from dataclasses import replace

from dlmp.common.arrays import Complexes
from dlmp.engine.assessment import Decision
from dlmp.grid.participants import Generator, Participant
from dlmp.market.clearing import Clearing
from dlmp.market.prices import with_own_prices
from dlmp.market.self_schedule import forgone
from dlmp.market.settlement import Forgone
from dlmp.market.solver.program import POWER_TOLERANCE

# Less than this an hour, in `Case.price_unit`, is the solver's error.
LEAST_PER_HOUR = 5e-5


def uplifts(
    decision: Decision, followed: Mapping[str, complex] | None = None
) -> dict[str, Forgone]:
    """Of those who are owed any. Raises `ClearingError`.

    `followed` are the setpoints that were sent, if they are not this decision's own.
    """
    case, own, published = decision.case, decision.assessment, decision.published
    optimum, probes = _binding(decision.clearing), own.probe_mvar
    units = {unit.id: unit for unit in case.participants[0]}
    repriced = own.kept_share is not None or own.breach_price is not None
    setpoints = {
        name: power
        for name, power in (_binding(published) if followed is None else followed).items()
        if name in units and name in published.dispatch.participants
        if repriced or name in probes or abs(power - optimum[name]) > POWER_TOLERANCE
    }
    if not setpoints:
        return {}
    rows = tuple(tuple(_as_bid(unit, probes) for unit in row) for row in case.participants)
    lost = forgone(replace(case, participants=rows), _prices(published, units), setpoints)
    # What a policy itself holds back, such as room for balancing, it pays for in its own way.
    # The mild prices of a breach are not those that it dispatched by.
    unpaid = {}
    if own.breach_price is None:
        prices = _prices(with_own_prices(case, decision.clearing), units)
        unpaid = forgone(case, prices, {name: optimum[name] for name in setpoints})
    owed = {}
    for name, gap in lost.items():
        due = max(gap.per_hour - (unpaid[name].per_hour if unpaid else 0), 0)
        if isinstance(unit := units[name], Generator):
            due += unit.cost_q_quadratic * probes.get(name, 0) ** 2
        if due > LEAST_PER_HOUR * case.price_unit:
            owed[name] = replace(gap, per_hour=due)
    return owed


def _binding(clearing: Clearing) -> dict[str, complex]:
    dispatch = clearing.dispatch
    return dict(zip(dispatch.participants, dispatch.power[0].tolist(), strict=True))


def _as_bid(unit: Participant, probes: Mapping[str, float]) -> Participant:
    """Its terms before room was kept for probing."""
    if not isinstance(unit, Generator) or not (room := probes.get(unit.id)):
        return unit
    return replace(unit, q_min_mvar=unit.q_min_mvar - room, q_max_mvar=unit.q_max_mvar + room)


def _prices(clearing: Clearing, units: Mapping[str, Participant]) -> dict[str, Complexes]:
    """Each participant's own, by period."""
    prices, dispatch = clearing.prices, clearing.dispatch
    if prices.phases:
        own = dispatch.extra["price_p"] + 1j * dispatch.extra["price_q"]
        return dict(zip(dispatch.participants, own.T, strict=True))
    by_bus = dict(zip(prices.buses, (prices.price_p + 1j * prices.price_q).T, strict=True))
    return {name: by_bus[unit.bus] for name, unit in units.items()}
