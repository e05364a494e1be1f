"""What a run's clearings show of each period, and which periods were not sound enough to count."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from dlmp.common.errors import InputError
from dlmp.common.flags import Cause, Quality
from dlmp.engine.assessment import Assessment
from dlmp.grid.nodes import PHASES, Node, nodes_of
from dlmp.grid.participants import Generator
from dlmp.market.benefit.periods import Evidence
from dlmp.market.benefit.report import LeftOut
from dlmp.market.case import Case
from dlmp.market.clearing import Clearing
from dlmp.market.policy import Policy

DEAD, UNSENT = "a bus was de-energised", "its setpoints came too late, or were withdrawn"
# These say nothing against the grid model or the wholesale price. Any other flag may.
_HARMLESS = (
    *(Cause.PRICES_UNCERTAIN, Cause.PRICES_SHRUNK, Cause.PARTIAL_MOVE, Cause.DEVICES_LEFT_OUT),
    *(Cause.LIMIT_BROKEN, Cause.LIMIT_SCARCE, Cause.SCARCITY_UNPROVEN, Cause.CHANGE_UNCONFIRMED),
    *(Cause.LOAD_GUESSED, Cause.FORECAST_SKIPS_PERIOD, Cause.FORECAST_SET_ASIDE),
    *(Cause.UNMETERED_FORECAST_FAR, Cause.NO_AVAILABILITY, Cause.AVAILABILITY_STALE),
    *(Cause.LOAD_NOT_SERVED, Cause.ENERGY_OUT_OF_REACH, Cause.BID_SET_ASIDE),
    *(Cause.NO_FORECAST_ERRORS, Cause.ERRORS_UNMETERED, Cause.SHARE_NOT_TAKEN),
    *(Cause.FLEET_AT_RISK, Cause.PLAN_NOT_KEPT, Cause.PLAN_NOT_OPTIMAL),
)


@dataclass(frozen=True, eq=False)
class Cleared:
    """A clearing with its inputs, and what was measured over the period that it ends."""

    case: Case
    assessment: Assessment
    clearing: Clearing
    metered: Mapping[str, complex] = field(default_factory=dict)
    """Net injections, by node's label."""
    readings: Mapping[str, complex] = field(default_factory=dict)
    """The injections of the participants that were metered."""
    spoilt: str = ""
    """Why that period cannot be counted, if it cannot."""
    policy: Policy | None = None
    shadow: bool = False
    """Whether this clearing's setpoints were never meant to be sent."""


def of_run(clearings: Iterable[Cleared], good_only: bool = False) -> Iterator[Evidence | LeftOut]:
    """Each binding period that has ended. The next clearing has measured it, and learnt from it."""
    for own, after in pairwise(clearings):
        case = own.case
        if after.case.start != case.start + case.period:
            after = Cleared(own.case, Assessment(model=None), own.clearing)
        if why := _unsound(own, 0, good_only) or after.spoilt:
            yield LeftOut(case.start, own.clearing.quality().value, why)
            continue
        heads = [Node(case.buses[0], phase).label for phase in ("", *PHASES)]
        bought = [after.metered[label].real for label in heads if label in after.metered]
        whole = len(bought) >= (min(case.buses.count(case.buses[0]), 3) if case.phases else 1)
        # In shadow the meters show no dispatch, but they do show the sun.
        sun = {unit.id for unit in case.fleet(Generator).units if unit.is_forecast}
        found = replace(
            _evidence(own, case, 0),
            readings={n: s for n, s in after.readings.items() if n in sun or not own.shadow},
            bought_mw=sum(bought) if whole and not own.shadow else np.nan,
        )
        model, load = after.assessment.model, after.assessment.ended_load
        alike = model and nodes_of(model) == nodes_of(case) and model.lines == found.model.lines
        # The power of a participant that has come or gone would be taken for load.
        alike = alike and _places(after.case) == _places(case)
        if model and alike and load is not None and not _unsound(after, 0, False):
            loads, unmetered = case.load.copy(), case.unmetered.copy()
            loads[0], unmetered[0] = load[:-1], load[-1]
            found = replace(
                found,
                case=replace(case, load=loads, unmetered=unmetered),
                model=model,
                load_basis="partly measured" if after.assessment.ended_guessed else "measured",
            )
        yield found


def _places(case: Case) -> set[tuple[str, str, tuple[str, ...]]]:
    return {(unit.id, unit.bus, unit.legs) for unit in case.participants[0]}


def of_study(own: Cleared, good_only: bool = False) -> Iterator[Evidence | LeftOut]:
    """Each period of one clearing's horizon, as it was planned."""
    fleets, dispatch = getattr(own.policy, "units", ()), own.clearing.dispatch
    case = replace(own.case, participants=tuple(row + fleets for row in own.case.participants))
    carries = any(unit.initial_mwh is not None for unit in case.participants[0])
    for t, start in enumerate(case.period_starts):
        if why := _unsound(own, t, good_only):
            yield LeftOut(start, own.clearing.quality(t).value, why)
            continue
        rest = slice(t, None if carries else t + 1)
        before = zip(dispatch.participants, dispatch.energy_mwh[t - 1].tolist(), strict=True)
        ahead = replace(
            case,
            start=start,
            price=case.price[rest],
            load=case.load[rest],
            unmetered=case.unmetered[rest],
            participants=case.participants[rest],
            energy_mwh=dict(before) if t else case.energy_mwh,
        )
        yield _evidence(own, ahead, t)


def _evidence(own: Cleared, case: Case, row: int) -> Evidence:
    model, kept = own.assessment.model, own.assessment.kept_share
    assert model is not None
    share = 1.0 if kept is None else float(kept[row])
    return Evidence(
        case=case,
        model=model,
        clearing=own.clearing,
        policy=own.policy,
        shadow=own.shadow,
        row=row,
        kept_share=share,
    )


def _unsound(own: Cleared, row: int, good_only: bool) -> str:
    """Why a period cannot be counted. Raises `InputError` if none of this market can."""
    clearing, assessment = own.clearing, own.assessment
    if not own.case.upstream:
        raise InputError(
            "nothing is traded upstream, so there is no flat price: give [substation] a price"
        )
    if assessment.boundary is not None:
        raise InputError("an operator in a hierarchy has no flat price to compare with")
    for flag in clearing.flags:
        harmless = not good_only and any(cause.raised(flag) for cause in _HARMLESS)
        if flag.period in (None, row) and flag.quality is not Quality.GOOD and not harmless:
            return flag.reason
    if assessment.model is None:
        return "its grid model is not kept"
    return "" if assessment.dispatched else "the model gave no setpoints"
