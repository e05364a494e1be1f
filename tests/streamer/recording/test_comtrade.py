"""COMTRADE records, written here by the standard's layout, give their phasors."""

import struct

import numpy as np
import pytest

from dlmp.common.errors import InputError
from dlmp.config.field import RecordingTable
from dlmp.streamer.recording.survey import Survey
from tests.support.field import assert_same, made_frames, market, read

FRAMES = made_frames(devices=("pmu1",))
CONFIG = market(["pmu1"], recording={"time_zone": "Europe/Berlin"})
# Name, phase, unit, the ratio's two sides, and what the stored value must be multiplied by.
NAMED = [
    ("V1 MAG", "", "kV", "1,1,P", 1e3),
    ("V1 ANG", "", "deg", "1,1,P", 1),
    ("I1 MAG", "", "A", "400,5,S", 80),
    ("I1 ANG", "", "rad", "400,5,S", 180 / np.pi),
]
FIELDS = [
    ("pmu1:Bus", "+m", "V", "1,1,P", 1),
    ("pmu1:Bus", "+a", "deg", "1,1,P", 1),
    ("pmu1:Feeder", "+m", "A", "1,1,P", 1),
    ("pmu1:Feeder", "+a", "deg", "1,1,P", 1),
]


def record(folder, channels=NAMED, form="ASCII", year=1999, single=False, kept=12):
    counts = np.round(FRAMES.values / [row[4] for row in channels] * 1e5).astype(int)
    lines = [f"pmu1,relay,{year}", "4,4A,0D"]
    for k, (name, phase, unit, ratio, _) in enumerate(channels, 1):
        lines.append(f"{k},{name},{phase},,{unit},1e-5,0,0,-2e9,2e9,{ratio}")
    start = f"01/06/2026,{'14:00' if year == 1999 else '08:30'}:00.000000"
    lines += ["50", "1", "2,12", start, start, form, "1", *["-3h30,-3h30", "0,0"] * (year == 2013)]
    rows = [(k + 1, 500_000 * k, *row) for k, row in enumerate(counts[:kept].tolist())]
    data = b"".join(
        ",".join(map(str, row)).encode() + b"\r\n" if form == "ASCII" else struct.pack("<6i", *row)
        for row in rows
    )
    header = "\r\n".join([*lines, ""]).encode()
    if single:
        between = f"--- file type: DAT {form}: {len(data)} ---\r\n".encode()
        (folder / "a.cff").write_bytes(b"--- file type: CFG ---\r\n" + header + between + data)
    else:
        (folder / "A.CFG").write_bytes(header)
        (folder / "A.DAT").write_bytes(data)
    return folder


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"channels": FIELDS},
        {"form": "BINARY32", "year": 2013},
        {"form": "BINARY32", "year": 2013, "single": True},
    ],
)
def test_phasors(tmp_path, options):
    assert_same(read(record(tmp_path, **options), CONFIG, pytest.fail), FRAMES, rtol=2e-5)


def test_either_file_names_the_record_and_a_replay_needs_its_zone(tmp_path):
    files = sorted(record(tmp_path).iterdir())
    for named in (files, files[:1], files[1:]):
        summary = Survey(named, RecordingTable()).summary()
        assert [device["usable_frames"] for device in summary["devices"]] == [12]
        assert "time_zone" in summary["warnings"][0]
    with pytest.raises(InputError, match="COMTRADE record have no zone"):
        read(files, market(["pmu1"]))


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"channels": [(n, "", "V", "1,1,P", 1) for n in ("VA", "VB", "VC", "VN")]}, "waveforms"),
        ({"kept": 11}, "cut short"),
        ({"kept": 1}, "fewer samples"),
        ({"form": "PACKED"}, "cannot be read"),
        ({"channels": [(*row[:3], "0,0,S", 1) for row in NAMED]}, "has no ratio"),
    ],
)
def test_refusals(tmp_path, options, said):
    with pytest.raises(InputError, match=f"COMTRADE.*{said}"):
        read(record(tmp_path, **options), CONFIG)
