"""Clears a stored period again from its stored inputs, and compares."""

from datetime import datetime

import numpy as np

from dlmp.daemon.store.ledger import Ledger
from dlmp.engine.assessment import reproduce

TOLERANCE = 1e-4
"""Per MWh and in MW: another machine's arithmetic may differ by a solver's tolerance."""


def largest_difference(ledger: Ledger, at: datetime) -> float:
    """Over the horizon's prices and setpoints, and over the ledger's binding prices."""
    inputs, stored = ledger.inputs(at), ledger.clearing(at)
    again = reproduce(inputs.config, inputs.case, inputs.assessment)
    binding = ledger.table("prices", at, at + ledger.period).set_index("bus")
    buses = list(again.prices.buses)
    same_names = (
        again.prices.buses == stored.prices.buses
        and again.dispatch.participants == stored.dispatch.participants
        and set(buses) == set(binding.index)
    )
    if not same_names or again.quality() != stored.quality():
        return np.inf
    pairs = [
        (again.prices.price_p, stored.prices.price_p),
        (again.prices.price_q, stored.prices.price_q),
        (again.dispatch.power, stored.dispatch.power),
        (again.prices.price_p[0], binding["price_p"][buses].to_numpy()),
        (again.prices.price_q[0], binding["price_q"][buses].to_numpy()),
    ]
    return float(np.max([np.abs(new - old).max(initial=0) for new, old in pairs]))
