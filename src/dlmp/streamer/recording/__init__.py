"""Recordings: files of frames, read and written in bounded memory."""

from dlmp.streamer.recording.folders import recording_files
from dlmp.streamer.recording.reader import read_recording
from dlmp.streamer.recording.writer import (
    COLUMNS,
    PARQUET_SCHEMA,
    VALUES,
    iso_times,
    to_arrow,
    write_recording,
)

__all__ = [
    "COLUMNS",
    "PARQUET_SCHEMA",
    "VALUES",
    "iso_times",
    "read_recording",
    "recording_files",
    "to_arrow",
    "write_recording",
]
