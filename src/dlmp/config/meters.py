"""The streams of measurements: one for each device, or for each of its phases."""

from typing import NamedTuple

from dlmp.grid.nodes import Node


class Meter(NamedTuple):
    """One column of the samples."""

    device: str
    phase: str
    """Empty where the device's positive sequence is used."""
    element: str
    """The bus or the line."""
    on_line: bool
    nominal_kv: float

    @property
    def name(self) -> str:
        """What frames call it: `pmu671`, or `pmu671.a`."""
        return Node(self.device, self.phase).label

    @property
    def node(self) -> Node:
        return Node(self.element, self.phase)

    @property
    def place(self) -> str:
        return f"{'line' if self.on_line else 'bus'} {self.element}"
