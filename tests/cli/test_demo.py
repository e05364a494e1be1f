import re
import subprocess
import sys
from datetime import timedelta

import numpy as np
import pytest

from dlmp.simulators.loop import Loop
from dlmp.simulators.study import study33
from tests.support.opf import optimum


def demo(folder, *args):
    command = [sys.executable, "-m", "dlmp", "demo", *args]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=300)


def test_the_demo_prints_its_real_error_and_leaves_nothing_behind(tmp_path):
    done = demo(tmp_path, "--hours", "0.5")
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


def test_a_demo_too_short_to_clear_is_refused(tmp_path):
    done = demo(tmp_path, "--hours", "0.1")
    assert done.returncode == 2
    assert "--hours is 0.1" in done.stderr
