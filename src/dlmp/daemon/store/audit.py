"""Clears a stored period again from its stored inputs, and compares."""

from datetime import datetime

import numpy as np

from dlmp.daemon.store.ledger import Ledger
from dlmp.engine.assessment import reproduce
from dlmp.grid.nodes import nodes_of

_OWN_PRICES = ["price_p", "price_q"]
TOLERANCE = 1e-4
"""Per MWh and in MW: another machine's arithmetic may differ by a solver's tolerance."""


def largest_difference(ledger: Ledger, at: datetime) -> float:
    """Over the horizon's prices and setpoints, and the binding prices in the ledger."""
    inputs, stored = ledger.inputs(at), ledger.clearing(at)
    again = reproduce(inputs.config, inputs.case, inputs.assessment)
    span = at, at + ledger.period
    binding, nodes = (
        ledger.table("prices", *span).set_index(["bus", "phase"]),
        nodes_of(again.prices),
    )
    same_names = (
        nodes == nodes_of(stored.prices)
        and again.dispatch.participants == stored.dispatch.participants
        and set(nodes) == set(binding.index)
    )
    if not same_names or again.quality() != stored.quality():
        return np.inf
    pairs = [
        (again.prices.price_p, stored.prices.price_p),
        (again.prices.price_q, stored.prices.price_q),
        (again.dispatch.power, stored.dispatch.power),
        (again.prices.price_p[0], binding["price_p"].loc[list(nodes)].to_numpy()),
        (again.prices.price_q[0], binding["price_q"].loc[list(nodes)].to_numpy()),
    ]
    if again.prices.phases and (names := list(again.dispatch.participants)):
        own = ledger.table("setpoints", *span).set_index("participant")
        own = own.reindex(names, columns=_OWN_PRICES)
        pairs += [
            (again.dispatch.extra[name][0], own[name].to_numpy(float)) for name in _OWN_PRICES
        ]
    return float(np.max([np.abs(new - old).max(initial=0) for new, old in pairs]))
