"""A wrong file, a few devices and smart meters, on feeders that OpenDSS solves."""

import re
import shutil
from datetime import timedelta
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest

from dlmp.common.flags import Cause
from dlmp.config import load_config
from dlmp.engine.calibration import FileReport, last_calibration, uncleared
from dlmp.engine.replay import Replay
from dlmp.estimators.calibrated.discrepancies import discrepancies
from dlmp.simulators.choices import Unbalanced, chosen_scenario
from dlmp.simulators.files import write_world
from dlmp.simulators.wrong_file import PLANTS, FileErrors
from tests.support import lane
from tests.support.daemons import changed
from tests.support.opendss import Reference

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pilot")
    own = Unbalanced(kind="rural", pilot=True, errors=FileErrors(planted=PLANTS))
    scenario = chosen_scenario(seed=1, preset="rough", rate=0.05, unbalanced=own)
    write_world(scenario, timedelta(minutes=45), folder, closed=False)
    return folder


@pytest.fixture(scope="module")
def report(world):
    # Its tests do not read the places for another device, which take most of its time.
    with patch("dlmp.engine.calibration.PLACEMENT_DRAWS", 8):
        return FileReport.of(load_config(world / "market.toml"), [world / "recording.csv.gz"])


def replayed(folder, model=None):
    config = load_config(folder / "market.toml").overridden(model=model)
    return [result.clearing for result in Replay(config, [*folder.glob("recording.*")]).results()]


def error(clearing, folder):
    true = pd.read_csv(folder / "expected.csv", parse_dates=["cleared_at"])
    true = true[true["cleared_at"] == clearing.cleared_at].set_index(["bus", "phase"])["price_p"]
    prices = clearing.prices
    found = pd.Series(prices.price_p[0], pd.MultiIndex.from_arrays([prices.buses, prices.phases]))
    assert len(found) >= len(true) > 60
    return float(np.mean(abs(found[true.index] / true - 1).to_numpy()))


def test_every_node_is_priced_far_better_than_on_the_file_as_it_is(world):
    *_, calibrated = replayed(world)
    *_, stated = replayed(world, "ac")
    assert error(calibrated, world) < 0.006 < 0.02 < error(stated, world)
    assert calibrated.dispatch.participants
    assert stated.quality() != "good"


def test_each_planted_fault_is_named_and_nothing_that_is_right(world, report):
    true = pd.read_csv(world / "faults.csv")
    true["element"] = true["element"].str.replace("load.", "the customer at bus ")
    named = {each.element: each.found for each in report.found if each.kind != "length"}
    assert set(true["element"][true["planted"]]) <= named.keys() <= set(true["element"])
    for row in true[true["element"].isin(named)].itertuples():
        assert re.search(rf" {row.true.rpartition('.')[2]}, and not", named[row.element])
    assert not report.doubts


def test_opendss_loads_the_corrections_and_comes_nearer_to_the_truth(world, report, tmp_path):
    (tmp_path / "corrections.dss").write_text(report.corrections(tmp_path))
    idle = "BatchEdit Load..* kw=5 kvar=2\n"
    voltages = []
    for files in (["truth.dss"], ["network.dss"], ["network.dss", tmp_path / "corrections.dss"]):
        script = tmp_path / "whole.dss"
        script.write_text("".join(f'Redirect "{world / name}"\n' for name in files) + idle)
        reference = Reference(script)
        reference.solve()
        nodes = [node for node in report.calibration.problem.sites.nodes if len(node.phase) == 1]
        voltages.append(np.array([abs(reference.volts(*node)) for node in nodes]))
    stated, corrected = (abs(each / voltages[0] - 1).mean() for each in voltages[1:])
    assert corrected < stated / 3


def test_a_file_of_another_shape_gives_no_good_price_and_at_worst_no_setpoint(world, tmp_path):
    folder = shutil.copytree(world, tmp_path / "other")
    text = (folder / "network.dss").read_text()
    (folder / "network.dss").write_text(text + "\nEdit Line.l10 bus1=n2\nEdit Line.l5 bus1=n1\n")
    first, *_, last = clearings = replayed(folder)
    assert "good" not in [clearing.quality() for clearing in clearings]
    assert any(map(Cause.FILE_CONTRADICTED.raised, first.flags))
    assert not first.dispatch.participants
    assert any(map(Cause.IMPEDANCE_FAR.raised, last.flags))


@pytest.mark.parametrize("factor", [-1, 1000])
def test_smart_meters_of_the_wrong_sign_or_unit_count_as_none(world, tmp_path, factor):
    folder = shutil.copytree(world, tmp_path / "other")
    rows = pd.read_csv(folder / "meters.csv")
    rows[["p_kw", "q_kvar"]] *= factor
    rows.to_csv(folder / "meters.csv", index=False)
    config = load_config(folder / "market.toml")
    wrong, none = (
        next(iter(Replay(own, [folder / "recording.csv.gz"]).results())).clearing
        for own in (config, changed(config, market={"meter_file": None}))
    )
    assert any(map(Cause.METERS_LEFT_OUT.raised, wrong.flags))
    np.testing.assert_allclose(wrong.prices.price_p, none.prices.price_p)


def test_a_participants_meter_of_the_wrong_sign_is_named(world, tmp_path):
    folder = shutil.copytree(world, tmp_path / "other")
    config, rows = load_config(folder / "market.toml"), pd.read_csv(folder / "meters.csv")
    name = rows[rows["name"].str.startswith("der")].groupby("name")["p_kw"].sum().idxmin()
    rows.loc[rows["name"] == name, ["p_kw", "q_kvar"]] *= -1
    rows.to_csv(folder / "meters.csv", index=False)
    clearing = next(iter(Replay(config, [folder / "recording.csv.gz"]).results())).clearing
    flag = next(filter(Cause.METER_OUT_OF_RANGE.raised, clearing.flags))
    assert name in flag.reason


@pytest.mark.parametrize(
    ("kind", "seed", "named"),
    [("low-voltage", 3012, {"n9"}), ("suburban", 3018, {"n7"})],
    ids=["at a device", "with no meter"],
)
def test_a_customer_on_another_phase_gets_nothing_else_blamed(tmp_path, kind, seed, named):
    own = Unbalanced(kind=kind, pilot=True, errors=FileErrors(planted=("phase",)))
    scenario = chosen_scenario(seed=seed, preset="rough", rate=0.05, unbalanced=own)
    config = load_config(write_world(scenario, timedelta(minutes=30), tmp_path, closed=False))
    true = {each.element[5:] for each in scenario.differences if each.kind == "phase"}
    has_meter = named <= set(pd.read_csv(tmp_path / "meters.csv")["name"])
    assert has_meter == (named <= {each.id for each in config.buses})
    *_, pipeline = uncleared(config, [tmp_path / "recording.csv.gz"])
    found = discrepancies(last_calibration(pipeline)[0])
    names = {
        each.element.split(" bus ")[-1] for each in found if each.kind in ("phase", "instrument")
    }
    assert named <= names <= true


def test_a_device_takes_away_about_as_much_of_the_error_as_was_foretold(tmp_path):
    config = load_config(lane.market_file(tmp_path, live=True))
    lane.recording(1).to_csv(recording := tmp_path / "recording.csv", index=False)
    alone = FileReport.of(config.model_copy(update={"bus": config.buses[:1]}), [recording])
    both = FileReport.of(config, [recording])
    assert not alone.found + both.found
    assert dict(alone.places)["farm"] == pytest.approx(1 - both.error / alone.error, abs=0.1)
    assert alone.places[0][1] > dict(alone.places)["farm"]
