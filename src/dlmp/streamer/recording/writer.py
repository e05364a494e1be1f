"""The standard recording: `time,device,v_mag,v_ang,i_mag,i_ang`, and by phase `phase` too."""

import csv
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from dlmp.common.arrays import Integers
from dlmp.common.text import guard_cell
from dlmp.common.text_files import make_folder, rename_synced, write_whole, writing
from dlmp.files.tables.parquet import VERSION, VERSION_KEY
from dlmp.streamer.frames import Frames, device_and_phase

VALUES = ("v_mag", "v_ang", "i_mag", "i_ang")
COLUMNS = ("time", "device", *VALUES)
KEYS = ["time", "device", "phase"]
PARQUET_SCHEMA = pa.schema(
    [
        ("time", pa.timestamp("ns", "UTC")),
        ("device", pa.dictionary(pa.int32(), pa.string())),
        *((name, pa.float64()) for name in VALUES),
    ],
    metadata={VERSION_KEY: str(VERSION)},
)


def parquet_schema(by_phase: bool) -> pa.Schema:
    phase = PARQUET_SCHEMA.field("device").with_name("phase")
    return PARQUET_SCHEMA.insert(2, phase) if by_phase else PARQUET_SCHEMA


def write_recording(path: Path, batches: Iterable[Frames], *, by_phase: bool = False) -> None:
    """Write frames with every digit: as Parquet if the name ends so, else as CSV or `.csv.gz`."""
    if path.suffix.lower() == ".parquet":
        _write_parquet(path, batches, by_phase)
        return
    with write_whole(path) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(parquet_schema(by_phase).names)
        for frames in batches:
            names = [
                np.array([guard_cell(name) for name in column], object)[frames.device]
                for column in _names(frames, by_phase)
            ]
            columns = chain([iso_times(frames.time_ns)], names, frames.values.T.tolist())
            writer.writerows(zip(*columns, strict=True))


def to_arrow(frames: Frames, by_phase: bool = False) -> pa.Table:
    names = [
        pa.array(column, pa.string()).dictionary_encode().take(frames.device)
        for column in _names(frames, by_phase)
    ]
    return pa.table([frames.time_ns, *names, *frames.values.T], schema=parquet_schema(by_phase))


def from_arrow(batch: pa.RecordBatch) -> Frames:
    """The frames that `to_arrow` was given."""
    device = batch["device"]
    if "phase" in batch.schema.names:
        halves = (column.dictionary_decode() for column in (device, batch["phase"]))
        device = pc.binary_join_element_wise(*halves, ".").dictionary_encode()
    return Frames(
        tuple(device.dictionary.to_pylist()),
        device.indices.to_numpy().astype(np.int64),
        batch["time"].cast(pa.int64()).to_numpy(),
        np.column_stack([batch[name].to_numpy(zero_copy_only=False) for name in VALUES]),
    )


def _names(frames: Frames, by_phase: bool) -> list[Sequence[str]]:
    """The device, and by phase the phase, of each of the frames' names."""
    if not by_phase:
        return [frames.devices]
    halves = [device_and_phase(name) for name in frames.devices]
    return [[device for device, _ in halves], [phase for _, phase in halves]]


def iso_times(time_ns: Integers) -> list[str]:
    """Instants as ISO 8601, with only the decimals that they need."""
    instants, index = np.unique(time_ns, return_inverse=True)
    texts = np.datetime_as_string(instants.astype("datetime64[ns]")).tolist()
    short = [text.rstrip("0").removesuffix(".") + "Z" for text in texts]
    return [short[place] for place in index.tolist()]


def _write_parquet(path: Path, batches: Iterable[Frames], by_phase: bool) -> None:
    partial = path.with_name(path.name + ".partial")
    with writing(path):
        make_folder(path.parent)
        with pq.ParquetWriter(partial, parquet_schema(by_phase), use_dictionary=KEYS) as writer:
            for frames in batches:
                writer.write_table(to_arrow(frames, by_phase))
        rename_synced(partial, path)
