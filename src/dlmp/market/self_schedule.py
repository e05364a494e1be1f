"""What participants forgo by following setpoints, against doing as they like at given prices.

Each is held to its own bid, over the whole horizon, so stored energy has the worth of its best use.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from dlmp.common.arrays import Complexes
from dlmp.common.errors import ClearingError
from dlmp.grid.participants import Participant
from dlmp.market.blocks import usual_blocks
from dlmp.market.case import Case
from dlmp.market.optimize import MAX_ROUNDS
from dlmp.market.problem import Problem
from dlmp.market.settlement import Forgone
from dlmp.market.solver.program import POWER_TOLERANCE

# Leaving a setpoint costs this many times the highest price. A hard row would have no solution
# where rounding leaves the setpoint just outside its range.
_MISS_WEIGHT = 20.0
_NUDGE_SHARE = 0.05


def forgone(
    case: Case, prices: Mapping[str, Complexes], setpoints: Mapping[str, complex]
) -> dict[str, Forgone]:
    """For each one with a setpoint. `prices` are its own, by period. Raises `ClearingError`."""
    terms = {
        own[0].id: own for own in zip(*case.participants, strict=True) if own[0].id in setpoints
    }
    carrying = {name: own for name, own in terms.items() if own[0].initial_mwh is not None}
    # Nothing links the periods of the others.
    single = {name: own[:1] for name, own in terms.items() if name not in carrying}
    best = _schedules(case, single, prices, {}) | _schedules(case, carrying, prices, {})
    after, found = _schedules(case, carrying, prices, setpoints), {}
    # Later periods share in a move of stored energy, so its slope takes a schedule of its own.
    # The mean slope on the way to the best would be too low, and pay twice for a part of the way.
    steps = {name: _NUDGE_SHARE * (best[name][0] - setpoints[name]).real for name in carrying}
    moving = {name: carrying[name] for name, mw in steps.items() if abs(mw) > 10 * POWER_TOLERANCE}
    nudged = _schedules(case, moving, prices, {n: setpoints[n] + steps[n] for n in moving})
    for name, own in (single | carrying).items():
        power, price = setpoints[name], prices[name]
        followed = [power, *after.get(name, [power])[1:]]
        lost = _profit(own, price, list(best[name])) - _profit(own, price, followed)
        p_slope, q_slope = (
            (_profit(own, price, [power + step]) - _profit(own, price, [power - step]))
            / (2 * POWER_TOLERANCE)
            for step in (POWER_TOLERANCE, 1j * POWER_TOLERANCE)
        )
        if name in moving:
            moved = _profit(own, price, [power + steps[name], *nudged[name][1:]])
            p_slope = float((moved - _profit(own, price, followed)) / steps[name])
        elif name in carrying:
            p_slope = 0.0
        found[name] = Forgone(max(lost, 0.0), complex(p_slope, q_slope))
    return found


def _profit(terms: Sequence[Participant], prices: Complexes, power: Sequence[complex]) -> float:
    return sum(
        float((price.conjugate() * own).real) - unit.hourly_cost(complex(own))
        for unit, price, own in zip(terms, prices, power, strict=False)
    )


def _schedules(
    case: Case,
    terms: Mapping[str, Sequence[Participant]],
    prices: Mapping[str, Complexes],
    first: Mapping[str, complex],
) -> dict[str, Complexes]:
    """Each one's most profitable injections, starting with the active power of any `first`."""
    if not terms:
        return {}
    rows = tuple(zip(*terms.values(), strict=True))
    blocks = usual_blocks(replace(case, participants=rows, price=case.price[: len(rows)]))
    money = case.price_unit
    for _ in range(MAX_ROUNDS):
        problem = Problem(money)
        offers = [offer for block in blocks if (offer := block.add_to(problem)).units]
        for k, offer in enumerate(offers):
            price = np.array([prices[unit.id][: len(rows)] for unit in offer.units]).T
            problem.cost(-price.real * offer.p_mw - price.imag * offer.q_mvar)
            if first:
                asked = np.array([first[unit.id].real for unit in offer.units])
                wear = np.array([unit.hourly_cost(1) for unit in offer.units])
                miss = problem.variables(f"miss {k}", asked.shape, lower=0)
                problem.require(f"above {k}", offer.p_mw[0] - miss, upper=asked)
                problem.require(f"below {k}", offer.p_mw[0] + miss, lower=asked)
                problem.cost(_MISS_WEIGHT * (abs(price).max(axis=0) + abs(wear) + money) * miss)
        solution = problem.solve()
        if not sum(block.refine(solution) for block in blocks):
            return {
                unit.id: power
                for offer in offers
                for unit, power in zip(
                    offer.units, (solution[offer.p_mw] + 1j * solution[offer.q_mvar]).T, strict=True
                )
            }
    raise ClearingError(f"the participants' own schedules did not settle in {MAX_ROUNDS} rounds")
