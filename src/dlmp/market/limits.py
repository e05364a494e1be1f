"""A case's grid limits: their place among a model's quantities, their rows and their flags."""

from dataclasses import replace
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from dlmp.common.arrays import Complexes, Integers, Reals
from dlmp.common.errors import ClearingError
from dlmp.common.flags import Cause, Flag
from dlmp.common.text import first_few
from dlmp.grid.limits import Limit
from dlmp.grid.model import GridModel, Quantities
from dlmp.grid.nodes import Node, nodes_of, phased
from dlmp.market.affine import Affine
from dlmp.market.problem import Problem, Solution
from dlmp.market.solver.program import POWER_TOLERANCE

# A limit priced at this share of the scarcity price owes it to a breach in another period.
SCARCE_SHARE = 0.1


class Margins(Protocol):
    """Room that a policy keeps clear inside both sides of each limit.

    `gradient` is `d/dp + j d/dq` of the limited quantity for an injection at each of the case's
    buses, and last for less unmetered load. It is in the grid's own terms, such as squared
    voltage, and so is the margin.
    """

    def add_to(
        self,
        problem: Problem,
        limits: tuple[Limit, ...],
        periods: Integers,
        which: Integers,
        gradient: Complexes,
    ) -> Affine:
        """(rows,): the margin of `limits[which]` in `periods`, given (rows, buses) gradients."""

    def widths(self, solution: Solution, limits: tuple[Limit, ...], gradient: Complexes) -> Reals:
        """(periods, limits): every margin at a solution, given (periods, limits, buses) gradients.

        It tells the grid which rows need a margin. `limits` may be only some of them.
        """


class LimitSet:
    """Limits, with their places among a model's quantities."""

    def __init__(self, limits: tuple[Limit, ...], model: GridModel) -> None:
        nodes, lines = nodes_of(model), phased(model.lines, getattr(model, "line_phases", ()))
        self.limits = limits
        self.lower = np.array([limit.lower for limit in limits], dtype=float)
        self.upper = np.array([limit.upper for limit in limits], dtype=float)
        self.is_voltage = np.array([n.kind in ("voltage", "unbalance") for n in limits], dtype=bool)
        self.is_current = np.array([limit.kind.endswith("_i") for limit in limits], dtype=bool)
        order = [
            *((kind, Node(nodes[0].bus)) for kind in ("substation_p", "substation_q")),
            *(("voltage", node) for node in nodes),
            *((kind, line) for kind in ("line_p", "line_q") for line in lines),
        ]
        self._buses, self._usual = len(nodes), len(order)
        order += [(kind, Node(name, phase)) for kind, name, phase in getattr(model, "extras", ())]
        place = {key: index for index, key in enumerate(order)}
        self._places = np.array(
            [place.get((n.kind, Node(n.element, n.phase)), -1) for n in limits], int
        )
        for lacking in np.flatnonzero(self._places < 0):
            raise ClearingError(
                f"the grid model cannot keep {limits[lacking].describe(upper=True)}"
            )
        self._size = len(order) if (self._places >= self._usual).any() else self._usual

    def __len__(self) -> int:
        return len(self.limits)

    def read(self, values: Quantities) -> Reals:
        """(..., limits): the limited quantities."""
        stacked = values.stack()
        if self._size > self._usual:
            assert values.extra is not None
            stacked = np.concatenate([stacked, values.extra], axis=-1)
        return stacked[..., self._places]

    def excess(self, values: Reals) -> Reals:
        """How far each value lies outside its limit: negative inside it."""
        return np.asarray(np.maximum(self.lower - values, values - self.upper))

    def weights(self, multipliers: Reals) -> Quantities:
        """Weights on the model's quantities, from (..., limits) weights on the limited ones."""
        stacked = np.zeros((*multipliers.shape[:-1], self._size))
        np.add.at(stacked.T, self._places, multipliers.T)
        return self._unstacked(stacked)

    def unit_weights(self, which: Integers) -> Quantities:
        """Weights that each pick one of these limited quantities, or none for -1."""
        stacked = np.zeros((*which.shape, self._size))
        np.put_along_axis(stacked, self._places[which, None], (which >= 0)[..., None], axis=-1)
        return self._unstacked(stacked)

    def at_voltages(self, values: Reals) -> Reals:
        """(limits,): a value for each node at the limits on its voltage, and zero at the others."""
        return np.asarray(np.append(np.pad(values, (2, 0)), np.zeros(self._size))[self._places])

    def _unstacked(self, stacked: Reals) -> Quantities:
        weights = Quantities.unstack(stacked[..., : self._usual], self._buses)
        return replace(
            weights, extra=stacked[..., self._usual :] if self._size > self._usual else None
        )


def require_limits(
    problem: Problem,
    limited: Affine,
    lower: ArrayLike,
    upper: ArrayLike,
    penalty: ArrayLike | None,
    margin: Affine | None = None,
) -> None:
    """`lower + margin <= limited <= upper - margin`, or broken at a finite `penalty`."""
    if penalty is not None:
        soft = np.isfinite(penalty)
        over = problem.variables("over limit", limited.shape, 0, np.where(soft, np.inf, 0))
        under = problem.variables("under limit", limited.shape, 0, np.where(soft, np.inf, 0))
        problem.cost(np.where(soft, penalty, 0) * (over + under))
    else:
        over = under = Affine.of(np.zeros(limited.shape))
    if margin is None:
        problem.require("limits", limited - over + under, lower, upper)
    else:
        problem.require("limits", limited + margin - over, upper=upper)
        problem.require("lower limits", limited - margin + under, lower=lower)


def limit_shadows(solution: Solution) -> Reals:
    """The saving from widening each row of `require_limits`: negative at its lower side."""
    return np.asarray(-solution.duals["limits"] - solution.duals.get("lower limits", 0.0))


def limit_pressures(solution: Solution) -> Reals:
    """The same for the dearer side alone. Margins can make both bind, and then they cancel."""
    upper = -solution.duals["limits"]
    if (lower := solution.duals.get("lower limits")) is None:
        return upper
    return np.where(upper >= lower, upper, -lower)


def is_scarce(severity: Reals) -> bool:
    """Whether any shadow price, as a share of its penalty, has reached it."""
    return bool(abs(severity).max(initial=0) >= 0.999)


def scarcity_flags(limits: tuple[Limit, ...], severity: Reals, excess: Reals) -> tuple[Flag, ...]:
    """`severity` is each shadow price as a share of its penalty, and `excess` each breach in MW."""
    if not is_scarce(severity):
        return ()
    flags = []
    for period in np.flatnonzero((abs(severity) > SCARCE_SHARE).any(axis=1)):
        scarce = np.flatnonzero(abs(severity[period]) > SCARCE_SHARE)
        broken = scarce[excess[period, scarce] > 10 * POWER_TOLERANCE]
        named = broken if broken.size else scarce
        worst = named[np.argsort(-excess[period, named])]
        names = list(dict.fromkeys(limits[k].describe(severity[period, k] > 0) for k in worst))
        cause = Cause.LIMIT_BROKEN if broken.size else Cause.LIMIT_SCARCE
        flags.append(cause.flag(int(period), limits=first_few(names)))
    return tuple(flags)
