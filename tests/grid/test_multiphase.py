"""An unbalanced network's power flow against OpenDSS's, and its derivatives against differences."""

from pathlib import Path

import numpy as np
import pytest

from dlmp.common.errors import InputError, ModelError
from dlmp.files.networks.opendss import read_opendss
from dlmp.grid.model import Quantities
from dlmp.grid.multiphase_flow import describe, power_flow
from dlmp.grid.multiphase_nodes import Band, LineLimits, NetworkNodes
from dlmp.grid.participants import Generator
from tests.support.opendss import Reference

pytestmark = pytest.mark.slow

LANE = Path(__file__).parents[2] / "examples" / "lane.dss"
SOURCE = "New Circuit.t bus1=s basekv=12.47\n"
ODD = """
! An open wye-delta bank with a high leg.
New Transformer.light phases=1 windings=3 buses=[s.1 shop.1.0 shop.0.2] kvs=[7.2 .12 .12]
~ kvas=[50 50 50]
New Transformer.power phases=1 buses=[s.2 shop.2.3] kvs=[7.2 .24] kvas=[25 25] xhl=2
New Load.motor bus1=shop conn=delta kv=.24 kw=15
New Load.lamp bus1=shop.1 phases=1 kv=.12 kw=3
! A neutral on conductor 2.
New Transformer.hut phases=1 buses=[s.3 hut.1.2] kvs=[7.2 .23] kvas=[25 25] xhl=2
New Reactor.earth bus1=hut.2 phases=1 r=5 x=0
New Load.hut bus1=hut.1.2 phases=1 kv=.23 kw=5
! A second circuit on conductors 4 to 6.
New Line.twin bus1=s bus2=twin.4.5.6 normamps=50
New Line.back bus1=twin.4.5.6 bus2=end normamps=90
New Load.end bus1=end kv=12.47 kw=1500
New Load.twin bus1=twin.4.5 phases=1 kv=12.47 kw=50
"""


def written(folder, text):
    (folder / "m.dss").write_text(SOURCE + text)
    return read_opendss(folder / "m.dss")


def solved(model, injection):
    return model.solve(injection[None], np.zeros(1, complex))


def test_gradients_and_curvature_are_those_of_differences():
    nodes = NetworkNodes(read_opendss(LANE))
    model = nodes.model([LineLimits(id="farm")], Band(unbalance_percent=2), ratings=True)
    point, random = solved(model, -nodes.load), np.random.default_rng(0)
    weights = Quantities(
        np.array([40 + 5j]),
        10 * random.normal(size=point.values.voltage.shape),
        np.array([[7 - 4j]]),
        # The open tie carries nothing, and a magnitude has no derivative there.
        10 * random.normal(size=point.values.extra.shape) * (point.values.extra > 1e-6),
    )
    chosen = [("farm", "c"), ("works", "ab"), ("school", "b"), ("house", "ab"), ("mill", "a")]
    at = np.array([nodes.nodes.index(node) for node in chosen])

    def worth_and_gradient(injection):
        own = solved(model, injection)
        worth = (own.values.stack() * weights.stack()).sum()
        gradient = own.gradient(weights.at(np.s_[:, None]))[0, 0, at]
        return np.r_[worth + (own.values.extra * weights.extra).sum(), gradient.real, gradient.imag]

    steps = 1e-5 * np.eye(len(nodes.load))[at]
    differences = np.array(
        [
            (worth_and_gradient(step - nodes.load) - worth_and_gradient(-step - nodes.load)) / 2e-5
            for step in (*steps, *(1j * steps))
        ]
    )
    np.testing.assert_allclose(worth_and_gradient(-nodes.load)[1:], differences[:, 0], atol=1e-3)
    np.testing.assert_allclose(
        point.curvature(weights, at)[0], differences[:, 1:], rtol=1e-3, atol=1e-3
    )


def test_a_high_leg_a_low_neutral_and_high_phases_are_told_by_their_voltages(tmp_path):
    network, reference = written(tmp_path, ODD), Reference(tmp_path / "m.dss")
    table = power_flow(network)
    voltage = table.set_index(["bus", "phase"]).v_pu
    for bus, phase, volts in [
        ("shop", "a", 120),
        *(("shop", phase, 240) for phase in ("ab", "bc", "ca")),
        ("hut", "ab", 230),
        ("twin", "n5", 12470),
    ]:
        assert voltage[bus, phase] == pytest.approx(abs(reference.volts(bus, phase)) / volts, 1e-6)
    assert voltage.between(0.95, 1.01).all()
    assert ("hut", "b") not in voltage
    assert table.attrs["overloaded"] == ["twin"]
    assert "not priced: bus twin" in describe(network)
    assert ("line_i", "back", "5") in NetworkNodes(network).model(ratings=True).extras
    with pytest.raises(InputError, match='bus hut has only "a"'):
        NetworkNodes(network, [Generator(id="g", bus="hut", phases="b", p_max_mw=1)])


def test_the_upper_solution_is_found_up_to_the_nose(tmp_path):
    text = "Edit Vsource.source r1=0 x1=1e-6 r0=0 x0=1e-6\n"
    text += "New Line.l bus1=s.1 bus2=b.1 phases=1 rmatrix=[10] xmatrix=[0] cmatrix=[0]\n"
    model, nose = NetworkNodes(written(tmp_path, text)).model(), 12.47**2 / 3 / 40
    load = np.outer([0.5, 0.9999], np.array(model.buses) == "b") * (nose + 0j)
    voltage = model.solve(-load, np.zeros(2, complex)).values.voltage[:, -1]
    np.testing.assert_allclose(voltage, (1 + np.sqrt([0.5, 0.0001])) / 2, atol=1e-6)
    with pytest.raises(ModelError, match="no solution"):
        solved(model, -1.001 * load[1])


def test_an_open_phase_is_solved_and_a_load_to_ground_needs_a_ground(tmp_path):
    text = "New Transformer.t conns=[wye delta] buses=[s.1.2.4 b] kvs=[12.47 .48] kvas=[500 500]\n"
    text += "New Load.b bus1=b kv=.48 kw=400"
    voltage = power_flow(written(tmp_path, f"{text} conn=delta")).set_index(["bus", "phase"]).v_pu
    theirs = abs(Reference(tmp_path / "m.dss").volts("b", "ca")) / 480
    assert voltage["b", "ca"] == pytest.approx(theirs, 1e-6)
    with pytest.raises(InputError, match=r"load\.b lies from a phase to ground at bus b"):
        power_flow(written(tmp_path, text))
