"""The policy `ev-tariff`."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from dlmp.common.arrays import Reals
from dlmp.common.errors import InputError
from dlmp.common.flags import Cause, Flag
from dlmp.grid.model import GridModel
from dlmp.grid.participants import Participant, Storage
from dlmp.market.blocks import Block, usual_blocks
from dlmp.market.case import Case
from dlmp.market.clearing import Clearing, Dispatch
from dlmp.market.deterministic import Deterministic
from dlmp.market.ev.planner import Charging, Options
from dlmp.market.ev.search import Allocation, Search
from dlmp.market.ev.settings import EvSettings
from dlmp.market.grid import make_grid
from dlmp.market.optimize import optimize
from dlmp.market.problem import Solution
from dlmp.market.settings import require_known

# A gain or a gap above this share of the fleets' bill is flagged.
NOTABLE = 1e-4


class EvTariff:
    """The cheapest charging that keeps the grid's limits and each vehicle's risk."""

    Settings = EvSettings

    def __init__(self, settings: EvSettings | None = None) -> None:
        self.settings = settings or EvSettings()
        self.units = tuple(map(self.settings.unit_of, self.settings.fleet))

    def check(self, buses: Collection[str], participants: Sequence[Participant]) -> None:
        others = {unit.id for unit in participants if unit not in self.units}
        for unit in self.units:
            where = f"[policy.ev-tariff] fleet {unit.id!r}"
            require_known(where, [unit.bus], "bus", buses)
            if unit.id in others:
                raise InputError(f"{where} has the name of another participant: rename one")

    def clear(self, case: Case, model: GridModel) -> Clearing:
        return self.plan(case, model)[0]

    def plan(self, case: Case, model: GridModel) -> tuple[Clearing, tuple[Charging, ...]]:
        """The clearing, and the plan of every vehicle in it."""
        names = {unit.id for unit in self.units}
        units = tuple(unit for unit in self.units if unit.bus in case.buses)
        absent = [unit.id for unit in self.units if unit.bus not in case.buses]
        flags = [*_about(absent, Cause.FLEET_UNPRICED)] if self.units else [Cause.NO_FLEET.flag()]
        others = tuple(tuple(u for u in row if u.id not in names) for row in case.participants)
        rest = replace(case, participants=others)
        if not units:
            return _with_tariff(Deterministic().clear(rest, model)).flagged(*flags), ()

        fleets = [fleet for fleet in self.settings.fleet if fleet.bus in case.buses]
        most = _charge_max_mw(case, units)
        options = Options(self.settings, fleets, case.start, case.period, most, case.energy_mwh)
        whole = replace(case, participants=tuple(row + units for row in others))

        def clear(vehicles: Block) -> tuple[Clearing, Solution]:
            return optimize(whole, [*usual_blocks(rest), vehicles], make_grid(whole, model))

        search = Search(options, units, clear, self.settings.max_rounds)
        best = search.run(case.price.real)
        rows = np.flatnonzero(best.counts).tolist()
        plans = tuple(options.charging(row, best.counts[row], best.plans[row]) for row in rows)
        failure = np.zeros(len(units))
        np.maximum.at(failure, options.fleet[rows], [plan.failure_probability for plan in plans])
        gain = np.bincount(options.fleet, best.counts * best.gain).astype(float)
        gap = max(best.clearing.cost - search.bound, 0.0)

        figures = {"optimality_gap": gap, "failure_probability": float(failure.max())}
        for fleet, own in zip(fleets, gain.tolist(), strict=True):
            key = f"deviation_gain of {fleet.aggregator}"
            figures[key] = figures.get(key, 0.0) + own
        clearing = replace(
            best.clearing,
            dispatch=_dispatch(best.clearing.dispatch, options, units, failure, gain),
            figures={**best.clearing.figures, **figures},
        )
        flags += self._doubts(options, best, failure, gap)
        return _with_tariff(clearing).flagged(*flags), plans

    def _doubts(
        self, options: Options, best: Allocation, failure: Reals, gap: float
    ) -> Iterator[Flag]:
        risky = [
            fleet.id
            for fleet, chance in zip(options.fleets, failure, strict=True)
            if chance > self.settings.risk_of(fleet) + 1e-6
        ]
        yield from _about(risky, Cause.FLEET_AT_RISK)
        notable = NOTABLE * best.bill + 1e-6
        if (gain := float(best.counts @ best.gain)) > notable:
            yield Cause.PLAN_NOT_KEPT.flag(gain=gain)
        if gap > notable:
            yield Cause.PLAN_NOT_OPTIMAL.flag(gap=gap)


def _about(fleets: list[str], cause: Cause) -> Iterator[Flag]:
    if fleets:
        more = f" (and {len(fleets) - 1} more)" if len(fleets) > 1 else ""
        yield cause.flag(fleets=fleets[0] + more)


def _charge_max_mw(case: Case, units: tuple[Storage, ...]) -> Reals:
    """(fleets, periods): as each has bid, where it is among the case's participants."""
    terms = [{unit.id: unit for unit in row} for row in case.fleet(Storage).terms]
    return np.array([[row.get(unit.id, unit).charge_max_mw for row in terms] for unit in units])


def _dispatch(
    dispatch: Dispatch, options: Options, units: tuple[Storage, ...], failure: Reals, gain: Reals
) -> Dispatch:
    """The fleets come last. Each holds what it charges, less what it is expected to drive."""
    own = slice(-len(units), None)
    efficiency = [unit.charge_efficiency for unit in units]
    charged = -dispatch.power.real[:, own].cumsum(axis=0) * options.hours * efficiency
    driven = np.array([modes.needs.driven for modes in options.modes]).T * options.vehicles / 1e3
    energy = dispatch.energy_mwh.copy()
    full = [unit.energy_max_mwh for unit in units]
    energy[:, own] = np.clip(options.energy_mwh + charged - driven, 0, full)
    extra = {}
    for name, values in (("failure_probability", failure), ("deviation_gain", gain)):
        extra[name] = np.full(energy.shape, np.nan)
        extra[name][:, own] = values
    return replace(dispatch, energy_mwh=energy, extra=extra)


def _with_tariff(clearing: Clearing) -> Clearing:
    """The paper's (35): what the feeder adds to the wholesale price."""
    prices = clearing.prices
    return replace(
        clearing, prices=replace(prices, extra={"tariff": prices.price_p - prices.energy})
    )
