"""One operator's own clearing, against its neighbours' quotes."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

from dlmp.grid.model import GridModel
from dlmp.grid.network_model import network_equations
from dlmp.market.blocks import Block
from dlmp.market.case import Case
from dlmp.market.clearing import Clearing
from dlmp.market.deterministic import Deterministic
from dlmp.market.hierarchy.grids import TiedGrid, TiedMeasurements, TiedNetwork
from dlmp.market.hierarchy.quotes import Boundary, Gap, Quote, Side
from dlmp.market.hierarchy.response import Response
from dlmp.market.hierarchy.ties import Ties
from dlmp.market.limits import Margins
from dlmp.market.optimize import optimize
from dlmp.market.policy import Tieable
from dlmp.market.problem import Solution


class Local:
    """Raises `ClearingError` if no trustworthy solution is found.

    The clearing's cost leaves out what operators pay each other, so their costs add up.
    """

    def __init__(
        self, case: Case, model: GridModel, boundary: Boundary, policy: Tieable | None = None
    ) -> None:
        policy = policy or Deterministic()
        self.boundary = self.cleared = boundary
        """`cleared` has each quote about the schedule that was chosen from it."""
        if boundary.parent is None and not boundary.children:
            self.clearing = policy.clear(case, model)
            return
        # The policy sees only our own loads, and a parent as the grid upstream.
        own = replace(case, upstream=case.upstream or boundary.parent is not None)
        clearing = policy.clear_with(own, model, self._solve)
        grid = self._grid
        quoted = sum(ties.cost(self._solution) for ties in grid.ties) * case.hours
        self.clearing = replace(clearing, cost=clearing.cost - quoted)
        self.cleared = Boundary(
            parent=self._side(grid.parent) if grid.parent else None,
            children={name: self._side(ties) for name, ties in grid.children.items()},
        )

    def quote(self, child: str | None, gap: Gap, caution: float) -> Quote:
        """Our answer to a child, or to the parent."""
        ties = self._grid.parent if child is None else self._grid.children[child]
        assert ties is not None
        return ties.answer(self._solution, self._response, gap, caution)

    def _solve(
        self, case: Case, model: GridModel, blocks: Sequence[Block], margins: Margins | None
    ) -> tuple[Clearing, Solution]:
        self._grid: TiedGrid = (
            TiedNetwork(case, known, self.boundary, margins)
            if (known := network_equations(model))
            else TiedMeasurements(case, model, self.boundary, margins)
        )
        clearing, self._solution = optimize(self._grid.case, blocks, self._grid)
        return clearing, self._solution

    def _side(self, ties: Ties) -> Side:
        return Side(ties.buses, ties.cleared(self._solution))

    @cached_property
    def _response(self) -> Response:
        return Response(*self._grid.problem.tangent(self._solution), self._grid.case.price_unit)
