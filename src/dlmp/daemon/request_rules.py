"""What a request must keep to: registered limits, the price cap and the gate."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields, replace
from itertools import chain
from typing import Any, TypeAlias

from dlmp.common.errors import InputError
from dlmp.common.text import quoted
from dlmp.common.times import SECOND_NS, from_ns, iso, to_ns
from dlmp.config.service import BidsTable
from dlmp.daemon.requests import BidMessage, Terms
from dlmp.engine.bid_book import FOR_EVER_NS, Bid, BidBook, with_terms
from dlmp.grid.participants import BidStep, CostStep, FlexibleLoad, Generator, Participant
from dlmp.grid.registration import (
    believed_energy,
    believed_power,
    require_available,
    require_operable,
    require_servable,
)
from dlmp.streamer.mqtt.messages import Code

MAX_BIDS = 2000
"""For one participant at a time: more than one for each quarter of an hour for two weeks."""
_RANGES = (
    ("p_min_mw", "p_max_mw"),
    ("q_min_mvar", "q_max_mvar"),
    ("energy_min_mwh", "energy_max_mwh"),
)
# The terms that stand or fall together.
_GROUPS = (
    *_RANGES,
    ("cost_linear", "cost_quadratic", "cost_steps"),
    ("desired_mw", "desired_mvar"),
    ("bid_price", "bid_steps"),
)
# Each term, and the registered limits that it must lie between.
_BOUNDS: dict[str, tuple[str | None, str]] = {
    **{end: ends for ends in _RANGES for end in ends},
    "energy_final_mwh": _RANGES[2],
    "charge_max_mw": (None, "charge_max_mw"),
    "discharge_max_mw": (None, "discharge_max_mw"),
    "desired_mw": (None, "p_max_mw"),
}
Reading: TypeAlias = tuple[float | None, float | None, float | None]
"""A report's `p_mw`, `q_mvar` and `energy_mwh`."""


class Refusal(Exception):
    def __init__(self, code: Code, reason: str) -> None:
        super().__init__(reason)
        self.code = code


@contextmanager
def refusing(code: Code) -> Iterator[None]:
    """Turn the error of a rule that files keep too into the refusal of a message."""
    try:
        yield
    except InputError as error:
        raise Refusal(code, str(error)) from None


def offered_terms(unit: Participant, message: BidMessage) -> dict[str, Any]:
    """A bid's terms, completed so that they are sound on top of those of any other bid."""
    terms = {name: getattr(message, name) for name in Terms.model_fields}
    terms = {name: value for name, value in terms.items() if value is not None}
    _require_own(unit, terms)
    for ends in _RANGES:
        if terms.keys() & ends:
            terms = {end: getattr(unit, end) for end in ends} | terms
    if "cost_linear" in terms:
        steps = tuple(CostStep(step.from_mw, step.price) for step in message.cost_steps or ())
        terms = {"cost_quadratic": 0.0} | terms | {"cost_steps": steps}
    elif terms.keys() & {"cost_quadratic", "cost_steps"}:
        raise Refusal("invalid", "cost_quadratic and cost_steps need cost_linear")
    if "bid_price" in terms:
        terms["bid_steps"] = tuple(BidStep(s.from_mw, s.price) for s in message.bid_steps or ())
    elif "bid_steps" in terms:
        raise Refusal("invalid", "bid_steps need bid_price")
    if "available_mw" in terms:
        terms["available_mw"] = tuple(terms["available_mw"])
    if isinstance(unit, FlexibleLoad) and "desired_mw" in terms:
        ratio = unit.desired_mvar / unit.desired_mw if unit.desired_mw else 0.0
        terms.setdefault("desired_mvar", ratio * terms["desired_mw"])
        with refusing("invalid"):
            desired = complex(min(terms["desired_mw"], unit.p_max_mw), message.desired_mvar or 0)
            require_servable(unit, desired, 1)
    elif "desired_mvar" in terms:
        raise Refusal("invalid", "desired_mvar needs desired_mw")
    return terms


