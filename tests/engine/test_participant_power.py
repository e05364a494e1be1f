from types import SimpleNamespace

import numpy as np
import pytest

from dlmp.engine.bid_book import BidBook
from dlmp.engine.fit import Fit
from dlmp.engine.participant_power import SetpointHistory, measure_load
from dlmp.estimators.estimate import Estimate
from dlmp.estimators.filling import filled
from dlmp.estimators.window import Window
from dlmp.grid.participants import Generator

MINUTE_NS = 60 * 10**9


def test_a_generator_that_stops_in_an_outage_is_not_taken_for_load():
    time_ns, none = np.arange(12) * MINUTE_NS, np.zeros((12, 0), complex)
    output = np.where(np.arange(12) < 4, 1.7, 0) + 0j
    current = np.column_stack([0.2 - output, output - 0.2])
    current[4:8, 1] = np.nan
    rows = Window(("head", "far"), (), (), time_ns, np.ones((12, 2), complex), current, none, none)
    fit = Fit(Estimate(model=None, unmetered=0 * output), filled(rows), (), np.isfinite(current))
    book = BidBook([Generator(id="big", bus="far", p_max_mw=2)], 2 * MINUTE_NS, 0)
    around = SimpleNamespace(
        period_ns=2 * MINUTE_NS, known=lambda _: output[:, None], asked=lambda _: output[:, None]
    )
    load = measure_load(fit, book, SetpointHistory(), around)[0].load[:, 1]
    assert load[np.isfinite(load)] == pytest.approx([0.2] * 8)
