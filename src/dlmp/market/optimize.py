"""Solving blocks and a grid together, round by round."""

from collections.abc import Iterator, Sequence

import numpy as np

from dlmp.common.errors import ClearingError
from dlmp.common.flags import Cause, Flag, Quality
from dlmp.grid.nodes import Connections
from dlmp.market.affine import Affine
from dlmp.market.blocks import Block, Offer
from dlmp.market.case import Case
from dlmp.market.clearing import Clearing, Dispatch
from dlmp.market.grid import Grid
from dlmp.market.problem import Problem, Solution
from dlmp.market.uniqueness import PricedRows, range_flags

MAX_ROUNDS, MOST_CHOICES = 60, 10


def optimize(case: Case, blocks: Sequence[Block], grid: Grid) -> tuple[Clearing, Solution]:
    """Raises `ClearingError` unless the rounds settle on a checked optimum."""
    solution, rounds, choices = None, 0, 0
    while rounds < MAX_ROUNDS:
        problem = Problem(case.price_unit)
        offers = [block.add_to(problem) for block in blocks]
        legs = Connections.of((unit for offer in offers for unit in offer.units), case)
        p_mw = Affine.join([offer.p_mw for offer in offers])[:, legs.unit] * legs.share
        q_mvar = Affine.join([offer.q_mvar for offer in offers])[:, legs.unit] * legs.share
        grid.add_to(problem, legs.node, p_mw, q_mvar)
        # A second try has a limit of its own, and must not cost the solution that is in hand.
        trying = hasattr(grid, "trial") and grid.trial.running
        rounds += not trying
        try:
            solution = problem.solve(solution)
        except ClearingError as error:
            grid.recover(error)
            continue
        try:
            unsettled = grid.refine(solution)
        except ClearingError as error:
            if not trying:
                raise
            grid.recover(error)
            continue
        # Blocks judge only a solution that the grid accepts, since their choices are final.
        if unsettled:
            continue
        if sum(block.refine(solution) for block in blocks):
            # That is a new problem, which must not fail for the rounds that the last one took.
            choices += 1
            rounds = min(rounds, MAX_ROUNDS // 2) if choices <= MOST_CHOICES else rounds
            continue
        prices, state, flags = grid.outcome()
        clearing = Clearing(
            cleared_at=case.start,
            period=case.period,
            prices=prices,
            dispatch=_dispatch(offers, solution),
            grid=state,
            cost=solution.objective * case.hours,
            flags=(*flags, *(flag for offer in offers for flag in offer.flags)),
            figures=grid.figures,
        )
        clearing = clearing.flagged(*_priced_out(case, clearing))
        if isinstance(grid, PricedRows):
            clearing = clearing.flagged(*range_flags(case, grid, problem, solution, clearing))
        return clearing, solution
    raise ClearingError(f"the prices did not settle in {MAX_ROUNDS} rounds")


def _priced_out(case: Case, clearing: Clearing) -> Iterator[Flag]:
    """Scarcity that may be the scarcity price's own doing, as in another currency, says so."""
    for period in range(case.periods):
        if clearing.quality(period) is not Quality.SCARCITY:
            continue
        if (offer := float(case.offers[period].max(initial=0))) > case.scarcity_price:
            yield Cause.OFFER_PRICED_OUT.flag(period, price=case.scarcity_price, offer=offer)


def _dispatch(offers: Sequence[Offer], solution: Solution) -> Dispatch:
    energy = [
        np.full(offer.p_mw.shape, np.nan)
        if offer.energy_mwh is None
        else solution[offer.energy_mwh]
        for offer in offers
    ]
    return Dispatch(
        participants=tuple(unit.id for offer in offers for unit in offer.units),
        power=np.hstack([solution[offer.p_mw] + 1j * solution[offer.q_mvar] for offer in offers]),
        energy_mwh=np.hstack(energy),
    )
