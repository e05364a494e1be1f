import numpy as np
import pyarrow.parquet as pq
import pytest

from dlmp.common.times import to_ns
from dlmp.config.service import StoreTable
from dlmp.daemon.store.recorder import Recorder
from dlmp.streamer.frames import Frames
from tests.support.daemons import MINUTE_NS, at

START_NS = to_ns(at(0))


def record(recorder, minutes, needed_ns=2**62):
    for minute in minutes:
        time_ns = np.full(2, START_NS + minute * MINUTE_NS)
        values = np.array([[minute, 1 / 3, np.nan, -0.0], [1, 2, 3, 4]])
        recorder.add(Frames(("a", "=b"), np.arange(2), time_ns, values), time_ns[0], needed_ns)


def minutes(recorder, since=0):
    batches = recorder.since(START_NS + since * MINUTE_NS)
    return [int(value) for frames in batches for value in frames.values[::2, 0]]


def test_files_rotate_and_hold_every_digit(tmp_path):
    recorder = Recorder(tmp_path, StoreTable(reserve_mb=0))
    record(recorder, range(50))
    recorder.close()
    files = sorted(recorder.folder.iterdir())
    assert [pq.read_metadata(file).num_rows for file in files] == [30, 30, 30, 10]
    table = pq.read_table(files[0])
    assert table.column_names == ["time", "device", "v_mag", "v_ang", "i_mag", "i_ang"]
    assert table.schema.metadata[b"dlmp.recording.version"] == b"1"
    assert table["v_ang"][0].as_py() == 1 / 3 and table["device"][1].as_py() == "=b"
    for since in range(50):
        assert minutes(recorder, since) == list(range(since, 50))


def test_a_spool_cut_anywhere_keeps_its_whole_batches(tmp_path):
    table = StoreTable(reserve_mb=0)
    record(Recorder(tmp_path, table), range(3))
    data, counts = (tmp_path / "recording.spool").read_bytes(), []
    for size in [*range(0, len(data), 61), len(data)]:
        (folder := tmp_path / str(size)).mkdir()
        (folder / "recording.spool").write_bytes(data[:size])
        recorder = Recorder(folder, table)
        recorder.close()
        counts.append(len(kept := minutes(recorder)))
        assert kept == list(range(len(kept))) and not recorder.fault
    assert counts == sorted(counts) and set(counts) == {0, 1, 2, 3}


def test_old_files_go_but_not_those_that_a_restart_needs_nor_anyone_elses(tmp_path):
    recorder = Recorder(tmp_path, StoreTable(recording_days=1 / 24, reserve_mb=0))
    recorder.folder.mkdir()
    (other := recorder.folder / "0-notes.parquet").write_text("mine")
    record(recorder, range(200), needed_ns=START_NS + 20 * MINUTE_NS)
    assert minutes(recorder)[0] in (0, 15)
    record(recorder, range(200, 300))
    assert 180 <= minutes(recorder)[0] <= 300 - 60
    assert other.exists()


def test_the_limit_on_size_holds(tmp_path):
    recorder = Recorder(tmp_path, StoreTable(recording_mb=0.01, reserve_mb=0))
    record(recorder, range(300))
    sizes = [path.stat().st_size for path in sorted(recorder.folder.iterdir())]
    assert 5000 < sum(sizes[:-1]) <= 10_000


def test_recording_pauses_while_the_disk_is_short_of_its_reserve(tmp_path, caplog):
    recorder = Recorder(tmp_path, StoreTable(reserve_mb=0))
    record(recorder, [0])
    recorder._table = StoreTable(reserve_mb=1e12)
    record(recorder, [1, 2])
    assert "reserve_mb" in recorder.fault and len(caplog.records) == 1
    recorder._table = StoreTable(reserve_mb=0)
    record(recorder, [3])
    recorder.close()
    assert minutes(recorder) == [0, 3] and not recorder.fault


def record_astray(recorder, minute, weeks):
    now_ns = START_NS + minute * MINUTE_NS
    time_ns = np.full(100, now_ns + weeks * 7 * 1440 * MINUTE_NS)
    recorder.add(Frames(("c",), np.zeros(100, int), time_ns, np.full((100, 4), -1.0)), now_ns, 0)


@pytest.mark.parametrize("weeks", [1024, -1024])
@pytest.mark.parametrize("astray", [[20], range(200)], ids=["once", "always"])
@pytest.mark.parametrize("crash", [False, True])
def test_a_wrong_clock_decides_nothing_that_is_kept_or_read(tmp_path, weeks, astray, crash):
    table = StoreTable(recording_days=1 / 24, reserve_mb=0)
    recorder = Recorder(tmp_path, table)
    for minute in range(200):
        record(recorder, [minute], needed_ns=START_NS + (minute - 5) * MINUTE_NS)
        if minute in astray:
            record_astray(recorder, minute, weeks)
        if crash and minute in (20, 199):
            (recorder := Recorder(tmp_path, table)).close()
    recorder.close()
    kept = [minute for minute in minutes(recorder) if minute >= 0]
    assert 90 <= kept[0] <= 140 and kept == list(range(kept[0], 200))
    assert [minute for minute in minutes(recorder, 150) if minute >= 0] == list(range(150, 200))
