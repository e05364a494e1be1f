"""Runs by phase, in a report's data."""

import json

import pandas as pd
import pytest

from tests.support.lane import market_file
from tests.support.views import dlmp, made, made_by_phase, report_data, written


@pytest.mark.slow
def test_a_report_holds_each_phases_price_and_limit(tmp_path):
    out, html = tmp_path / "out", tmp_path / "report.html"
    assert dlmp("clear", market_file(tmp_path), "--out", out) == 0
    assert dlmp("report", out, "--out", html) == 0
    (run,), record = report_data(html)["runs"], json.loads((out / "run.json").read_text())
    rows = pd.read_csv(out / "prices.csv").iloc[: len(run["buses"])]
    assert run["buses"] == record["buses"] == rows["bus"].tolist()
    assert run["phases"] == record["phases"] == rows["phase"].tolist()
    assert run["prices"]["price_p"][0] == rows["price_p"].tolist()
    assert [unit["legs"] for unit in run["participants"]] == [["b"], ["ab", "bc", "ca"]]
    shadows = zip(run["limits"], run["grid"]["shadow_price"][0], strict=True)
    (limit,) = (limit for limit, shadow in shadows if abs(shadow) > 1e-4)
    assert [limit[key] for key in ("kind", "element", "phase")] == ["line_a", "lane1", "b"]


def test_prices_are_compared_phase_with_phase_however_it_is_spelt(tmp_path, capsys):
    own, html = written(tmp_path / "own", [made_by_phase(1, 2)]), tmp_path / "report.html"
    other, time = tmp_path / "other.csv", "2026-06-01T15:15:00Z"
    other.write_text(f"period_start,bus,phase,price_p\n{time},1,C,31.02\n{time},1,2,31.51\n")
    assert dlmp("report", own, "--reference", other, "--out", html) == 0
    found = report_data(html)["runs"][0]["comparison"]
    assert (found["prices"], found["mean"]) == (2, pytest.approx(0.25))
    other.write_text(other.read_text() + f"{time},1,b,9\n")
    assert dlmp("report", other, "--out", html) == 2
    assert "bus '1.b' has two rows" in capsys.readouterr().err


def test_a_balanced_run_says_nothing_of_phases_and_is_not_compared_with_them(tmp_path, capsys):
    own, html = written(tmp_path / "own", [made(1, ["1", "2"])]), tmp_path / "report.html"
    assert dlmp("report", own, "--out", html) == 0
    text = json.dumps(report_data(html)) + (own / "run.json").read_text()
    assert "phase" not in text and "legs" not in text
    assert dlmp("report", own, written(tmp_path / "b", [made_by_phase(1, 2)]), "--out", html) == 2
    assert "both by phase or neither" in capsys.readouterr().err
