"""Isolating the input that stops a market: it is set aside and named, and the rest clears."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dlmp.common.errors import ClearingError, InfeasibleError
from dlmp.common.flags import Cause, Flag, Quality
from dlmp.engine.cases import allocated
from dlmp.engine.load_forecast import LoadForecast, forecast_columns, set_aside
from dlmp.grid.model import GridModel
from dlmp.grid.nodes import nodes_of
from dlmp.grid.participants import Participant
from dlmp.grid.registration import must_act, without_obligations
from dlmp.market.case import Case
from dlmp.market.clearing import Clearing
from dlmp.market.policy import Policy
from dlmp.market.solver.program import POWER_TOLERANCE

# Enough to find two inputs among a thousand. Past that, whole groups stay set aside.
MOST_TRIES = 40
# In `Case.price_unit`.
CENT = 0.01


@dataclass(frozen=True, eq=False)
class Suspect:
    """One input: the case without it, and the flags that then name it."""

    without: Callable[[Case], Case]
    flags: tuple[Flag, ...]


@dataclass(frozen=True, eq=False)
class Isolated:
    """The case that was cleared, its clearing, and flags for what was set aside."""

    case: Case
    clearing: Clearing
    flags: tuple[Flag, ...] = ()


def clear_isolating(
    case: Case,
    policy: Policy,
    model: GridModel,
    usual: Callable[[], Case],
    forecast: LoadForecast,
    bid_range: tuple[float, float],
) -> Isolated:
    """The clearing without the few inputs that leave it no solution, or bids that make scarcity.

    Nor may a bid take prices out of `bid_range`, the floor and the cap of what may be bid.
    `usual` gives the terms with no bids. Raises `ClearingError` if no input is to blame.
    """

    def clear(own: Case) -> Clearing:
        return policy.clear(own, model)

    try:
        found = Isolated(case, clear(case))
    except ClearingError as error:
        # A grid's limits can all be broken at a price, so only participants' terms are infeasible.
        # Any other failure is blamed on none that could have stood still.
        units = list(_participants(case, idle_too=isinstance(error, InfeasibleError)))
        groups = [units, list(_obligations(case, usual())), list(_forecasts(model, forecast))]
        if (cured := _fewest(case, clear, groups, lambda _: 0, np.inf)) is None:
            raise
        found = cured
    harm = partial(_breaches, *bid_range, CENT * case.price_unit)
    if breaches := harm(found.clearing):
        bids = list(_obligations(found.case, usual()))
        if eased := _fewest(found.case, clear, [bids], harm, breaches):
            return replace(eased, flags=found.flags + eased.flags)
    return found


def _fewest(
    case: Case,
    clear: Callable[[Case], Clearing],
    groups: Sequence[list[Suspect]],
    harm: Callable[[Clearing], int],
    before: float,
) -> Isolated | None:
    """Set all suspects aside, and if that does less harm, take them back by halves."""

    def attempt(aside: Sequence[Suspect], below: float) -> Isolated | None:
        amended = case
        for suspect in aside:
            amended = suspect.without(amended)
        try:
            clearing = clear(amended)
        except ClearingError:
            return None
        flags = tuple(flag for suspect in aside for flag in suspect.flags)
        return Isolated(amended, clearing, flags) if harm(clearing) < below else None

    aside, waiting = [each for group in groups for each in group], deque(filter(None, groups))
    if not aside or (best := attempt(aside, before)) is None:
        return None
    least, tries = harm(best.clearing), 0
    while waiting and tries < MOST_TRIES:
        group = waiting.popleft()
        taken_back = set(group)
        rest = [each for each in aside if each not in taken_back]
        tries += bool(rest)
        if rest and (better := attempt(rest, least + 1)):
            aside, best = rest, better
        elif half := len(group) // 2:
            # A group is finished first, or the next would be judged while it is still aside.
            waiting.extendleft([group[half:], group[:half]])
    return best


def _breaches(floor: float, cap: float, cent: float, clearing: Clearing) -> int:
    """The periods of scarcity or of prices out of range, and the limits that are broken."""
    scarce = [clearing.quality(t) is Quality.SCARCITY for t in range(len(clearing.period_starts))]
    # The wholesale price and its losses may lie anywhere.
    price, plain = clearing.prices.price_p, clearing.prices.energy + clearing.prices.loss
    beyond = np.maximum(np.minimum(floor, plain) - price, price - np.maximum(cap, plain))
    periods = int(np.logical_or((beyond > cent).any(axis=1), scarce).sum())
    if not any(scarce) or (grid := clearing.grid) is None:
        return periods
    lower, upper = np.array([(limit.lower, limit.upper) for limit in grid.limits]).T
    excess = np.maximum(lower - grid.value, grid.value - upper)[scarce]
    return periods + int((excess > 10 * POWER_TOLERANCE).sum())


def _participants(case: Case, idle_too: bool) -> Iterator[Suspect]:
    def without(name: str, case: Case) -> Case:
        rows = tuple(tuple(unit for unit in row if unit.id != name) for row in case.participants)
        return replace(case, participants=rows)

    for terms in zip(*case.participants, strict=True):
        name = terms[0].id
        if idle_too or any(must_act(unit, case.energy_mwh.get(name)) for unit in terms):
            flag = Cause.PARTICIPANT_SET_ASIDE.flag(participant=name)
            yield Suspect(partial(without, name), (flag,))


def _obligations(case: Case, usual: Case) -> Iterator[Suspect]:
    def without(name: str, terms: Mapping[int, Participant], case: Case) -> Case:
        rows = tuple(
            tuple(terms[t] if unit.id == name else unit for unit in row) if t in terms else row
            for t, row in enumerate(case.participants)
        )
        return replace(case, participants=rows)

    eased: dict[str, dict[int, Participant]] = {}
    for t, (row, plain) in enumerate(zip(case.participants, usual.participants, strict=True)):
        registered = {unit.id: unit for unit in plain}
        for unit in row:
            own = without_obligations(unit, registered[unit.id], case.energy_mwh.get(unit.id))
            if own != unit:
                eased.setdefault(unit.id, {})[t] = own
    for name, terms in eased.items():
        flags = tuple(Cause.BID_SET_ASIDE.flag(t, participant=name) for t in terms)
        yield Suspect(partial(without, name, terms), flags)


def _forecasts(model: GridModel, forecast: LoadForecast) -> Iterator[Suspect]:
    """The rows that are further from the market's own forecast than that is from zero."""
    names = forecast_columns(nodes_of(forecast))

    def without(t: int, k: int, case: Case) -> Case:
        change = np.zeros_like(forecast.load)
        change[t, k] = forecast.own[t, k] - forecast.load[t, k]
        load = np.column_stack([case.load, case.unmetered])
        load += allocated(change, forecast, model, changes=True)
        return replace(case, load=load[:, :-1], unmetered=load[:, -1])

    for t, k in np.argwhere(abs(forecast.load - forecast.own) > abs(forecast.own)).tolist():
        flag = set_aside(names, forecast.load, forecast.own, t, k)
        yield Suspect(partial(without, t, k), (flag,))
