from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq

from dlmp.grid.circuit import Circuit
from dlmp.grid.limits import Limit
from dlmp.grid.participants import Generator
from dlmp.market.correction import setpoint_corrections
from dlmp.market.limits import LimitSet

OHMS = 0.02 + 0.01j
# The substation, then two buses on one line whose first stretch is metered.
CHAIN = Circuit(
    buses=("0", "1", "2"),
    lines=("0-1",),
    no_load=np.ones(4, complex),
    impedance=OHMS * np.array([[0, 0, 0], [0, 1, 1], [0, 1, 2], [0, 0, 0]]),
    transfer=-np.array([[0, 1, 1]], complex),
    share=np.zeros(4, complex),
    fixed=np.zeros(4, complex),
)
FAR = Generator(id="far", bus="2", p_max_mw=2)
NEAR = Generator(id="near", bus="1", p_max_mw=2)


def far_volts(power):
    """The two-bus power flow, in closed form."""
    drop = 2 * OHMS * np.conj(power)
    half = 0.5 + drop.real
    return np.sqrt(half + np.sqrt(half**2 - abs(drop) ** 2))


def trimmed(setpoints, limits, room):
    injection = np.zeros(3, complex)
    for unit, power in setpoints.items():
        injection[int(unit.bus)] += power
    limits = LimitSet(tuple(limits), CHAIN)
    return setpoint_corrections(CHAIN, limits, np.array(room), injection, 0j, setpoints)


def ceiling(upper):
    return Limit(kind="voltage", element="2", lower=0.9, upper=upper)


def test_a_trim_wins_the_room_that_the_exact_power_flow_needs():
    exact = brentq(lambda p: far_volts(p) - far_volts(1) + 0.002, 0, 1) - 1
    move = trimmed({FAR: 1 + 0j}, [ceiling(far_volts(1))], [0.002])
    assert move["far"] == pytest.approx(exact, rel=0.03)


def test_nothing_moves_while_there_is_room():
    assert trimmed({FAR: 1 + 0j}, [ceiling(far_volts(1) + 0.003)], [0.002]) == {}


def test_a_unit_keeps_its_range_and_its_power_factor():
    unit = replace(FAR, p_min_mw=0.99, q_min_mvar=-1, q_max_mvar=1, mvar_per_mw=0.3)
    move = trimmed({unit: 1 + 0.3j}, [ceiling(far_volts(1 + 0.3j))], [0.002])
    assert move["far"] == pytest.approx(-0.01 - 0.003j, abs=1e-6)


def test_no_other_limit_is_broken_for_the_room():
    setpoints = {FAR: 1 + 0j, NEAR: 0.5 + 0j}
    values = CHAIN.solve(np.array([[0, 0.5, 1]], complex), np.zeros(1, complex)).values
    export = Limit(kind="line_p", element="0-1", lower=-9, upper=values.flow[0, 0].real)
    move = trimmed(setpoints, [ceiling(values.voltage[0, 2]), export], [0.002, 0])
    after = CHAIN.solve(np.array([[0, 0.5 + move["near"], 1 + move["far"]]]), np.zeros(1, complex))
    assert after.values.flow[0, 0].real <= export.upper + 1e-3
    assert after.values.voltage[0, 2] < values.voltage[0, 2] - 0.0017
