"""The standard recording: `time,device,v_mag,v_ang,i_mag,i_ang`."""

import csv
from collections.abc import Iterable
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dlmp.common.arrays import Integers
from dlmp.common.text import guard_cell
from dlmp.common.text_files import make_folder, rename_synced, write_whole, writing
from dlmp.files.tables.parquet import VERSION, VERSION_KEY
from dlmp.streamer.frames import Frames

VALUES = ("v_mag", "v_ang", "i_mag", "i_ang")
COLUMNS = ("time", "device", *VALUES)
PARQUET_SCHEMA = pa.schema(
    [
        ("time", pa.timestamp("ns", "UTC")),
        ("device", pa.dictionary(pa.int32(), pa.string())),
        *((name, pa.float64()) for name in VALUES),
    ],
    metadata={VERSION_KEY: str(VERSION)},
)


def write_recording(path: Path, batches: Iterable[Frames], by_phase: bool = False) -> None:
    """Write frames with every digit: as Parquet if the name ends so, else as CSV or `.csv.gz`.

    `by_phase`, a CSV file gives the `a` of `pmu671.a` a column of its own.
    """
    if path.suffix.lower() == ".parquet":
        _write_parquet(path, batches)
        return
    with write_whole(path) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow((*COLUMNS[:2], *["phase"] * by_phase, *VALUES))
        for frames in batches:
            parts = [guard_cell(name).rsplit(".", int(by_phase)) for name in frames.devices]
            names = np.array(parts, object).reshape(-1, 1 + by_phase)
            columns = chain(
                [iso_times(frames.time_ns), *names[frames.device].T], frames.values.T.tolist()
            )
            writer.writerows(zip(*columns, strict=True))


def to_arrow(frames: Frames) -> pa.Table:
    names = pa.array(frames.devices, pa.string())
    device = pa.DictionaryArray.from_arrays(frames.device.astype(np.int32), names)
    return pa.table([frames.time_ns, device, *frames.values.T], schema=PARQUET_SCHEMA)


def iso_times(time_ns: Integers) -> list[str]:
    """Instants as ISO 8601, with only the decimals that they need."""
    instants, index = np.unique(time_ns, return_inverse=True)
    texts = np.datetime_as_string(instants.astype("datetime64[ns]")).tolist()
    short = [text.rstrip("0").removesuffix(".") + "Z" for text in texts]
    return [short[place] for place in index.tolist()]


def _write_parquet(path: Path, batches: Iterable[Frames]) -> None:
    partial = path.with_name(path.name + ".partial")
    with writing(path):
        make_folder(path.parent)
        with pq.ParquetWriter(partial, PARQUET_SCHEMA, use_dictionary=["time", "device"]) as writer:
            for frames in batches:
                writer.write_table(to_arrow(frames))
        rename_synced(partial, path)
