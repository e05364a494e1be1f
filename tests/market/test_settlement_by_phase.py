"""Against powers worked out from phasors, and bills worked out by hand."""

from datetime import UTC, datetime

import numpy as np
import pytest

from dlmp.grid.nodes import Node
from dlmp.market.settlement import AMOUNTS, Period, Position, gaps, lines, statements

VOLTS = dict(zip("abc", np.exp(-2j * np.pi / 3 * np.arange(3)), strict=True))
HEAD = {"s.a": 1, "s.b": 2, "s.c": 3}
WYE = {"a": 30, "b": 60 + 9j, "c": 90}


def period(prices, measured, *positions, **more):
    """An hour at bus x, behind the substation s."""
    priced = {Node("s", p): 20 for p in "abc"} | {Node("x", p): n for p, n in prices.items()}
    return Period(
        start=datetime(2026, 6, 1, tzinfo=UTC),
        hours=1,
        substation="s",
        wholesale=20,
        prices={node.label: complex(price) for node, price in priced.items()},
        nodes=tuple(priced),
        injection=HEAD | {f"x.{phase}": power for phase, power in measured.items()},
        positions=positions,
        **more,
    )


def unit(legs, power, source="report", **extra):
    return Position(
        participant="g",
        bus="x",
        legs=tuple(legs.split()),
        scheduled=power,
        metered=power,
        source=source,
        extra=extra,
    )


def to_ground(**legs):
    """What a device reads on each phase, from the currents of powers between phases."""
    amperes = dict.fromkeys("abc", 0j)
    for (first, second), power in legs.items():
        current = np.conj(power / (VOLTS[first] - VOLTS[second]))
        amperes[first] += current
        amperes[second] -= current
    return {phase: complex(VOLTS[phase] * np.conj(amperes[phase])) for phase in "abc"}


def totals(own):
    settled = statements(lines(own))
    assert all(sum(each.amounts[name] for each in settled) == 0 for name in AMOUNTS)
    return {each.account: float(each.total) for each in settled}


def test_each_phase_pays_its_own_price_and_the_wholesale_is_one_account():
    own = period(WYE, {"a": 0, "b": -1, "c": -3}, unit("a b", 2))
    assert totals(own) == {"g": 90, "x.a": -30, "x.b": -120, "x.c": -270, "s": 120, "surplus": 210}
    assert not list(gaps(own))


def test_the_dispatchs_own_price_wins():
    own = period(WYE, to_ground(ab=2 + 1j), unit("ab", 2 + 1j, price_p=47, price_q=3))
    assert totals(own)["g"] == 97


@pytest.mark.parametrize("legs", ["ab", "bc", "ca", "ab bc ca"])
def test_a_delta_participant_leaves_no_load_and_earns_what_its_phases_would(legs):
    read = to_ground(**dict.fromkeys(legs.split(), (3 + 1j) / len(legs.split())))
    paid = totals(period(WYE, read, unit(legs, 3 + 1j)))
    assert [paid[f"x.{phase}"] for phase in "abc"] == [0, 0, 0]
    earned = sum((np.conj(WYE[phase]) * read[phase]).real for phase in "abc")
    assert paid["g"] == pytest.approx(earned, abs=0.01)


def test_an_ungrounded_bus_is_billed_by_its_legs():
    currents = {"ab": -1 + 0.2j, "bc": 0.3 + 0.7j, "ca": 0.7 - 0.9j}
    legs = {k: (VOLTS[k[0]] - VOLTS[k[1]]) * np.conj(current) for k, current in currents.items()}
    own = period({"ab": 30, "bc": 60, "ca": 90}, to_ground(**legs))
    billed = {line.account: line.metered_mwh + 1j * line.metered_mvarh for line in lines(own)}
    assert billed == pytest.approx({"s": 6} | {f"x.{leg}": power for leg, power in legs.items()})
    assert not list(gaps(own))
    assert totals(period({"ab": 30}, {p: to_ground(ab=-2)[p] for p in "ab"}))["x.ab"] == -60


def test_an_own_meter_leaves_no_load_however_unequal_its_phases():
    paid = totals(period(WYE, {"a": 0.9, "b": 1, "c": 1.1}, unit("a b c", 3, "own_meter")))
    assert [paid[name] for name in ("g", "x.a", "x.b", "x.c")] == [180, 0, 0, 0]


def test_a_bus_with_no_device_is_no_gap_but_a_participant_there_is_marked():
    assert list(gaps(period(WYE, {"a": 1, "b": 1}))) == ["bus x.c was not measured"]
    own = period(WYE, {}, unit("c", 1), no_device={"x"})
    assert totals(own) == {"g": 90, "s": 120, "surplus": -210}
    assert list(gaps(own)) == ["g is settled on its reports alone: its bus has no device"]
    assert "g had no price" in gaps(period({"a": 30}, {"a": 1}, unit("a b", 1)))
