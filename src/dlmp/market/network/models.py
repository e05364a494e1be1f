"""The models `ac`, `socp` and `lindistflow`: three ways to clear on a known network."""

from dataclasses import dataclass, replace
from typing import ClassVar, Literal, Self

from dlmp.grid.network_model import NetworkModel
from dlmp.market.case import Case
from dlmp.market.limits import Margins
from dlmp.market.network.exact import ExactGrid
from dlmp.market.network.grid import NetworkGrid
from dlmp.market.network.relaxed import RelaxedGrid


@dataclass(frozen=True, eq=False, kw_only=True)
class Ac(NetworkModel):
    """The exact equations."""

    by_phase: ClassVar[bool] = True
    """On an unbalanced network, `MultiphaseModel` takes its place."""

    def grid(self, case: Case, margins: Margins | None = None) -> NetworkGrid:
        return ExactGrid(case, self, margins)


@dataclass(frozen=True, eq=False, kw_only=True)
class LinDistFlow(Ac):
    """The equations without series losses, which are linear in squared voltages."""

    lossless: ClassVar[bool] = True
    by_phase: ClassVar[bool] = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Socp(NetworkModel):
    """The second-order cone relaxation. Its power flow, outside a clearing, is the exact one."""

    angles: Literal["free", "envelopes", "linear"] = "free"
    angle_max_degrees: float = 30.0
    tighten: bool = False

    def grid(self, case: Case, margins: Margins | None = None) -> NetworkGrid:
        return RelaxedGrid(case, self, margins, self.angles, self.angle_max_degrees, self.tighten)

    def with_loops(self) -> Self:
        return replace(self, angles="linear") if self.angles == "free" else self
