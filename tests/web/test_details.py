"""What a report adds from a run's kept inputs."""

import numpy as np
import pandas as pd
import pytest

from dlmp.common.times import to_ns
from dlmp.simulators.world import World
from dlmp.streamer.recording import write_recording
from tests.support import lane
from tests.support.daemons import Market, at
from tests.support.views import chain, dlmp, report_data

pytestmark = pytest.mark.slow


def reported(folder, *command):
    assert dlmp(*command, "--out", folder / "out") == 0
    assert dlmp("report", folder / "out", "--no-benefit", "--out", folder / "r.html") == 0
    return report_data(folder / "r.html")["runs"][0]


def added(period):
    return {a["limits"][0]["element"]: a["per_mwh"] for a in period["additions"]}


def test_with_no_losses_a_line_adds_the_step_in_price_across_it(tmp_path):
    run = reported(tmp_path, "clear", chain(tmp_path), "--model", "lindistflow")
    assert run["prices"]["price_p"][0] == pytest.approx([30, 50, 80, 30])
    assert added(run["details"]["periods"][0]) == {
        "first": pytest.approx([0, 20, 20, 0], abs=1e-3),
        "second": pytest.approx([0, 0, 30, 0], abs=1e-3),
    }
    (diagram,) = run["details"]["diagrams"]
    buses = diagram["buses"]
    assert [buses[k] for k in diagram["lines"]["second"]] == ["mid", "end"]
    assert dict(zip(buses[1:], diagram["parents"][1:], strict=True)) == {
        "mid": 0,
        "side": 0,
        "end": 1,
    }


@pytest.mark.parametrize("by_phase", [False, True])
def test_with_losses_two_limits_are_told_apart_and_add_up_to_the_congestion(tmp_path, by_phase):
    more = '[[line]]\nid = "head_mill"\np_max_mw = 2.15\n'
    market = lane.market_file(tmp_path, more=more) if by_phase else chain(tmp_path)
    run = reported(tmp_path, "clear", market)
    details, period = run["details"], run["details"]["periods"][0]
    assert [len(addition["limits"]) for addition in period["additions"]] == [1, 1]
    own = added(period)
    assert np.add(*own.values()) == pytest.approx(run["prices"]["congestion"][0], abs=1e-3)
    # A load beside a lateral hardly loads it.
    lateral, beside, below = (
        ("lane1", "farm.a", "lane2.b") if by_phase else ("second", "mid", "end")
    )
    adds = dict(zip(details["nodes"], own[lateral], strict=True))
    assert abs(adds[beside]) < 0.03 * adds[below]
    assert set(details["diagrams"][0]["buses"]) >= set(run["buses"])
    assert details["diagrams"][0]["lines"].keys() >= own.keys()


def test_a_learnt_tree_and_the_measurements_beside_its_model(tmp_path):
    market = Market(tmp_path, days=0.1, market={"horizon_periods": 1})
    write_recording(recording := tmp_path / "r.csv", World(market.scenario).run(to_ns(at(2))))
    details = reported(tmp_path, "replay", recording, "--config", market.path)["details"]
    last, ended = details["periods"]
    diagram = details["diagrams"][last["diagram"]]
    edges = zip(diagram["parents"][1:], diagram["buses"][1:], strict=True)
    assert sorted(diagram["buses"][k] + bus for k, bus in edges) == ["12", "23", "25", "34", "56"]
    assert diagram["learnt"] and not last["readings"] and last["findings"] is None
    frames = pd.read_csv(recording, parse_dates=["time"]).loc[lambda f: f["time"] >= at(1)]
    readings = {tuple(each["quantity"].values()): each for each in ended["readings"]}
    volts = frames.query("device == 'pmu6'")["v_mag"].mean() / (12e3 / 3**0.5)
    assert readings["voltage", "6"]["measured"] == pytest.approx(volts, abs=1e-4)
    assert 0 < abs(readings["voltage", "6"]["model"] - volts) < 0.02
    head = frames.query("device == 'pmu1'")
    watts = 3 * head["v_mag"] * head["i_mag"] * np.cos(np.radians(head["v_ang"] - head["i_ang"]))
    assert readings["substation_p", "1"]["measured"] == pytest.approx(watts.mean() / 1e6, rel=1e-3)


def test_damaged_inputs_cost_a_report_only_its_details(tmp_path):
    reported(tmp_path, "clear", chain(tmp_path))
    (tmp_path / "out" / "inputs.zip").write_text("cut short")
    assert dlmp("report", tmp_path / "out", "--out", tmp_path / "r.html") == 0
    assert report_data(tmp_path / "r.html")["runs"][0]["details"]["periods"] == []
