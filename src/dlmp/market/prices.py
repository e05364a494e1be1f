"""The one place where multipliers become prices.

Costs are per hour, so multipliers are per MWh whatever the period's length. One more MW of load
is one less of injection, which gives the sign.
"""

from dataclasses import replace

import numpy as np

from dlmp.common.arrays import Complexes, Reals
from dlmp.common.errors import ClearingError
from dlmp.grid.model import OperatingPoint
from dlmp.grid.nodes import Connections
from dlmp.market.case import Case
from dlmp.market.clearing import Clearing, Prices
from dlmp.market.limits import LimitSet


def nodal_prices(case: Case, point: OperatingPoint, limits: LimitSet, shadow: Reals) -> Prices:
    """`-d/d injection (price * substation + shadow * limited quantities)`, term by term."""
    terms = [np.zeros_like(shadow), shadow * ~limits.is_voltage, shadow * limits.is_voltage]
    weights = limits.weights(np.stack(terms, axis=1))
    bought = weights.substation + case.price[:, None] * [1, 0, 0]
    parts = -point.gradient(replace(weights, substation=bought))
    supply, congestion, voltage = parts.real.transpose(1, 0, 2)
    energy = np.broadcast_to(case.price.real[:, None], supply.shape)
    return Prices(
        buses=case.buses,
        phases=case.phases,
        energy=energy,
        loss=supply - energy,
        congestion=congestion,
        voltage=voltage,
        price_q=parts.imag.sum(axis=1),
    )


def whole_prices(case: Case, point: OperatingPoint, limits: LimitSet, shadow: Reals) -> Complexes:
    """The same with no split, which is less work: `price_p + j price_q`."""
    weights = limits.weights(shadow[:, None])
    bought = weights.substation + case.price[:, None]
    return -point.gradient(replace(weights, substation=bought))[:, 0]


def balance_prices(
    case: Case, balance: Complexes, energy: Reals, congestion: Reals, voltage: Reals
) -> Prices:
    """From the multipliers of `injection - drawn = load`, and limits' costs of an injection.

    Losses are what remains of the price.
    """
    return Prices(
        buses=case.buses,
        phases=case.phases,
        energy=energy,
        loss=balance.real - energy + congestion + voltage,
        congestion=-congestion,
        voltage=-voltage,
        price_q=balance.imag,
    )


def flat_prices(case: Case) -> Prices:
    """The substation's price at every bus."""
    zero = np.zeros((case.periods, len(case.buses)))
    return Prices(
        buses=case.buses,
        phases=case.phases,
        energy=zero + case.price.real[:, None],
        loss=zero,
        congestion=zero,
        voltage=zero,
        price_q=zero + case.price.imag[:, None],
    )


def with_own_prices(case: Case, clearing: Clearing) -> Clearing:
    """The clearing at the priced nodes. By phase, its dispatch also has each participant's price.

    That is the mean over its legs, which may lie between phases that are priced to ground.
    """
    prices, dispatch = clearing.prices, clearing.dispatch
    if prices.buses == case.buses and prices.phases != case.phases:
        raise ClearingError("the policy gives no prices by phase")
    units = {unit.id: unit for unit in case.participants[0]}
    if case.phases and units.keys() >= set(dispatch.participants):
        legs = Connections.of((units[name] for name in dispatch.participants), case)
        own = {"price_p": legs.seen(prices.price_p), "price_q": legs.seen(prices.price_q)}
        dispatch = replace(dispatch, extra={**own, **dispatch.extra})
    return replace(clearing, prices=prices.at(case.priced), dispatch=dispatch)
