"""The participants' parts of the problem. Every cost is per hour, summed over the periods."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from itertools import compress
from typing import Protocol

import numpy as np

from dlmp.common.arrays import Mask, Reals
from dlmp.common.flags import Cause, Flag
from dlmp.grid.participants import FlexibleLoad, Generator, Participant, Storage
from dlmp.market.affine import Affine
from dlmp.market.case import Case, Fleet
from dlmp.market.problem import Problem, Solution
from dlmp.market.solver.program import POWER_TOLERANCE


@dataclass(frozen=True, eq=False)
class Offer:
    """What some participants inject, as (periods, units) expressions."""

    units: tuple[Participant, ...]
    p_mw: Affine
    q_mvar: Affine
    energy_mwh: Affine | None = None
    flags: tuple[Flag, ...] = ()


class Block(Protocol):
    """A named part of the problem. It is added afresh in each round of a clearing."""

    def add_to(self, problem: Problem) -> Offer: ...

    def refine(self, solution: Solution) -> bool:
        """Learn from a round's solution. True if that calls for another round."""


class Rating:
    """`p**2 + q**2 <= s_max_mva**2`, where the ranges alone do not keep to that."""

    def __init__(self, fleet: Fleet[Generator] | Fleet[Storage]) -> None:
        self.binds = np.array([[unit.rating_can_bind for unit in row] for row in fleet.terms], bool)
        self._mva = fleet.table("s_max_mva")

    def require(
        self, problem: Problem, name: str, p: Affine, q: Affine, among: Mask | bool = True
    ) -> None:
        if (own := self.binds & among).any():
            problem.cone(name, Affine.join([p[own][:, None], q[own][:, None]]), self._mva[own])


class Generators:
    """`p_min <= p <= min(p_max, available)` and `q_min <= q <= q_max`, at a convex cost."""

    def __init__(self, case: Case) -> None:
        self.fleet = case.fleet(Generator)
        self._terms = cache(self.fleet.table)
        self.rating = Rating(self.fleet)

    def add_to(self, problem: Problem) -> Offer:
        terms = self._terms
        shape = terms("p_max_mw").shape
        high = np.fmin(terms("p_max_mw"), terms("available_mw"))
        p = problem.variables("generator p", shape, np.minimum(terms("p_min_mw"), high), high)
        q = problem.variables("generator q", shape, terms("q_min_mvar"), terms("q_max_mvar"))
        problem.cost(terms("cost_linear") * p)
        problem.cost_squares(terms("cost_quadratic"), p)
        if terms("cost_q_linear").any() or terms("cost_q_quadratic").any():
            problem.cost(terms("cost_q_linear") * q)
            problem.cost_squares(terms("cost_q_quadratic"), q)
        if (tied := np.isfinite(terms("mvar_per_mw"))).any():
            problem.equate("power factor", q[tied] - terms("mvar_per_mw")[tied] * p[tied])
        _add_steps(problem, "output", p, self.fleet.terms)
        self.rating.require(problem, "generator rating", p, q)
        return Offer(self.fleet.units, p, q)

    def refine(self, solution: Solution) -> bool:
        return False


