"""Devices of one, two and three phases give each phase's own frames, from every source."""

import json
import tomllib

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from dlmp.common.errors import InputError
from dlmp.config import Config
from dlmp.config.field import RecordingTable
from dlmp.config.service import StoreTable
from dlmp.daemon.store.recorder import Recorder
from dlmp.streamer.frames import Frames
from dlmp.streamer.mqtt.measurements import Decoder, encode
from dlmp.streamer.mqtt.topics import Topics
from dlmp.streamer.recording import VALUES, write_recording
from dlmp.streamer.recording.draft import draft_config
from dlmp.streamer.recording.survey import Survey
from tests.support.field import assert_same, long_table, market, phasors, read
from tests.support.phased_frames import FRAMES, PHASES, by_phase, stream

CONFIG = by_phase()
V, I = phasors(FRAMES)  # noqa: E741
NAMED = long_table(FRAMES)
LONG = NAMED.assign(device=NAMED.device.str[:-2], phase=NAMED.device.str[-1])
MELTED = LONG.melt(["time", "device", "phase"], var_name="channel")
MELTED["name"] = MELTED.channel.str[0] + MELTED.phase + MELTED.channel.str[1:]
POWER = V * I.conj() / 1e3
TABLES = {
    "standard": LONG,
    "numbered": LONG.assign(phase=LONG.phase.map({"a": "L1", "b": "L2", "c": "3"})),
    "named as meters": NAMED,
    "power": LONG.drop(columns=["i_mag", "i_ang"]).assign(p_kw=POWER.real, q_kvar=POWER.imag),
    "a row for each value": MELTED.drop(columns="name"),
    "tags": MELTED.assign(tag=MELTED.device + "/" + MELTED.name)[["time", "tag", "value"]],
    "a row for each device": MELTED.pivot(
        index=["time", "device"], columns="name", values="value"
    ).reset_index(),
}


def saved(tmp_path, table):
    table.to_csv(path := tmp_path / "export.csv", index=False)
    return path


@pytest.mark.parametrize("shape", TABLES)
@pytest.mark.parametrize("sign", [1, -1])
def test_exports(tmp_path, shape, sign):
    config = by_phase(device=[{"id": "*", "direction": "forward" if sign > 0 else "reverse"}])
    turned = FRAMES.values + np.array([0, 0, 0, 90 - 90 * sign])
    wanted = Frames(FRAMES.devices, FRAMES.device, FRAMES.time_ns, turned)
    assert_same(read(saved(tmp_path, TABLES[shape]), config, pytest.fail), wanted)


def test_a_capture(tmp_path):
    (path := tmp_path / "capture").write_bytes(b"".join(stream()))
    assert_same(read(path, CONFIG, pytest.fail), FRAMES, rtol=3e-7)


@pytest.mark.parametrize("name", ["a.csv", "a.parquet"])
def test_written_with_a_phase_column(tmp_path, name):
    write_recording(path := tmp_path / name, [FRAMES], by_phase=True)
    table = pd.read_csv(path) if name == "a.csv" else pd.read_parquet(path)
    assert list(table) == ["time", "device", "phase", *VALUES]
    assert_same(read(path, CONFIG), FRAMES)


def test_the_daemons_recording_outlives_a_change_of_market(tmp_path):
    table = StoreTable(reserve_mb=0)
    first = Recorder(tmp_path, table, by_phase=True)
    first.add(FRAMES, None)
    first._drop_writer()  # As a crash leaves it.
    (second := Recorder(tmp_path, table)).close()
    (path,) = second.folder.iterdir()
    assert pq.read_table(path)["phase"].to_pylist() == LONG.phase.tolist()
    assert_same(Frames.join(list(second.since(0))), FRAMES)
    assert_same(read(path, by_phase(device=[{"id": "*", "direction": "reverse"}])), FRAMES)
    with pytest.raises(InputError, match="recorded by phase"):
        read(path)


@pytest.mark.parametrize("shape", ["standard", "power"])
def test_a_market_by_phase_refuses_frames_with_none(tmp_path, shape):
    table = TABLES[shape][LONG.phase == "a"].drop(columns="phase")
    with pytest.raises(InputError, match=r"'pmu1'.* is priced by phase"):
        read(saved(tmp_path, table), CONFIG)


@pytest.mark.parametrize("shape", ["standard", "tags"])
def test_a_phase_that_is_not_configured_is_told(tmp_path, shape):
    told = []
    read(saved(tmp_path, TABLES[shape]), by_phase(PHASES | {"pmu2": "b"}), told.append)
    assert len(told) == 1 and "'pmu2': phase c is not used" in told[0]


@pytest.mark.parametrize("phase", ["a", "1", "L1"])
def test_a_balanced_market_never_takes_one_phase_for_the_whole(tmp_path, phase):
    with pytest.raises(InputError, match=r"only phase a.*per_phase = true"):
        read(saved(tmp_path, LONG[LONG.phase == "a"].assign(phase=phase)))


@pytest.mark.parametrize("batch", [True, False])
def test_messages(batch):
    messages = list(encode(FRAMES, Topics("m"), batch=batch, by_phase=True))
    assert {topic for topic, _ in messages} == {f"dlmp/m/pmu/{name}" for name in PHASES}
    assert_same(Decoder(CONFIG).decode(messages), FRAMES)


@pytest.mark.parametrize(
    ("config", "phases", "kept", "said"),
    [
        (CONFIG, ["B", None], ["pmu2.b"], "have no phase"),
        (CONFIG, ["a", 3], ["pmu2.c"], "phase a is not used"),
        (CONFIG, ["x", "L2"], ["pmu2.b"], "'x' is no phase"),
        (market(), ["a", None, "pos"], ["pmu2", "pmu2"], "the market is balanced"),
    ],
)
def test_messages_of_a_wrong_phase(caplog, config, phases, kept, said):
    row = {"time": "2026-06-01T12:00:00Z", **dict.fromkeys(VALUES, 1)}
    payload = json.dumps([row | {"phase": phase} for phase in phases]).encode()
    frames = (decoder := Decoder(config)).decode([("dlmp/m/pmu/pmu2", payload)])
    assert [frames.devices[k] for k in frames.device] == kept
    assert decoder.drops == {"wrong_phase": 1} and said in caplog.text


@pytest.mark.parametrize("shape", ["standard", "a row for each device"])
def test_inspect_gives_signed_powers_and_a_draft_that_reads_the_file(tmp_path, shape):
    survey = Survey([path := saved(tmp_path, TABLES[shape])], RecordingTable())
    summary = survey.summary()
    for device in summary["devices"]:
        name = device["name"]
        assert (device["phases"], device["usable_frames"]) == (PHASES[name], 12)
        kva = complex(device["p_kw"], device["q_kvar"])
        assert kva == pytest.approx(POWER[LONG.device == name].sum() / 12, abs=1e-3)
    assert complex(*summary["balance"]["sum"].values()) == pytest.approx(POWER.sum() / 12, abs=1e-3)
    draft = Config.model_validate(tomllib.loads(draft_config(survey, "m")))
    assert_same(read(path, draft, pytest.fail), FRAMES)
