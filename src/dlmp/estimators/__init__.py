"""Windows of aligned samples in, grid models out."""

from dlmp.common.errors import ModelError
from dlmp.estimators.estimate import Estimate, Estimator
from dlmp.estimators.window import Window
from dlmp.grid.model import GridModel, OperatingPoint, Quantities

__all__ = [
    "Estimate",
    "Estimator",
    "GridModel",
    "ModelError",
    "OperatingPoint",
    "Quantities",
    "Window",
]
