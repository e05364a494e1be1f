"""The circuit's power flow and derivatives, against power-grid-model and finite differences."""

from dataclasses import replace

import numpy as np
import pytest

from dlmp.common.errors import ModelError
from dlmp.grid.circuit import Circuit
from dlmp.grid.model import Quantities
from dlmp.simulators.powerflow import PowerFlow
from dlmp.simulators.random_feeder import random_feeder
from tests.support.opf import admittances

FEEDER = random_feeder(1, 25, loops=2)
LINE = FEEDER.lines[4]
INJECTION = -np.array([[bus.load_mva for bus in FEEDER.buses]])
NONE = np.zeros(1, complex)
SOURCE = 0.003 + 0.01j


@pytest.fixture(scope="module")
def stiff():
    matrix, rows = admittances(FEEDER)
    matrix, (a, b, own, other) = matrix.toarray(), rows[LINE.id]
    impedance = np.pad(np.linalg.inv(matrix[1:, 1:]), ((1, 0), (1, 0)))
    no_load = FEEDER.source_pu * (np.eye(25)[0] - impedance @ matrix[:, 0])
    fixed = np.zeros(26, complex)
    fixed[0] = FEEDER.source_pu * np.conj(matrix[0] @ no_load)
    return Circuit(
        buses=tuple(FEEDER.index),
        lines=(LINE.id,),
        no_load=np.append(no_load, no_load[a]),
        impedance=np.vstack([impedance, impedance[a]]),
        transfer=(own * impedance[a] + other * impedance[b])[None],
        share=np.zeros(26, complex),
        fixed=fixed,
    )


@pytest.fixture(scope="module", params=[0, SOURCE], ids=["stiff", "weak"])
def circuit(request, stiff):
    ratio = stiff.no_load / stiff.no_load[0]
    return replace(stiff, impedance=stiff.impedance + request.param * np.outer(ratio, ratio[:25]))


def test_it_solves_the_ac_power_flow_with_a_capacitor(stiff):
    values, exact = stiff.solve(INJECTION, NONE).values, PowerFlow(FEEDER).solve(INJECTION)
    assert abs(values.voltage - abs(exact.voltage)).max() < 1e-9
    assert abs(values.substation - exact.substation).max() < 1e-8


def test_behind_a_weak_source_power_is_bought_at_the_substation(stiff):
    feeder = replace(FEEDER, capacitors=(), source_ohm=SOURCE * FEEDER.buses[0].nominal_kv ** 2)
    feeder = replace(feeder, lines=tuple(replace(n, charging_siemens=0) for n in feeder.lines))
    impedance = np.pad(np.linalg.inv(admittances(feeder)[0].toarray()[1:, 1:]), ((1, 0), (1, 0)))
    weak = replace(
        stiff,
        no_load=np.full(26, feeder.source_pu + 0j),
        impedance=np.vstack([impedance, impedance[:1]]) + SOURCE,
        fixed=np.zeros(26, complex),
    )
    values, exact = weak.solve(INJECTION, NONE).values, PowerFlow(feeder).solve(INJECTION)
    assert values.voltage[0, 0] < feeder.source_pu - 0.01
    assert abs(values.voltage - abs(exact.voltage)).max() < 1e-8
    assert abs(values.substation - exact.substation).max() < 1e-7


def test_gradient_and_curvature_match_finite_differences(circuit):
    random = np.random.default_rng(0)
    stacked = random.normal(size=(1, 2 + 25 + 2)) + 30 * np.eye(29)[0]

    def gradient(injection):
        weights = Quantities.unstack(stacked[:, None], 25)
        return circuit.solve(injection, NONE).gradient(weights)[0, 0]

    hessian = circuit.solve(INJECTION, NONE).curvature(
        Quantities.unstack(stacked, 25), np.array([9, 20])
    )[0]
    for column, (unit, bus) in enumerate([(1, 9), (1, 20), (1j, 9), (1j, 20)]):
        step = 1e-4 * unit * np.eye(25)[bus]
        up, down = (circuit.solve(INJECTION + s, NONE).values.stack() for s in (step, -step))
        slope = np.sum(stacked * (up - down)) / 2e-4
        assert (gradient(INJECTION)[bus] / unit).real == pytest.approx(slope, abs=1e-5)
        bend = (gradient(INJECTION + step) - gradient(INJECTION - step))[[9, 20]] / 2e-4
        # The loads' response is of first order, and behind a weak source that leaves out more.
        share = 0.12 if circuit.impedance[0, 0] else 0.02
        assert abs(hessian[column] - np.append(bend.real, bend.imag)).max() < share * hessian.max()


def test_a_collapse_is_an_error(circuit):
    with pytest.raises(ModelError, match="no solution"):
        circuit.solve(30 * INJECTION, NONE)
