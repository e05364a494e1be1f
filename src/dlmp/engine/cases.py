"""The `Case` that clears at one boundary: first its terms, and then its nodes and loads."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import cast

import numpy as np
from scipy.special import ndtri

from dlmp.common.arrays import Complexes
from dlmp.common.flags import Cause, Flag
from dlmp.common.text import first_few
from dlmp.common.times import duration_ns, from_ns, to_ns
from dlmp.config.market import MarketTable
from dlmp.engine.assessment import Decision
from dlmp.engine.bid_book import BidBook
from dlmp.engine.load_forecast import LoadForecast, MeasuredLoad
from dlmp.engine.schedule import Schedule
from dlmp.estimators.estimate import Estimate
from dlmp.grid.allocation import Allocation
from dlmp.grid.limits import on_line
from dlmp.grid.model import GridModel
from dlmp.grid.multiphase_model import MultiphaseModel
from dlmp.grid.nodes import widened
from dlmp.grid.participants import FlexibleLoad, Generator, Participant
from dlmp.market.blocks import Rating
from dlmp.market.case import Case, node_fields

# Probing takes at most this share of a generator's reactive range.
PROBE_SHARE = 0.25
# The standard deviation of the share of a forecast's offset that lasts.
OFFSET_SPREAD = 0.7
# Of its `p_max_mw`: a shortfall that passing clouds do not leave in a period's mean.
STALE_SHARE = 0.2


def open_case(
    table: MarketTable, schedule: Schedule, price_q: float, book: BidBook, at_ns: int
) -> tuple[Case, tuple[Flag, ...]]:
    """The wholesale prices and every participant's terms, on no nodes yet."""
    span = (from_ns(at_ns), table.period, table.horizon_periods)
    names = list(book.units)
    bid = book.expected(names, *span)
    expected = np.where(np.isnan(bid), schedule.forecasts(names, *span), bid)
    price, known = schedule.prices(*span)
    case = Case(
        start=span[0],
        period=span[1],
        buses=(),
        price=np.asarray(price + 1j * price_q, complex),
        load=np.zeros((len(price), 0), complex),
        unmetered=np.zeros(len(price), complex),
        participants=tuple(
            tuple(map(expecting, units, row))
            for units, row in zip(book.terms(*span), expected, strict=True)
        ),
        scarcity_price=table.scarcity_price,
    )
    held = schedule.held_prices(*span)
    flags = [
        Cause.WHOLESALE_PRICE_HELD.flag(t, held=value, used=float(price[t]))
        for t, value in held.items()
    ]
    missing = [t for t in np.flatnonzero(~known).tolist() if t not in held]
    flags += map(Cause.NO_WHOLESALE_PRICE.flag, missing)
    solar = np.array(
        [isinstance(u, Generator) and u.is_forecast for u in book.units.values()], bool
    )
    for period, lacking in enumerate(np.isnan(expected) & solar):
        if who := first_few(compress(names, lacking)):
            flags.append(Cause.NO_AVAILABILITY.flag(period, participants=who))
    return case, tuple(flags)


def stale_forecasts(case: Case, book: BidBook, asked: Complexes) -> tuple[Flag, ...]:
    """Flags for solar that reports well under what was `asked` of it in the last period."""
    given, flags = book.metered(to_ns(case.start - case.period)), []
    for unit, setpoint in zip(case.participants[0], asked.real.tolist(), strict=True):
        if isinstance(unit, Generator) and unit.is_forecast and unit.id in given:
            mw, slack = given[unit.id].real, STALE_SHARE * book.units[unit.id].range_mw[1]
            if min(setpoint, unit.ranges[1]) - mw > slack:
                flags.append(
                    Cause.AVAILABILITY_STALE.flag(0, participant=unit.id, mw=mw, asked=setpoint)
                )
    return tuple(flags)


def at_buses(case: Case, buses: tuple[str, ...], lines: tuple[str, ...] = ()) -> Case:
    """The case with no load, and with only the participants and limits at these places."""
    present = set(buses)
    return replace(
        case,
        buses=buses,
        load=np.zeros((case.periods, len(buses)), complex),
        participants=tuple(tuple(u for u in row if u.bus in present) for row in case.participants),
        limits=tuple(n for n in case.limits if n.element in (lines if on_line(n) else present)),
    )


