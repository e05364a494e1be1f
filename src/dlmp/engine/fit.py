"""Fitting a grid model to the usable samples, and validating it against the latest of them."""

from dataclasses import dataclass

import numpy as np

from dlmp.common.arrays import Complexes, Mask
from dlmp.common.errors import ModelError
from dlmp.common.times import SECOND_NS
from dlmp.engine.samples import UsableSamples
from dlmp.estimators.estimate import Estimate, Estimator, Learner, NetworkEstimator, Surroundings
from dlmp.estimators.filling import filled
from dlmp.estimators.gaps import complete, without_spikes
from dlmp.estimators.window import Window
from dlmp.grid.nodes import nodes_of, places, widened

# The stages after the fit look this far back from the last period.
RECENT_NS = 3600 * SECOND_NS
CHECKED_ROWS = 6
# More than voltage transformers of class 1 can account for.
MISFIT_PU = 0.02


@dataclass(frozen=True, eq=False)
class Fit:
    """An estimate, with the recent samples that the later stages read."""

    estimate: Estimate
    window: Window
    """It has no holes."""
    steps_ns: tuple[int, ...]
    heard: Mask
    """(rows, metered nodes): where the window has a sample, and not a bridge over a hole."""

    def unmetered_without_steps(self) -> Complexes:
        """The unmetered load in each row. A capacitor counts as that, so its step is no trend."""
        time_ns = self.window.time_ns
        unmetered = self.estimate.unmetered[-len(time_ns) :].copy()
        if self.steps_ns and not (new := time_ns >= min(self.steps_ns[-1], time_ns[-1])).all():
            unmetered[~new] += unmetered[new][0] - unmetered[~new][-1]
        return unmetered


def fit_model(
    estimator: Estimator | NetworkEstimator, usable: UsableSamples, around: Surroundings
) -> Fit:
    """A model that gives the latest voltages from the latest powers. Raises `ModelError`."""
    window, earlier = usable.window, usable.earlier
    if isinstance(estimator, NetworkEstimator):
        estimate = estimator.fit_among(window, usable.steps_ns, around)
    elif isinstance(estimator, Learner):
        before = (earlier.window, earlier.steps_ns) if earlier else (None, ())
        estimate = estimator.fit_after(window, usable.steps_ns, *before)
    else:
        window = without_spikes(complete(window))
        estimate = estimator.fit(window, usable.steps_ns)
    recent = filled(window.since(min(around.recent_ns, int(window.time_ns[-1]))))
    if not isinstance(estimator, NetworkEstimator):
        _validate(estimate, recent.rows(slice(-CHECKED_ROWS, None)))
    rows = usable.window.rows(usable.window.time_ns.searchsorted(recent.time_ns))
    return Fit(estimate, recent, usable.steps_ns, np.isfinite(rows.injection))


def _validate(estimate: Estimate, rows: Window) -> None:
    model, injection = estimate.model, rows.injection
    injection[:, : rows.heads] = 0
    unmetered, allocation = estimate.unmetered[-len(rows) :], getattr(model, "allocation", None)
    if allocation is None:
        values = model.solve(widened(injection, rows, model), unmetered).values
    else:
        loads = allocation.loads(np.hstack([-injection, unmetered]))
        values = model.solve(-loads, np.zeros(len(rows), complex)).values
    miss = np.median(values.voltage[:, places(rows, model)] - abs(rows.voltage), axis=0)
    miss = abs(miss - miss[0])
    if not miss.max() <= MISFIT_PU:
        raise ModelError(
            f"the model misses the voltage at bus {nodes_of(rows)[miss.argmax()]} "
            f"by {miss.max():.3f} p.u."
        )
