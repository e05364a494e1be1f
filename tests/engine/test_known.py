"""A known network in the place of an estimator."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest
import tomli_w

import dlmp
from dlmp.common.errors import InputError
from dlmp.common.times import SECOND_NS, to_ns
from dlmp.config.network import NetworkTable
from dlmp.engine.models import make_estimator
from dlmp.engine.pipeline import Pipeline
from dlmp.estimators.window import Window
from dlmp.simulators.files import write_market
from dlmp.simulators.loop import Loop
from dlmp.simulators.noise import Meters, Upstream
from dlmp.simulators.powerflow import PowerFlow
from dlmp.simulators.study import study33
from dlmp.simulators.world import World
from dlmp.streamer.recording import write_recording
from tests.support.markets import both_prices, clear
from tests.support.opf import optimum
from tests.support.scenarios import with_horizon


def known(world, folder, model="ac", line_keys=None, **changes):
    buses = [
        {"id": b.id, "nominal_kv": b.nominal_kv, "load_mw": b.load_mva.real}
        | {"load_mvar": b.load_mva.imag}
        for b in world.feeder.buses
    ]
    lines = [
        {"id": n.id, "from_bus": n.from_bus, "to_bus": n.to_bus, "closed": n.closed}
        | {"r_ohm": n.impedance_ohm.real, "x_ohm": n.impedance_ohm.imag}
        | (line_keys or {}).get(n.id, {})
        for n in world.feeder.lines
    ]
    path = folder / "network.toml"
    path.write_text(tomli_w.dumps({"substation": {"bus": "1"}, "bus": buses, "line": lines}))
    config = world.config.model_copy(update={"network": NetworkTable(file=path), **changes})
    return make_estimator(config.overridden(model=model))


def measured(world, feeder, source_pu=1.0):
    """A window in which load drifts and a generator steps, and the true unmetered load."""
    shares = np.linspace(0.7, 0.9, 200)
    injection = -np.outer(shares, [bus.load_mva for bus in feeder.buses])
    injection[100:, feeder.index["18"]] += 0.4
    flows = PowerFlow(feeder, ["6-7"]).solve(injection, np.full(200, source_pu))
    injection[:, 0] = flows.substation
    voltage, at_line = flows.voltage[:, world.metered], flows.voltage[:, [feeder.index["6"]]]
    window = Window(
        buses=tuple(bus.id for bus in world.config.buses),
        lines=("6-7",),
        line_from=("6",),
        time_ns=np.arange(200) * 5_000_000_000,
        voltage=voltage,
        current=(injection[:, world.metered] / voltage).conj(),
        line_voltage=at_line,
        line_current=(flows.flow / at_line).conj(),
    )
    return window, -np.delete(injection, world.metered, axis=1).sum(axis=1)


@pytest.mark.parametrize("model", ["ac", "socp"])
def test_a_half_metered_feeder_gets_exact_prices_at_its_measured_source_voltage(model, tmp_path):
    world = study33(partial=True)
    world = replace(world, feeder=replace(world.feeder, source_pu=1.01))
    window, unmetered = measured(world, world.feeder, 1.01)
    estimate = known(replace(world, feeder=study33().feeder), tmp_path, model).fit(window)
    np.testing.assert_allclose(estimate.unmetered, unmetered, atol=5e-4)
    assert not estimate.doubts
    prices = both_prices(clear(world.case(world.start, 2), estimate.model))
    np.testing.assert_allclose(prices, optimum(world, world.start, 2).price, atol=1e-3)


@pytest.mark.parametrize("model", ["ac", "lindistflow"])
def test_a_switching_that_the_file_lacks_is_doubted(model, tmp_path):
    world = study33()
    estimator = known(world, tmp_path, model)
    assert not estimator.fit(measured(world, world.feeder)[0]).doubts
    doubts = estimator.fit(measured(world, world.feeder.after(world.events[0]))[0]).doubts
    assert "measured voltage at bus" in doubts[0]
    assert "measured flow on line 6-7" in doubts[1]


def test_the_files_ratings_hold_too_and_a_line_may_be_listed_the_other_way(tmp_path):
    world = study33(storage=False, flexible=False)
    case, window = world.case(world.start, 1), measured(world, world.feeder)[0]
    keys = {"6-7": {"from_bus": "7", "to_bus": "6"}, "3-23": {"s_max_mva": 0.4}}
    estimate = known(world, tmp_path, line_keys=keys).fit(window)
    assert not estimate.doubts
    limits = clear(case, estimate.model).limit_table().set_index("element")
    assert limits.loc["3-23"].value.max() == pytest.approx(0.4)
    plain = known(world, tmp_path).fit(window).model
    flows = [m.solve(-case.load, case.unmetered).values.flow for m in (estimate.model, plain)]
    assert flows[0] == pytest.approx(flows[1])


def test_the_pipeline_clears_on_it(tmp_path):
    world = study33(storage=False, flexible=False, switching=False)
    world = replace(world, meters=Meters.perfect(), upstream=Upstream.steady())
    known(world, tmp_path)
    table = NetworkTable(file=tmp_path / "network.toml")
    world = replace(world, config=world.config.model_copy(update={"network": table}))
    duration = timedelta(minutes=15)
    write_recording(tmp_path / "r.csv", (frames for frames, _ in Loop(world, duration).batches()))
    *_, clearing = dlmp.replay(
        tmp_path / "r.csv", write_market(world, duration, tmp_path), model="ac"
    )
    truth = optimum(world, clearing.cleared_at, 1)
    np.testing.assert_allclose(both_prices(clearing)[:1], truth.price, atol=1e-3)
    assert clearing.quality() == "good"


def test_meters_that_do_not_fit_the_network_are_refused(tmp_path):
    world = study33()
    head, *rest = world.config.bus
    with pytest.raises(InputError, match=r"12\.66 kV here and 11 kV"):
        known(world, tmp_path, bus=(head.model_copy(update={"nominal_kv": 11}), *rest))
    with pytest.raises(InputError, match="name it as one of 5-6, 6-7, 6-26"):
        known(world, tmp_path, line=(world.config.line[0].model_copy(update={"id": "main"}),))
    with pytest.raises(InputError, match="needs a known network"):
        make_estimator(world.config.overridden(model="ac"))


def test_a_sag_does_not_set_the_known_networks_source(tmp_path):
    world = with_horizon(study33(partial=True, switching=False), 1)
    known(world, tmp_path)
    table = NetworkTable(file=tmp_path / "network.toml")
    config = world.config.model_copy(update={"network": table}).overridden(model="ac")
    end_ns = to_ns(world.start) + world.period_ns
    frames, sources = World(world).advance(end_ns), []
    sagged = (frames.time_ns >= end_ns - 70 * SECOND_NS) & (frames.time_ns < end_ns - 9 * SECOND_NS)
    for share in (1, 0.9):
        line = Pipeline(config, world.schedule(timedelta(hours=1)))
        values = frames.values * np.where(sagged[:, None], [share, 1, 1, 1], 1)
        line.ingest(replace(frames, values=values))
        sources.append(line.finish()[0].model.network.buses[0].v_set_pu)
    assert sources[1] == pytest.approx(sources[0], abs=1e-3)
