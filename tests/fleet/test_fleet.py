import signal
import subprocess
import sys
import threading

import pandas as pd
import pytest

from dlmp.cli import main
from dlmp.common.errors import InputError
from dlmp.fleet.plan import load_jobs
from dlmp.streamer.mqtt.broker import free_port
from dlmp.streamer.recording import write_recording
from tests.support.brokers import wait_for
from tests.support.daemons import MINUTE_NS, Market

pytestmark = pytest.mark.slow

LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "scheduler_kwargs": {"dashboard": False},
}
REPLAY = '[[replay]]\nname = "{}"\nconfig = "f0.toml"\nrecordings = ["{}"]\n'


def run(*arguments):
    with pytest.raises(SystemExit) as end:
        main(["fleet", *map(str, arguments)])
    return end.value.code


def feeders(folder, count, head=""):
    """Each has the same four minutes' recording, and a wholesale price of its own."""
    tables = {"market": {"period_minutes": 4, "horizon_periods": 1}}
    market = Market(folder, days=0.02, **tables)
    end_ns = market.world.time_ns + 4 * MINUTE_NS
    write_recording(folder / "monday.csv", market.world.run(end_ns))
    for number in range(count):
        market.path = folder / f"f{number}.toml"
        market.rewrite(substation={"price": 20.0 + number, "price_file": None})
        head += f'[[replay]]\nname = "f{number}"\nconfig = "f{number}.toml"\n'
        head += 'recordings = ["*day.csv"]\n'
    (folder / "fleet.toml").write_text(head)
    return folder / "fleet.toml"


def tables(out):
    summary = pd.read_parquet(out / "summary.parquet").drop(columns="cpu_seconds")
    return summary, pd.read_parquet(out / "prices"), pd.read_parquet(out / "dispatch")


def test_fifty_feeders_give_the_serial_results_though_a_worker_is_killed(tmp_path):
    distributed = pytest.importorskip("distributed")
    fleet, out, port = feeders(tmp_path, 50), tmp_path / "cluster", free_port()
    assert run(fleet, "--out", tmp_path / "serial", "--serial") == 0
    address = f"tcp://127.0.0.1:{port}"
    command = [sys.executable, "-m", "distributed.cli.dask_worker", address, "--host", "127.0.0.1"]
    command += [
        "--nthreads",
        "1",
        "--no-nanny",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
    ]
    command += ["--local-directory", tmp_path]
    with distributed.LocalCluster(0, scheduler_port=port, **LOOPBACK) as cluster:
        workers = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for _ in range(2)]
        known, held = cluster.scheduler.workers, []

        def kill():
            wait_for((out / "prices").exists, 300)
            # Stopped first, so that it surely dies with a job in hand.
            workers[0].send_signal(signal.SIGSTOP)
            victim = next(state for state in known.values() if state.pid == workers[0].pid)
            held.append(wait_for(lambda: len(victim.processing)))
            workers[0].kill()

        try:
            wait_for(lambda: len(known) == 2, 300)
            (killer := threading.Thread(target=kill)).start()
            assert run(fleet, "--out", out, "--scheduler", address) == 0
            killer.join()
            assert held and workers[0].wait() == -signal.SIGKILL
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    for serial, parallel in zip(tables(tmp_path / "serial"), tables(out), strict=True):
        pd.testing.assert_frame_equal(serial, parallel, check_exact=True)
    summary, prices, _ = tables(out)
    assert list(summary["status"]) == ["done"] * 50 and not summary["fallback"].any()
    head = prices[prices["bus"] == "1"].set_index("feeder")["energy"]
    assert head.to_dict() == {f"f{number}": 20.0 + number for number in range(50)}


def test_a_failed_job_stops_no_other_and_a_rerun_does_only_what_is_owed(tmp_path, capsys):
    fleet, out = feeders(tmp_path, 4), tmp_path / "out"
    sound = (tmp_path / "f1.toml").read_text()
    (tmp_path / "f1.toml").write_text("[market")
    assert run(fleet, "--out", out, "--serial") == 1
    assert "Failed: f1, monday" in capsys.readouterr().err
    summary = tables(out)[0].set_index("feeder")
    assert list(summary["status"]) == ["done", "failed", "done", "done"]
    assert "f1.toml" in summary["error"]["f1"]

    (tmp_path / "f1.toml").write_text(sound)
    (tmp_path / "f2.toml").write_text(sound + "\n")
    next(out.glob("prices/*/*/feeder=f3/*/*.parquet")).write_bytes(b"cut")
    assert run(fleet, "--out", out, "--serial") == 0
    assert "Jobs: 4, of which 1 are already done" in capsys.readouterr().out
    assert list(tables(out)[0]["price_min"].round()) == [20, 21, 21, 23]
    assert run(fleet, "--out", out) == 0
    assert "of which 4 are already done" in capsys.readouterr().out

    record = next(out.rglob("job.json"))
    record.write_text(record.read_text().replace('"version":1', '"version":2'))
    assert run(fleet, "--out", out) == 2
    assert "upgrade dlmp" in capsys.readouterr().err


