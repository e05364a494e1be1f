"""No result outlives its inputs unmarked."""

import os
from types import SimpleNamespace

import pandas as pd
import pytest

from dlmp.common.errors import InputError
from dlmp.fleet import cluster, inputs
from dlmp.fleet.plan import load_jobs
from dlmp.fleet.work import run_job
from tests.fleet.test_fleet import REPLAY, feeders, run, tables
from tests.support.lane import market_file


def swap(path, old, new):
    """Keeps the size and the time, as a copy from an archive may."""
    before, text = path.stat(), path.read_text()
    assert old in text and len(old) == len(new)
    path.write_text(text.replace(old, new, 1))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def marks(fleet):
    return [job.fingerprint for job in load_jobs(fleet)]


def statuses(out):
    return tables(out)[0].set_index("feeder")["status"].to_dict()


def test_a_change_that_keeps_a_files_size_and_time_is_seen(tmp_path):
    fleet, out = feeders(tmp_path, 1), tmp_path / "out"
    assert run(fleet, "--out", out, "--serial") == 0
    swap(tmp_path / "f0.toml", "price = 20.0", "price = 90.0")
    assert run(fleet, "--out", out, "--serial") == 0
    assert tables(out)[1].set_index("bus")["energy"]["1"] == 90
    before = marks(fleet)
    (tmp_path / "f0.toml").touch()
    assert marks(fleet) == before
    swap(tmp_path / "monday.csv", "2026", "2027")
    assert marks(fleet) != before


@pytest.mark.parametrize("file", ["base.m", "weights.csv"])
def test_a_file_that_another_names_counts(tmp_path, file):
    fleet = feeders(tmp_path, 1, '[[simulate]]\nname = "a"\nnetwork = "amended.toml"\n')
    (tmp_path / "amended.toml").write_text('[network]\nfile = "base.m"')
    with (tmp_path / "f0.toml").open("a") as config:
        config.write('\n[network]\nfile = "amended.toml"\n[policy.own]\nweights = "weights.csv"')
    (tmp_path / file).write_text("1")
    before = marks(fleet)
    (tmp_path / file).write_text("2")
    changed = [old != new for old, new in zip(before, marks(fleet), strict=True)]
    assert changed == [True, file == "base.m"]


@pytest.mark.slow
def test_a_file_that_an_opendss_script_reads_counts_and_the_data_set_has_phases(tmp_path):
    lane = '[[replay]]\nname = "lane"\nconfig = "market.toml"\nrecordings = ["none.csv"]\n'
    fleet, out = feeders(tmp_path, 1, lane), tmp_path / "out"
    market_file(tmp_path, live=True)
    (tmp_path / "lane.dss").rename(tmp_path / "inner.dss")
    (tmp_path / "lane.dss").write_text("Redirect inner.dss")
    before = {job.feeder: job for job in load_jobs(fleet)}
    swap(tmp_path / "inner.dss", "kw=620", "kw=120")
    assert [job.feeder for job in load_jobs(fleet) if job != before[job.feeder]] == ["lane"]
    # The balanced feeder's file is the first, and a reader takes the columns from it.
    run(fleet, "--out", out, "--serial")
    assert set(tables(out)[1]["phase"]) == {""}


def test_a_plugins_version_counts(monkeypatch):
    plugin = SimpleNamespace(dist=SimpleNamespace(name="acme", version="1.2"))
    monkeypatch.setattr(inputs, "entry_points", lambda **_: [plugin])
    assert inputs.releases.__wrapped__("phasor", "own").endswith(" and acme 1.2")


@pytest.mark.parametrize("file", ["f0.toml", "monday.csv"])
def test_a_worker_refuses_an_older_copy_of_an_input(tmp_path, file):
    (job,) = load_jobs(feeders(tmp_path, 1))
    path = tmp_path / file
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:-1]))
    summary, found = run_job(job.model_dump_json())
    assert f"{file} is not as the command found it" in summary and not found


def test_a_run_that_is_cut_short_leaves_no_result_of_the_old_inputs(tmp_path, monkeypatch):
    fleet, out = feeders(tmp_path, 2), tmp_path / "out"
    assert run(fleet, "--out", out, "--serial") == 0
    swap(tmp_path / "f0.toml", "price = 20.0", "price = 90.0")

    def lose(text):
        assert statuses(out) == {"f0": "missing", "f1": "done"}
        raise cluster.SchedulerLost("the scheduler was lost")

    monkeypatch.setattr(cluster, "run_job", lose)
    assert run(fleet, "--out", out, "--serial") == 1
    assert statuses(out) == {"f0": "missing", "f1": "done"}
    assert set(tables(out)[1]["feeder"]) == {"f1"}


def test_jobs_that_are_no_longer_listed_do_not_pass_as_done_or_failed(tmp_path, capsys):
    fleet, out = feeders(tmp_path, 1, REPLAY.format("new", "mnday.csv")), tmp_path / "out"
    assert run(fleet, "--out", out, "--serial") == 1
    fleet.write_text(REPLAY.format("new", "monday.csv"))
    assert run(fleet, "--out", out, "--serial") == 0
    assert list(pd.read_parquet(out / "summary.parquet")["status"]) == ["unlisted", "done"]
    assert "no longer lists: 1." in capsys.readouterr().out


def test_results_may_not_go_into_a_recording(tmp_path, capsys):
    (fleet := tmp_path / "fleet.toml").write_text(REPLAY.format("a", "."))
    assert run(fleet, "--out", tmp_path / "out", "--serial") == 2
    assert "choose another --out" in capsys.readouterr().err


@pytest.mark.parametrize("pattern", ["june/*.csv", "june"])
def test_a_name_that_is_no_text_is_refused(tmp_path, pattern):
    (fleet := tmp_path / "fleet.toml").write_text(REPLAY.format("a", pattern))
    (tmp_path / "june").mkdir()
    try:
        (tmp_path / "june" / os.fsdecode(b"\xe9.csv")).touch()
    except (OSError, ValueError):
        pytest.skip("this file system has no such names")
    with pytest.raises(InputError, match="not UTF-8: rename it"):
        load_jobs(fleet)