class Batteries:
    """`energy = previous + hours * (charge * efficiency - discharge / efficiency)`.

    Where the optimum would charge and discharge at once, the next round allows only the
    direction in which its stored energy moves, so that the same energies can still be reached.
    """

    def __init__(self, case: Case) -> None:
        self.fleet = case.fleet(Storage)
        self._terms = cache(self.fleet.table)
        self.hours = case.hours
        units = self.fleet.units
        self.initial = np.array([case.energy_mwh.get(u.id, u.energy_initial_mwh) for u in units])
        self.rating = Rating(self.fleet)
        # The energy within reach depends on these, so they allow for the rating.
        rows = [[u.room(max(u.q_min_mvar, -u.q_max_mvar, 0)) for u in r] for r in self.fleet.terms]
        self.charge_max = np.minimum(self.fleet.table("charge_max_mw"), rows)
        self.discharge_max = np.minimum(self.fleet.table("discharge_max_mw"), rows)
        self.gain = self.fleet.table("charge_efficiency")
        self.drain = 1 / self.fleet.table("discharge_efficiency")
        self.energy_min, self.energy_max, self.flags = self._energy_range()

    def add_to(self, problem: Problem) -> Offer:
        terms, shape = self._terms, self.charge_max.shape
        self.charge = problem.variables("charge", shape, 0, self.charge_max)
        self.discharge = problem.variables("discharge", shape, 0, self.discharge_max)
        q = problem.variables("storage q", shape, terms("q_min_mvar"), terms("q_max_mvar"))
        energy = problem.variables("stored energy", shape, self.energy_min, self.energy_max)
        stored = self.gain * self.charge - self.drain * self.discharge
        problem.equate("storage", (energy - energy.previous(self.initial)) / self.hours - stored)
        problem.cost(terms("discharge_cost") * self.discharge)
        self.rating.require(problem, "storage rating", self.discharge - self.charge, q)
        return Offer(self.fleet.units, self.discharge - self.charge, q, energy, self.flags)

    def refine(self, solution: Solution) -> bool:
        charge, discharge = solution[self.charge], solution[self.discharge]
        wasteful = np.minimum(charge, discharge) * (self.drain - self.gain) > POWER_TOLERANCE
        falls = self.drain * discharge - self.gain * charge > POWER_TOLERANCE / 10
        self.charge_max[wasteful & falls] = 0
        self.discharge_max[wasteful & ~falls] = 0
        return bool(wasteful.any())

    def _energy_range(self) -> tuple[Reals, Reals, tuple[Flag, ...]]:
        """The stated range, widened to what the battery can reach, and a flag where it was."""
        lowest, highest = self.fleet.table("energy_min_mwh"), self.fleet.table("energy_max_mwh")
        lowest[-1] = [unit.final_mwh for unit in self.fleet.terms[-1]]
        stated = lowest.copy(), highest.copy()
        fullest = emptiest = self.initial
        for t in range(len(lowest)):
            fullest = fullest + self.hours * self.gain[t] * self.charge_max[t]
            emptiest = emptiest - self.hours * self.drain[t] * self.discharge_max[t]
            lowest[t], highest[t] = np.minimum(lowest[t], fullest), np.maximum(highest[t], emptiest)
            fullest, emptiest = np.minimum(fullest, highest[t]), np.maximum(emptiest, lowest[t])
        flags = tuple(
            Cause.ENERGY_OUT_OF_REACH.flag(
                int(t), participant=self.fleet.units[k].id, mwh=float(wanted[t, k])
            )
            for wanted, reached in zip(stated, (lowest, highest), strict=True)
            for t, k in np.argwhere(abs(wanted - reached) > 10 * POWER_TOLERANCE)
        )
        return lowest, highest, flags


