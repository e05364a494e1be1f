import socket
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import dlmp
from dlmp.cli import main
from dlmp.simulators.faults import KINDS
from dlmp.streamer.c37118.wire import Command, Kind, Splitter, pack
from dlmp.streamer.mqtt.broker import free_port
from dlmp.streamer.recording import read_recording

pytestmark = pytest.mark.slow


def run(*args):
    with pytest.raises(SystemExit) as stop:
        main(["simulate", *map(str, args)])
    return stop.value.code


def test_participants_in_a_recording_follow_the_dispatch_that_its_replay_gives(tmp_path, capsys):
    assert run("--out", tmp_path, "--hours", 0.5, "--no-noise") == 0
    assert "dlmp replay" in capsys.readouterr().out
    first, second = dlmp.replay(tmp_path / "recording.csv.gz", tmp_path / "market.toml")
    assert first.quality() == second.quality() == "good"
    rows = pd.read_csv(tmp_path / "recording.csv.gz").query("device == 'pmu33'")[180:]
    net_mw = 3e-6 * rows.v_mag * rows.i_mag * np.cos(np.radians(rows.v_ang - rows.i_ang))
    load = pd.read_csv(tmp_path / "forecast.csv").query("name == '33'").p_mw.iloc[1]
    asked = first.dispatch.power[0, first.dispatch.participants.index("der33")].real
    assert net_mw.mean() == pytest.approx(asked - load, abs=3e-3)


def test_a_random_feeder_with_every_fault_is_readable_and_repeatable(tmp_path, capsys):
    shape = "--buses 40 --metered 20 --loops 2 --levels 2 --event transformer-tap:2 --rate 1"
    args = [*shape.split(), "--hours", 0.1, *(f"--fault={kind}" for kind in KINDS)]
    for name in "ab":
        assert run("--out", tmp_path / name, *args) == 0
    assert capsys.readouterr().out.count("Fault: ") == 2 * len(KINDS)
    for path in (tmp_path / "a").iterdir():
        assert path.read_bytes() == (tmp_path / "b" / path.name).read_bytes()
    assert len(dlmp.load_config(tmp_path / "a" / "market.toml").bus) == 20
    assert any(np.isnan(f.values).any() for f in read_recording(tmp_path / "a/recording.csv.gz"))


def test_a_preset_loses_frames_unless_noise_is_off_and_bench_is_the_default(tmp_path):
    options = {"usual": "", "bench": "--preset bench", "field": "--preset field"}
    options["quiet"] = "--preset field --no-noise"
    rows = {}
    for name, words in options.items():
        assert run("--out", tmp_path / name, "--hours", 0.1, "--rate", 0.1, *words.split()) == 0
        rows[name] = pd.read_csv(tmp_path / name / "recording.csv.gz")
    assert rows["usual"].equals(rows["bench"])
    assert len(rows["field"]) < len(rows["quiet"]) == len(rows["bench"]) == 36 * 34
    heads = {name: rows[name].query("device == 'pmu1'").v_mag for name in rows}
    assert heads["quiet"].std() > 0.1, "the source is still weak"


def test_files_are_replaced_only_by_force(tmp_path, capsys):
    (tmp_path / "spot.csv").write_text("mine")
    assert run("--out", tmp_path, "--hours", 0.01) == 2
    assert "spot.csv exists" in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    assert run("--out", tmp_path, "--hours", 0.01, "--force") == 0
    assert (tmp_path / "spot.csv").read_text().startswith("time,price")


@pytest.mark.parametrize(
    ("args", "words"),
    [
        ("--hours nan", "--hours is nan"),
        ("--rate 1000", "frame rate"),
        ("--buses 5", "20 buses or more"),
        ("--buses 40 --metered 41", "meter between"),
        ("--metered 7", "15 or 33"),
        ("--preset feild", "did you mean 'field'"),
        ("--loops 2", "add --buses"),
        ("--fault frozn", "did you mean 'frozen'"),
        ("--fault frozen:pmu99", "'pmu99', which is no device"),
        ("--buses 40 --event switchin:5", "did you mean 'switching'"),
        ("--buses 40 --event switching", "switching:76"),
        ("--buses 40 --event transformer-tap:5", "nothing that can"),
        ("--start 2026-06-01T15:00", "with its zone"),
        ("--start 2026-06-01T15:01Z", "quarter of an hour"),
        ("--speed 2", "goes with --broker"),
        ("--broker {broker} --speed 0", "--speed is 0"),
        ("--broker {broker} --clock wall --speed 2", "--clock wall"),
        ("--broker localhost", "mqtt://HOST:PORT"),
        ("--broker {broker} --pmu x", "--pmu does not go with --broker"),
        ("--pmu localhost", "tcp://HOST:PORT"),
        ("--pmu x --fault future", "needs --broker"),
        ("--recording x.csv", "--out does not apply"),
        ("--config x.toml", "goes with --recording"),
    ],
)
def test_bad_options_are_named_and_write_nothing(tmp_path, capsys, args, words):
    args = args.format(broker=f"mqtt://127.0.0.1:{free_port()}")
    assert run("--out", tmp_path, *args.split()) == 2
    assert words in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_a_broker_that_is_not_there_is_named_and_the_same_command_can_be_tried_again(
    tmp_path, capsys
):
    broker = f"mqtt://127.0.0.1:{free_port()}"
    for _ in range(2):
        assert run("--out", tmp_path, "--broker", broker) == 2
        assert f"no connection to {broker}" in capsys.readouterr().err


def test_devices_are_served_over_c37118_once_a_client_asks(tmp_path):
    port, deadline = free_port(), time.monotonic() + 60
    address = f"tcp://127.0.0.1:{port}"

    def listen():
        while time.monotonic() < deadline:
            with socket.socket() as client:
                if not client.connect_ex(("127.0.0.1", port)):
                    client.sendall(pack(Kind.COMMAND, 1, Command.START.to_bytes(2), 0))
                    return client.makefile("rb").read()
            time.sleep(0.02)
        return b""

    with ThreadPoolExecutor() as pool:
        heard = pool.submit(listen)
        assert run("--out", tmp_path, "--pmu", address, "--hours", 0.05, "--speed", 1000) == 0
    assert [frame.kind for frame in Splitter().feed(heard.result())] == [Kind.DATA] * 36
    assert dlmp.load_config(tmp_path / "market.toml").gateway.stream[0].address == address


def test_an_event_that_the_recording_will_not_hold_says_so(tmp_path, capsys):
    events = ["--event", "capacitor:1", "--event", "substation-tap:5"]
    assert run("--out", tmp_path, "--buses", 20, "--hours", 0.05, *events) == 0
    lines = [line for line in capsys.readouterr().out.splitlines() if line.startswith("Event")]
    assert ["after the end" in line for line in lines] == [False, True]
