"""The released path of what `dlmp.estimators` exports."""

from dlmp.common.errors import ModelError
from dlmp.estimators.estimate import Estimate, Estimator
from dlmp.grid.model import GridModel, OperatingPoint, Quantities

__all__ = ["Estimate", "Estimator", "GridModel", "ModelError", "OperatingPoint", "Quantities"]
