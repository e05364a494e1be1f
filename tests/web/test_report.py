import json
import shutil
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest

from dlmp.common.flags import Flag, Quality
from dlmp.common.times import to_ns
from dlmp.simulators.faults import Fault
from dlmp.simulators.world import World
from dlmp.streamer.recording import write_recording
from dlmp.web import run
from tests.support.daemons import PERIOD, Market, Rig, at, stamp
from tests.support.views import dlmp, made, report_data, written

pytestmark = pytest.mark.slow

BUSES = ["1", "=2", "007"]
EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def folder(tmp_path):
    late = Flag(Quality.SCARCITY, "a line", 2)
    clearings = [made(1, BUSES), made(2, BUSES[::2], flags=[Flag(Quality.HELD, "why")])]
    return written(tmp_path / "own", [*clearings, made(4, BUSES, flags=[late])])


@pytest.fixture
def report(tmp_path):
    def runs(*args):
        assert dlmp("report", *args, "--out", tmp_path / "r.html") == 0
        return report_data(tmp_path / "r.html")["runs"]

    return runs


def test_binding_periods_and_the_last_horizon_with_gaps_left_empty(folder, report):
    (shown,) = report(folder)
    assert [tuple(period.values()) for period in shown["periods"]] == [
        (stamp(1), True, "good", ""),
        (stamp(2), True, "held", "why"),
        (stamp(4), True, "good", ""),
        (stamp(5), False, "good", ""),
        (stamp(6), False, "scarcity", "a line"),
    ]
    assert shown["buses"] == BUSES
    assert shown["prices"]["price_p"][:2] == [[31, 31.01, 36.02], [32, None, 37.01]]
    assert shown["prices"]["lpv"][4] == [0, 2, 4] and "price_q_se" not in shown["prices"]
    assert shown["dispatch"]["energy_mwh"] == [[1], [2], [4], [5], [6]]
    assert [limit["element"] for limit in shown["limits"]] == [*BUSES, "main"]
    assert shown["grid"]["value"][1] == [1, None, 0.99975, -2]
    assert shown["grid"]["shadow_price"][4] == [0, 0, 0, -5]


def test_a_span_and_a_run_too_long_to_show_whole(folder, report, monkeypatch, capsys):
    (shown,) = report(folder, "--start", stamp(2), "--end", stamp(3))
    assert [period["start"] for period in shown["periods"]] == [stamp(2), stamp(3), stamp(4)]
    assert shown["prices"]["price_p"][2] == [34, 39.01] and not shown["cut"]
    monkeypatch.setattr(run, "_MOST_PRICES", 7)
    (shown,) = report(folder)
    assert shown["cut"] and shown["periods"][0]["start"] == stamp(2)
    assert "Earlier periods are left out" in capsys.readouterr().out


def test_a_comparison_counts_binding_prices_and_those_that_are_missing(tmp_path, report):
    truth = written(tmp_path / "truth", [made(t, BUSES) for t in (1, 2, 3)])
    flags = [Flag(Quality.DEGRADED, "unsure")]
    own = written(tmp_path / "own", [made(1, BUSES, 0.3), made(3, BUSES, -0.4, flags)])
    shown, reference = report(own, "--reference", truth)
    assert (shown["name"], reference["name"], reference["comparison"]) == ("own", "truth", None)
    shares = [0.3 / p for p in (31, 31.01, 36.02)] + [0.4 / p for p in (33, 33.01, 38.02)]
    found = shown["comparison"]
    assert found.pop("by_period") == pytest.approx([0.3, 0.4, None, None])
    assert found == pytest.approx(
        {
            "prices": 6,
            "periods": 2,
            "nodes": 3,
            "unshared": 0,
            "unpriced": 3,
            "mean": 0.35,
            "mean_percent": 100 * sum(shares) / 6,
            "worst": 0.4,
            "worst_good": 0.3,
            # The bands reach 0.329 to each side.
            "in_band_percent": 50,
        }
    )


def test_prices_alone_from_a_spreadsheet_claim_no_quality(tmp_path, folder, report):
    path = tmp_path / "exact.csv"
    rows = f"Period_Start;Bus;Price_P;remark\r\n{stamp(1)};007;36,5;mine\r\n"
    path.write_text(rows, encoding="utf-16")
    own, exact = report(folder, "--reference", path)
    assert (exact["name"], exact["periods"][0]["quality"]) == ("exact", "unstated")
    assert exact["prices"] == {"price_p": [[36.5]]}
    assert own["comparison"]["worst"] == pytest.approx(0.48)


def test_runs_of_one_model_get_names_of_their_own(tmp_path, folder, report):
    copy = shutil.copytree(folder, tmp_path / "copy")
    assert [each["name"] for each in report(folder, copy, folder)] == ["own", "copy"]


