"""The metered, the limited and the priced nodes need not be the same."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from dlmp.estimators import Estimate
from dlmp.simulators.feeder import Bus
from dlmp.simulators.loop import Loop
from dlmp.simulators.noise import Meters
from dlmp.simulators.scenario import Scenario, market_config
from tests.support.markets import clear, exact_circuit, small_feeder
from tests.support.opf import optimum

LOADS = {"a": 0j, "b": 0.6 + 0.2j, "c": 0.3 + 0.1j}
FEEDER = replace(small_feeder(), buses=tuple(Bus(bus, 10.0, s) for bus, s in LOADS.items()))


class KnowsTheMiddle:
    """A plug-in whose model has bus b, which has no meter and draws all the unmetered load."""

    def __init__(self, priced):
        circuit = exact_circuit(FEEDER, ("a", "b", "c"))
        self.model = replace(circuit, share=np.array([0, 1, 0], complex), priced=np.array(priced))

    def fit(self, window, steps_ns=()):
        power = window.voltage[:, :1] * window.current.sum(axis=1, keepdims=True).conj()
        drop = window.current[:, 0] * (0.01 + 0.01j)
        return Estimate(model=self.model, unmetered=power[:, 0] * (1 - drop))


@pytest.mark.parametrize("priced", [(True, True, True), (True, True, False)])
def test_a_model_prices_nodes_with_no_meter_and_may_leave_a_metered_one_out(monkeypatch, priced):
    monkeypatch.setattr("dlmp.engine.stages.make_estimator", lambda _: KnowsTheMiddle(priced))
    config = market_config("three", FEEDER, ["a", "c"], [])
    scenario = Scenario(feeder=FEEDER, config=config, meters=Meters.perfect())
    (step,) = Loop(scenario, timedelta(minutes=15)).steps()
    result, everywhere = step.result, market_config("three", FEEDER, list(LOADS), [])
    exact = optimum(replace(scenario, config=everywhere), result.case.start).price[0].real
    assert result.clearing.quality() == "good" and set(result.metered) == {"a", "c"}
    assert result.clearing.prices.buses == ("a", "b", "c")[: sum(priced)]
    assert result.clearing.prices.price_p[0] == pytest.approx(exact[: sum(priced)], abs=0.01)
    assert exact[1] - exact[0] > 0.2 and len(clear(result.case, result.model).prices.buses) == 3
