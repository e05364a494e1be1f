"""Standard errors and quality flags of a clearing, from its model's uncertainty."""

from dataclasses import replace

import numpy as np

from dlmp.common.arrays import Reals
from dlmp.common.errors import ModelError
from dlmp.common.flags import Cause, Quality, doubt_flag
from dlmp.config.market import EstimatorTable
from dlmp.engine.assessment import Assessment, Decision
from dlmp.engine.safety_margin import FeederState, with_safety_margins
from dlmp.engine.scarcity import breach_price, repriced
from dlmp.estimators.estimate import Estimate
from dlmp.grid.nodes import nodes_of
from dlmp.market.case import Case
from dlmp.market.clearing import Clearing
from dlmp.market.policy import Policy
from dlmp.market.price_errors import price_errors

# Errors are shares of the price, or of so many `Case.price_unit` if it is nearer to zero.
PRICE_FLOOR = 10.0
# True errors have heavier tails than the draws. With this, 90 % bands hold in simulation.
HEAVY_TAILS = 1.2
# Prices are clearly worse than flat if their error is this many times its own, and this share of
# the price more. They are drawn toward flat until that has no more than this chance.
WORSE_FACTOR, WORSE_MARGIN, WORSE_CHANCE = 1.25, 0.001, 0.05


class UnprovenScarcityError(ModelError):
    """A limit cannot be met, by a model that may be wrong. `assessment` has its setpoints."""

    def __init__(self, message: str, assessment: Assessment) -> None:
        super().__init__(message)
        self.assessment = assessment


def assess(
    case: Case,
    clearing: Clearing,
    estimate: Estimate,
    present: FeederState,
    table: EstimatorTable,
    tried: bool = True,
    shared: bool = False,
) -> Assessment:
    """The assessment of a clearing. Raises `ModelError` if its prices are too uncertain to use.

    `tried` is whether the model has had the chance to see what relieves a limit. Prices that
    are `shared` with other operators must stay as they were agreed.
    """
    flags = tuple(map(doubt_flag, estimate.doubts))
    contradicted = next(filter(Cause.FILE_CONTRADICTED.raised, flags), None)
    if contradicted and clearing.quality() is Quality.SCARCITY:
        raise ModelError(contradicted.reason)
    assessment = Assessment(model=estimate.model, flags=flags, dispatched=estimate.validated)
    if not estimate.draws or clearing.grid is None:
        return assessment
    errors = price_errors(case, clearing, estimate.model, estimate.draws)
    prices = clearing.prices.price_p + 1j * clearing.prices.price_q
    # Only prices that are published are judged.
    shown = slice(None) if case.priced is None else case.priced
    scale = np.maximum(abs(prices.real), PRICE_FLOOR * case.price_unit)
    apart = prices - case.price[:, None]
    shares = (HEAVY_TAILS * errors.price_p / scale)[:, shown]
    misses, distance = errors.misses.real[..., shown], apart.real[:, shown]
    assessment = with_safety_margins(
        assessment, case, clearing, estimate, present, errors.limited[0], table
    )
    # Unsure prices that are far from the substation's are still better than that one.
    # The median draw judges that, since the few that meet scarcity swell the standard error.
    if shares[0].mean() > table.refused_error:
        doubt = f"too little excitation: prices would be uncertain by {shares[0].mean():.0%}"
        if clearing.quality() is Quality.SCARCITY:
            if not (tried and _surely_broken(clearing, errors.limited[0])):
                raise UnprovenScarcityError(doubt, assessment)
        elif np.median(abs(misses[:, 0]).mean(axis=1)) > abs(distance[0]).mean() / 2:
            raise ModelError(doubt)
    kept = _kept_shares(distance / scale[:, shown], misses / scale[:, shown])
    # Scarcity has its own care, and must be seen in the price.
    kept[[clearing.quality(period) is Quality.SCARCITY for period in range(len(kept))]] = 1
    kept = np.maximum(kept, shared)
    errors = replace(errors, misses=errors.misses + (1 - kept[:, None]) * apart)
    price_p_se, price_q_se = HEAVY_TAILS * errors.price_p, HEAVY_TAILS * errors.price_q
    shares = (price_p_se / scale)[:, shown]
    nodes = np.array(list(map(str, nodes_of(case))))[shown]
    shrunk = [
        Cause.PRICES_SHRUNK.flag(period, share=share)
        for period, share in enumerate(kept)
        if share < 1
    ]
    unsure = [
        Cause.PRICES_UNCERTAIN.flag(
            period, mean=share.mean(), worst=share.max(), bus=str(nodes[share.argmax()])
        )
        for period, share in enumerate(shares)
        if share.mean() > table.good_error or share.max() > table.degraded_error
    ]
    return replace(
        assessment,
        flags=(*assessment.flags, *shrunk, *unsure),
        price_p_se=price_p_se,
        price_q_se=price_q_se,
        kept_share=kept if shrunk else None,
    )


def _kept_shares(apart: Reals, misses: Reals) -> Reals:
    """For each period, the most of the prices' distance from flat that is seldom worse than none.

    Both are shares of the price, and each draw in turn stands for the truth.
    """
    tried = np.linspace(1, 0, 11)
    flat = abs(apart + misses).mean(axis=2)
    own = np.array([abs((1 - share) * apart + misses).mean(axis=2) for share in tried])
    worse = np.mean(own > WORSE_FACTOR * flat + WORSE_MARGIN, axis=1)
    return np.asarray(tried[np.argmax(worse <= WORSE_CHANCE, axis=0)])


def assessed(
    case: Case,
    clearing: Clearing,
    policy: Policy,
    estimate: Estimate,
    present: FeederState,
    table: EstimatorTable,
    tried: bool,
) -> Decision:
    """The policy's clearing with its assessment.

    A unit that has never moved may relieve a limit that seems hopeless, so scarcity that is not
    proven is dispatched in full and priced mildly.
    """
    try:
        return Decision(case, clearing, assess(case, clearing, estimate, present, table, tried))
    except UnprovenScarcityError as error:
        assessment = error.assessment
    mild = replace(case, scarcity_price=breach_price(case))
    milder = policy.clear(mild, estimate.model)
    priced = assess(mild, milder, estimate, present, table)
    assessment = replace(
        assessment,
        flags=(Cause.SCARCITY_UNPROVEN.flag(0, price=mild.scarcity_price), *assessment.flags),
        price_p_se=priced.price_p_se,
        price_q_se=priced.price_q_se,
        kept_share=priced.kept_share,
        breach_price=mild.scarcity_price,
    )
    return Decision(case, repriced(clearing, milder), assessment)


def _surely_broken(clearing: Clearing, spread: Reals) -> bool:
    """A scarcity price magnifies every error, but relief is then needed most."""
    grid = clearing.grid
    return grid is not None and any(
        max(limit.lower - value, value - limit.upper) > 3 * error + 1e-6
        for limit, value, error in zip(grid.limits, grid.value[0], spread, strict=True)
    )
