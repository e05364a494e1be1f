"""The code and the tables on the pages of the built-in policies."""

import re
import shutil
from pathlib import Path

import pytest

import dlmp

ROOT = Path(__file__).parents[2]


def block(page, language):
    text = (ROOT / "docs" / page).read_text()
    return re.search(f"```{language}\n(.*?)```", text, re.DOTALL)[1]


def test_the_best_response_is_the_one_shown():
    exec(code := block("uncertainty.md", "python"), names := {})
    assert f"# {names['p_mw']:.4f}, {names['participation']:.4f}" in code


def test_the_aggregators_planner_runs(monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    exec(block("ev.md", "python"), {})
    assert re.search(r"A-LP22 257 \[0\.549\d* +1\.975", capsys.readouterr().out)


def test_the_fleet_shown_charges_in_the_village(tmp_path):
    for path in (ROOT / "examples").glob("village*"):
        shutil.copy(path, tmp_path)
    with (tmp_path / "village.toml").open("a") as file:
        file.write(block("ev.md", "toml"))
    depot = dlmp.clear(tmp_path / "village.toml", policy="ev-tariff").dispatch_table()
    depot = depot.query("participant == 'depot'")
    assert depot["p_mw"].sum() < -0.1
    assert depot["failure_probability"].max() == pytest.approx(0.03)