def require_allowed(unit: Participant, terms: Mapping[str, Any], table: BidsTable) -> None:
    _require_own(unit, terms)
    for name in filter(_BOUNDS.__contains__, terms):
        if fault := _out_of_bounds(unit, name, terms[name]):
            raise fault
    # As if available, for a later bid may make it so.
    steady = {**terms, "available": True}
    if isinstance(unit, Generator) and (forecast := steady.pop("available_mw", ())):
        with refusing("beyond_limit"):
            require_available(unit, max(forecast))
    with refusing("invalid"):
        offered = with_terms(unit, steady)
    if getattr(offered, "mvar_per_mw", None) is not None and "q_max_mvar" in terms:
        raise Refusal("invalid", "its reactive power is tied to its output: bid p_max_mw")
    with refusing("beyond_limit"):
        require_operable(offered)
    costs = [terms["discharge_cost"]] if "discharge_cost" in terms else []
    if isinstance(unit, Generator) and isinstance(offered, Generator) and "cost_linear" in terms:
        steps, slope = offered.cost_steps, 2 * offered.cost_quadratic
        if any(not unit.p_min_mw <= step.from_mw <= unit.p_max_mw for step in steps):
            raise Refusal("beyond_limit", "a step starts outside the registered range of output")
        dearest = steps[-1].price if steps else offered.cost_linear
        costs = [offered.cost_linear + slope * unit.p_min_mw, dearest + slope * unit.p_max_mw]
    if "bid_price" in terms:
        if any(step.from_mw > -unit.range_mw[0] for step in terms["bid_steps"]):
            raise Refusal("beyond_limit", "a step starts above the registered p_max_mw")
        costs = [terms["bid_price"], *(step.price for step in terms["bid_steps"])]
    for cost in costs:
        if not table.price_floor <= cost <= table.price_cap:
            raise Refusal(
                "price_cap",
                f"the marginal cost reaches {cost:g} per MWh within the registered range: "
                f"keep it between {table.price_floor:g} and {table.price_cap:g}",
            )


def span_ns(
    message: BidMessage, open_ns: int | None, period_ns: int, table: BidsTable
) -> tuple[int, int]:
    """The span of a bid. `open_ns` starts the first period that is open, once time is known."""
    for name in ("start", "end"):
        if (time := getattr(message, name)) and to_ns(time) % period_ns:
            minutes = period_ns / 60 / SECOND_NS
            raise Refusal("invalid", f"{name} is no boundary of the {minutes:g}-minute periods")
    start_ns = to_ns(message.start) if message.start else open_ns or 0
    end_ns = to_ns(message.end) if message.end else FOR_EVER_NS
    if forecast := message.available_mw:
        last_ns = start_ns + len(forecast) * period_ns
        if not message.start or end_ns not in (last_ns, FOR_EVER_NS):
            raise Refusal("invalid", "available_mw needs a start, and one value for each period")
        end_ns = last_ns
    if message.start and end_ns <= start_ns:
        raise Refusal("invalid", "end must come after start")
    if open_ns is not None:
        if start_ns < open_ns or end_ns <= open_ns:
            raise _closed(open_ns)
        require_near("start", start_ns, open_ns, table)
    if message.deadline and not start_ns + period_ns <= to_ns(message.deadline) <= end_ns:
        raise Refusal("invalid", "deadline must lie between the end of the first period and end")
    return start_ns, end_ns


def withdrawn(bids: tuple[Bid, ...], id: str, open_ns: int | None) -> tuple[Bid, ...]:
    """The bids, with one of them ended at the gate."""
    ends = [bid.end_ns for bid in bids if bid.id == id]
    if not ends:
        raise Refusal("unknown_bid", f"no bid that stands has the id {quoted(id)}")
    if open_ns is not None and ends[0] <= open_ns:
        raise _closed(open_ns)
    return _left([replace(bid, end_ns=open_ns or 0) if bid.id == id else bid for bid in bids])


def added(bids: tuple[Bid, ...], new: Bid) -> tuple[Bid, ...]:
    """The bids with one more, which ends each whose remaining periods and terms it covers."""
    kept = _left(
        [
            replace(bid, end_ns=new.start_ns)
            if new.start_ns < bid.end_ns <= new.end_ns and bid.terms.keys() <= new.terms.keys()
            else bid
            for bid in bids
        ]
    )
    if len(kept) >= MAX_BIDS:
        raise Refusal("too_many", f"{MAX_BIDS} bids stand already: withdraw some")
    return (*kept, new)


