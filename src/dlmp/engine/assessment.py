"""A clearing's assessment, and how it turns a policy's clearing into the published one."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self, cast

import numpy as np

from dlmp.common.arrays import Complexes, Reals
from dlmp.common.flags import Flag
from dlmp.config import Config
from dlmp.config.root import configured_policy
from dlmp.engine.scarcity import repriced
from dlmp.grid.model import GridModel
from dlmp.market.case import Case
from dlmp.market.clearing import Clearing, Dispatch
from dlmp.market.curtailment import with_ceilings
from dlmp.market.hierarchy.local import Local
from dlmp.market.hierarchy.quotes import Boundary
from dlmp.market.policy import Tieable
from dlmp.market.prices import flat_prices, with_own_prices


@dataclass(frozen=True, eq=False, kw_only=True)
class Assessment:
    """A clearing's model, flags, standard errors and safety margins."""

    model: GridModel | None
    """None for the substation's price at every bus."""
    flags: tuple[Flag, ...] = ()
    dispatched: bool = True
    """False where the model is not trusted with setpoints."""
    price_p_se: Reals | None = None
    """(periods, buses): the standard error that the model leaves in each active price."""
    price_q_se: Reals | None = None
    partial_moves: Mapping[str, complex] = field(default_factory=dict)
    """Binding setpoints that stop short of the optimum, to stay where the model holds."""
    corrections: Mapping[str, complex] = field(default_factory=dict)
    """Added to binding setpoints, to keep room inside the voltage limits."""
    probe_mvar: Mapping[str, float] = field(default_factory=dict)
    breach_price: float | None = None
    """In the prices, what stands in for a scarcity price that the model is not sure of."""
    kept_share: Reals | None = None
    """(periods,): how much of the prices' distance from the wholesale price is published."""
    boundary: Boundary | None = None
    """The neighbours' quotes that it was cleared against, in a hierarchy."""
    ended_load: Complexes | None = None
    """(nodes + 1,): the mean inflexible load of the period that has just ended, and last the
    unmetered. No price rests on it: the benefit report does."""
    ended_guessed: bool = False
    """Whether a forecast stands in for some of that."""
    ended_measured: Mapping[tuple[str, str, str], float] = field(default_factory=dict)
    """That period's mean voltages and flows, by a limit's kind, element and phase. For the page."""
    discrepancies: tuple[tuple[str, ...], ...] | None = None
    """The estimate's, for the page."""


@dataclass(frozen=True, eq=False)
class Decision:
    """A case, the policy's own clearing of it, and the assessment of that."""

    case: Case
    clearing: Clearing
    assessment: Assessment

    @cached_property
    def published(self) -> Clearing:
        """The clearing at the priced nodes, with its flags, standard errors and safety margins."""
        own = self.assessment
        # A neighbour's limits are not known here.
        alone = None if own.boundary else own.model
        return with_own_prices(
            self.case, with_ceilings(self.case, _assessed(self.clearing, own), alone)
        )

    def flagged(self, *flags: Flag) -> Self:
        own = self.assessment
        return replace(self, assessment=replace(own, flags=own.flags + flags))


def reproduce(config: Config, case: Case, assessment: Assessment) -> Clearing:
    """The clearing that a stored case and assessment gave."""
    return decide_again(config, case, assessment).published


def decide_again(config: Config, case: Case, assessment: Assessment) -> Decision:
    if assessment.model is None:
        clearing = flat_clearing(case)
    elif assessment.boundary is not None:
        tied = cast(Tieable, configured_policy(config))
        clearing = Local(case, assessment.model, assessment.boundary, tied).clearing
    else:
        policy = configured_policy(config)
        clearing = policy.clear(case, assessment.model)
        if assessment.breach_price is not None:
            mild = replace(case, scarcity_price=assessment.breach_price)
            clearing = repriced(clearing, policy.clear(mild, assessment.model))
    return Decision(case, clearing, assessment)


def flat_clearing(case: Case) -> Clearing:
    return Clearing(
        cleared_at=case.start,
        period=case.period,
        prices=flat_prices(case),
        dispatch=_no_dispatch(case.periods),
    )


def _assessed(clearing: Clearing, assessment: Assessment) -> Clearing:
    prices, dispatch = clearing.prices, clearing.dispatch
    unknown = np.full(prices.energy.shape, np.nan)
    errors = {
        "price_p_se": unknown if assessment.price_p_se is None else assessment.price_p_se,
        "price_q_se": unknown if assessment.price_q_se is None else assessment.price_q_se,
    }
    if assessment.kept_share is not None:
        kept, flat_q = assessment.kept_share[:, None], prices.price_q[:, :1]
        prices = replace(
            prices,
            loss=kept * prices.loss,
            congestion=kept * prices.congestion,
            voltage=kept * prices.voltage,
            price_q=flat_q + kept * (prices.price_q - flat_q),
        )
    if not assessment.dispatched:
        dispatch = _no_dispatch(len(unknown))
    power, trim = dispatch.power.copy(), np.zeros_like(dispatch.power)
    for index, name in enumerate(dispatch.participants):
        power[0, index] = assessment.partial_moves.get(name, power[0, index])
        trim[0, index] = assessment.corrections.get(name, 0)
    extra = dict(dispatch.extra)
    if assessment.corrections:
        extra |= {"trim_mw": trim.real, "trim_mvar": trim.imag}
    if assessment.probe_mvar:
        sizes = [assessment.probe_mvar.get(name, 0.0) for name in dispatch.participants]
        extra["probe_mvar"] = np.zeros(power.shape) + sizes
    return replace(
        clearing,
        prices=replace(prices, extra=errors | dict(prices.extra)),
        dispatch=replace(dispatch, power=power + trim, extra=extra),
    ).flagged(*assessment.flags)


def _no_dispatch(periods: int) -> Dispatch:
    nothing = np.zeros((periods, 0))
    return Dispatch(participants=(), power=nothing.astype(complex), energy_mwh=nothing)
