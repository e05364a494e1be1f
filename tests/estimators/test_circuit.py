"""The circuit's power flow and derivatives, against power-grid-model and finite differences."""

import numpy as np
import pytest

from dlmp.estimators.circuit import Circuit
from dlmp.estimators.model import ModelError, Quantities
from dlmp.simulators.powerflow import PowerFlow
from dlmp.simulators.random_feeder import random_feeder
from tests.support.opf import admittances

FEEDER = random_feeder(1, 25, loops=2)
LINE = FEEDER.lines[4]
INJECTION = -np.array([[bus.load_mva for bus in FEEDER.buses]])
NONE = np.zeros(1, complex)


@pytest.fixture(scope="module")
def circuit():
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


def test_it_solves_the_ac_power_flow_with_a_capacitor(circuit):
    values, exact = circuit.solve(INJECTION, NONE).values, PowerFlow(FEEDER).solve(INJECTION)
    assert abs(values.voltage - abs(exact.voltage)).max() < 1e-9
    assert abs(values.substation - exact.substation).max() < 1e-8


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
        assert abs(hessian[column] - np.append(bend.real, bend.imag)).max() < 0.02 * hessian.max()


def test_a_collapse_is_an_error(circuit):
    with pytest.raises(ModelError, match="no solution"):
        circuit.solve(30 * INJECTION, NONE)
