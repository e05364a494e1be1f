"""The tables that name a known network, and those that policies define."""

from pathlib import Path
from typing import Literal, Self

from pydantic import ConfigDict, Field, model_validator

from dlmp.config.table import Table
from dlmp.grid.participants import require_order


class NetworkTable(Table):
    """`[network]`: for the models `ac`, `socp` and `lindistflow`."""

    file: Path | None = None
    """A MATPOWER case, pandapower JSON, an OpenDSS script, or a TOML file that lists a network."""
    limits: bool = True
    """Whether the file's voltage, line and angle limits hold, besides the configuration's."""
    v_min_pu: float | None = Field(default=None, ge=0, le=2)
    """The lowest voltage across every load and participant."""
    v_max_pu: float | None = Field(default=None, gt=0, le=2)
    """The highest."""
    unbalance_max_percent: float | None = Field(default=None, gt=0, le=100)
    """The most negative sequence voltage, against the positive, at their three-phase buses."""
    angles: Literal["free", "envelopes", "linear"] = "free"
    """How `socp` closes loops: not at all, by convex envelopes, or by `angle = x P - r Q`."""
    angle_max_degrees: float = Field(default=30, gt=0, lt=90)
    """The widest angle across a branch that the envelopes allow."""
    tighten: bool = False
    """Whether `socp` caps each branch's loss in rounds, until its cone is tight."""
    voltage_tolerance_pu: float = Field(default=0.003, gt=0, le=1)
    """How far measured voltages may be from the network's before its prices are flagged."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        require_order(self, "v_min_pu", "v_max_pu")
        return self


class PolicyTables(Table):
    """`[policy.NAME]`: each policy's own settings, which it checks itself."""

    model_config = ConfigDict(extra="allow")

    folder: Path = Path()
    """Where the paths in these tables start."""
