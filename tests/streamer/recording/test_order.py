"""Parquet, and sorting in bounded memory."""

import tracemalloc
from contextlib import closing

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from dlmp.common.errors import InputError
from dlmp.streamer.recording import read_recording, sorter, to_arrow, write_recording
from dlmp.streamer.recording.sorter import Block, Sorter
from tests.support.field import assert_same, long_table, made_frames, market, read


@pytest.mark.parametrize("seed", range(8))
def test_the_sorter_agrees_with_a_stable_sort(monkeypatch, seed):
    monkeypatch.setattr(sorter, "MEMORY_ROWS", 600)
    random = np.random.default_rng(seed)
    time_ns = random.integers(0, [50, 10**6][seed % 2], 6000) + np.arange(6000) * (seed // 2) * 99
    rows, out = Block(time_ns, np.arange(6000), random.random((6000, 2))), []
    with closing(Sorter(2)) as sorting:
        for start in range(0, 6000, 250):
            sorting.add(rows.rows(slice(start, start + 250)))
            out += sorting.pop(int(time_ns[start + 250 :].min(initial=2**62)) - 1)
        assert sorting.size == 0
    order = np.argsort(time_ns, kind="stable")
    assert np.concatenate([block.key for block in out]).tolist() == order.tolist()
    assert (np.concatenate([block.values for block in out]) == rows.values[order]).all()


@pytest.mark.parametrize("shape", ["in order", "by device", "by channel"])
def test_memory_does_not_grow_with_length(tmp_path, monkeypatch, shape):
    monkeypatch.setattr(sorter, "MEMORY_ROWS", 4096)
    peaks = []
    for instants in (4000, 24_000):
        frames = made_frames(instants)
        table = long_table(frames).assign(time=frames.time_ns)
        table = table if shape == "in order" else table.sort_values("device", kind="stable")
        table = table.melt(["time", "device"]) if shape == "by channel" else table
        table.to_parquet(path := tmp_path / "a.parquet", index=False, row_group_size=4000)
        config = market()
        tracemalloc.start()
        count = sum(map(len, read_recording(path, config=config)))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert count == len(frames)
    assert peaks[1] < 1.5 * peaks[0]


def test_overlapping_files_in_order_of_arrival(tmp_path):
    frames = made_frames(200)
    arrival = np.argsort(frames.time_ns + frames.device * 20 * 10**9, kind="stable")
    for number, rows in enumerate(np.array_split(arrival, 5)):
        pq.write_table(to_arrow(frames.rows(rows)), tmp_path / f"{9 - number}.parquet", 50)
    assert_same(read(tmp_path), frames, rtol=0)


def test_parquet_streams_and_reports_its_progress(tmp_path):
    frames = made_frames(100)
    pq.write_table(to_arrow(frames), path := tmp_path / "a.parquet", row_group_size=30)
    done = []
    batches = read_recording(path, done.append)
    assert len(next(batches)) == 30
    assert sum(map(len, batches)) == 270
    assert sum(done) == pytest.approx(path.stat().st_size, abs=10)


def test_a_newer_version_is_refused(tmp_path):
    table = to_arrow(made_frames()).replace_schema_metadata({"dlmp.recording.version": "2"})
    pq.write_table(table, path := tmp_path / "a.parquet")
    with pytest.raises(InputError, match=r"a\.parquet: .* version is '2'.* upgrade dlmp"):
        read(path)


def test_an_unfinished_file_is_refused(tmp_path):
    write_recording(path := tmp_path / "a.parquet", [made_frames()])
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(InputError, match=r"a\.parquet: this Parquet file is unfinished"):
        read(path)


def test_parquets_own_types(tmp_path):
    frames = made_frames(devices=("1", "2"))
    v = frames.values[:, 0] * np.exp(1j * np.radians(frames.values[:, 1]))
    columns = {
        "time": pa.array(frames.time_ns // 10**6, pa.timestamp("ms", "Asia/Tokyo")),
        "device": frames.device + 1,
        "v": pa.StructArray.from_arrays([v.real, v.imag], ["real", "imag"]),
        "i_mag": frames.values[:, 2].astype(np.float32),
        "i_ang": frames.values[:, 3],
    }
    pq.write_table(pa.table(columns), path := tmp_path / "a.parquet")
    assert_same(read(path, market(frames.devices)), frames, rtol=1e-7)
    columns["time"] = columns["time"].cast(pa.timestamp("ms"))
    pq.write_table(pa.table(columns), path)
    with pytest.raises(InputError, match=r"row 1: time .* has no zone"):
        read(path, market(frames.devices))
