"""The least-cost dispatch for the forecast: problem (24) of Khatami, Nowak and Chen."""

from dlmp.grid.model import GridModel
from dlmp.market.blocks import usual_blocks
from dlmp.market.case import Case
from dlmp.market.clearing import Clearing
from dlmp.market.grid import make_grid
from dlmp.market.optimize import optimize


class Deterministic:
    def clear(self, case: Case, model: GridModel) -> Clearing:
        return optimize(case, usual_blocks(case), make_grid(case, model))[0]
