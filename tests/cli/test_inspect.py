import json
from dataclasses import replace

import numpy as np
import pytest

from dlmp.cli import main
from dlmp.config import load_config
from dlmp.config.field_checks import device_tables
from dlmp.simulators.presets import with_preset
from dlmp.simulators.study import study33
from dlmp.simulators.world import World
from dlmp.streamer.recording import COLUMNS
from tests.support.field import long_table, made_frames, market
from tests.support.pcaps import pcap, segments, stream_frames

FRAMES = made_frames(90, step_ns=33_333_333)


def inspect(capsys, *args, status=0):
    with pytest.raises(SystemExit) as stop:
        main(["inspect", *map(str, args)])
    assert stop.value.code == status
    return capsys.readouterr()


@pytest.mark.parametrize("melted", [False, True])
def test_rate_span_and_gaps_whatever_the_order(tmp_path, capsys, melted):
    lost = (FRAMES.device == 1) & np.isin(np.arange(len(FRAMES)) // 3, [10, 40, 41, 42])
    table = long_table(FRAMES.rows(~lost)).sample(frac=1, random_state=0)
    table = table.melt(["time", "device"]) if melted else table
    table.to_csv(path := tmp_path / "a.csv", index=False)
    found = json.loads(inspect(capsys, path, "--json").out)
    assert (found["frames"], found["rate"], found["gaps"]) == (266, 30, 2)
    assert found["span_seconds"] == pytest.approx(89 / 30, abs=1e-4)
    assert sorted(found["channels"]) == ["i_ang", "i_mag", "v_ang", "v_mag"]
    (device,) = [device for device in found["devices"] if device["gaps"]]
    assert (device["name"], device["frames"], device["usable_frames"]) == ("pmu2", 86, 86)
    assert device["longest_gap_seconds"] == pytest.approx(4 / 30, abs=1e-4)


@pytest.mark.parametrize(
    ("angles", "total", "said"),
    [
        ((0, 180, 180), "+60.0", None),
        ((0, 0, 0), "+1,140.0", 'need direction = "reverse"'),
        ((180, 180, 180), "-1,140.0", "More is drawn than supplied"),
    ],
)
def test_the_balance_shows_a_reversed_sign(tmp_path, capsys, angles, total, said):
    rows = [
        f"2026-06-01T12:00:00Z,{name},1000,0,{amperes},{angle}"
        for name, amperes, angle in zip("xyz", (200, 100, 80), angles, strict=True)
    ]
    (path := tmp_path / "a.csv").write_text("\n".join([",".join(COLUMNS), *rows]))
    out = " ".join(inspect(capsys, path).out.split())
    assert f"unmetered load {total} " in out
    assert said in out if said else "reverse" not in out


def test_a_concentrators_frame_counts_once(tmp_path, capsys):
    data = b"".join(stream_frames(market(), FRAMES, rate=30))
    (path := tmp_path / "a.pcap").write_bytes(pcap(segments(data, 1000)))
    found = json.loads(inspect(capsys, path, "--json").out)
    assert (found["frames"], [d["frames"] for d in found["devices"]]) == (90, [90] * 3)
    assert found["channels"] == ["VA", "VB", "VC", "IA", "IB", "IC"]
    assert f"pmu1 (ID code 1): VA {FRAMES.values[0, 0]:g} V at" in inspect(capsys, path).out


def test_a_draft_keeps_what_was_stated_and_lists_unknown_channels(tmp_path, capsys):
    (path := tmp_path / 'Süd "1".csv').write_text("time,U7,\x1b[2JI7\n2026-06-01 12:00,1,2\n")
    assert "--recording KEY=VALUE" in inspect(capsys, path, status=2).err
    draft = tmp_path / "m.toml"
    out = inspect(capsys, path, "--recording", "time_zone=Asia/Tokyo", "--draft", draft).out
    assert "From 2026-06-01T03:00:00Z" in out and "no whole voltage" in out and "\x1b" not in out
    config = load_config(draft)
    assert (config.recording.time_zone, config.devices) == ("Asia/Tokyo", ('Süd "1"',))
    assert "among 'U7'" in draft.read_text("utf-8")


@pytest.mark.parametrize("head", ["pmu1", "unmetered"])
def test_reversing_a_drafts_loads_spares_its_substation(tmp_path, capsys, head):
    table, draft = long_table(FRAMES), tmp_path / "m.toml"
    table["i_mag"] = table["device"].map({"pmu1": 1e6, "pmu2": 5e4, "pmu12": 6e5}) / table["v_mag"]
    table.replace("pmu1", head).to_csv(path := tmp_path / "a.csv", index=False)
    inspect(capsys, path, "--draft", draft)
    text = draft.read_text("utf-8")
    assert text.count("Is it a line?") == 1 and 'a line?\n[[bus]]\nid = "pmu12"' in text
    draft.write_text(text.replace('"*"\ndirection = "forward"', '"*"\ndirection = "reverse"'))
    directions = [each.direction for each in device_tables(load_config(draft))]
    assert directions == ["forward", "reverse", "reverse"]


def test_channels_that_all_devices_share_are_listed_once(tmp_path, capsys):
    long_table(FRAMES).to_csv(path := tmp_path / "a.csv", index=False)
    assert inspect(capsys, path).out.count("v_mag") == 1


@pytest.mark.parametrize(
    ("minutes", "meters", "said"),
    [
        (20, {}, "Class of meter: rough, limited by noise in magnitude and noise in angle."),
        (20, {}, "of the load is metered."),
        (20, {"clock_jitter": 0.02}, "than any class in the manual, in their noise in angle."),
        (2, {}, "The class of meter cannot be told: that takes 100 samples, and there are 24."),
    ],
)
def test_it_names_the_class_of_meter(tmp_path, capsys, minutes, meters, said):
    scenario = with_preset(study33(), "rough")
    world = World(replace(scenario, meters=replace(scenario.meters, **meters)))
    frames = world.advance(world.time_ns + minutes * 60 * 10**9)
    long_table(frames).to_csv(path := tmp_path / "a.csv", index=False)
    assert said in inspect(capsys, path).out
