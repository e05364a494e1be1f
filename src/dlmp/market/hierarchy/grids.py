"""A grid whose ties to other operators are variables of its problem."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import cast

import numpy as np
from scipy import sparse

from dlmp.common.arrays import Integers, Reals
from dlmp.common.errors import ClearingError
from dlmp.common.flags import Flag
from dlmp.grid.limits import Limit
from dlmp.grid.model import GridModel
from dlmp.grid.network_model import NetworkModel
from dlmp.market.affine import Affine
from dlmp.market.case import Case
from dlmp.market.clearing import LimitState, Prices
from dlmp.market.grid import LinearizedGrid, make_grid
from dlmp.market.hierarchy.quotes import ANGLE, Boundary, P, Q, W
from dlmp.market.hierarchy.ties import Ties
from dlmp.market.limits import Margins
from dlmp.market.network.grid import NetworkGrid
from dlmp.market.problem import Problem, Solution
from dlmp.market.trial import Trial


def with_ties(case: Case, boundary: Boundary) -> Case:
    """The case at the parent's price, with what the children draw as load."""
    load = case.load.copy()
    for side in boundary.children.values():
        np.add.at(load.T, [case.buses.index(bus) for bus in side.buses], side.quote.power.T)
    if boundary.parent is None:
        return replace(case, load=load)
    return replace(case, load=load, price=boundary.parent.quote.power_price[:, 0], upstream=True)


class TiedGrid(ABC):
    """Each tie's power, voltage and angle equal the grid's own, and cost what was quoted."""

    grid: NetworkGrid | LinearizedGrid

    def __init__(self, case: Case, boundary: Boundary) -> None:
        self.case = with_ties(case, boundary)
        self.parent = (
            Ties("the parent", boundary.parent, to_parent=True) if boundary.parent else None
        )
        self.children = {
            name: Ties(f"child {name}", side, to_parent=False)
            for name, side in boundary.children.items()
        }
        self.ties = [*filter(None, [self.parent]), *self.children.values()]

    @property
    def figures(self) -> Mapping[str, float]:
        return self.grid.figures

    @property
    def trial(self) -> Trial:
        return self.grid.trial

    def add_to(self, problem: Problem, buses: Integers, p_mw: Affine, q_mvar: Affine) -> None:
        self.problem, case = problem, self.case
        problem.suits_osqp = False
        for ties in self.ties:
            ties.add_to(problem)
        drawn = [ties.step for ties in self.children.values()]
        at = [case.buses.index(bus) for ties in self.children.values() for bus in ties.buses]
        self.grid.add_to(
            problem,
            np.append(buses, np.array(at, np.int64)),
            Affine.join([p_mw, *(-step[:, P] for step in drawn)]),
            Affine.join([q_mvar, *(-step[:, Q] for step in drawn)]),
        )
        if self.parent:
            # The grid has paid the case's price for what it buys, and the quote replaces that.
            bought = self.parent.step + self.parent.quote.schedule
            problem.cost(-bought[:, P] * case.price.real[:, None])
            problem.cost(-bought[:, Q] * case.price.imag[:, None])
        self.join(problem)

    @abstractmethod
    def join(self, problem: Problem) -> None:
        """Equate the ties' other quantities to the grid's."""

    def refine(self, solution: Solution) -> bool:
        self.solution = solution
        return self.grid.refine(solution)

    def recover(self, error: ClearingError) -> None:
        self.grid.recover(error)

    def priced_rows(self, problem: Problem) -> Integers:
        return self.grid.priced_rows(problem)

    def price_slopes(self, problem: Problem, rows: Integers) -> sparse.csr_array:
        """A quote fixes its tie's price, so a range is found only within one operator's network."""
        return self.grid.price_slopes(problem, rows)

    @abstractmethod
    def outcome(self) -> tuple[Prices, LimitState, tuple[Flag, ...]]: ...


