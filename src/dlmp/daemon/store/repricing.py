"""The prices that the market would have published, had it known the right wholesale price.

Each stored clearing that saw the wrong price is cleared again on its own bids, loads and model.
Only prices are taken from that. The setpoints that were sent stand, and are made whole.
"""

import json
from collections.abc import Mapping, Set
from dataclasses import replace
from typing import Any

from dlmp.common.errors import ClearingError, InputError, ModelError
from dlmp.common.flags import Quality, stands_in
from dlmp.common.times import duration_ns, from_ns, iso, to_ns
from dlmp.daemon.store.ledger import SAME_PRICE, Ledger
from dlmp.engine.assessment import Decision, decide_again
from dlmp.engine.scarcity import breach_price
from dlmp.engine.uplift import uplifts
from dlmp.grid.nodes import nodes_of
from dlmp.market.case import Case
from dlmp.market.clearing import DECIMALS
from dlmp.market.settlement import Forgone, Period

FLAT = json.dumps({"flat": True})
"""The outcome in which every node has the wholesale price."""
_MONEY = ("price_", "payment_", "charge_")
_OR_FLAT = "add --flat to give every node the corrected price, or void the period"


def outcomes(
    ledger: Ledger, corrected: Mapping[int, float], new: Mapping[int, float], spared: Set[int]
) -> dict[int, str | None]:
    """By period, for all that the `new` prices among the `corrected` touch. None is as cleared."""
    period_ns, kept = duration_ns(ledger.period), set(map(to_ns, ledger.detailed()))
    if lost := new.keys() - kept:
        raise InputError(
            f"the clearing of {iso(from_ns(min(lost)))} cannot be repeated, as its inputs are no "
            f"longer kept ([store] inputs_days): {_OR_FLAT}"
        )
    touched = {
        start_ns - ahead * period_ns
        for start_ns in new
        for ahead in range(ledger.config(from_ns(start_ns)).market.horizon_periods)
    }
    bound, found = ledger.wholesale(from_ns(min(touched)), None), {}
    for start_ns in sorted(touched & kept - spared):
        try:
            found[start_ns] = _outcome(ledger, start_ns, bound, corrected)
        except (ClearingError, ModelError, InputError) as error:
            time = iso(from_ns(start_ns))
            raise InputError(
                f"the clearing of {time} cannot be repeated ({error}): {_OR_FLAT}"
            ) from None
    return found


def repriced(period: Period, wholesale: float | None, outcome: str | None) -> Period:
    """The period at its corrected prices."""
    if wholesale is not None:
        period = replace(period, wholesale=complex(wholesale, period.wholesale.imag))
    if outcome is None:
        return period
    new = json.loads(outcome)
    if new.get("flat"):
        note = "every node has the corrected wholesale price, and no uplift or service is paid"
        period = replace(period, notes=(*period.notes, note))
        prices = dict.fromkeys(period.prices, period.wholesale)
    else:
        prices = {
            label: complex(new["nodes"][label]["price_p"], new["nodes"][label]["price_q"])
            for label in period.prices
        }
    owed = {name: Forgone(due, complex(p, q)) for name, (due, p, q) in new.get("owed", {}).items()}
    positions = [
        replace(
            own,
            extra={name: value for name, value in own.extra.items() if not name.startswith(_MONEY)}
            | new.get("units", {}).get(own.participant, {}),
            forgone=owed.get(own.participant),
        )
        for own in period.positions
    ]
    return replace(
        period,
        quality=new.get("quality", Quality.FALLBACK.value),
        prices=prices,
        extra=new.get("nodes", {}),
        positions=tuple(positions),
    )


def _outcome(
    ledger: Ledger, start_ns: int, bound: Mapping[int, float], corrected: Mapping[int, float]
) -> str | None:
    at = from_ns(start_ns)
    inputs = ledger.inputs(at)
    if inputs.assessment.boundary is not None:
        raise InputError("its prices were agreed with other operators")
    case = _mended(inputs.case, bound, corrected, inputs.config.substation.price)
    assessment = inputs.assessment
    flags = tuple(f for f in assessment.flags if not (stands_in(f) and start_ns in corrected))
    if flags == assessment.flags and abs(case.price - inputs.case.price).max() <= SAME_PRICE:
        return None
    mild = None if assessment.breach_price is None else breach_price(case)
    again = decide_again(inputs.config, case, replace(assessment, flags=flags, breach_price=mild))
    sent = ledger.clearing(at).dispatch
    owed = uplifts(again, dict(zip(sent.participants, sent.power[0].tolist(), strict=True)))
    rows = {name: (own.per_hour, own.slope.real, own.slope.imag) for name, own in owed.items()}
    return json.dumps(_binding(again) | {"owed": rows}, separators=(",", ":"))


def _mended(
    case: Case, bound: Mapping[int, float], corrected: Mapping[int, float], fixed: float | None
) -> Case:
    """Wherever its horizon holds a price that proved wrong, it gets the one that stands there."""
    starts, price = list(map(to_ns, case.period_starts)), case.price.copy()
    # A period yet to be cleared shares the mistake, unless that price is right at other times.
    sound = {fixed, *(own for ns, own in bound.items() if ns not in corrected)}
    right = {bound[ns]: corrected[ns] for ns in starts if ns in corrected}
    for t, start_ns in enumerate(starts):
        for wrong, value in right.items():
            if abs(case.price[t].real - wrong) <= SAME_PRICE:
                coming = wrong if wrong in sound else value
                price.real[t] = corrected.get(start_ns, bound.get(start_ns, coming))
    return replace(case, price=price)


def _binding(decision: Decision) -> dict[str, Any]:
    """The first period's prices and a policy's own money, rounded as the ledger's are."""
    clearing = decision.published
    prices, dispatch = clearing.prices, clearing.dispatch

    def money(names: list[str], columns: Mapping[str, Any]) -> dict[str, dict[str, float]]:
        first = {
            column: values[0].round(DECIMALS).tolist()
            for column, values in columns.items()
            if column.startswith(_MONEY) and not column.endswith("_se")
        }
        return {
            # NaN is the only number that is not itself.
            name: {column: own[k] for column, own in first.items() if own[k] == own[k]}
            for k, name in enumerate(names)
        }

    columns = {**prices.extra, "price_p": prices.price_p, "price_q": prices.price_q}
    return {
        "quality": clearing.quality().value,
        "nodes": money([node.label for node in nodes_of(prices)], columns),
        "units": money(list(dispatch.participants), dispatch.extra),
    }
