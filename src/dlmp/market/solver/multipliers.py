"""All the multipliers that prove one optimum, where the rows that bind depend on each other."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from dlmp.common.arrays import Integers, Reals
from dlmp.market.solver.program import POWER_TOLERANCE, PRICE_TOLERANCE, Point, Program

# No multiplier changes by more, so a change near it has no bound.
FARTHEST = 1e7
# Rows of unit length depend on each other if some sum of them is shorter than about this.
_DEPENDENT = 1e-7
_PROJECTIONS = 3
# Of a projected random vector, smaller entries are rounding.
_TRACE = 1e-8


class Multipliers:
    """The changes of the multipliers that keep the Lagrangian stationary, and every sign right.

    Variables on their own bounds are taken out, unless such a row is `wanted`. A change on the
    other rows that bind must be in the null space of their transpose. That is nearly always
    empty, as one factorisation shows.
    """

    def __init__(self, program: Program, point: Point, wanted: Integers) -> None:
        matrix = sparse.csr_array(program.matrix)
        value, y, near = matrix @ point.x, point.y, POWER_TOLERANCE * program.sizes
        fixed = program.lower == program.upper
        low = fixed | (value - program.lower <= near) | (y < -PRICE_TOLERANCE)
        high = fixed | (program.upper - value <= near) | (y > PRICE_TOLERANCE)
        # How far each multiplier may fall and rise.
        room = np.where([low, high], [[-np.inf], [np.inf]], [np.minimum(-y, 0), np.maximum(-y, 0)])
        matrix.eliminate_zeros()
        bound = np.diff(matrix.indptr) == 1
        bound[wanted] = False
        own = np.flatnonzero(bound & (low | high))
        columns, factors = matrix.indices[matrix.indptr[own]], matrix.data[matrix.indptr[own]]
        self._slack = np.zeros((2, matrix.shape[1]))
        """How far the other rows' pull on each variable may change, for its bounds to take up."""
        np.add.at(self._slack.T, columns, np.sort(-factors * room[:, own], axis=0).T)

        rows = np.flatnonzero(~bound & (low | high))
        tied = matrix[rows]
        length = np.sqrt(tied.power(2).sum(axis=1))
        length[length < _DEPENDENT] = 1
        change = _in_null_space(tied[:, np.flatnonzero(~self._slack.any(axis=0))].tocoo(), length)
        loose = abs(change) > _TRACE
        self.rows: Integers = rows[loose]
        """Those whose multipliers stationarity alone does not decide."""
        self.change: Reals = (change / length)[loose]
        """A random change of them that keeps it, whatever it does to their signs."""
        self._matrix, self._room = matrix, room[:, self.rows]

    def furthest(self, weights: Reals) -> Reals:
        """The change on `rows` that has the most weight. None at all, if no solver finds it."""
        # It takes long to import, and is seldom needed.
        from scipy.optimize import Bounds, LinearConstraint, milp

        pull, group = self._pulls
        own = np.flatnonzero(np.isin(group, group[weights != 0]))
        pull = sparse.csr_array(pull[own].T)
        used = np.flatnonzero(np.diff(pull.indptr))
        slack = self._slack[:, used] + np.array([[-1], [1]]) * PRICE_TOLERANCE / 10
        room = self._room[:, own].clip(-FARTHEST, FARTHEST)
        found = milp(
            -weights[own] / abs(weights).max(),
            constraints=LinearConstraint(pull[used], slack[0], slack[1]),
            bounds=Bounds(room[0], room[1]),
        )
        change = np.zeros(len(self.rows))
        if found.success:
            change[own] = found.x
        return change

    @cached_property
    def _pulls(self) -> tuple[sparse.csr_array, Integers]:
        """The rows, and a group for each. Groups share no variable, so each is solved alone."""
        pull = self._matrix[self.rows]
        links = abs(pull[:, np.flatnonzero(np.isfinite(self._slack).any(axis=0))])
        return pull, connected_components(links @ links.T, directed=False)[1].astype(np.int64)


def _in_null_space(matrix: sparse.coo_array, length: Reals) -> Reals:
    """The part of a random vector that the transpose of `matrix / length` takes to zero."""
    count, width = matrix.shape
    every, data = np.arange(count + width), matrix.data / length[matrix.row]
    values = np.concatenate([data, data, np.repeat([_DEPENDENT, -_DEPENDENT], [count, width])])
    rows = np.concatenate([matrix.row, matrix.col + count, every])
    columns = np.concatenate([matrix.col + count, matrix.row, every])
    vector = np.random.default_rng(0).normal(size=count)
    if count:
        system = sparse.csc_array((values, (rows, columns)), (len(every),) * 2)
        factors = splu(system, relax=1, panel_size=1)
        for _ in range(_PROJECTIONS):
            vector = _DEPENDENT * factors.solve(np.pad(vector, (0, width)))[:count]
    return np.asarray(vector)
