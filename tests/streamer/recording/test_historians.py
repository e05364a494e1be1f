"""Historians' flags, state words, names and folders give the frames that were sound."""

import numpy as np
import pandas as pd
import pytest

from dlmp.config.field import RecordingTable
from dlmp.streamer.recording import VALUES
from dlmp.streamer.recording.survey import Survey
from tests.support.field import (
    DEVICES,
    assert_same,
    long_table,
    made_frames,
    phasors,
    read,
    three_phases,
)

pytestmark = pytest.mark.slow

FRAMES = made_frames()
LONG = long_table(FRAMES)
V, I = phasors(FRAMES)  # noqa: E741
BAD = np.isin(np.arange(len(LONG)), [0, 7, 8])


def saved(tmp_path, table, name="export.csv", **options):
    (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
    (table.to_csv if name.endswith("csv") else table.to_parquet)(path, index=False, **options)
    return path


def assert_only_sound(path):
    frames = read(path, warn=pytest.fail)
    assert_same(frames.rows(np.isfinite(frames.values).all(axis=1)), FRAMES.rows(~BAD))


def usable(*paths):
    devices = Survey(paths, RecordingTable()).summary()["devices"]
    return {device["name"]: device["usable_frames"] for device in devices}


@pytest.mark.parametrize(
    ("column", "good", "bad", "name"),
    [
        ("Good", True, False, "a.csv"),
        ("IsGood", True, False, "a.parquet"),
        ("Data Valid", 1, 0, "a.csv"),
        ("Questionable", "FALSE", "TRUE", "a.csv"),
        ("is_substituted", "", "yes", "a.csv"),
        ("quality_bad", 0.0, 1.0, "a.parquet"),
        ("Quality", True, False, "a.csv"),
        ("Quality", 192, 24, "a.csv"),
        ("Status", "Good", "Comm Fail", "a.csv"),
        ("Status", "OK", "Manual", "a.csv"),
        ("Status", "No Error", "Error", "a.csv"),
        ("Flag", "", "I/O Timeout", "a.csv"),
    ],
)
@pytest.mark.parametrize("melted", [False, True])
def test_flags(tmp_path, column, good, bad, name, melted):
    table = LONG.assign(**{column: np.where(BAD, bad, good)})
    if melted:
        table = table.melt(["time", "device", column], var_name="channel")
    assert_only_sound(saved(tmp_path, table, name))


def test_codes_that_are_not_understood_are_told(tmp_path):
    told = []
    assert_same(read(saved(tmp_path, LONG.assign(quality=BAD * 1)), warn=told.append), FRAMES)
    assert len(told) == 1 and "'quality' differ" in told[0]


@pytest.mark.parametrize(
    "word",
    [
        *("I/O Timeout", "Bad Input", "Pt Created", "Intf Shut", "Scan Off", "Calc Failed"),
        *("Over Range", "Not Connect", "Arc Off-line", "BadCommunicationError", "COMM FAIL"),
        "[-11059] No Good Data For Calculation",
    ],
)
def test_state_words(tmp_path, word):
    table = LONG.astype(str)
    table.loc[[0, 7], list(VALUES)] = table.loc[8, "i_mag"] = word
    assert_only_sound(saved(tmp_path, table))


@pytest.mark.parametrize(
    "names",
    [
        "{}-PM1:V {}-PA1:VH {}-PM2:I {}-PA2:IH",
        "{}-PM3:ABBV {}-PA3:ABBVH {}-PM11:ABBI {}-PA11:ABBIH",
        "{}:VPHM {}:VPHA {}:IPHM {}:IPHA",
        "{}_vp_m {}_vp_a {}_ip_m {}_ip_a",
        "{}.V1_M {}.V1_A {}.I1_M {}.I1_A",
        "{}.Vm {}.Va {}.Im {}.Ia",
    ],
)
def test_column_names(tmp_path, names):
    wide = LONG.pivot(index="time", columns="device")
    patterns = dict(zip(VALUES, names.split(), strict=True))
    wide.columns = [patterns[channel].format(device) for channel, device in wide.columns]
    path = saved(tmp_path, wide.reset_index().assign(pmu1_f=50.0))
    assert_same(read(path), FRAMES)
    assert usable(path) == dict.fromkeys(DEVICES, 12)


def test_a_last_letter_a_is_the_angle_beside_m(tmp_path):
    table = LONG[["time", "device"]].copy()
    for kind, whole in (("v", V), ("i", I)):
        for phase, values in zip("abc", three_phases(whole), strict=True):
            table[f"{kind}{phase}_m"] = abs(values)
            table[f"{kind}{phase}_a"] = np.angle(values, deg=True)
    assert_same(read(saved(tmp_path, table)), FRAMES)


@pytest.mark.parametrize(
    "spelt",
    [
        lambda x: f"{x.real} {'-+'[int(x.imag > 0)]} j{abs(x.imag)}",
        lambda x: f"({x.real:.15E}{x.imag:+.15E}J)",
        lambda x: f"{x.real}{x.imag:+}*I",
        lambda x: f"{abs(x)} /_ {np.angle(x, deg=True)} deg",
    ],
)
def test_complex_cells(tmp_path, spelt):
    table = LONG[["time", "device"]].assign(v=list(map(spelt, V)), i=list(map(spelt, I)))
    table.loc[BAD, "i"] = "Bad Input"
    assert_only_sound(saved(tmp_path, table))


@pytest.mark.parametrize(
    "pattern",
    [
        "{0}/export.csv",
        "{0}/2026-06-0{1}.csv",
        "{0}/2026/06/0{1}/historian.csv",
        "device={0}/part-{1}.parquet",
        "2026-06-0{1}/{0}.csv",
        "{0}_2026060{1}.csv",
        "{0}/{0}_2026-06-0{1}.csv",
    ],
)
def test_inspect_names_devices_as_a_replay_does(tmp_path, pattern):
    half = (LONG.index >= 18) * ("{1}" in pattern) + 1
    for (name, part), own in LONG.groupby(["device", half]):
        saved(tmp_path, own.drop(columns="device"), pattern.format(name, part))
    assert usable(tmp_path) == dict.fromkeys(DEVICES, 12)
    assert_same(read(tmp_path), FRAMES)


@pytest.mark.parametrize("pattern", ["{}_{}.csv", "{}/{}.csv", "{}_{}_2026-06-01.csv"])
def test_a_state_channel_is_no_device(tmp_path, pattern):
    melted = LONG.assign(LSTATE=0).melt(["time", "device"])
    for key, own in melted.groupby(["device", "variable"]):
        saved(tmp_path, own[["time", "value"]], pattern.format(*key), header=False)
    assert usable(tmp_path) == dict.fromkeys(DEVICES, 12)


def test_two_devices_of_one_name_are_told(tmp_path):
    path = saved(tmp_path, pd.concat([LONG, LONG[LONG.device == "pmu2"].assign(v_mag=230)]))
    (told,) = Survey([path], RecordingTable()).warnings
    assert "instants of 'pmu2' occur twice" in told
