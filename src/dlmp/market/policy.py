"""What a policy is: a choice of what is optimised and priced."""

from typing import Protocol

from dlmp.grid.model import GridModel
from dlmp.market.case import Case
from dlmp.market.clearing import Clearing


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
    """

    def clear(self, case: Case, model: GridModel) -> Clearing:
        """Raises `ClearingError` if no trustworthy solution is found."""
