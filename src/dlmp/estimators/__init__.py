"""Windows of aligned samples in, grid models out."""

from dlmp.estimators.model import (
    Estimate,
    Estimator,
    GridModel,
    ModelError,
    OperatingPoint,
    Quantities,
)
from dlmp.estimators.window import Window

__all__ = [
    "Estimate",
    "Estimator",
    "GridModel",
    "ModelError",
    "OperatingPoint",
    "Quantities",
    "Window",
]
