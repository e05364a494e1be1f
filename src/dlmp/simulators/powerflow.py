"""Batches of AC power flows, by power-grid-model."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from power_grid_model import (
    CalculationMethod,
    ComponentType,
    DatasetType,
    LoadGenType,
    PowerGridModel,
    initialize_array,
)
from power_grid_model.errors import PowerGridError  # type: ignore[attr-defined]

from dlmp.common.arrays import Complexes, Reals
from dlmp.common.errors import InputError, ModelError
from dlmp.simulators.feeder import Feeder, Line, Transformer

MEGA = 1e6
_IDEAL_SOURCE_VA = 1e30
_TOLERANCE_PU = 1e-12


@dataclass(frozen=True, eq=False)
class Flows:
    """Solved states, one to a row."""

    voltage: Complexes
    """(rows, buses): p.u., with the substation at angle zero."""
    flow: Complexes
    """(rows, watched branches): MW + j MVAr into each at its `from_bus`."""
    substation: Complexes
    """(rows,): MW + j MVAr bought from the upstream grid."""
    angle: Reals
    """(rows,): radians by which the substation leads the grid behind the source's impedance."""
    volts: Complexes = field(default_factory=lambda: np.zeros((0, 0), complex))
    """(rows, conductors), if the feeder is unbalanced."""
    metered: tuple[Complexes, Complexes] | None = None
    """(rows, meters): each one's volts and amperes, if the feeder is unbalanced."""


class PowerFlow:
    """One state of a feeder's switches and taps, ready to solve for any injections."""

    def __init__(self, feeder: Feeder, watched: Sequence[str] = ()) -> None:
        self.feeder = feeder
        position = {branch.id: k for k, branch in enumerate(feeder.branches)}
        self._watched = [position[name] for name in watched]
        self._model = PowerGridModel(_components(feeder))
        self._drop = (
            feeder.source_ohm / feeder.buses[0].nominal_kv ** 2 * np.conj(feeder.source_mva)
        )
        nodes = self._calculate(None)[ComponentType.node]
        for bus, magnitude in zip(feeder.buses, nodes["u_pu"], strict=True):
            if magnitude == 0:
                raise InputError(f"bus {bus.id!r} is cut off from the substation: close a line")

    def solve(self, injection: Complexes, source_pu: Reals | None = None) -> Flows:
        """Solve for (rows, buses) net injections in MVA. Raises `ModelError` on a collapse."""
        if source_pu is None:
            source_pu = np.full(len(injection), self.feeder.source_pu)
        behind_pu = np.abs(source_pu + self._drop / source_pu)
        result = self._calculate(
            {
                ComponentType.sym_gen: {
                    "p_specified": np.ascontiguousarray(injection.real * MEGA),
                    "q_specified": np.ascontiguousarray(injection.imag * MEGA),
                },
                ComponentType.source: {"u_ref": np.ascontiguousarray(behind_pu[:, None])},
            }
        )
        node, branch = result[ComponentType.node], result[ComponentType.generic_branch]
        source = result[ComponentType.source]
        watched = self._watched
        angle = node["u_angle"][:, 0] * bool(self.feeder.source_ohm)
        return Flows(
            voltage=node["u_pu"] * np.exp(1j * (node["u_angle"] - angle[:, None])),
            flow=(branch["p_from"][:, watched] + 1j * branch["q_from"][:, watched]) / MEGA,
            substation=(source["p"][:, 0] + 1j * source["q"][:, 0]) / MEGA,
            angle=angle,
        )

    def _calculate(self, update: Any) -> Any:
        outputs: Any = {
            ComponentType.node: ["u_pu", "u_angle"],
            ComponentType.generic_branch: ["p_from", "q_from"],
            ComponentType.source: ["p", "q"],
        }
        # The first keeps one factorisation for the whole batch; the second reaches further.
        for method in (CalculationMethod.iterative_current, CalculationMethod.newton_raphson):
            try:
                return self._model.calculate_power_flow(
                    update_data=update,
                    calculation_method=method,
                    error_tolerance=_TOLERANCE_PU,
                    max_iterations=60,
                    output_component_types=outputs,
                )
            except PowerGridError as error:
                failure = error
        raise ModelError("the feeder's power flow has no solution at this load") from failure


def _components(feeder: Feeder) -> Any:
    data: dict[ComponentType, Any] = {}

    def add(kind: ComponentType, count: int, **columns: Any) -> None:
        array = initialize_array(DatasetType.input, kind, count)
        array["id"] = sum(map(len, data.values())) + np.arange(count)
        for name, column in columns.items():
            array[name] = column
        data[kind] = array

    index, branches, buses = feeder.index, feeder.branches, feeder.buses
    add(ComponentType.node, len(buses), u_rated=[bus.nominal_kv * 1e3 for bus in buses])
    add(
        ComponentType.generic_branch,
        len(branches),
        from_node=[index[b.from_bus] for b in branches],
        to_node=[index[b.to_bus] for b in branches],
        from_status=[b.closed for b in branches],
        to_status=[b.closed for b in branches],
        r1=[b.impedance_ohm.real for b in branches],
        x1=[b.impedance_ohm.imag for b in branches],
        g1=0,
        b1=[b.charging_siemens if isinstance(b, Line) else 0 for b in branches],
        k=[b.tap if isinstance(b, Transformer) else 1 for b in branches],
        theta=np.radians([b.shift_degrees if isinstance(b, Transformer) else 0 for b in branches]),
        sn=0,
    )
    add(
        ComponentType.shunt,
        len(feeder.capacitors),
        node=[index[c.bus] for c in feeder.capacitors],
        status=[c.closed for c in feeder.capacitors],
        g1=[c.p_mw / buses[index[c.bus]].nominal_kv ** 2 for c in feeder.capacitors],
        b1=[c.q_mvar / buses[index[c.bus]].nominal_kv ** 2 for c in feeder.capacitors],
    )
    add(
        ComponentType.sym_gen,
        len(buses),
        node=np.arange(len(buses)),
        status=1,
        type=LoadGenType.const_power,
        p_specified=0,
        q_specified=0,
    )
    strength = {"sk": _IDEAL_SOURCE_VA}
    if ohm := feeder.source_ohm:
        strength = {
            "sk": MEGA * buses[0].nominal_kv ** 2 / abs(ohm),
            "rx_ratio": ohm.real / ohm.imag,
        }
    add(ComponentType.source, 1, node=0, status=1, u_ref=feeder.source_pu, **strength)
    return data
