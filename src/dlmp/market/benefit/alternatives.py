"""What participants do under a flat price, and what a utility then curtails."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from dlmp.common.arrays import Complexes, Mask, Reals
from dlmp.common.errors import ClearingError
from dlmp.grid.linear import LinearModel
from dlmp.grid.participants import FlexibleLoad, Generator, Participant, Storage
from dlmp.market.blocks import usual_blocks
from dlmp.market.case import Case, node_fields
from dlmp.market.curtailment import cut_pro_rata
from dlmp.market.flows import PeriodFeeder
from dlmp.market.optimize import MAX_ROUNDS
from dlmp.market.policy import Policy
from dlmp.market.problem import Problem

# A unit leaves its usual power only for a gain: its whole range for this share of the price.
_INERTIA = 1e-3


def self_scheduled(case: Case, policy: Policy | None = None) -> tuple[Complexes, Reals]:
    """The first period of each participant's best plan at the case's prices, with no limits.

    A policy plans its own `units`, such as fleets. The second array is the energy that those use
    up off the grid.
    """
    units, names = case.participants[0], {unit.id for unit in getattr(policy, "units", ())}
    own, used = np.array([unit.id in names for unit in units], bool), np.zeros(len(units))
    power, rest = used.astype(complex), tuple(tuple(compress(r, ~own)) for r in case.participants)
    power[~own] = _most_profitable(replace(case, participants=rest))
    if policy and own.any():
        dispatch = policy.clear(*_on_copper_plate(case, own)).dispatch
        places = [dispatch.participants.index(unit.id) for unit in compress(units, own)]
        opening = [case.energy_mwh[unit.id] for unit in compress(units, own)]
        power[own] = dispatch.power[0, places]
        stored = stored_mwh(units, power, case.hours)[own]
        used[own] = opening + stored - dispatch.energy_mwh[0, places]
    return power, used


def _on_copper_plate(case: Case, chosen: Mask) -> tuple[Case, LinearModel]:
    """Some participants alone, on a grid with no loss and no limit."""
    rows = tuple(tuple(compress(row, chosen)) for row in case.participants)
    buses = tuple(dict.fromkeys([case.buses[0], *(unit.bus for unit in rows[0])]))
    slopes = np.pad(-np.kron(np.eye(2), np.ones(len(buses))), ((0, len(buses)), (0, 0)))
    model = LinearModel(
        buses=buses, lines=(), offset=np.append([0, 0], np.ones(len(buses))), slopes=slopes
    )
    load = np.zeros((case.periods, len(buses)), complex)
    return replace(case, **node_fields(model), load=load, participants=rows, limits=()), model


def _most_profitable(case: Case) -> Complexes:
    names = [unit.id for unit in case.participants[0]]
    if not names:
        return np.zeros(0, complex)
    blocks, price = usual_blocks(case), case.price[:, None]
    usual = np.array([list(map(_usual, row)) for row in case.participants])
    sizes = np.array([max(np.ptp(unit.range_mw), 1e-3) for unit in case.participants[0]])
    inertia = _INERTIA * max(abs(price).max(), case.price_unit) / (2 * sizes)
    for _ in range(MAX_ROUNDS):
        problem = Problem(case.price_unit)
        offers = [offer for block in blocks if (offer := block.add_to(problem)).units]
        places = [[names.index(unit.id) for unit in offer.units] for offer in offers]
        for offer, own in zip(offers, places, strict=True):
            problem.cost(-(offer.p_mw * price.real + offer.q_mvar * price.imag))
            problem.cost_squares(inertia[own], offer.p_mw - usual[:, own].real)
            problem.cost_squares(inertia[own], offer.q_mvar - usual[:, own].imag)
        solution = problem.solve()
        if not sum(block.refine(solution) for block in blocks):
            power = np.zeros(len(names), complex)
            for offer, own in zip(offers, places, strict=True):
                power[own] = solution[offer.p_mw][0] + 1j * solution[offer.q_mvar][0]
            return power
    raise ClearingError(f"the plans did not settle in {MAX_ROUNDS} rounds")


def curtailed(feeder: PeriodFeeder, wanted: Complexes) -> Complexes:
    """Nobody is raised, or cut below what its terms oblige it to do."""
    floor = np.array(list(map(_least, feeder.case.participants[0], wanted.tolist())), complex)
    return cut_pro_rata(feeder, wanted, floor)


def stored_mwh(units: Sequence[Participant], power: Complexes, hours: float) -> Reals:
    """What each adds over a period to its stored energy, or takes off its deficit."""

    def rate(unit: Participant, p: float) -> float:
        if isinstance(unit, Storage):
            return -p / unit.discharge_efficiency if p > 0 else -p * unit.charge_efficiency
        return 0.0 if unit.initial_mwh is None else unit.idle_mva.real - p

    return np.asarray(hours * np.array(list(map(rate, units, power.real.tolist()))))


def _usual(unit: Participant) -> complex:
    return unit.ranges[1] if isinstance(unit, Generator) and unit.is_forecast else unit.idle_mva


def _least(unit: Participant, wanted: complex) -> complex:
    """The wanted power at its own power factor, as near to nothing as the unit's terms allow."""
    if isinstance(unit, FlexibleLoad):
        least_mw = min(unit.p_min_mw, unit.desired_mw)
    else:
        least_mw = max(unit.ranges[0], -unit.ranges[1], 0)
    return wanted * min(least_mw / abs(wanted.real), 1) if wanted.real else wanted
