"""The grid by partial least squares: as a circuit, or as the paper has it."""

from typing import Literal, get_args

import numpy as np

from dlmp.common.errors import ModelError
from dlmp.estimators.estimate import Estimate
from dlmp.estimators.phasor.by_phase import estimate_by_phase
from dlmp.estimators.phasor.samples import MEAN_NS, Samples
from dlmp.estimators.phasor.summary import RunningSummary
from dlmp.estimators.pls import by_phase
from dlmp.estimators.pls.circuit import fit_circuit
from dlmp.estimators.pls.paper import fit_paper
from dlmp.estimators.window import Window

__all__ = ["PlsEstimator"]

Method = Literal["circuit", "paper"]


class PlsEstimator:
    """The `pls` model: voltages on currents (`circuit`), or powers on voltages (`paper`)."""

    def __init__(self, regression: Method = "circuit") -> None:
        if regression not in get_args(Method):
            raise ValueError(f"regression is 'circuit' or 'paper', not {regression!r}")
        self._regression, self._running = regression, RunningSummary()

    def fit(self, window: Window, steps_ns: tuple[int, ...] = ()) -> Estimate:
        """Fit a model to a window, in which samples may be missing."""
        return self.fit_after(window, steps_ns, None, ())

    def fit_after(
        self,
        window: Window,
        steps_ns: tuple[int, ...],
        earlier: Window | None,
        earlier_steps_ns: tuple[int, ...],
    ) -> Estimate:
        """Fit as `fit` does: the samples before the last switching are not used."""
        try:
            if self._regression == "paper":
                if window.phases:
                    raise ModelError("the paper's regression has no phases: use `circuit`")
                return fit_paper(window, steps_ns)
            samples = Samples.of(window, steps_ns, self._running)
            if window.phases:
                return estimate_by_phase(window, samples, by_phase.refit, by_phase.fit_line)
            return fit_circuit(window.since(int(window.time_ns[-1]) - MEAN_NS), samples)
        except np.linalg.LinAlgError as error:
            raise ModelError(f"the samples fit no regression ({error})") from error