def test_a_replayed_job_gives_the_prices_of_dlmp_replay(tmp_path):
    fleet = feeders(tmp_path, 1)
    assert run(fleet, "--out", tmp_path / "out", "--serial") == 0
    with pytest.raises(SystemExit):
        files = [
            tmp_path / "monday.csv",
            "--config",
            tmp_path / "f0.toml",
            "--out",
            tmp_path / "one",
        ]
        main(["replay", *map(str, files)])
    alone = pd.read_csv(tmp_path / "one" / "prices.csv")
    assert list(tables(tmp_path / "out")[1]["price_p"]) == pytest.approx(
        list(alone["price_p"]), abs=1e-6
    )


def test_the_local_cluster_simulates_and_names_stay_text(tmp_path):
    pytest.importorskip("distributed")
    fleet, out = tmp_path / "fleet.toml", tmp_path / "out"
    fleet.write_text(
        '[[simulate]]\nname = "../a=b"\nseed = 3\nbuses = 20\nhours = 0.25\ndays = [2026-06-02]\n'
    )
    assert run(fleet, "--out", out, "--workers", 1) == 0
    prices = tables(out)[1]
    assert set(prices["feeder"]) == {"../a=b-3"} and len(prices) == 20
    assert set(prices["cleared_at"]) == {pd.Timestamp("2026-06-02T00:15Z")}
    assert sorted(path.name for path in tmp_path.iterdir()) == ["fleet.toml", "out"]


def test_a_lost_scheduler_ends_the_run_and_fails_no_job(tmp_path, capsys):
    distributed = pytest.importorskip("distributed")
    (fleet := tmp_path / "fleet.toml").write_text('[[simulate]]\nname = "a"\ncount = 2')
    with distributed.LocalCluster(0, **LOOPBACK) as cluster:

        def close():
            wait_for(lambda: len(cluster.scheduler.tasks) == 2)
            cluster.close()

        (closer := threading.Thread(target=close)).start()
        assert run(fleet, "--out", tmp_path / "out", "--scheduler", cluster.scheduler_address) == 1
        closer.join()
    said = capsys.readouterr()
    assert "again to resume" in said.err and "Done: 0. Failed: 0." in said.out


def test_jobs_cross_feeders_days_models_and_policies(tmp_path):
    fleet = tmp_path / "fleet.toml"
    fleet.write_text(
        'models = ["phasor", "pls"]\npolicies = ["deterministic", "lpv"]\n'
        '[[simulate]]\nname = "a"\ncount = 3\ndays = [2026-06-01, 2026-06-02]\n'
    )
    assert len({job.partition for job in load_jobs(fleet)}) == 24


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "lists no feeder"),
        ('version = 2\n[[simulate]]\nname = "a"', "upgrade dlmp"),
        ('policies = ["lvp"]\n[[simulate]]\nname = "a"', "lpv"),
        ('[[simulate]]\nname = "a"\nhour = 2', "hours"),
        ('[[simulate]]\nname = "a"\n[[simulate]]\nname = "A"', "twice"),
        ('[[simulate]]\nname = "a"\nloops = 1', "give buses"),
        ('[[simulate]]\nname = "a"\nbuses = 3', "20 buses or more"),
        ('[[simulate]]\nname = "a"\nbuses = 20\nlevels = 4', "levels must"),
        ('[[simulate]]\nname = "a"\nbuses = 20\nmetered = 21', "metered must"),
        ('[[simulate]]\nname = "a"\nbuses = 20\nnetwork = "a.m"', "either"),
        ('[[simulate]]\nname = "a"\nmetered = 7', "15 or 33"),
        ('[[simulate]]\nname = "a"\ndays = [9999-12-31]', "2000 to 2100"),
        (REPLAY.format("007", "a.csv") + REPLAY.format("7", "a.csv"), "as one feeder"),
        (REPLAY.format("a", "__HIVE_DEFAULT_PARTITION__.csv"), "rename the recording"),
    ],
)
def test_a_bad_file_is_refused_by_name(tmp_path, text, message):
    (fleet := tmp_path / "fleet.toml").write_text(text)
    with pytest.raises(InputError, match=f"fleet.toml.*{message}"):
        load_jobs(fleet)


def test_a_known_model_is_refused_where_no_file_is_the_simulated_network(tmp_path, capsys):
    (fleet := tmp_path / "fleet.toml").write_text('models = ["ac"]\n[[simulate]]\nname = "a"')
    assert run(fleet, "--out", tmp_path / "out", "--serial") == 1
    assert "'ac' needs a `network`" in capsys.readouterr().err


def test_without_dask_the_error_names_the_extra(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "distributed", None)
    (fleet := tmp_path / "fleet.toml").write_text('[[simulate]]\nname = "a"')
    assert run(fleet, "--out", tmp_path / "out") == 2
    assert "dlmp[dask]" in capsys.readouterr().err
