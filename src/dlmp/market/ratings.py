"""Ratings in MVA and the substation's in amperes, as further quantities of any grid model."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from dlmp.common.arrays import Complexes, Integers, Mask, Reals
from dlmp.grid.limits import Limit
from dlmp.grid.model import GridModel, OperatingPoint, PartialCurvature, Quantities

_KINDS = ("line_s", "substation_s", "substation_i")


def with_ratings(model: GridModel, limits: Iterable[Limit]) -> GridModel:
    """The model, with `extras` for those of the limits that follow from its own quantities."""
    own = getattr(model, "extras", ())
    wanted = dict.fromkeys(
        (n.kind, n.element, "")
        for n in limits
        if n.kind in _KINDS and not n.far_end and (n.kind != "line_s" or n.element in model.lines)
    )
    new = tuple(extra for extra in wanted if extra not in own)
    return _Rated(model, own, new) if new else model


class _Rated:
    """Each new quantity is `|S|`, or `|S| / |V|` for a current."""

    def __init__(
        self, model: GridModel, own: tuple[tuple[str, ...], ...], new: tuple[tuple[str, ...], ...]
    ) -> None:
        self._model, self.buses, self.lines = model, model.buses, model.lines
        self.extras, self.first = (*own, *new), len(own)
        places = [1 + model.lines.index(name) if kind == "line_s" else 0 for kind, name, _ in new]
        self.powers = np.eye(1 + len(model.lines))[places]
        """(new, 1 + lines): which of the substation's power and the flows each is of."""
        self.is_current = np.array([kind == "substation_i" for kind, *_ in new])

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)

    def solve(self, injection: Complexes, unmetered: Complexes) -> OperatingPoint:
        point = self._model.solve(injection, unmetered)
        return (_PartialPoint if isinstance(point, PartialCurvature) else _Point)(self, point)


class _Point:
    def __init__(self, model: _Rated, point: OperatingPoint) -> None:
        self._model, self.inner, values = model, point, point.values
        power = np.column_stack([values.substation, values.flow]) @ model.powers.T
        self._heading = np.exp(1j * np.angle(power))
        self._volts = np.where(model.is_current, values.voltage[:, :1], 1)
        self._size = abs(power) / self._volts
        extra = (
            np.hstack([values.extra, self._size])
            if model.first and values.extra is not None
            else self._size
        )
        self.values = replace(values, extra=extra)

    def gradient(self, weights: Quantities) -> Complexes:
        return self.inner.gradient(self._inner(weights))

    def curvature(self, weights: Quantities, buses: Integers) -> Reals:
        inner = self.inner.curvature(self._inner(weights.at(np.s_[:, None])).at(np.s_[:, 0]), buses)
        across = self._across(weights, buses)
        return np.asarray(across.transpose(0, 2, 1) @ across + (0 if inner is None else inner))

    def _inner(self, weights: Quantities) -> Quantities:
        """(periods, sums) weights, with those on the new quantities moved to the model's own."""
        if weights.extra is None:
            return weights
        own, new = np.split(weights.extra, [self._model.first], axis=-1)
        new = new / self._volts[:, None]
        on_powers = (new * self._heading[:, None]) @ self._model.powers
        voltage = weights.voltage.copy()
        voltage[..., 0] -= (new * self._size[:, None]) @ self._model.is_current
        substation, flow = weights.substation + on_powers[..., 0], weights.flow + on_powers[..., 1:]
        return Quantities(substation, voltage, flow, own if self._model.first else None)

    def _across(self, weights: Quantities, buses: Integers) -> Reals:
        """(periods, new, 2 * buses): roots of the circles' curvatures, which lie across them."""
        turning = self._turning[..., buses]
        weight = 0 if weights.extra is None else weights.extra[:, self._model.first :]
        root = np.sqrt(np.abs(weight) / np.maximum(self._size, 1e-6)) / self._volts
        return np.asarray(np.concatenate([turning.real, turning.imag], axis=-1) * root[..., None])

    @cached_property
    def _turning(self) -> Complexes:
        on_powers = 1j * self._heading[..., None] * self._model.powers
        voltage = np.zeros((*self._size.shape, len(self._model.buses)))
        return self.inner.gradient(Quantities(on_powers[..., 0], voltage, on_powers[..., 1:]))


class _PartialPoint(_Point):
    def curvature_among(
        self, weights: Quantities, buses: Integers, chosen: Mask
    ) -> Iterator[Reals]:
        inner = self._inner(weights.at(np.s_[:, None])).at(np.s_[:, 0])
        blocks = cast(PartialCurvature, self.inner).curvature_among(inner, buses, chosen)
        for block, across, own in zip(blocks, self._across(weights, buses), chosen, strict=True):
            yield block + across[:, own].T @ across[:, own]

    def own_curvature(self, price: Reals, buses: Integers) -> Reals:
        return cast(PartialCurvature, self.inner).own_curvature(price, buses)
