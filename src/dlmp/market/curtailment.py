"""Pro rata curtailment, and the ceilings under which solar may pass its forecast."""

from dataclasses import replace

import numpy as np

from dlmp.common.arrays import Complexes
from dlmp.common.errors import ModelError
from dlmp.common.flags import Cause
from dlmp.grid.model import GridModel
from dlmp.grid.participants import Generator
from dlmp.market.case import Case
from dlmp.market.clearing import Clearing
from dlmp.market.flows import PeriodFeeder

CUTOFF = 0.1
"""A unit is curtailed for a limit if each of its MW moves that by this share of the most."""
_NUDGE_MW = 1e-3
_MOST_CUTS = 30


def with_ceilings(case: Case, clearing: Clearing, model: GridModel | None) -> Clearing:
    """The clearing with `ceiling_mw`: the most that solar may give in the binding period.

    Held to its forecast, it would lose all the sun above that. So solar that is not curtailed
    shares the room that the limits leave. With no model or no forecast, none has any.
    """
    dispatch, units = clearing.dispatch, case.participants[0]
    place = {name: k for k, name in enumerate(dispatch.participants)}
    solar = [(k, u) for k, u in enumerate(units) if isinstance(u, Generator) and u.is_forecast]
    if not solar or not place.keys() >= {unit.id for unit in units}:
        return clearing
    asked = dispatch.power[0, [place[unit.id] for unit in units]]
    most, prices = asked.copy(), case.connections.seen(clearing.prices.price_p[0])
    for k, unit in solar:
        p, q = asked[k].real, asked[k].imag
        top = replace(unit, available_mw=None).active_range(q)[1]
        gains = unit.hourly_cost(complex(top, q)) - unit.hourly_cost(asked[k]) < prices[k] * (
            top - p
        )
        if gains and top > p > unit.ranges[1] - _NUDGE_MW * unit.p_max_mw:
            most[k] += (top - p) * complex(1, unit.mvar_per_mw or 0)
    blind = any(Cause.NO_AVAILABILITY.raised(flag) and flag.period == 0 for flag in clearing.flags)
    try:
        most = (
            cut_pro_rata(PeriodFeeder(case, model), most, asked) if model and not blind else asked
        )
    except ModelError:
        most = asked
    ceiling = np.full(dispatch.power.shape, np.nan)
    for k, unit in solar:
        ceiling[0, place[unit.id]] = most[k].real
    extra = {**dispatch.extra, "ceiling_mw": ceiling}
    return replace(clearing, dispatch=replace(dispatch, extra=extra))


def cut_pro_rata(feeder: PeriodFeeder, wanted: Complexes, floor: Complexes) -> Complexes:
    """The wanted powers, with the same share of the way to `floor` taken off all that load a limit.

    The worst limit comes first, until each is kept or no cut helps it.
    """
    power = wanted.copy()
    hopeless = np.zeros(len(feeder.limits), bool)
    for _ in range(_MOST_CUTS):
        values = feeder.solve(power[None]).values[0]
        over = np.where(hopeless, 0, feeder.excess(values) / feeder.tolerance)
        if over.max(initial=0) < 0.01 or not len(power):
            break
        worst, spare = int(over.argmax()), power - floor
        spare_mw = abs(spare.real) * (abs(spare.real) > 1e-6)
        ways = np.divide(spare, spare_mw, out=np.ones_like(spare), where=spare_mw > 0)
        nudged = feeder.solve(power - _NUDGE_MW * np.diag(ways)).values
        relief = (feeder.excess(values) - feeder.excess(nudged))[:, worst] / _NUDGE_MW
        loading = relief > CUTOFF * max(abs(relief).max(), feeder.is_flow[worst])
        most = float(relief[loading] @ spare_mw[loading])
        if most < 0.01 * feeder.tolerance[worst]:
            hopeless[worst] = True
        else:
            power[loading] -= _share(feeder, worst, power, spare * loading, most) * spare[loading]
    return power


def _share(
    feeder: PeriodFeeder, which: int, power: Complexes, spare: Complexes, slope: float
) -> float:
    """The least share of `spare` whose cut keeps one limit. Nothing that is cut is given back."""
    share = 0.0
    excess = feeder.excess(feeder.solve(power[None]).values[0])[which]
    for _ in range(6):
        new = min(max(share + excess / slope, 0), 1)
        if abs(new - share) < 1e-6:
            break
        after = feeder.excess(feeder.solve((power - new * spare)[None]).values[0])[which]
        if (excess - after) * (new - share) <= 0:
            break
        share, excess, slope = new, after, (excess - after) / (new - share)
    return share
