"""What a request must keep to: registered limits, the price cap and the gate."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

from dlmp.common.errors import InputError
from dlmp.common.text import quoted
from dlmp.common.times import SECOND_NS, from_ns, iso, to_ns
from dlmp.config.service import BidsTable
from dlmp.daemon.requests import BidMessage, ReportMessage, Terms
from dlmp.engine.bid_book import FOR_EVER_NS, Bid, with_terms
from dlmp.grid.participants import CostStep, FlexibleLoad, Generator, Participant
from dlmp.streamer.mqtt.messages import Code

MAX_BIDS = 2000
"""For one participant at a time: more than one for each quarter of an hour for two weeks."""
MAX_MVAR_PER_MW = 3
_REPORT_MARGIN = 0.25
_RANGES = (
    ("p_min_mw", "p_max_mw"),
    ("q_min_mvar", "q_max_mvar"),
    ("energy_min_mwh", "energy_max_mwh"),
)
# Each term, and the registered limits that it must lie between.
_BOUNDS: dict[str, tuple[str | None, str]] = {
    **{end: ends for ends in _RANGES for end in ends},
    "energy_final_mwh": _RANGES[2],
    "charge_max_mw": (None, "charge_max_mw"),
    "discharge_max_mw": (None, "discharge_max_mw"),
    "desired_mw": (None, "p_max_mw"),
}


class Refusal(Exception):
    def __init__(self, code: Code, reason: str) -> None:
        super().__init__(reason)
        self.code = code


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
    if isinstance(unit, FlexibleLoad) and "desired_mw" in terms:
        ratio = unit.desired_mvar / unit.desired_mw if unit.desired_mw else 0.0
        terms.setdefault("desired_mvar", ratio * terms["desired_mw"])
        require_power_factor(terms["desired_mw"], message.desired_mvar or 0.0)
    elif "desired_mvar" in terms:
        raise Refusal("invalid", "desired_mvar needs desired_mw")
    return terms


def require_allowed(unit: Participant, terms: Mapping[str, Any], table: BidsTable) -> None:
    _require_own(unit, terms)
    for name in filter(_BOUNDS.__contains__, terms):
        low, high = _BOUNDS[name]
        if terms[name] > getattr(unit, high):
            raise _beyond(name, terms[name], "above", high, getattr(unit, high))
        if low and terms[name] < getattr(unit, low):
            raise _beyond(name, terms[name], "below", low, getattr(unit, low))
    try:
        # As if available, for a later bid may make it so.
        offered = with_terms(unit, {**terms, "available": True})
    except InputError as error:
        raise Refusal("invalid", str(error)) from None
    if isinstance(offered, Generator) and offered.mvar_per_mw is not None:
        # A unit with no feasible output would leave the whole market without a solution.
        low_mvar, high_mvar = sorted(
            offered.mvar_per_mw * p_mw for p_mw in (offered.p_min_mw, offered.p_max_mw)
        )
        if "q_max_mvar" in terms:
            raise Refusal("invalid", "its reactive power is tied to its output: bid p_max_mw")
        if low_mvar > offered.q_max_mvar or high_mvar < offered.q_min_mvar:
            raise Refusal("beyond_limit", "at its power factor, no such output fits its MVAr range")
    costs = [terms["discharge_cost"]] if "discharge_cost" in terms else []
    if isinstance(unit, Generator) and isinstance(offered, Generator) and "cost_linear" in terms:
        steps, slope = offered.cost_steps, 2 * offered.cost_quadratic
        if any(not unit.p_min_mw <= step.from_mw <= unit.p_max_mw for step in steps):
            raise Refusal("beyond_limit", "a step starts outside the registered range of output")
        dearest = steps[-1].price if steps else offered.cost_linear
        costs = [offered.cost_linear + slope * unit.p_min_mw, dearest + slope * unit.p_max_mw]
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
            replace(bid, end_ns=min(bid.end_ns, new.start_ns))
            if bid.end_ns <= new.end_ns and bid.terms.keys() <= new.terms.keys()
            else bid
            for bid in bids
        ]
    )
    if len(kept) >= MAX_BIDS:
        raise Refusal("too_many", f"{MAX_BIDS} bids stand already: withdraw some")
    return (*kept, new)


def require_plausible(unit: Participant, report: ReportMessage, horizon_hours: float) -> None:
    """A reading may pass the limits a little, but not by a wrong unit or sign."""
    (low, high), most_mwh = unit.range_mw, getattr(unit, "energy_max_mwh", None)
    if isinstance(unit, FlexibleLoad):
        most_mwh = unit.p_max_mw * horizon_hours
    mvar = [abs(getattr(unit, name, 0)) for name in _RANGES[1]]
    rating = max(-low, high, *mvar)
    margin = _REPORT_MARGIN * rating
    if report.p_mw is not None and not low - margin <= report.p_mw <= high + margin:
        raise Refusal(
            "beyond_limit",
            f"p_mw ({report.p_mw:g}) is far outside {low:g} to {high:g}: "
            "give MW, negative for consumption",
        )
    if abs(report.q_mvar or 0) > MAX_MVAR_PER_MW * rating:
        raise Refusal("beyond_limit", f"q_mvar ({report.q_mvar:g}) is far too large: give MVAr")
    if report.energy_mwh is not None:
        if most_mwh is None:
            raise Refusal("invalid", f"{unit.noun} has no energy_mwh")
        if report.energy_mwh > (1 + _REPORT_MARGIN) * most_mwh:
            raise Refusal(
                "beyond_limit",
                f"energy_mwh ({report.energy_mwh:g}) is far above {most_mwh:g}: give MWh",
            )


def require_power_factor(p_mw: float, q_mvar: float) -> None:
    if not abs(q_mvar) <= MAX_MVAR_PER_MW * p_mw:
        raise Refusal(
            "invalid",
            f"a flexible load desires no less than 0 MW, and at most {MAX_MVAR_PER_MW} MVAr "
            "for each MW",
        )


def require_near(name: str, time_ns: int, now_ns: int, table: BidsTable) -> None:
    if time_ns > now_ns + table.days_ahead * 86_400 * SECOND_NS:
        raise Refusal("invalid", f"{name} is more than {table.days_ahead:g} days ahead")


def _require_own(unit: Participant, terms: Mapping[str, Any]) -> None:
    own = {"available", *(field.name for field in fields(unit))}
    for name in terms:
        if name not in own:
            raise Refusal("invalid", f"{unit.noun} has no {name}")


def _left(bids: list[Bid]) -> tuple[Bid, ...]:
    return tuple(bid for bid in bids if bid.start_ns < bid.end_ns)


def _beyond(name: str, value: float, side: str, limit: str, bound: float) -> Refusal:
    reason = f"{name} ({value:g}) is {side} the registered {limit} ({bound:g})"
    return Refusal("beyond_limit", reason)


def _closed(open_ns: int) -> Refusal:
    return Refusal("gate_closed", f"the first open period starts at {iso(from_ns(open_ns))}")
