"""The least-cost dispatch for the forecast: problem (24) of Khatami, Nowak and Chen."""

from dlmp.grid.model import GridModel
from dlmp.market.blocks import usual_blocks
from dlmp.market.case import Case
from dlmp.market.clearing import Clearing
from dlmp.market.policy import Solve, solve_alone


class Deterministic:
    def clear(self, case: Case, model: GridModel) -> Clearing:
        return self.clear_with(case, model, solve_alone)

    def clear_with(self, case: Case, model: GridModel, solve: Solve) -> Clearing:
        return solve(case, model, usual_blocks(case), None)[0]
