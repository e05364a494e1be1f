"""`[policy.chance-constrained]`, which `lpv` shares."""

import math
from statistics import NormalDist
from typing import Annotated, Literal, Self, TypeAlias

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from dlmp.market.case import MOST_MONEY
from dlmp.market.settings import PolicySettings


def _risk(value: object) -> object:
    if value != "off" and not (isinstance(value, float | int) and 1e-9 <= value <= 0.5):
        raise ValueError('give a probability above 0 and at most 0.5, such as 0.05, or "off"')
    return value


Risk: TypeAlias = Annotated[float | Literal["off"], BeforeValidator(_risk)]
Size: TypeAlias = Annotated[float, Field(ge=0, le=MOST_MONEY)]


class Covariance(PolicySettings):
    """`[policy.chance-constrained.covariance]`"""

    buses: tuple[str, ...] = Field(min_length=1)
    """The buses, in the matrix's order. `unmetered` is the total at buses with no device."""
    mw2: tuple[tuple[float, ...], ...]
    """The covariance of their errors in active power, in squared MW, row by row."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        size = len(self.buses)
        if len(set(self.buses)) < size:
            raise ValueError("buses names a bus twice: name each once")
        if {len(self.mw2), *map(len, self.mw2)} != {size}:
            raise ValueError(f"mw2 needs {size} rows of {size} numbers, one for each of buses")
        matrix = np.array(self.mw2)
        # Room for a matrix that was rounded when it was written down.
        slight = 1e-4 * abs(matrix).max()
        if abs(matrix - matrix.T).max() > slight:
            raise ValueError("mw2 is not symmetric: make each row equal its column")
        if np.linalg.eigvalsh(matrix)[0] < -slight:
            raise ValueError("mw2 gives some sum of errors a negative variance: check its entries")
        return self


class ChanceSettings(PolicySettings):
    """`[policy.chance-constrained]`. With no sigma and no covariance, the errors are learnt."""

    generation_risk: Risk = 0.05
    """The chance that balancing asks a generator to pass one end of its range, or "off"."""
    voltage_risk: Risk = 0.05
    """The chance of passing one side of a voltage limit, or "off"."""
    flow_risk: Risk = 0.05
    """The chance of passing one side of a line's or the substation's limit, or "off"."""
    margins: Literal["gaussian", "distribution-free"] = "gaussian"
    """Whether the risks hold for Gaussian errors, or for any errors of that covariance."""
    polygon: bool | None = None
    """Whether `s_max_mva` is a 12-sided polygon inside its circle. By default, with a flow risk."""
    sigma_share: Size | None = None
    """The standard deviation of each bus's error, as a share of its forecast."""
    sigma_mw: dict[str, Size] = Field(default_factory=dict)
    """The standard deviation at the buses named, in place of `sigma_share`."""
    correlation: float = Field(default=0, ge=0, le=1)
    """Between any two buses' errors, with `sigma_share` or `sigma_mw`."""
    covariance: Covariance | None = None
    """A full covariance, in place of those three."""
    voltage_sigma_pu: float = Field(default=0, ge=0, le=0.2)
    """The standard deviation of what moves all voltages alike, such as the upstream grid."""
    participation: Literal["fixed", "optimised"] = "fixed"
    """Whether the generators' shares of the total error are `shares`, or the cheapest."""
    shares: dict[str, Annotated[float, Field(ge=0, le=1)]] = Field(default_factory=dict)
    """Each generator's fixed share. The substation takes the rest."""
    balancing_cost: dict[str, Size] = Field(default_factory=dict)
    """Per hour and squared MW of balancing, by generator. By default its `cost_quadratic`."""
    substation_balancing_cost: Size = 0.0
    """The same for the substation."""

    @property
    def learns(self) -> bool:
        return self.covariance is None and self.sigma_share is None and not self.sigma_mw

    def quantile(self, risk: float | str) -> float:
        """How many standard deviations a margin is. Cantelli's inequality bounds any error."""
        if isinstance(risk, str):
            return 0.0
        if self.margins == "gaussian":
            return NormalDist().inv_cdf(1 - risk)
        return math.sqrt((1 - risk) / risk)

    @model_validator(mode="after")
    def _check(self) -> Self:
        sigma = self.sigma_share is not None or bool(self.sigma_mw)
        if self.covariance is not None and sigma:
            raise ValueError("give either covariance, or sigma_share and sigma_mw")
        if self.correlation and not sigma:
            raise ValueError("correlation needs sigma_share or sigma_mw: give one, or remove it")
        if self.shares and self.participation == "optimised":
            raise ValueError('shares are fixed: remove them, or set participation = "fixed"')
        if (total := sum(self.shares.values())) > 1 + 1e-6:
            raise ValueError(f"shares add up to {total:g}: make that at most 1")
        return self
