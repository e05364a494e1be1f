"""Known networks as grid models, outside a clearing."""

import numpy as np
import pytest

from dlmp.grid.model import Quantities
from dlmp.grid.network import Branch, Bus, Network
from dlmp.market.network.models import Ac, LinDistFlow
from dlmp.simulators.powerflow import PowerFlow
from dlmp.simulators.random_feeder import random_feeder
from tests.support.markets import clear, network_of, small_case, small_feeder

NONE = np.zeros(1, complex)


@pytest.mark.parametrize("seed", range(3))
def test_the_power_flow_is_the_simulators(seed):
    feeder = random_feeder(seed, 40, loops=2 * seed, levels=3)
    lines = tuple(branch.id for branch in feeder.branches if branch.closed)
    model = Ac(network=network_of(feeder), buses=tuple(feeder.index), lines=lines)
    injection = -np.array([[bus.load_mva for bus in feeder.buses]])
    ours, theirs = model.solve(injection, NONE).values, PowerFlow(feeder, lines).solve(injection)
    np.testing.assert_allclose(ours.voltage, abs(theirs.voltage), atol=1e-8)
    np.testing.assert_allclose(ours.flow, theirs.flow, atol=1e-7)
    np.testing.assert_allclose(ours.substation, theirs.substation, atol=1e-7)


@pytest.mark.parametrize("kind", [Ac, LinDistFlow])
def test_gradients_are_finite_differences(kind):
    random, feeder = np.random.default_rng(0), random_feeder(1, 20, loops=2, levels=2)
    buses, lines = tuple(feeder.index)[::3], tuple(line.id for line in feeder.lines[:2])
    model = kind(network=network_of(feeder), buses=buses, lines=lines)
    injection, step = random.normal(size=(2, 2, len(buses), 2)) @ [0.01, 0.01j]
    weights = random.normal(size=(2, 3, 2 + len(buses) + 2 * len(lines)))
    unmetered = np.array([0.3 + 0.1j, 0.2])
    gradient = model.solve(injection, unmetered).gradient(Quantities.unstack(weights, len(buses)))
    more, less = (
        model.solve(injection + s * step, unmetered).values.stack() for s in (0.01, -0.01)
    )
    expected = np.einsum("tsq,tq->ts", weights, more - less) / 0.02
    np.testing.assert_allclose((gradient.conj() * step[:, None]).real.sum(-1), expected, atol=1e-7)


def test_lindistflow_has_no_losses_and_is_linear_in_squared_voltage():
    model = LinDistFlow(network=network_of(small_feeder(1 + 2j)), buses=("a", "b", "c"))
    values = model.solve(np.array([[0, -1, -1 - 0.5j]]), NONE).values
    assert values.substation == pytest.approx([2 + 0.5j])
    assert values.voltage[0] ** 2 == pytest.approx([1, 0.94, 0.90])
    assert clear(small_case([20]), model).prices.price_p == pytest.approx(20)


def test_unmetered_load_is_spread_by_the_files_loads():
    loads = {"a": 0, "b": 1 + 1j, "c": 5, "d": 3 + 1j}
    network = Network.assemble(
        [Bus(id=name, load=load, slack=name == "a") for name, load in loads.items()],
        [Branch(id=name, from_bus="a", to_bus=name, impedance=0.01) for name in "bcd"],
    )
    spread = Ac(network=network, buses=("a", "c")).spread(np.array([[0, -2]]), np.array([2 + 4j]))
    assert spread[0] == pytest.approx([0, -0.5 - 2j, -2, -1.5 - 2j])
