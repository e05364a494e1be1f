"""Revenue meters' intervals on periods of a quarter of an hour."""

import math
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from dlmp.common.times import to_ns
from dlmp.daemon.store.revenue_files import Delivery, MeterCheck
from dlmp.engine.revenue_meters import AccountMeters, overlay
from dlmp.estimators.readings import MeterLog, Reading
from dlmp.grid.nodes import Node
from dlmp.market.settlement import REVENUE, Period, Position, gaps, lines
from tests.support.markets import START

MINUTE_NS = 60 * 10**9
UNIT, LOAD, HEAD = "participant g", "bus b", "bus a"


def periods(reported, **changes):
    """A generator, and a load of 3 MW beside it."""
    usual = {"hours": 0.25, "substation": "a", "wholesale": 20, "prices": {"a": 20, "b": 50}}
    unread = Position(participant="g", bus="b", scheduled=None, metered=None)
    return [
        Period(
            start=START + timedelta(minutes=15 * k),
            **{
                **usual,
                "injection": {"a": 3 - (mw or 0), "b": (mw or 0) - 3},
                "positions": (unread.read({} if mw is None else {"report": mw + 0.5j}),),
                **changes,
            },
        )
        for k, mw in enumerate(reported)
    ]


def meter(name, minutes, injected_mw, first=0, phase="", log=None):
    log = log or MeterLog()
    for k, mw in enumerate(injected_mw):
        start_ns = to_ns(START) + (first + k * minutes) * MINUTE_NS
        if mw is not None:
            row = Reading(
                start_ns, start_ns + minutes * MINUTE_NS, complex(-mw, math.nan), math.nan
            )
            log.add(Node(name, phase), row)
    return log


def settled(log, own):
    source = AccountMeters(log, REVENUE)
    return source.onto_buses(source.onto_participants(own))


def power(own, account):
    return [4 * x.metered_mwh for period in own for x in lines(period) if x.account == account]


@pytest.mark.parametrize("minutes", [1, 5, 10, 15, 20, 30, 60])
def test_each_interval_keeps_its_energy_whatever_its_length(minutes):
    random = np.random.default_rng(minutes)
    truth = random.uniform(0, 2, 120)
    log = meter(UNIT, minutes, truth.reshape(-1, minutes).mean(axis=1))
    own = settled(log, periods(random.uniform(0, 2, 8)))
    found, whole = np.array(power(own, "g")), math.lcm(minutes, 15)
    assert found.reshape(-1, whole // 15).mean(1) == pytest.approx(truth.reshape(-1, whole).mean(1))
    assert not [gap for period in own for gap in gaps(period)]


def test_a_long_interval_takes_its_shape_and_reactive_power_from_the_next_source():
    own = settled(meter(UNIT, 60, [1.1]), periods([0, 2, 2, 0]))
    assert power(own, "g") == pytest.approx([0.1, 2.1, 2.1, 0.1])
    assert power(own, "b") == pytest.approx([-3.1] * 4)
    line = next(lines(own[1]))
    assert (line.source, line.metered_mvarh, line.others_mwh) == (REVENUE, 0.125, {"report": 0.5})
    assert power(settled(meter(UNIT, 60, [1.1]), periods([0, None, 2, 0])), "g") == pytest.approx(
        [1.1] * 4
    )


def test_a_gap_is_filled_from_the_next_source_and_listed():
    log = meter(UNIT, 5, [1, None, 1, None, None, None, 3, None, None])
    own = settled(log, periods([4, 4, None]))
    assert power(own, "g") == pytest.approx([2, 4, 1])
    assert [gap.split("missed ")[1] for period in own for gap in gaps(period)] == [
        "33.3% of the period: the next source stands in",
        "100.0% of the period: the next source stands in",
        "66.7% of the period: that is not billed",
    ]


def test_later_readings_replace_all_that_they_overlap():
    log = meter(UNIT, 60, [1, 1])
    overlay(log, meter(UNIT, 15, [2, 3], first=75))
    assert power(settled(log, periods([0] * 8)), "g") == pytest.approx([1, 1, 1, 1, 0, 2, 3, 0])


def test_loads_and_the_substation_have_meters_too_even_with_no_device():
    log = meter(HEAD, 15, [2.5], log=meter(LOAD, 15, [-3.2]))
    own = settled(log, periods([1], injection={}))
    assert power(own, "a") + power(own, "b") == pytest.approx([2.5, -3.2])
    assert not list(gaps(own[0]))


def test_a_participant_that_is_alone_leaves_no_load_behind():
    (period,) = periods([1], injection={"a": 0, "b": 1})
    period = replace(period, positions=(period.positions[0].read({"own_meter": 1}),))
    own = settled(meter(UNIT, 15, [0.9]), [period])
    assert power(own, "g") + power(own, "b") == pytest.approx([0.9, 0])


def test_a_balanced_account_needs_all_three_phases():
    log = meter(UNIT, 15, [1, 1], phase="b", log=meter(UNIT, 15, [1, 1], phase="a"))
    assert power(settled(log, periods([7, 7])), "g") == [7, 7]
    meter(UNIT, 15, [1, None], phase="c", log=log)
    assert power(settled(log, periods([7, 7])), "g") == pytest.approx([3, 7])


def test_by_phase_a_total_keeps_the_measured_imbalance_and_a_phase_is_its_own_account():
    nodes = tuple(Node(bus, phase) for bus in "ab" for phase in "abc")
    labels = [node.label for node in nodes]
    injection = dict(zip(labels, (2, 2, 2, -1, -2, -3), strict=True))
    own = periods(
        [0], nodes=nodes, prices=dict.fromkeys(labels, 30), injection=injection, positions=()
    )
    for log, wanted in (
        (meter(LOAD, 15, [-6.3]), [6, -1.1, -2.1, -3.1]),
        (meter(LOAD, 15, [-2.5], phase="b"), [6, -1, -2.5, -3]),
        (meter(HEAD, 15, [6.6]), [6.6, -1, -2, -3]),
    ):
        found = [power(settled(log, own), name)[0] for name in ("a", *labels[3:])]
        assert found == pytest.approx(wanted)


def doubts(log, own):
    check = MeterCheck([Delivery(log, log, "")])
    for period in settled(log, own):
        for line in lines(period):
            check.watch(period, line)
    return check.doubts()


@pytest.mark.parametrize(
    ("minutes", "late", "words"),
    [(15, 0, ""), (60, 0, ""), (15, 15, "15 minutes late"), (60, -120, "120 minutes early")],
)
def test_readings_in_another_zone_or_stamped_at_their_ends_are_doubted(minutes, late, words):
    random = np.random.default_rng(0)
    truth = 2 + np.sin(np.arange(96) / 8) + random.normal(0, 0.05, 96)
    read = 1.02 * truth.reshape(-1, minutes // 15).mean(axis=1)
    found = doubts(meter(UNIT, minutes, read, first=late), periods(truth))
    assert words in found and bool(found) == bool(words)


@pytest.mark.parametrize(("mw", "words"), [(-2.9, ""), (2.9, "net export"), (-2900, "supplied")])
def test_a_load_with_no_device_is_held_against_the_feeders_supply(mw, words):
    found = doubts(meter(LOAD, 15, [mw]), periods([1], injection={"a": 2}))
    assert words in found and bool(found) == bool(words)
