"""The sensitivity model (22) of Khatami, Nowak and Chen, by partial least squares."""

import warnings

import numpy as np
from sklearn.cross_decomposition import PLSRegression

from dlmp.estimators.arrays import Reals
from dlmp.estimators.linear import LinearModel
from dlmp.estimators.model import Estimate, ModelError
from dlmp.estimators.window import Window

# The model holds near one operating point only, so it rolls with the paper's 15 minutes.
RECENT_NS = 15 * 60 * 10**9
ROWS_PER_REGRESSOR = 2.5
FOLDS = 5
# With more of the injections' movement unexplained, noise in the voltages biases the slopes.
UNEXPLAINED_LIMIT = 1e-3


class PlsEstimator:
    """Regresses injections and flows on voltage angles and magnitudes, then inverts."""

    def fit(self, window: Window, steps_ns: tuple[int, ...] = ()) -> Estimate:
        regressors = 2 * (len(window.buses) - 1)
        recent = window.since(int(window.time_ns[-1]) - RECENT_NS + 1)
        recent = window.rows(slice(-max(len(recent), int(ROWS_PER_REGRESSOR * regressors)), None))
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
        if not state.std(axis=0).all():
            raise ModelError("too little excitation: a voltage does not move")
        components, unexplained = _validate(state, power)
        slopes = _nested_slopes(state, power, components)[-1]
        doubts: tuple[str, ...] = ()
        if unexplained > UNEXPLAINED_LIMIT or components < regressors:
            doubts = (
                f"pls is unreliable here: {components} of {regressors} components leave "
                f"{unexplained:.1%} of the injections' movement unexplained",
            )
        return Estimate(
            model=_invert(recent, state.mean(axis=0), power.mean(axis=0), slopes),
            unmetered=np.zeros(len(window), dtype=complex),
            doubts=doubts,
            validated=unexplained <= UNEXPLAINED_LIMIT,
        )


def _nested_slopes(state: Reals, power: Reals, components: int) -> Reals:
    """(components, regressors, outputs): the slopes with one component, with two, and so on."""
    state_scale, power_scale = state.std(axis=0), power.std(axis=0)
    power_scale[power_scale == 0] = 1
    with warnings.catch_warnings():
        # Components that add nothing draw warnings, and validation discards them.
        warnings.simplefilter("ignore")
        fit = PLSRegression(components, scale=False).fit(state / state_scale, power / power_scale)
    rotations, loadings = fit.x_rotations_.T / state_scale, fit.y_loadings_.T * power_scale
    return np.asarray(np.cumsum(rotations[:, :, None] * loadings[:, None, :], axis=0))


def _validate(state: Reals, power: Reals) -> tuple[int, float]:
    """The number of components that best predicts held-out samples, and the share it misses."""
    held = np.arange(len(state)) % FOLDS == FOLDS - 1
    x, y = state[held] - state[~held].mean(axis=0), power[held] - power[~held].mean(axis=0)
    moving = power.std(axis=0) > 0
    misses = [
        np.mean((y - x @ slopes)[:, moving] ** 2 / power.var(axis=0)[moving])
        for slopes in _nested_slopes(state[~held], power[~held], state.shape[1])
    ]
    best = int(np.nanargmin(misses))
    return best + 1, float(misses[best])


def _invert(window: Window, state: Reals, power: Reals, slopes: Reals) -> LinearModel:
    """Eliminate the voltages, so that every quantity follows from the injections."""
    others, count = len(window.buses) - 1, len(window.buses)
    to_state = np.linalg.pinv(slopes[:, : 2 * others].T)
    to_power = slopes[:, 2 * others :].T @ to_state
    rows = np.vstack([to_power[:2], np.zeros(2 * others), to_state[others:], to_power[2:]])
    rest = power[2 * others :]
    source = abs(window.voltage[:, 0]).mean()
    levels = np.concatenate([rest[:2], [source], state[others:], rest[2:]])
    full = np.insert(rows, [0, others], 0, axis=1)
    full[0, 0] = full[1, count] = -1
    return LinearModel(
        buses=window.buses,
        lines=window.lines,
        offset=levels - rows @ power[: 2 * others],
        slopes=full,
    )