def test_a_store_and_a_replay_of_the_same_frames_show_the_same(tmp_path, report):
    market = Market(tmp_path)
    scenario = market.scenario.with_faults(Fault("silent", ("pmu3",), at(1.2), at(2.2)))
    market.world = World(scenario)
    with Rig(market.config, tmp_path / "state") as rig:
        for minute in range(1, 49):
            rig.feed(market.messages(at(minute / 15)))
    write_recording(tmp_path / "r.csv", World(scenario).run(to_ns(at(3.2))))
    assert dlmp("replay", tmp_path / "r.csv", "--config", market.path, "--out", tmp_path / "o") == 0
    stored, replayed = report(tmp_path / "state", tmp_path / "o")
    assert replayed["comparison"]["worst"] < 1e-3
    for key in ("market", "model", "periods", "buses", "participants", "limits", "devices"):
        assert stored[key] == replayed[key]
    for key in ("prices", "dispatch", "grid"):
        for column, grid in replayed[key].items():
            for row, other in zip(grid, stored[key][column], strict=True):
                assert row == pytest.approx(other, abs=1e-3)
    assert [event["kind"] for event in stored["events"]] == ["device_lost", "device_back"]
    assert stored["events"] == replayed["events"]
    (device,) = [device for device in stored["devices"] if device["spells"]]
    (spell,) = device["spells"]
    assert (device["id"], device["fault"], spell["first"]) == ("pmu3", "", stamp(2))
    assert "silent since" in spell["reason"] and stored["prices"]["price_p"][1][2] is None

    (earlier,) = report(tmp_path / "state" / "ledger.sqlite", "--end", stamp(2.1))
    assert [event["kind"] for event in earlier["events"]] == ["device_lost"]
    assert [device["id"] for device in earlier["devices"] if device["fault"]] == ["pmu3"]


def test_events_since_the_last_clearing_say_how_a_device_stands(tmp_path, report):
    folder = written(
        tmp_path / "own",
        [made(t, BUSES) for t in (1, 2)],
        devices={"a": "bus 1", "b": "bus 2", "c": "line 3"},
        faults=[{"cleared_at": at(t), "device": "a", "reason": f"reads {t} V"} for t in (1, 2)],
        events=[
            {"time": at(1.5), "kind": "device_lost", "message": "b at bus 2: silent"},
            {"time": at(2.1), "kind": "device_back", "message": "a at bus 1: sound again"},
            {"time": at(2.2), "kind": "device_lost", "message": "c at line 3: frozen"},
        ],
    )
    devices = report(folder)[0]["devices"]
    assert [device["fault"] for device in devices] == ["", "", "frozen"]
    assert devices[0]["spells"] == [{"first": stamp(1), "last": stamp(2), "reason": "reads 2 V"}]


def test_one_clearing_of_a_known_network(tmp_path, report):
    assert dlmp("clear", EXAMPLES / "village.toml", "--out", tmp_path / "out") == 0
    (shown,) = report(tmp_path / "out")
    table = pd.read_csv(tmp_path / "out" / "prices.csv")
    assert [p for row in shown["prices"]["price_p"] for p in row] == table.price_p.tolist()
    assert len(shown["grid"]["value"]) == table.period_start.nunique() > 1
    assert (shown["model"], shown["devices"]) == ("ac", [])


def edit(name, old, new):
    def change(folder):
        text = (folder / name).read_text()
        assert old in text
        (folder / name).write_text(text.replace(old, new, 1))

    return change


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (edit("prices.csv", "31.010000", "dear"), "prices.csv, line 3: price_p 'dear'"),
        (edit("prices.csv", "31.010000", ""), "prices.csv, line 3: price_p"),
        (edit("prices.csv", "good", "fine"), "line 2: quality 'fine' is none of good"),
        (edit("prices.csv", "price_p,", "cost,"), "no column 'price_p'"),
        (edit("prices.csv", "007", "1"), "bus '1' has two rows"),
        (edit("prices.csv", stamp(1), stamp(9)), "is before cleared_at"),
        (edit("limits.csv", "voltage", "heat"), "limits.csv, line 2: kind 'heat'"),
        (edit("run.json", '"version": 1', '"version": 2'), "version is 2"),
        (edit("run.json", "15.0", "-1"), "run.json: period_minutes"),
        (edit("run.json", "{", "["), "run.json: is not JSON"),
        (lambda folder: (folder / "prices.csv").unlink(), "holds no prices.csv"),
        (lambda folder: (folder / "ledger.sqlite").touch(), "holds both"),
        (shutil.rmtree, "cannot be read"),
    ],
)
def test_bad_files_are_refused_by_name(folder, tmp_path, capsys, change, words):
    change(folder)
    assert dlmp("report", folder, "--out", tmp_path / "r.html") == 2
    assert words in capsys.readouterr().err and not (tmp_path / "r.html").exists()


def test_bad_choices_are_refused_and_no_input_is_replaced(folder, tmp_path, capsys):
    before = (folder / "prices.csv").read_bytes()
    later = written(tmp_path / "later", [made(40, BUSES)])
    first, last = (written(tmp_path / f"only{t}", [made(t, BUSES)]) for t in (1, 4))
    hourly = written(tmp_path / "hourly", [replace(made(4, BUSES), period=4 * PERIOD)])
    for args, words in [
        (["--out", folder / "prices.csv"], "one HTML file"),
        ([later], "shares no bus and period"),
        ([first, last], f"{last}: it shares no bus and period with {folder} and {first}"),
        ([hourly], "periods are of 60 minutes"),
        (["--start", "noon"], "--start 'noon'"),
        (["--start", stamp(2), "--end", stamp(1)], "--start is not before --end"),
        (["--start", stamp(20)], "no period was cleared"),
    ]:
        assert dlmp("report", "--out", tmp_path / "r.html", folder, *args) == 2
        assert words in capsys.readouterr().err
    assert (folder / "prices.csv").read_bytes() == before
    assert json.loads((folder / "run.json").read_text())["version"] == 1
