"""One neighbour's quote as a part of the problem, and the quote that answers it."""

from dataclasses import replace

import numpy as np

from dlmp.common.arrays import Reals
from dlmp.market.affine import Affine
from dlmp.market.hierarchy.quotes import STEEPEST, Gap, Quote, Side
from dlmp.market.hierarchy.response import Response
from dlmp.market.problem import Problem, Solution

# Slopes count in the price for the child's whole size.
_FLATTEST = 1e-5
# How many times its own level a price may move, to close the gap in power.
_REACH = 10.0


class Ties:
    """The ties to one neighbour. The variables are steps from its schedule, scaled to MW."""

    def __init__(self, name: str, side: Side, to_parent: bool) -> None:
        self.name, self.buses, self.quote = f"ties to {name}", side.buses, side.quote
        self.sign = 1.0 if to_parent else -1.0
        self.scale = self.quote.scale
        self._slope = self.quote.slope / np.outer(self.scale, self.scale)

    def add_to(self, problem: Problem) -> Affine:
        """(periods, 4, ties): the step from the quoted schedule, in each quantity's own unit."""
        scaled = problem.variables(self.name, self.scale.shape)
        self.step = scaled / self.scale
        problem.cost(self.sign * self.quote.price * self.step)
        problem.cost_curvature(self._slope[None], scaled.reshape(1, -1))
        return self.step

    def cost(self, solution: Solution) -> float:
        """What the quote adds to the objective."""
        step = solution[self.step].ravel()
        return float((self.sign * self.quote.price.ravel() + self.quote.slope @ step / 2) @ step)

    def cleared(self, solution: Solution) -> Quote:
        """The neighbour's quote, about the schedule that was chosen from it."""
        quote, step = self.quote, solution[self.step]
        rise = (quote.slope @ step.ravel()).reshape(step.shape)
        return replace(quote, schedule=quote.schedule + step, price=quote.price + self.sign * rise)

    def answer(self, solution: Solution, response: Response, gap: Gap, caution: float) -> Quote:
        """Our own cost about that schedule, with all our other neighbours' in it.

        Its true slopes hold only until a limit starts or stops binding, and may be zero or
        infinite. So they are kept within bounds, which widen as the gap closes.
        """
        cleared = self.cleared(solution)
        unit = cleared.price_level / cleared.size_mva
        columns = solution.columns[self.name]
        joint = response.compliance(np.arange(columns.start, columns.stop)) * unit
        # With the neighbour's slope exchanged for one, the inverse is finite in every direction.
        one = np.eye(len(joint))
        own = np.linalg.solve(one + joint @ (one - self._slope / unit), joint)
        values, vectors = np.linalg.eigh((own + own.T) / 2)
        slopes = 1 / np.maximum(values, 1 / (2 * STEEPEST)) - 1
        flattest = np.clip(gap.price / cleared.price_level, _FLATTEST, 1)
        steepest = np.clip(_REACH * cleared.size_mva / max(gap.mw, 1e-12), 1, STEEPEST)
        if self.sign < 0:
            # A child's own limits bound its move, so it can be told of a price that is flat.
            flattest = _FLATTEST
        slopes = np.clip(slopes, flattest, steepest) ** (1 - caution)
        slope = (vectors * slopes) @ vectors.T
        slope[abs(slope) < 1e-3 * _FLATTEST / len(slope)] = 0
        scales: Reals = np.outer(self.scale, self.scale)
        return replace(cleared, slope=(slope + slope.T) / 2 * unit * scales)
