"""DataFrames in and out, the learnt model, and the examples of docs/python.md."""

import re
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dlmp
from dlmp.common.times import to_ns
from dlmp.engine.study import Study
from dlmp.grid.one_conductor import one_conductor, one_conductor_model
from dlmp.grid.topology import edges_of, series_ohms
from dlmp.simulators.world import World
from dlmp.streamer.recording import write_recording
from tests.support import lane
from tests.support.daemons import Market, Rig, at

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
VILLAGE = ROOT / "examples" / "village.toml"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """As the page has it: `study` and `state`, of six buses joined by lines of 1 + 0.8j ohms."""
    folder = tmp_path_factory.mktemp("python")
    shutil.copytree(ROOT / "examples", folder / "examples")
    market = Market(folder / "study", days=0.1, market={"horizon_periods": 2})
    write_recording(folder / "study/recording.csv.gz", World(market.scenario).run(to_ns(at(2))))
    with Rig(market.config, folder / "state") as rig:
        rig.feed(market.messages(at(2.2)))
    return folder


@pytest.fixture(scope="module")
def page(folder):
    """The names that the page's examples leave."""
    text, names = (ROOT / "docs" / "python.md").read_text(encoding="utf-8"), {}
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        exec("".join(re.findall(r"^```python\n(.*?)^```", text, re.M | re.S)), names)
    return names


def test_a_clearing_takes_the_frames_in_place_of_its_files(page):
    head = page["clearing"].price_table().query("bus == 'station'")
    assert head["price_p"].tolist() == pytest.approx(page["spot"].tolist())
    forecast = pd.read_csv(VILLAGE.with_name("village-forecast.csv"), parse_dates=["time"])
    same = dlmp.clear(VILLAGE, forecast=forecast.set_index(["time", "name"]))
    pd.testing.assert_frame_equal(same.price_table(), dlmp.clear(VILLAGE).price_table())
    assert dlmp.clear(VILLAGE, forecast=forecast.eval("p_mw = p_mw / 2")).cost < same.cost


def test_a_replay_of_frames_is_that_of_their_files(page, folder):
    page["dearer"].to_csv(folder / "dearer.csv", index=False)
    config, recording = folder / "study/market.toml", folder / "study/recording.csv.gz"
    files = pd.concat(
        c.price_table() for c in dlmp.replay(recording, config, prices=folder / "dearer.csv")
    )
    pd.testing.assert_frame_equal(page["prices"], files, atol=2e-6)
    spot = pd.read_csv(folder / "study/spot.csv", parse_dates=["time"]).set_index("time")["price"]
    assert files["energy"].tolist() == pytest.approx(
        (spot.asof(files["period_start"]) + 10).tolist()
    )


def test_the_learnt_impedances_and_slopes_are_the_feeders(page):
    lines = page["lines"]
    assert sorted(lines["from_bus"] + lines["to_bus"]) == ["12", "23", "25", "34", "56"]
    assert (lines["r_ohm"] + 1j * lines["x_ohm"]).tolist() == pytest.approx([1 + 0.8j] * 5, 0.02)
    assert lines["r_ohm_se"].between(1e-12, 0.02).all()
    # To first order, a MW raises a voltage by the resistance that their paths share.
    slopes = page["slopes"].set_index("at_bus")
    shared = pd.Series({"2": 1, "3": 1, "4": 1, "5": 2, "6": 3}) / 12**2
    rise = slopes["per_mw"] - slopes["per_mw"]["1"]
    assert rise[shared.index].tolist() == pytest.approx(shared.tolist(), rel=0.12)
    assert (slopes["per_mw_se"][shared.index] > 0).all() and set(slopes["element"]) == {"6"}
    with pytest.raises(dlmp.InputError, match="has no bus '66'"):
        page["model"].sensitivity_table(["66"])


def test_a_files_impedances_by_phase_are_those_that_opendss_has(tmp_path):
    from opendssdirect import dss

    model, engine = Study.load(lane.market_file(tmp_path)).model(), dss.NewContext()
    engine.Text.Commands(lane.LANE.read_text())
    ohms = series_ohms(model, edges_of(model), {})
    engine.Lines.Name("head_mill")
    own = [z for (edge, _), z in ohms.items() if "head_mill" in edge.names]
    matrix = np.array(engine.Lines.RMatrix()) + 1j * np.array(engine.Lines.XMatrix())
    assert own == pytest.approx(matrix.reshape(3, 3).diagonal() * engine.Lines.Length())


def test_a_balanced_files_impedances_are_its_own_whichever_model_holds_them():
    study = Study.load(VILLAGE)
    single = one_conductor(study.network, {"station": 11})
    for model in (study.model(), one_conductor_model(study.network, single, {}, ())[0]):
        ohms = series_ohms(model, edges_of(model), {})
        assert {edge.to_bus: z for (edge, _), z in ohms.items()} == pytest.approx(
            {"market": 0.8 + 0.9j, "mill": 1.5 + 0.8j, "homes": 2.2 + 1.1j}
        )


def test_a_settlement_balances_and_takes_revenue_meters(page, folder):
    statements = page["settlement"].statements.set_index(["kind", "account"])
    assert statements["total"].sum() == pytest.approx(0, abs=1e-9)
    assert ("load", "6") in statements.index
    meters = pd.DataFrame({"name": "gen", "p_kw": [-150.0, -150.0]}, pd.to_datetime([at(1), at(2)]))
    lines = dlmp.settle(folder / "state", meters=meters).lines.set_index("account")
    gen = lines.loc["gen"]
    assert (gen["period_start"], gen["source"]) == (at(1), "revenue_meter")
    assert gen["metered_mwh"] == 0.15 / 4


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda f: f.assign(p_mw=[0.6, "much", *f["p_mw"][2:]]), "^forecast, row 2: p_mw 'much'"),
        (lambda f: f.assign(p_mw=np.nan), "^forecast, row 1: "),
        (lambda f: f.drop(columns="time"), "^forecast: .*time"),
        (lambda f: f.assign(name="homs"), "^forecast, row 1: .*did you mean 'homes'"),
        (lambda f: f[:0], "^forecast: there are no rows"),
        (lambda f: f[["time", "name", "p_mw", "p_mw"]], "two columns are named 'p_mw'"),
        (lambda f: f.to_dict(), "is a dict: give a path or a DataFrame"),
    ],
)
def test_a_bad_frame_is_refused_by_name_and_leaves_no_file(change, words, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with pytest.raises(dlmp.InputError, match=words):
        dlmp.clear(VILLAGE, forecast=change(pd.read_csv(VILLAGE.with_name("village-forecast.csv"))))
    assert not list(tmp_path.iterdir())


def test_what_a_function_cannot_use_is_refused(page, folder):
    config, frame = folder / "study/market.toml", page["dearer"]
    for call, words in [
        (lambda: dlmp.replay(folder / "state", prices=frame), "has its own prices"),
        (lambda: dlmp.replay(page["recording"], config, meters=frame), "choose calibrated"),
        (lambda: list(dlmp.replay(page["recording"].assign(v_mag="x"), config)), "^recording"),
        (lambda: dlmp.settle(folder / "state", end=at(2).replace(tzinfo=None)), "time zone"),
        (lambda: dlmp.settle(folder / "state", deviation_price=np.nan), "must lie between"),
    ]:
        with pytest.raises(dlmp.InputError, match=words):
            call()
