"""Nodes, and the shares by which participants are connected to them.

A node is a bus and a phase, and a balanced bus is one node with no phase. Whatever has an axis of
nodes names them by `buses`, and by `phases` too if the feeder is not balanced.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from dlmp.common.arrays import Integers, Reals
from dlmp.common.errors import InputError, ModelError
from dlmp.grid.participants import Connected

PHASES, BETWEEN_PHASES = ("a", "b", "c"), ("ab", "bc", "ca")
Number = TypeVar("Number", np.float64, np.complex128)


class Node(NamedTuple):
    bus: str
    phase: str = ""
    """`a`, `b` or `c` to ground, `ab`, `bc` or `ca` between two of them, or none if balanced."""

    @property
    def label(self) -> str:
        """Its name where one piece of text must stand for it, such as `671.a`."""
        return f"{self.bus}.{self.phase}" if self.phase else self.bus

    def __str__(self) -> str:
        return f"{self.bus} phase {self.phase}" if self.phase else self.bus


def phase_named(text: str) -> str | None:
    """The phase written as `A`, `1`, `L1` or `ba`: empty for a total, or None if unknown."""
    letters = text.strip().lower().removeprefix("l").translate(str.maketrans("123", "abc"))
    if letters in ("", "abc"):
        return ""
    return next((p for p in (*PHASES, *BETWEEN_PHASES) if sorted(p) == sorted(letters)), None)


def shares_to_ground(phase: str) -> dict[str, complex]:
    """How power across a node shows in each phase's own power to ground, at balanced voltages."""
    if phase not in BETWEEN_PHASES:
        return {phase[:1]: 1}
    leading = complex(0.5, -0.5 / 3**0.5)
    return {phase[0]: leading, phase[1]: leading.conjugate()}


class HasNodes(Protocol):
    @property
    def buses(self) -> tuple[str, ...]: ...


def nodes_of(owner: HasNodes) -> tuple[Node, ...]:
    """The nodes of a model, a window, a case or its prices."""
    return phased(owner.buses, getattr(owner, "phases", ()))


def phased(names: Sequence[str], phases: Sequence[str]) -> tuple[Node, ...]:
    return _phased(tuple(names), tuple(phases))


@lru_cache(maxsize=8)
def _phased(names: tuple[str, ...], phases: tuple[str, ...]) -> tuple[Node, ...]:
    return tuple(map(Node, names, phases or [""] * len(names)))


def places(some: HasNodes, among: HasNodes) -> Integers:
    """Where the metered nodes stand among a model's. Raises `ModelError` if it lacks one."""
    index = {node: place for place, node in enumerate(nodes_of(among))}
    try:
        return np.array([index[node] for node in nodes_of(some)], np.int64)
    except KeyError as error:
        raise ModelError(f"the model has no bus {error.args[0]}") from None


def widened(
    values: NDArray[Number], some: HasNodes, among: HasNodes, rest: float = 0
) -> NDArray[Number]:
    """Values at the metered nodes, along the last axis, as values at all of a model's."""
    wide = np.full((*values.shape[:-1], len(among.buses)), rest, values.dtype)
    wide[..., places(some, among)] = values
    return wide


@dataclass(frozen=True, eq=False)
class Connections:
    """Each leg of some participants: whose it is, its node, and its share of their power."""

    unit: Integers
    node: Integers
    share: Reals
    units: int
    nodes: int

    @classmethod
    def of(cls, units: Iterable[Connected], owner: HasNodes) -> Self:
        """Raises `InputError` if a participant needs a node that is not there."""
        index = {node: place for place, node in enumerate(nodes_of(owner))}
        legs: list[tuple[int, int, float]] = []
        count = 0
        for count, unit in enumerate(units, 1):
            phases = ("",) if (unit.bus, "") in index else unit.legs
            for node in (Node(unit.bus, phase) for phase in phases):
                if node not in index:
                    raise InputError(
                        f"{unit.id!r} is connected to bus {node}, which the grid lacks: "
                        "mend its bus, phases or connection"
                    )
                legs.append((count - 1, index[node], 1 / len(phases)))
        whose, where, share = np.reshape(legs, (-1, 3)).T
        return cls(whose.astype(np.int64), where.astype(np.int64), share, count, len(index))

    def injected(self, power: NDArray[Number], onto: NDArray[Number] | None = None) -> Any:
        """(..., nodes): what (..., units) powers inject, added in place `onto` any others."""
        if onto is None:
            onto = np.zeros((*power.shape[:-1], self.nodes), power.dtype)
        np.add.at(onto.T, self.node, (power[..., self.unit] * self.share).T)
        return onto

    def seen(self, values: NDArray[Number]) -> NDArray[Number]:
        """(..., units): each one's mean of (..., nodes) prices or sensitivities, by its shares."""
        mean = np.zeros((*values.shape[:-1], self.units), values.dtype)
        np.add.at(mean.T, self.unit, (values[..., self.node] * self.share).T)
        return mean