class FlexibleLoads:
    """`deficit = previous + hours * (desired - served)`, never negative and zero when due.

    A load that bids a price has none: it forgoes what is not served, at the cost that it has bid.
    """

    def __init__(self, case: Case) -> None:
        self.fleet = case.fleet(FlexibleLoad)
        self._terms = cache(self.fleet.table)
        self.case = case
        self.initial = np.array([case.energy_mwh.get(unit.id, 0.0) for unit in self.fleet.units])
        self.desired = self.fleet.table("desired_mw")
        self.priced = np.isfinite(self.fleet.table("bid_price")[0])

    def add_to(self, problem: Problem) -> Offer:
        terms, shape = self._terms, self.desired.shape
        least = np.minimum(terms("p_min_mw"), self.desired)
        most = np.minimum(terms("p_max_mw"), np.where(self.priced, self.desired, np.inf))
        served = problem.variables("served", shape, least, most)
        due, unavoidable = self._due(), self._least_deficit()
        own, ceiling = np.flatnonzero(~self.priced), np.where(due, unavoidable, np.inf)
        deficit = problem.variables("deficit", (shape[0], len(own)), 0, ceiling[:, own])
        growth = (deficit - deficit.previous(self.initial[own])) / self.case.hours
        problem.equate("backlog", growth + served[:, own], self.desired[:, own])
        if self.priced.any():
            self._add_bids(problem, -served[:, np.flatnonzero(self.priced)])
            deficit = deficit.grouped(own, shape[1]) + np.where(self.priced, np.nan, 0)
        flags = tuple(
            Cause.LOAD_NOT_SERVED.flag(int(period), participant=self.fleet.units[unit].id)
            for period, unit in np.argwhere(due & ~self.priced & (unavoidable > POWER_TOLERANCE))
        )
        return Offer(self.fleet.units, -served, -self._mvar_per_mw() * served, deficit, flags)

    def refine(self, solution: Solution) -> bool:
        return False

    def _add_bids(self, problem: Problem, p: Affine) -> None:
        loads = [list(compress(row, self.priced)) for row in self.fleet.terms]
        sources = [[load.as_generator() for load in row] for row in loads]
        slopes = np.array([[unit.cost_linear for unit in row] for row in sources])
        # Nothing is forgone where the whole desire is served.
        whole = [
            [unit.hourly_cost(load.idle_mva) for load, unit in zip(*rows, strict=True)]
            for rows in zip(loads, sources, strict=True)
        ]
        problem.cost(slopes * p - np.array(whole))
        _add_steps(problem, "load", p, sources)

    def _due(self) -> Mask:
        """The last period of the horizon, and the last to end by each deadline."""
        case = self.case
        due = np.zeros(self.desired.shape, dtype=bool)
        due[-1] = True
        for period, units in enumerate(self.fleet.terms):
            for index, unit in enumerate(units):
                if unit.deadline is not None and unit.deadline > case.start:
                    last = max((unit.deadline - case.start) // case.period - 1, 0)
                    due[period, index] |= period == last
        return due

    def _least_deficit(self) -> Reals:
        excess = self.case.hours * (self.desired - self._terms("p_max_mw"))
        least, deficit = np.zeros_like(excess), self.initial
        for t in range(len(least)):
            least[t] = deficit = np.maximum(deficit + excess[t], 0)
        return least

    def _mvar_per_mw(self) -> Reals:
        """Each period's desired ratio, or the horizon's where nothing is desired."""
        active, reactive = self.desired, self._terms("desired_mvar")
        idle = active == 0
        active = np.where(idle, active.sum(axis=0), active)
        reactive = np.where(idle, reactive.sum(axis=0), reactive)
        return np.divide(reactive, active, out=np.zeros_like(active), where=active > 0)


def _add_steps(
    problem: Problem, name: str, p: Affine, terms: Iterable[Iterable[Generator]]
) -> None:
    """Each step adds its rise in price to all output above its start."""
    steps = [
        (period, index, step.from_mw, step.price - before)
        for period, units in enumerate(terms)
        for index, unit in enumerate(units)
        if unit.cost_steps
        for step, before in zip(
            unit.cost_steps,
            (unit.cost_linear, *(step.price for step in unit.cost_steps)),
            strict=False,
        )
    ]
    if steps:
        periods, units, starts, rises = map(np.array, zip(*steps, strict=True))
        above = problem.variables(f"{name} above step", starts.shape, lower=0)
        problem.require(f"{name} step start", p[periods, units] - above, upper=starts)
        problem.cost(rises * above)


def usual_blocks(case: Case, generators: Block | None = None) -> list[Block]:
    """A block for each kind of participant that is there. A policy may bring its own generators."""
    others = (Batteries(case), FlexibleLoads(case))
    return [generators or Generators(case), *(each for each in others if each.fleet.units)]
