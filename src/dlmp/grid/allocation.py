"""How the loads that are forecast, at meters and in unmetered totals, lie over a model's nodes."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dlmp.common.arrays import Complexes


@dataclass(frozen=True, eq=False)
class Allocation:
    """Its columns are a forecast's: the metered nodes, and then the unmetered totals."""

    usual: Complexes
    """(nodes,): the consumption at present."""
    seen: Complexes
    """(columns,): the same, as the columns count it."""
    shares: sparse.csr_array
    """(columns, nodes): where a change goes. The share of P + j the share of Q."""

    def loads(self, forecast: Complexes) -> Complexes:
        """(..., nodes) of consumption, from (..., columns)."""
        return self.usual + self.changes(forecast - self.seen)

    def changes(self, change: Complexes) -> Complexes:
        return np.asarray(change.real @ self.shares.real + 1j * (change.imag @ self.shares.imag))