def on_model(case: Case, model: GridModel, forecast: LoadForecast) -> Case:
    """The case on a model's nodes."""
    errors, load = forecast.errors, allocated(forecast.load, forecast, model)
    if errors is not None:
        errors = replace(errors, samples=allocated(errors.samples, forecast, model, changes=True))
    return replace(
        at_buses(case, model.buses, model.lines),
        **node_fields(model),
        load=load[:, :-1],
        unmetered=load[:, -1],
        errors=errors,
    )


def allocated(
    load: Complexes, forecast: LoadForecast, model: GridModel, changes: bool = False
) -> Complexes:
    """(..., nodes + 1): loads in a forecast's columns, or `changes` in them, on a model's nodes.

    The last is the unmetered total, unless the model has an `allocation` that spreads it.
    """
    allocation: Allocation | None = getattr(model, "allocation", None)
    if allocation is None:
        return np.column_stack([widened(load[:, :-1], forecast, model), load[:, -1]])
    return np.pad(allocation.changes(load) if changes else allocation.loads(load), ((0, 0), (0, 1)))


def with_ended_load(decision: Decision, measured: MeasuredLoad, forecast: LoadForecast) -> Decision:
    """The decision with the last period's measured load, if samples reach over half of that."""
    case, own = decision.case, decision.assessment
    rows = measured.time_ns >= to_ns(case.start - case.period)
    if not (
        own.model and rows.any() and 2 * np.ptp(measured.time_ns[rows]) >= duration_ns(case.period)
    ):
        return decision
    load = np.ma.masked_invalid(measured.load[rows]).mean(axis=0).filled(np.nan)
    load[np.flatnonzero(np.isin(measured.buses, measured.guessed))] = np.nan
    unknown = np.isnan(load)
    load = allocated(np.where(unknown, forecast.load[0], load)[None], forecast, own.model)[0]
    own = replace(own, ended_load=load, ended_guessed=bool(unknown.any()))
    return replace(decision, assessment=own)


def doubting_offset(estimate: Estimate, forecast: LoadForecast) -> Estimate:
    """A whole network's estimate, with draws in which more or less of the offset lasts.

    It has no losses in it, so it is either the forecast's bias or a passing cloud.
    """
    model = estimate.model
    if not isinstance(model, MultiphaseModel) or not model.allocation or forecast.offset is None:
        return estimate
    change, count = model.allocation.changes(forecast.offset), len(estimate.draws)
    shares = OFFSET_SPREAD * ndtri((np.arange(count) + 0.5) / count)
    draws = [
        replace(draw, fixed=draw.fixed + share * change)
        for draw, share in zip(cast(Sequence[MultiphaseModel], estimate.draws), shares, strict=True)
    ]
    return replace(estimate, draws=tuple(draws))


def with_probing(case: Case, probe_mvar: float) -> tuple[Case, dict[str, float]]:
    """The case with room kept in each generator's reactive range, and the room of each."""
    if not probe_mvar:
        return case, {}
    fleet = case.fleet(Generator)
    ranges = (fleet.table("q_max_mvar") - fleet.table("q_min_mvar")).min(axis=0)
    ranges[np.isfinite(fleet.table("mvar_per_mw")).any(axis=0)] = 0
    ranges[Rating(fleet).binds.any(axis=0)] = 0
    sizes = np.minimum(probe_mvar, PROBE_SHARE * ranges / 2).tolist()
    probes = {unit.id: size for unit, size in zip(fleet.units, sizes, strict=True) if size > 0}

    def narrowed(unit: Participant) -> Participant:
        if not isinstance(unit, Generator) or unit.id not in probes:
            return unit
        room = probes[unit.id]
        return replace(unit, q_min_mvar=unit.q_min_mvar + room, q_max_mvar=unit.q_max_mvar - room)

    rows = tuple(tuple(map(narrowed, row)) for row in case.participants)
    return replace(case, participants=rows), probes


def expecting(unit: Participant, power: complex) -> Participant:
    """A load that desires this power, or solar that has it available, unless it is NaN."""
    if not unit.is_forecast or np.isnan(power):
        return unit
    if isinstance(unit, FlexibleLoad):
        return replace(unit, desired_mw=float(power.real), desired_mvar=float(power.imag))
    assert isinstance(unit, Generator)
    return replace(unit, available_mw=float(power.real))
