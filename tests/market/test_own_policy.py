"""The package that docs/policies.md has its reader write, installed and run as the page says."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import dlmp

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]


def test_the_pages_policy_installs_and_prices_carbon(tmp_path):
    page = (ROOT / "docs" / "policies.md").read_text()
    project, module, table, commands = re.findall(r"```\w+\n(.*?)```", page, re.DOTALL)
    names = re.findall(r"^`(carbon-cap/\S+)`", page, re.MULTILINE)
    (tmp_path / "carbon-cap").mkdir()
    for name, text in zip(names, (project, module), strict=True):
        (tmp_path / name).write_text(text)
    for path in (ROOT / "examples").glob("village*"):
        shutil.copy(path, tmp_path)
    village = (tmp_path / "village.toml").read_text()
    (tmp_path / "village.toml").write_text(village + table)

    install, clear = map(shlex.split, commands.splitlines())
    offline = ["--isolated", "--no-index", "--no-deps", "--no-build-isolation", "--no-cache-dir"]
    for command in ([*install, *offline, "--disable-pip-version-check", "--target", "site"], clear):
        done = subprocess.run(
            [sys.executable, "-m", *command],
            cwd=tmp_path,
            env=os.environ | {"PYTHONPATH": str(tmp_path / "site")},
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr

    prices, dispatch = (
        pd.read_csv(tmp_path / "capped" / f"{n}.csv") for n in ("prices", "dispatch")
    )
    (carbon,) = set(prices["carbon_price"])
    engine = dispatch.query("participant == 'engine'")["p_mw"]
    assert carbon > 1 and 0.7 * engine.mean() == pytest.approx(0.035, abs=1e-5)
    # A tax at the cap's price must lead to the same prices.
    taxed = village.replace("cost_linear = 70", f"cost_linear = {70 + 0.7 * carbon}")
    (tmp_path / "taxed.toml").write_text(taxed)
    expected = dlmp.clear(tmp_path / "taxed.toml").price_table()["price_p"]
    assert prices["price_p"].tolist() == pytest.approx(expected.tolist(), abs=1e-3)
