"""Setpoints that were not followed are no forecast errors, and a forecast's own miss still is."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from dlmp.config.market import MarketTable
from dlmp.engine.load_forecast import LoadForecaster, MeasuredLoad
from dlmp.engine.schedule import Schedule
from dlmp.grid.nodes import Node
from dlmp.market.hierarchy.quotes import Boundary, P, Quote, Side
from dlmp.simulators.loop import Loop, setpoints
from dlmp.simulators.random_market import random_scenario
from tests.support.scenarios import ideal, with_table

PERIOD_NS, ROWS, SIGMA_MW = 900 * 10**9, 180, 0.01


def learnt_sigma(level, assumed=("far",), schedule=None):
    """For a load that is forecast at 1 MW, and seems to be at these levels, a row at a time."""
    time_ns = np.arange(len(level)) * PERIOD_NS // ROWS
    noise = np.random.default_rng(0).normal(0, SIGMA_MW, (2, len(level)))
    load = np.outer(level + noise[0] + 1j * noise[1], [0, 1, 0])
    market = MarketTable(name="m", horizon_periods=1)
    forecaster = LoadForecaster(market, Schedule(30), [Node("head"), Node("far")], ["far"], True)
    history = forecaster.resumed(None)
    for end in range(ROWS, len(level) + 1, ROWS):
        at_ns = end // ROWS * PERIOD_NS
        measured = MeasuredLoad(("head", "far"), time_ns[:end], load[:end], (), (), assumed)
        history = forecaster.learn(history, at_ns, measured)
        expected = replace(forecaster.expect(history, at_ns, measured), load=np.array([[0, 1, 0j]]))
        history = forecaster.issued(history, at_ns, expected.tied(schedule or Boundary()))
    return np.sqrt(np.mean(history.record.errors[:, 1].real ** 2)) / SIGMA_MW


@pytest.mark.parametrize("levels", [[1, 1, 1.1, 1.1, 0.8, 1], [1.1] * 6], ids=["steps", "always"])
def test_a_setpoint_that_was_not_followed_is_no_error_unless_it_was_reported(levels):
    assert learnt_sigma(np.repeat(levels, ROWS)) == pytest.approx(1, abs=0.2)
    assert learnt_sigma(np.repeat(levels, ROWS), assumed=()) > 8


def test_a_load_that_drifts_from_its_forecast_is_an_error_though_nobody_reports():
    level = np.append(np.ones(2 * ROWS), np.linspace(1, 1.1, 4 * ROWS))
    assert (
        learnt_sigma(level) == pytest.approx(learnt_sigma(level, assumed=()))
        and learnt_sigma(level) > 4
    )


def test_a_childs_error_is_counted_from_its_schedule():
    quote = Quote.flat(np.array([30 + 0j]), np.ones(1), 1)
    quote.schedule[:, P] = 1.5
    tied = Boundary(children={"child": Side(("far",), quote)})
    assert learnt_sigma(np.full(4 * ROWS, 1.5), (), tied) == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_a_market_whose_participants_do_otherwise_learns_the_same_errors():
    scenario = ideal(random_scenario(1, 20, participants=3))
    scenario = with_table(scenario, "market", policy="lpv", horizon_periods=1, model="phasor")
    sigmas = []
    for share in (1, 0.8):
        loop = Loop(scenario, timedelta(minutes=45))
        for step in loop.steps():
            asked = setpoints(step.result.clearing)
            loop.world.dispatch({name: share * mva for name, mva in asked.items()})
        sigmas.append(step.result.clearing.prices.extra["sigma_mw"][0])
    assert sigmas[1] == pytest.approx(sigmas[0], rel=0.35, abs=1e-5)
