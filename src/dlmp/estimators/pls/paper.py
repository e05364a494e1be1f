"""The sensitivity model (22) of Khatami, Nowak and Chen, by partial least squares."""

import numpy as np

from dlmp.common.arrays import Reals
from dlmp.common.errors import ModelError
from dlmp.common.flags import Cause
from dlmp.estimators.estimate import Estimate
from dlmp.estimators.gaps import complete, without_spikes
from dlmp.estimators.pls.components import Components
from dlmp.estimators.window import Window
from dlmp.grid.linear import LinearModel

# The model holds near one operating point only, so it rolls with the paper's 15 minutes.
RECENT_NS = 15 * 60 * 10**9
ROWS_PER_REGRESSOR = 2.5
FOLDS = 5
# With more of the injections' movement unexplained, noise in the voltages biases the slopes.
UNEXPLAINED_LIMIT = 1e-3


def fit_paper(window: Window, steps_ns: tuple[int, ...]) -> Estimate:
    """Regresses injections and flows on voltage angles and magnitudes, then inverts."""
    regressors = 2 * (len(window.buses) - 1)
    whole = without_spikes(complete(window))
    recent = whole.since(int(window.time_ns[-1]) - RECENT_NS + 1)
    recent = whole.rows(slice(-max(len(recent), int(ROWS_PER_REGRESSOR * regressors)), None))
    recent = recent.since(max(steps_ns, default=0))
    needed = (regressors + 4) * FOLDS // (FOLDS - 1)
    if not regressors:
        raise ModelError("pls needs a metered bus beside the substation")
    if len(recent) < needed:
        raise ModelError(f"pls needs {needed} samples and has {len(recent)}")
    voltage = recent.voltage[:, 1:]
    state = np.hstack([np.unwrap(np.angle(voltage), axis=0), abs(voltage)])
    injection, flow = recent.injection, recent.flow
    power = np.hstack(
        [
            *(injection[:, 1:].real, injection[:, 1:].imag),
            *(injection[:, :1].real, injection[:, :1].imag),
            *(flow.real, flow.imag),
        ]
    )
    if not state.std(axis=0).all() or not power.std(axis=0).any():
        raise ModelError("too little excitation: a voltage does not move, or no power does")
    components, unexplained = _validate(state, power)
    if unexplained > UNEXPLAINED_LIMIT:
        raise ModelError(
            f"the paper's regression fails its validation: it misses {unexplained:.1%} of the "
            f"held-out powers' movement, and {UNEXPLAINED_LIMIT:.1%} is allowed. It needs "
            'near-perfect meters at every load: set [estimator] pls_regression = "circuit"'
        )
    slopes = _nested(state, power, components).slopes(components)
    doubts: tuple[str, ...] = ()
    if components < regressors:
        doubts = (Cause.FEW_COMPONENTS.doubt(kept=components, total=regressors),)
    return Estimate(
        model=invert(recent, state.mean(axis=0), power.mean(axis=0), slopes),
        unmetered=np.zeros(len(window), dtype=complex),
        doubts=doubts,
    )


def _nested(state: Reals, power: Reals, components: int) -> Components:
    state_scale, power_scale = state.std(axis=0), power.std(axis=0)
    power_scale[power_scale == 0] = 1
    fit = Components.of(state / state_scale, power / power_scale, components)
    return Components(fit.rotations / state_scale[:, None], fit.loadings * power_scale)


def _validate(state: Reals, power: Reals) -> tuple[int, float]:
    """The number of components that best predicts held-out samples, and the share it misses."""
    held = np.arange(len(state)) % FOLDS == FOLDS - 1
    x, y = state[held] - state[~held].mean(axis=0), power[held] - power[~held].mean(axis=0)
    variance = power.var(axis=0)
    weights = np.divide(1, variance, out=np.zeros_like(variance), where=variance > 0)
    squares = _nested(state[~held], power[~held], state.shape[1]).misses(x, y)
    misses = squares @ weights / (len(y) * np.count_nonzero(weights))
    best = int(np.nanargmin(misses))
    return best + 1, float(misses[best])


def invert(window: Window, state: Reals, power: Reals, slopes: Reals) -> LinearModel:
    """Eliminate the voltages, so that every quantity follows from the injections."""
    others, count = len(window.buses) - 1, len(window.buses)
    to_state = np.linalg.pinv(slopes[:, : 2 * others].T)
    to_power = slopes[:, 2 * others :].T @ to_state
    rows = np.vstack([to_power[:2], np.zeros(2 * others), to_state[others:], to_power[2:]])
    rest = power[2 * others :]
    source = abs(window.voltage[:, 0]).mean()
    posterior = np.concatenate([rest[:2], [source], state[others:], rest[2:]])
    full = np.insert(rows, [0, others], 0, axis=1)
    full[0, 0] = full[1, count] = -1
    return LinearModel(
        buses=window.buses,
        lines=window.lines,
        offset=posterior - rows @ power[: 2 * others],
        slopes=full,
    )
