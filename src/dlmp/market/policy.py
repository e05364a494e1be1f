"""What a policy is: a choice of what is optimised and priced."""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeAlias, runtime_checkable

from dlmp.grid.model import GridModel
from dlmp.market.blocks import Block
from dlmp.market.case import Case
from dlmp.market.clearing import Clearing
from dlmp.market.grid import make_grid
from dlmp.market.limits import Margins
from dlmp.market.optimize import optimize
from dlmp.market.problem import Solution

Solve: TypeAlias = Callable[
    [Case, GridModel, Sequence[Block], Margins | None], tuple[Clearing, Solution]
]
"""Optimises a policy's blocks and margins on a grid: by itself, or with ties to other operators."""


class Policy(Protocol):
    """A class that is registered under the entry point group `dlmp.policies`. It may also have:

    - `Settings`, a pydantic model of its table `[policy.NAME]`, an instance of which it is then
      made with; and `table`, if that table has another policy's name.
    - `refuses(model)`, a static method that says why it cannot run on a class of grid model or
      estimator, or returns None.
    - `uses_errors`, true if it wants `Case.errors`.
    - `check(buses, participants)`, which raises `InputError` if its settings name what the market
      lacks. A single case may lack a bus, and what is at it, while its device is silent.
    - `units`, a tuple of `Storage` that its settings add to a running market.
    - `clear_with`, if it can run in a hierarchy: see `Tieable`.
    - `tie_flags(children)`, its doubts of the buses at which each child is tied.
    """

    def clear(self, case: Case, model: GridModel) -> Clearing:
        """Raises `ClearingError` if no trustworthy solution is found."""


@runtime_checkable
class Tieable(Policy, Protocol):
    """A policy that is one optimisation, to which a hierarchy can add its ties."""

    def clear_with(self, case: Case, model: GridModel, solve: Solve) -> Clearing:
        """As `clear`, by one call of `solve`."""


def solve_alone(
    case: Case, model: GridModel, blocks: Sequence[Block], margins: Margins | None
) -> tuple[Clearing, Solution]:
    return optimize(case, blocks, make_grid(case, model, margins))
