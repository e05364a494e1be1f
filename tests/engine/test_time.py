"""The pipeline's clock, and its state."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from dlmp.common.times import SECOND_NS, to_ns
from dlmp.engine.assessment import reproduce
from dlmp.engine.pipeline import LONGEST_GAP_PERIODS, Pipeline
from dlmp.engine.schedule import Schedule
from dlmp.engine.stages import Driver
from dlmp.simulators.faults import Fault
from dlmp.simulators.study import study33
from dlmp.simulators.world import World
from tests.support.scenarios import closed_loop, with_horizon, with_table

pytestmark = pytest.mark.slow

STUDY = with_horizon(study33(partial=True, switching=False), 3)
START_NS, MINUTE_NS = to_ns(STUDY.start), 60 * SECOND_NS


def pipeline(scenario=STUDY):
    return Pipeline(scenario.config, scenario.schedule(timedelta(hours=1)))


def feed(line, frames, cuts_ns):
    results = []
    for start, end in zip([0, *cuts_ns], [*cuts_ns, 2**62], strict=True):
        line.ingest(frames.rows((frames.time_ns >= start) & (frames.time_ns < end)))
        results += line.advance(line.data_time_ns or 0)
    return results + line.finish()


def tables(results):
    return [
        (r.clearing.price_table().to_csv(), r.clearing.dispatch_table().to_csv()) for r in results
    ]


def test_how_the_samples_come_changes_nothing():
    frames = World(STUDY).advance(START_NS + 30 * MINUTE_NS)
    cuts = np.sort(np.random.default_rng(0).integers(0, 30 * MINUTE_NS, 40)) + START_NS
    whole, pieces = feed(pipeline(), frames, []), feed(pipeline(), frames, cuts.tolist())
    assert [r.clearing.cleared_at - STUDY.start for r in whole] == [
        timedelta(minutes=15),
        timedelta(minutes=30),
    ]
    assert tables(whole) == tables(pieces)


def test_a_backlog_at_the_start_is_judged_period_by_period():
    span = (STUDY.start + timedelta(minutes=minutes) for minutes in (18, 33))
    frames = World(STUDY.with_faults(Fault("silent", ("pmu3",), *span))).advance(
        START_NS + 46 * MINUTE_NS
    )
    results = feed(pipeline(), frames, [])
    assert ["3" in result.case.buses for result in results] == [True, False, True]


def test_a_restored_pipeline_goes_on_as_the_first_would_and_each_clearing_reproduces():
    frames = World(STUDY).advance(START_NS + 45 * MINUTE_NS)
    whole, first = feed(pipeline(), frames, []), pipeline()
    feed(first, frames.rows(frames.time_ns < START_NS + 30 * MINUTE_NS), [])
    second = Pipeline(STUDY.config, first.schedule, first.book)
    second.restore(first.state, first.take_samples())
    later = feed(second, frames.rows(frames.time_ns >= START_NS + 27 * MINUTE_NS), [])
    assert tables(later) == tables(whole[-1:])
    again = replace(later[0], clearing=reproduce(STUDY.config, later[0].case, later[0].assessment))
    assert tables([again]) == tables(later)


def test_storage_and_deficits_carry_from_one_clearing_to_the_next():
    first, second = (step.result for step in closed_loop(STUDY, 30)[0])
    planned = zip(
        first.clearing.dispatch.participants, first.clearing.dispatch.energy_mwh[0], strict=True
    )
    planned = {name: mwh for name, mwh in planned if np.isfinite(mwh)}
    assert any(planned.values())
    assert second.case.energy_mwh == pytest.approx(planned)


def test_setpoints_that_were_never_sent_move_no_energy():
    opening = {}
    for unsent in (False, True):
        line = pipeline()
        first = feed(line, World(STUDY).advance(START_NS + 15 * MINUTE_NS), [])[0]
        (second,) = line.advance(START_NS + 30 * MINUTE_NS, Driver(last_unsent=unsent))
        opening[unsent] = second.case.energy_mwh
    assert opening[False] != opening[True] == pytest.approx(first.case.energy_mwh)


@pytest.mark.parametrize(("period", "sample"), [(0.75, 5), (10, 60)])
def test_periods_and_samples_of_any_length(period, sample):
    scenario = with_table(STUDY, "market", period_minutes=period, sample_seconds=sample)
    frames = World(scenario).advance(START_NS + round(4 * period * MINUTE_NS))
    results = feed(pipeline(scenario), frames, [])
    assert [r.clearing.cleared_at - STUDY.start for r in results] == [
        timedelta(minutes=period * k) for k in range(1, 5)
    ]
    assert results[0].clearing.quality() == "fallback"
    assert results[-1].model is not None


def test_a_leap_of_years_clears_a_day_and_then_the_present():
    line = Pipeline(STUDY.config, Schedule(30))
    feed(line, World(STUDY).advance(START_NS + 15 * MINUTE_NS), [])
    now_ns = START_NS + 3 * 365 * 1440 * MINUTE_NS
    results = line.advance(now_ns)
    assert len(results) == LONGEST_GAP_PERIODS + 1
    assert to_ns(results[-1].clearing.cleared_at) == now_ns
    assert "gap" in [event.kind for event in line.take_events()]


def test_periods_with_no_wholesale_price_are_flagged():
    schedule = Schedule()
    schedule.set_prices({STUDY.start + timedelta(minutes=15 * k): 30.0 for k in range(3)})
    line = Pipeline(STUDY.config, schedule)
    clearing = feed(line, World(STUDY).advance(START_NS + 15 * MINUTE_NS), [])[0].clearing
    assert ["no wholesale price" in clearing.reason(t) for t in range(3)] == [False, False, True]
