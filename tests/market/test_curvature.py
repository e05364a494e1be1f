"""The curvature that steers a measured model's rounds."""

import numpy as np
import pytest

from dlmp.market.curvature import StepControl, convex, convex_along


def test_a_saddle_keeps_its_true_curvature_along_a_binding_limit():
    saddle, along = np.array([[1.0, 3], [3, -2]]), np.array([1.0, 0])
    model = convex_along(saddle, np.array([[0, 5.0]]))
    assert np.linalg.eigvalsh(model).min() > -1e-9
    assert along @ model @ along == pytest.approx(1)
    assert along @ convex(saddle) @ along > 2


@pytest.mark.parametrize("assumed", [0.1, 1000], ids=["cycles", "creeps"])
def test_steps_close_in_on_the_optimum_on_a_model_that_is_far_out(assumed):
    """The cost is `x**2 / 2` for `x` within one of zero. Plain steps end beyond 0.8."""
    control, x, every = StepControl(1), np.full((1, 1), 0.9), np.ones(1, bool)
    for _ in range(40):
        model = control.softened(np.array([[assumed]], float), 0, every) + control.damping
        step = np.clip(x - x / model, -1, 1) - x
        control.learn(step, model * step, step)
        x = x + step
    assert abs(x.item()) < 0.08
