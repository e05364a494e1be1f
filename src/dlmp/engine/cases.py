"""Putting together the market that clears at one boundary."""

from dataclasses import replace

import numpy as np

from dlmp.common.arrays import Complexes
from dlmp.common.flags import Flag, Quality
from dlmp.common.times import from_ns
from dlmp.config import Config
from dlmp.engine.bid_book import BidBook
from dlmp.engine.schedule import Schedule
from dlmp.grid.participants import FlexibleLoad, Generator, Participant
from dlmp.market.case import Case

# Probing takes at most this share of a generator's reactive range.
PROBE_SHARE = 0.25
NO_WHOLESALE_PRICE = "no wholesale price is known for this period: the nearest stands in"


def build_case(
    config: Config,
    schedule: Schedule,
    book: BidBook,
    at_ns: int,
    buses: tuple[str, ...],
    lines: tuple[str, ...],
    load: Complexes,
) -> tuple[Case, tuple[Flag, ...]]:
    """The market at these buses and lines. `load` is (periods, buses and the unmetered total)."""
    span = (from_ns(at_ns), config.market.period, config.market.horizon_periods)
    present = set(buses)
    terms = [[unit for unit in row if unit.bus in present] for row in book.terms(*span)]
    names = [unit.id for unit in terms[0]]
    bid = book.desired(names, *span)
    desired = np.where(np.isnan(bid), schedule.forecasts(names, *span), bid)
    price, known = schedule.prices(*span)
    case = Case(
        start=span[0],
        period=span[1],
        buses=buses,
        price=np.asarray(price + 1j * config.substation.price_q, complex),
        load=load[:, :-1],
        unmetered=load[:, -1],
        participants=tuple(
            tuple(map(_desiring, units, row)) for units, row in zip(terms, desired, strict=True)
        ),
        limits=tuple(
            limit
            for limit in config.limits
            if limit.element in (lines if limit.kind.startswith("line") else present)
        ),
        energy_mwh=book.energy_mwh(at_ns),
        scarcity_price=config.market.scarcity_price,
    )
    unknown = np.flatnonzero(~known).tolist()
    return case, tuple(Flag(Quality.DEGRADED, NO_WHOLESALE_PRICE, period) for period in unknown)


def with_probing(case: Case, probe_mvar: float) -> tuple[Case, dict[str, float]]:
    """The case with room kept in each generator's reactive range, and the room of each."""
    if not probe_mvar:
        return case, {}
    fleet = case.fleet(Generator)
    ranges = (fleet.table("q_max_mvar") - fleet.table("q_min_mvar")).min(axis=0)
    ranges[np.isfinite(fleet.table("mvar_per_mw")).any(axis=0)] = 0
    sizes = np.minimum(probe_mvar, PROBE_SHARE * ranges / 2).tolist()
    probes = {unit.id: size for unit, size in zip(fleet.units, sizes, strict=True) if size > 0}

    def narrowed(unit: Participant) -> Participant:
        if not isinstance(unit, Generator) or unit.id not in probes:
            return unit
        room = probes[unit.id]
        return replace(unit, q_min_mvar=unit.q_min_mvar + room, q_max_mvar=unit.q_max_mvar - room)

    rows = tuple(tuple(map(narrowed, row)) for row in case.participants)
    return replace(case, participants=rows), probes


def _desiring(unit: Participant, power: complex) -> Participant:
    if not isinstance(unit, FlexibleLoad) or np.isnan(power):
        return unit
    return replace(unit, desired_mw=max(float(power.real), 0.0), desired_mvar=float(power.imag))
