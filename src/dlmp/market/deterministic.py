"""The least-cost dispatch for the forecast: problem (24) of Khatami, Nowak and Chen."""

from dlmp.grid.model import GridModel
from dlmp.market.blocks import Batteries, Block, FlexibleLoads, Generators
from dlmp.market.case import Case
from dlmp.market.clearing import Clearing
from dlmp.market.grid import make_grid
from dlmp.market.optimize import optimize


class Deterministic:
    def clear(self, case: Case, model: GridModel) -> Clearing:
        stores = (Batteries(case), FlexibleLoads(case))
        blocks: list[Block] = [Generators(case), *(each for each in stores if each.fleet.units)]
        clearing, _ = optimize(case, blocks, make_grid(case, model))
        return clearing