def believed_report(
    book: BidBook, name: str, reading: Reading, horizon_hours: float, forecasts: Iterable[complex]
) -> Reading:
    """A report's values within the registration. `forecasts` are a flexible load's desires."""
    unit, (p_mw, q_mvar, energy_mwh) = book.units[name], reading
    if energy_mwh is not None:
        with refusing("invalid" if unit.initial_mwh is None else "beyond_limit"):
            energy_mwh = believed_energy(unit, energy_mwh, horizon_hours)
    if p_mw is None:
        return None, None, energy_mwh
    power, ratio = complex(p_mw, q_mvar or 0), 0.0
    if isinstance(unit, FlexibleLoad) and abs(power.imag) > unit.p_max_mw:
        bids = (with_terms(unit, bid.terms).idle_mva for bid in book.bids[name])
        ratio = max((abs(s.imag / s.real) for s in chain(forecasts, bids) if s.real), default=0)
    with refusing("beyond_limit"):
        power = believed_power(unit, power, ratio)
    return power.real, power.imag, energy_mwh


def amended(
    bid: Bid, unit: Participant, before: Participant, table: BidsTable, sent: Terms | None
) -> tuple[Bid, list[Refusal]]:
    """What still holds of a bid under a new registration, and why the rest does not.

    `sent` is the message that made it, if that is still kept.
    """
    terms, faults = dict(bid.terms), []
    for name in filter(_BOUNDS.__contains__, bid.terms):
        low, high = _BOUNDS[name]
        # The end of a range that a bid left out was filled in from the registration.
        filled = getattr(sent, name) is None if sent else terms[name] == getattr(before, name, None)
        if filled and any(name in ends for ends in _RANGES) and hasattr(unit, name):
            terms[name] = getattr(unit, name)
        elif hasattr(unit, high) and (fault := _out_of_bounds(unit, name, terms[name])):
            faults.append(fault)
            terms[name] = min(
                max(terms[name], getattr(unit, low) if low else 0), getattr(unit, high)
            )
    if terms.get("desired_mw", 0) < bid.terms.get("desired_mw", 0):
        terms["desired_mvar"] *= terms["desired_mw"] / bid.terms["desired_mw"]
    kept: dict[str, Any] = {}
    for group in dict.fromkeys(next((g for g in _GROUPS if n in g), (n,)) for n in terms):
        own = {name: terms[name] for name in group if name in terms}
        try:
            require_allowed(unit, kept | own, table)
            kept |= own
        except Refusal as refusal:
            faults.append(refusal)
    return replace(bid, terms=kept), faults


def require_near(name: str, time_ns: int, now_ns: int, table: BidsTable) -> None:
    if time_ns > now_ns + table.days_ahead * 86_400 * SECOND_NS:
        raise Refusal("invalid", f"{name} is more than {table.days_ahead:g} days ahead")


def _require_own(unit: Participant, terms: Mapping[str, Any]) -> None:
    own = {"available", *(field.name for field in fields(unit))}
    for name in terms:
        if name not in own:
            raise Refusal("invalid", f"{unit.noun} has no {name}")
        # These two change what kind of participant it is.
        if name in ("available_mw", "bid_price") and getattr(unit, name) is None:
            raise Refusal("invalid", f"it is registered with no {name}: ask the operator for one")


def _left(bids: list[Bid]) -> tuple[Bid, ...]:
    return tuple(bid for bid in bids if bid.start_ns < bid.end_ns)


def _out_of_bounds(unit: Participant, name: str, value: float) -> Refusal | None:
    low, high = _BOUNDS[name]
    if value > getattr(unit, high):
        side, limit = "above", high
    elif low and value < getattr(unit, low):
        side, limit = "below", low
    else:
        return None
    reason = f"{name} ({value:g}) is {side} the registered {limit} ({getattr(unit, limit):g})"
    return Refusal("beyond_limit", reason)


def _closed(open_ns: int) -> Refusal:
    return Refusal("gate_closed", f"the first open period starts at {iso(from_ns(open_ns))}")
