from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from dlmp.engine.pipeline import Pipeline
from dlmp.market.clearing import Dispatch
from dlmp.simulators.loop import Loop, setpoints
from dlmp.simulators.noise import Meters
from dlmp.simulators.study import study33
from tests.support.opf import optimum

pytestmark = pytest.mark.slow

PERIOD = timedelta(minutes=15)


def powers(scenario, step):
    names = [unit.id for unit in scenario.config.participants]
    return dict(zip(names, step.truth.power.mean(axis=0), strict=True))


def test_with_perfect_meters_the_loop_clears_exact_prices_and_they_are_followed():
    scenario = replace(study33(), meters=Meters.perfect())
    first, second = Loop(scenario, 2 * PERIOD).steps()
    for count, step in enumerate((first, second), 1):
        clearing = step.result.clearing
        assert clearing.cleared_at == scenario.start + count * PERIOD
        assert len(step.truth.time_ns) == 180
        exact = optimum(scenario, clearing.cleared_at, energy_mwh=step.energy_mwh)
        np.testing.assert_allclose(clearing.prices.price_p[0], exact.price[0].real, rtol=1e-3)
    assert powers(scenario, second) == pytest.approx(setpoints(first.result.clearing), abs=1e-5)
    assert dict(second.result.case.energy_mwh) == pytest.approx(second.energy_mwh, abs=1e-5)


def test_a_participant_left_out_of_a_clearing_keeps_its_last_setpoint_and_others_probe():
    scenario = study33(storage=False, flexible=False)
    one = np.ones((1, 1))
    order = Dispatch(
        participants=("der6",), power=one + 0j, energy_mwh=one, extra={"probe_mvar": 0.01 * one}
    )

    class Partial(Pipeline):
        def advance(self, now_ns):
            results = super().advance(now_ns)
            return [replace(r, clearing=replace(r.clearing, dispatch=order)) for r in results]

    pipeline = Partial(scenario.config, scenario.schedule(2 * PERIOD))
    _, second = Loop(scenario, 2 * PERIOD, pipeline).steps()
    assert set(second.truth.power[:, 0]) == {1 + 0.01j, 1 - 0.01j}
    assert (second.truth.power[:, 1:] == scenario.initial["der7"]).all()
