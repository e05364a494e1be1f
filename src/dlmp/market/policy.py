"""What a policy is: a choice of what is optimised and priced."""

from typing import Protocol

from dlmp.estimators.model import GridModel
from dlmp.market.case import Case
from dlmp.market.clearing import Clearing


class Policy(Protocol):
    def clear(self, case: Case, model: GridModel) -> Clearing:
        """Raises `ClearingError` if no trustworthy solution is found."""
