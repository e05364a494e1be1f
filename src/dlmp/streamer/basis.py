"""From a case and what was known of the grid to the clearing that is published."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from dlmp.estimators.arrays import Reals
from dlmp.estimators.model import GridModel
from dlmp.market.case import Case
from dlmp.market.clearing import Clearing, Dispatch, Flag
from dlmp.market.hierarchy.local import Local
from dlmp.market.hierarchy.quotes import Boundary
from dlmp.market.prices import flat_prices
from dlmp.streamer.config import Config
from dlmp.streamer.plugins import make_policy
from dlmp.streamer.scarcity import repriced


@dataclass(frozen=True, eq=False, kw_only=True)
class Basis:
    """All that a clearing takes from the measurements, apart from its case."""

    model: GridModel | None
    """None for the substation's price at every bus."""
    flags: tuple[Flag, ...] = ()
    dispatched: bool = True
    """False where the model is not trusted with setpoints."""
    price_p_se: Reals | None = None
    """(periods, buses): the standard error that the model leaves in each active price."""
    price_q_se: Reals | None = None
    restrained: Mapping[str, complex] = field(default_factory=dict)
    """Binding setpoints that stop short of the optimum, to stay where the model holds."""
    trims: Mapping[str, complex] = field(default_factory=dict)
    """Added to binding setpoints, to keep room inside the voltage limits."""
    probe_mvar: Mapping[str, float] = field(default_factory=dict)
    breach_price: float | None = None
    """In the prices, what stands in for a scarcity price that the model is not sure of."""
    kept_share: Reals | None = None
    """(periods,): how much of the prices' distance from the wholesale price is published."""
    boundary: Boundary | None = None
    """The neighbours' quotes that it was cleared against, in a hierarchy."""


def reproduce(config: Config, case: Case, basis: Basis) -> Clearing:
    """The clearing that these inputs gave."""
    if basis.model is None:
        return published(flat_clearing(case), basis)
    if basis.boundary is not None:
        return published(Local(case, basis.model, basis.boundary).clearing, basis)
    policy = make_policy(config)
    clearing = policy.clear(case, basis.model)
    if basis.breach_price is not None:
        mild = replace(case, scarcity_price=basis.breach_price)
        clearing = repriced(clearing, policy.clear(mild, basis.model))
    return published(clearing, basis)


def flat_clearing(case: Case) -> Clearing:
    return Clearing(
        cleared_at=case.start,
        period=case.period,
        prices=flat_prices(case),
        dispatch=_no_dispatch(case.periods),
    )


def published(clearing: Clearing, basis: Basis) -> Clearing:
    """A policy's clearing, with the basis's flags, standard errors and care over setpoints."""
    prices, dispatch = clearing.prices, clearing.dispatch
    unknown = np.full(prices.energy.shape, np.nan)
    errors = {
        "price_p_se": unknown if basis.price_p_se is None else basis.price_p_se,
        "price_q_se": unknown if basis.price_q_se is None else basis.price_q_se,
    }
    if basis.kept_share is not None:
        kept, flat_q = basis.kept_share[:, None], prices.price_q[:, :1]
        prices = replace(
            prices,
            loss=kept * prices.loss,
            congestion=kept * prices.congestion,
            voltage=kept * prices.voltage,
            price_q=flat_q + kept * (prices.price_q - flat_q),
        )
    if not basis.dispatched:
        dispatch = _no_dispatch(len(unknown))
    power, trim = dispatch.power.copy(), np.zeros_like(dispatch.power)
    for index, name in enumerate(dispatch.participants):
        power[0, index] = basis.restrained.get(name, power[0, index])
        trim[0, index] = basis.trims.get(name, 0)
    extra = dict(dispatch.extra)
    if basis.trims:
        extra |= {"trim_mw": trim.real, "trim_mvar": trim.imag}
    if basis.probe_mvar:
        sizes = [basis.probe_mvar.get(name, 0.0) for name in dispatch.participants]
        extra["probe_mvar"] = np.zeros(power.shape) + sizes
    return replace(
        clearing,
        prices=replace(prices, extra=errors | dict(prices.extra)),
        dispatch=replace(dispatch, power=power + trim, extra=extra),
    ).flagged(*basis.flags)


def _no_dispatch(periods: int) -> Dispatch:
    nothing = np.zeros((periods, 0))
    return Dispatch(participants=(), power=nothing.astype(complex), energy_mwh=nothing)
