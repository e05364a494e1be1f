import json
import shutil
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from dlmp.cli import main
from dlmp.simulators.files import write_market
from dlmp.simulators.study import study33
from dlmp.simulators.world import World
from dlmp.streamer.recording import write_recording
from tests.support.field import long_table, phasors, three_phases

pytestmark = pytest.mark.slow


def run(*args):
    with pytest.raises(SystemExit) as stop:
        main(list(map(str, args)))
    return stop.value.code


def replay(recording, folder, out="out"):
    return run("replay", recording, "--config", folder / "market.toml", "--out", folder / out)


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    """A quarter of an hour of the 33-bus study, with its results."""
    folder, scenario = tmp_path_factory.mktemp("clean"), study33(switching=False)
    market = scenario.config.market.model_copy(update={"horizon_periods": 2})
    scenario = replace(scenario, config=scenario.config.model_copy(update={"market": market}))
    world = World(scenario)
    frames = world.advance(world.time_ns + scenario.period_ns)
    write_market(scenario, timedelta(hours=1), folder)
    write_recording(folder / "recording.csv", [frames])
    assert replay(folder / "recording.csv", folder) == 0
    return folder, frames


@pytest.fixture
def folder(clean, tmp_path):
    return shutil.copytree(clean[0], tmp_path / "copy")


def append(folder, text):
    with (folder / "market.toml").open("a") as file:
        file.write(text)


def test_results(clean):
    prices = pd.read_csv(clean[0] / "out" / "prices.csv")
    assert ",".join(prices.columns).startswith(
        "cleared_at,period_start,bus,price_p,price_q,energy,loss,congestion,voltage,quality"
    )
    assert (len(prices), set(prices.cleared_at)) == (66, {"2026-06-01T15:15:00Z"})
    parts = prices[["energy", "loss", "congestion", "voltage"]].sum(axis=1)
    np.testing.assert_allclose(parts, prices.price_p, atol=1e-9)
    assert np.ptp(prices.price_p[:33]) > 1


def test_a_european_export_of_load_meters_gives_the_same_prices(clean, folder, capsys):
    frames, (voltage, current) = clean[1], phasors(clean[1])
    local = pd.to_datetime(frames.time_ns, utc=True).tz_convert("Europe/Berlin")
    table = long_table(frames)[["device"]].assign(Time=local.strftime("%d.%m.%Y %H:%M:%S"))
    unbalance = np.where(table.device == "pmu7", 0.03, 0.001)
    phases = [*three_phases(voltage / 1e3, unbalance), *three_phases(-current / 40, 0.1)]
    for name, values in zip(["L1", "L2", "L3", "C1", "C2", "C3"], phases, strict=True):
        table[name + "MAG" + " (kV)" * (name[0] == "L")] = abs(values)
        table[name + "ANG"] = np.angle(values)
    for device, own in table.groupby("device"):
        own.drop(columns="device").to_csv(
            folder / f"{device}.csv.gz", sep=";", decimal=",", index=False
        )
    (folder / "recording.csv").unlink()
    append(folder, '[recording]\ntime_zone = "Europe/Berlin"\n[[device]]\nid = "*"\n')
    append(folder, 'direction = "reverse"\ncurrent_scale = 40\nangle_unit = "radians"\n')
    assert replay(folder, folder) == 0
    assert "device 'pmu7': the voltage unbalance is 3.0%" in capsys.readouterr().out
    found, right = (pd.read_csv(own / "out" / "prices.csv") for own in (folder, clean[0]))
    np.testing.assert_allclose(found.price_p, right.price_p, atol=2e-6)


def test_openadr_events_carry_the_same_prices(folder):
    append(folder, '[openadr]\nprogram_id = "p"\ncurrency = "USD"\n')
    assert replay(folder / "recording.csv", folder) == 0
    events = map(json.loads, (folder / "out" / "openadr.jsonl").read_text().splitlines())
    found = [[1e3 * i["payloads"][0]["values"][0] for i in event["intervals"]] for event in events]
    prices = pd.read_csv(folder / "out" / "prices.csv").price_p
    np.testing.assert_allclose(np.transpose(found).ravel(), prices, atol=1.1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text.replace("pmu", "x").replace("line", "x"), "no device is in the conf"),
        (lambda text: text.replace("pmu1,", "head,"), "no frame from the substation's device"),
        (lambda text: text[: text.index("2026-06-01T15:05")], "no period could be cleared"),
        (lambda text: text + "2026-06-01T15:15:00Z,pmu1,7309", "line 6122: "),
    ],
)
def test_a_refusal_leaves_earlier_results_alone(clean, folder, capsys, change, message):
    path = folder / "recording.csv"
    path.write_text(change(path.read_text()))
    assert replay(path, folder) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert str(path) in line and message in line
    assert (folder / "out/prices.csv").read_bytes() == (clean[0] / "out/prices.csv").read_bytes()


def test_results_never_replace_an_input(folder, capsys):
    path = (folder / "recording.csv").rename(folder / "prices.csv")
    assert replay(path, folder, ".") == 2
    assert "would overwrite it" in capsys.readouterr().err


def test_a_drafted_configuration_replays(clean, tmp_path):
    recording = clean[0] / "recording.csv"
    assert run("inspect", recording, "--draft", tmp_path / "market.toml") == 0
    text = (tmp_path / "market.toml").read_text()
    assert 'bus = "pmu1"' in text and text.count("nominal_kv = 12.47") == 34
    assert replay(recording, tmp_path) == 0
    assert run("inspect", recording, "--draft", tmp_path / "market.toml") == 2


@pytest.mark.parametrize("device", ["pmu1", "line6-7"])
def test_a_wrong_direction_is_flagged_with_the_setting_that_mends_it(folder, capsys, device):
    append(folder, f'[[device]]\nid = "{device}"\ndirection = "reverse"\n')
    assert replay(folder / "recording.csv", folder) == 0
    assert "good" not in set(pd.read_csv(folder / "out" / "prices.csv").quality)
    assert 'direction = "reverse" in [[device]]' in capsys.readouterr().out
