import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dlmp.common.text_files import write_whole
from dlmp.config.service import StoreTable
from dlmp.daemon.store.recorder import Recorder
from dlmp.files.results import write_table
from dlmp.streamer.frames import Frames
from dlmp.streamer.recording.writer import write_recording

pytestmark = pytest.mark.skipif(not Path("/proc/self/fd").exists(), reason="needs /proc")
FRAMES = Frames(("a",), np.zeros(1, int), np.zeros(1, int), np.ones((1, 4)))


@pytest.fixture
def synced(tmp_path, monkeypatch):
    """Each sync: the path, and a file's size or a folder's names at that moment."""
    found = []

    def note(descriptor):
        path = Path(f"/proc/self/fd/{descriptor}").resolve()
        held = sorted(p.name for p in path.iterdir()) if path.is_dir() else path.stat().st_size
        found.append((str(path.relative_to(tmp_path)), held))

    monkeypatch.setattr(os, "fsync", note)
    return found


def write_text(path):
    with write_whole(path) as file:
        file.write("a")


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.gz", write_text),
        ("a.csv", lambda path: write_table(path, pd.DataFrame({"a": [1]}))),
        ("a.parquet", lambda path: write_recording(path, [FRAMES])),
    ],
)
def test_a_file_is_synced_whole_and_then_its_name(tmp_path, synced, name, write):
    write(path := tmp_path / "new" / name)
    assert synced[0] == (".", ["new"])
    assert synced[-2:] == [(f"new/{name}.partial", path.stat().st_size), ("new", [name])]


def test_frames_are_on_disk_from_when_they_are_added(tmp_path, synced):
    recorder, spool = Recorder(tmp_path, StoreTable(reserve_mb=0)), tmp_path / "recording.spool"
    for _ in range(2):
        recorder.add(FRAMES, None)
        assert synced[-1] == (spool.name, spool.stat().st_size)
    assert synced[0] == (".", [spool.name])
    recorder.close()
    (file,) = recorder.folder.iterdir()
    assert synced[-2:] == [("recordings", [file.name]), (".", ["recordings"])]
