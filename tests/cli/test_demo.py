import json
import re
import signal
import subprocess
import sys
from datetime import timedelta

import numpy as np
import pytest

from dlmp.simulators.loop import Loop
from dlmp.simulators.presets import with_preset
from dlmp.simulators.study import study33
from dlmp.simulators.world import World
from tests.support.daemons import get
from tests.support.opf import optimum
from tests.support.views import dlmp, report_data

pytestmark = pytest.mark.slow


def demo(folder, *args):
    command = [sys.executable, "-m", "dlmp", "demo", *args]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=300)


def test_the_demo_prints_its_real_error_and_leaves_nothing_behind(tmp_path):
    done = demo(tmp_path, "--hours", "0.5", "--preset", "bench")
    assert (done.returncode, done.stderr) == (0, "")
    assert re.findall(r"^(\d\d:\d\d) +\d", done.stdout, re.MULTILINE) == ["15:15", "15:30"]
    assert not list(tmp_path.iterdir())
    scenario, errors = study33(), []
    for step in Loop(scenario, timedelta(hours=0.5)).steps():
        clearing = step.result.clearing
        exact = optimum(scenario, clearing.cleared_at, energy_mwh=step.energy_mwh)
        errors.append(100 * abs(clearing.prices.price_p[0] / exact.price[0].real - 1))
    printed = re.search(r"true AC prices: mean ([\d.]+) %", done.stdout.splitlines()[-1])
    assert float(printed[1]) == pytest.approx(np.mean(errors), abs=0.003)


def test_the_last_period_is_cleared_though_a_device_is_silent_at_its_end(tmp_path):
    world = World(with_preset(study33(), "field"))
    *_, frames = world.run(world.time_ns + world.scenario.period_ns, 20 * 10**9)
    assert len(set(frames.device)) < len(world.devices)
    done = demo(tmp_path, "--hours", "0.25")
    assert (done.returncode, done.stderr) == (0, "")
    assert re.findall(r"^(\d\d:\d\d) +\d", done.stdout, re.MULTILINE) == ["15:15"]


def test_a_pilot_is_priced_at_every_node_and_beats_the_wholesale_price(tmp_path):
    done = demo(tmp_path, "--pilot", "--hours", "0.25", "--preset", "bench", "--seed", "1")
    assert (done.returncode, done.stderr) == (0, "")
    flat, mean, priced, nodes = re.search(
        r"off by ([\d.]+) %.*mean ([\d.]+) %.*over (\d+) of (\d+) prices", done.stdout, re.S
    ).groups()
    assert priced == nodes
    assert float(mean) < float(flat) / 2


def test_a_demo_too_short_to_clear_is_refused(capsys):
    assert dlmp("demo", "--hours", "0.1") == 2
    assert "--hours is 0.1" in capsys.readouterr().err


def test_the_demo_keeps_its_page_open_and_saves_a_report(tmp_path, capsys):
    command = [sys.executable, "-m", "dlmp", "demo", "--hours", "0.25", "--stay", "--out", "d"]
    with subprocess.Popen(
        command,
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        text=True,
        # A test runner in the background may have been told to ignore Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as running:
        try:
            said = ""
            while "until Ctrl-C" not in said and (line := running.stdout.readline()):
                said += line
            url = re.search(r"Watch it at (http://127\.0\.0\.1:\d+/)", said)[1]
            served = json.loads(get(url + "api/market")[1])
            running.send_signal(signal.SIGINT)
            assert running.wait(60) == 0
        finally:
            running.kill()
    printed = float(re.search(r"true AC prices: mean ([\d.]+) %", said)[1])
    for view in (served, report_data(tmp_path / "d" / "report.html")):
        assert [run["name"] for run in view["runs"]] == ["phasor", "true AC"]
        assert view["runs"][0]["comparison"]["mean_percent"] == pytest.approx(printed, abs=0.001)
    assert dlmp("demo", "--out", tmp_path / "d") == 2
    assert "d is not empty" in capsys.readouterr().err