class TiedNetwork(TiedGrid):
    """On a known network, whose slack buses are its ties to the parent."""

    grid: NetworkGrid

    def __init__(
        self, case: Case, model: NetworkModel, boundary: Boundary, margins: Margins | None
    ) -> None:
        super().__init__(case, boundary)
        self.grid = cast(NetworkGrid, make_grid(self.case, model, margins))
        self.physics = model.physics
        self.grid.tie(self.parent is not None, any(len(t.buses) > 1 for t in self.ties))

    def join(self, problem: Problem) -> None:
        physics, state = self.physics, self.grid.extended
        for ties in self.ties:
            at = self._places(ties)
            turn = np.angle(np.exp(1j * (physics.no_load_angle[at] - physics.no_load_angle[at[0]])))
            theta = state[:, physics.theta[at]]
            own = [state[:, physics.w[at]], theta - theta[:, :1] + turn]
            if ties is self.parent:
                own = [state[:, physics.bought_p[at]], state[:, physics.bought_q[at]], *own]
            apart = (ties.step + ties.quote.schedule)[:, -len(own) :] - Affine.join(
                [part[:, None] for part in own], axis=1
            )
            problem.equate(ties.name, apart * ties.scale[:, -len(own) :])

    def outcome(self) -> tuple[Prices, LimitState, tuple[Flag, ...]]:
        """What neighbours charge for voltage counts as voltage, and for loop flow as congestion."""
        prices, state, flags = self.grid.outcome()
        physics = self.physics
        weights = np.zeros((self.case.periods, 2, physics.extended_size))
        loop, level = weights[:, 0], weights[:, 1]
        energy = prices.energy
        for ties in self.ties:
            at, price = self._places(ties), ties.cleared(self.solution).price
            if ties is self.parent:
                loop[:, physics.bought_p[at]] += price[:, P] - price[:, P, :1]
                loop[:, physics.bought_q[at]] += price[:, Q] - price[:, Q, :1]
                energy = np.broadcast_to(price[:, P, :1], energy.shape)
                continue
            # The child is paid these, so they are costs of ours with the sign turned.
            np.add.at(loop.T, physics.theta[at[1:]], -price[:, ANGLE, 1:].T)
            loop[:, physics.theta[at[0]]] += price[:, ANGLE, 1:].sum(axis=1)
            np.add.at(loop.T, physics.w[at[1:]], -price[:, W, 1:].T)
            loop[:, physics.w[at[0]]] += price[:, W, 1:].sum(axis=1)
            level[:, physics.w[at[0]]] -= price[:, W].sum(axis=1)
        parts = -self.grid.injection_gradient(weights).real[..., self.grid.model.places]
        congestion, voltage = prices.congestion + parts[:, 0], prices.voltage + parts[:, 1]
        loss = prices.price_p - energy - congestion - voltage
        split = replace(prices, energy=energy, loss=loss, congestion=congestion, voltage=voltage)
        return split, state, flags

    def _places(self, ties: Ties) -> Integers:
        return np.array([self.physics.network.index[bus] for bus in ties.buses], np.int64)


class TiedMeasurements(TiedGrid):
    """On a measured model, which knows no angles, and its source's voltage only as measured.

    Each quantity that a tie needs is a limit with no bounds, whose shadow price is the tie's.
    """

    grid: LinearizedGrid

    def __init__(
        self, case: Case, model: GridModel, boundary: Boundary, margins: Margins | None
    ) -> None:
        super().__init__(case, boundary)
        if any(len(ties.buses) > 1 for ties in self.ties):
            raise ClearingError("several ties to one operator need a known network")
        below = [ties.buses[0] for ties in self.children.values()]
        quantities = [Limit("voltage", bus) for bus in below]
        if self.parent:
            quantities += [
                Limit("substation_p", case.buses[0]),
                Limit("substation_q", case.buses[0]),
            ]
        self._own = len(case.limits)
        self.grid = grid = LinearizedGrid(
            replace(self.case, limits=(*case.limits, *quantities)), model, margins
        )
        grid.watched[:, self._own :] = True
        grid.active = np.unique([*grid.active, *map(case.buses.index, below)])

    def join(self, problem: Problem) -> None:
        grid = self.grid
        self._rows = (np.cumsum(grid.watched).reshape(grid.watched.shape) - 1)[:, self._own :]
        wanted = []
        for index, ties in enumerate(self.children.values()):
            voltage = grid.values[:, self._own + index, None]
            squared = (ties.step + ties.quote.schedule)[:, W]
            wanted.append((squared + voltage**2) / (2 * voltage))
        if self.parent:
            wanted.append((self.parent.step + self.parent.quote.schedule)[:, [P, Q], 0])
        scale = grid.scale[:, self._own :]
        problem.equate("ties", grid.limited[self._rows] - Affine.join(wanted) / scale)
        for ties in self.ties:
            problem.equate(ties.name, (ties.step + ties.quote.schedule)[:, ANGLE])

    def refine(self, solution: Solution) -> bool:
        duals: Reals = solution.duals["limits"].copy()
        duals[self._rows] = solution.duals["ties"]
        return super().refine(replace(solution, duals={**solution.duals, "limits": duals}))

    def outcome(self) -> tuple[Prices, LimitState, tuple[Flag, ...]]:
        grid, case, own = self.grid, self.case, self._own
        shadow = grid.shadow.copy()
        if self.parent:
            case = replace(case, price=case.price + shadow[:, -2] + 1j * shadow[:, -1])
            shadow[:, -2:] = 0
        prices = grid.priced(case, shadow)
        # A neighbour's scarcity is its own to name.
        grid.pressure[:, own:] = 0
        _, state, flags = grid.outcome()
        limits = LimitState(
            limits=case.limits, value=state.value[:, :own], shadow_price=shadow[:, :own]
        )
        return prices, limits, flags
