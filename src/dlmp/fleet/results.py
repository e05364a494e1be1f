"""A fleet's folder: partitioned Parquet, a record of each job, and the summary of them all."""

import json
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
from pydantic import ValidationError

from dlmp.common.errors import InputError
from dlmp.common.text_files import make_folder, rename_synced, write_whole, writing
from dlmp.fleet.plan import KEYS, VERSION, Job
from dlmp.fleet.work import TABLES, Summary

_PART = "part-0.parquet"
_RECORD = "job.json"


class Record(Summary):
    """A job's summary on disk. It is written after the tables, so a job that has one is whole."""

    version: int = VERSION
    key: dict[str, str]
    fingerprint: str
    sizes: dict[str, int]


class Results:
    """A fleet's folder of results."""

    def __init__(self, folder: Path, jobs: Sequence[Job]) -> None:
        self.folder, self.summary, self._jobs = folder, folder / "summary.parquet", jobs
        place = folder.resolve()
        for recording in {job.recording for job in jobs if job.recording and job.recorded}:
            if place.is_relative_to(recording.resolve()):
                raise InputError(
                    f"{folder} lies in the recording {recording}: choose another --out"
                )
        with writing(folder):
            (folder / "jobs").mkdir(parents=True, exist_ok=True)

    def owed(self) -> list[Job]:
        """The jobs to run. Their old results go at once, since the run may be cut short."""
        owed = [job for job in self._jobs if not self._has(job)]
        with writing(self.folder):
            if sum(self._discard(job) for job in owed):
                self.summarise()
        return owed

    def _discard(self, job: Job) -> bool:
        paths = [self.folder / "jobs" / job.partition / _RECORD]
        paths += [self.folder / name / job.partition / _PART for name in TABLES]
        found = [path for path in paths if path.exists()]
        for path in found:
            path.unlink()
        return bool(found)

    def _has(self, job: Job) -> bool:
        """Whether the job has succeeded on the same inputs, and its tables are still there."""
        record = _read(self.folder / "jobs" / job.partition / _RECORD)
        if record is None or record.error or record.fingerprint != job.fingerprint:
            return False
        paths = {self.folder / name / job.partition / _PART: n for name, n in record.sizes.items()}
        return all(path.is_file() and path.stat().st_size == n for path, n in paths.items())

    def add(self, job: Job, summary: Summary, tables: dict[str, bytes]) -> None:
        path = self.folder / "jobs" / job.partition / _RECORD
        with writing(self.folder):
            for name, data in tables.items():
                _write(self.folder / name / job.partition / _PART, data)
        sizes = {name: len(data) for name, data in tables.items()}
        record = Record(**dict(summary), key=job.key, fingerprint=job.fingerprint, sizes=sizes)
        with write_whole(path) as file:
            file.write(record.model_dump_json())

    def summarise(self) -> pd.DataFrame:
        """A row for each of the fleet's jobs, and for any other whose tables are in the folder."""
        listed, rows = {tuple(job.key.values()): job for job in self._jobs}, []
        for record in filter(None, map(_read, (self.folder / "jobs").rglob(_RECORD))):
            if listed.pop(tuple(record.key.values()), None):
                status = "failed" if record.error else "done"
            elif record.error:
                continue
            else:
                status = "unlisted"
            rows.append(record.key | {"status": status} | dict(record))
        rows += [job.key | {"status": "missing"} | dict(Summary()) for job in listed.values()]
        table = pd.DataFrame(rows, columns=[*KEYS, "status", *Summary.model_fields])
        table = table.astype(dict.fromkeys(table.filter(like="price_"), float))
        with writing(self.summary):
            _write(self.summary, table.sort_values(list(KEYS)).to_parquet(index=False))
        return table


def _write(path: Path, data: bytes) -> None:
    # Readers of a data set pass over a name that starts with a dot.
    partial = path.with_name(f".{path.name}.partial")
    make_folder(path.parent)
    partial.write_bytes(data)
    rename_synced(partial, path)


def _read(path: Path) -> Record | None:
    """A job's record, or None if it is missing or damaged: the job then runs again."""
    try:
        data = json.loads(path.read_bytes())
        newer = data["version"] > VERSION
        record = None if newer else Record.model_validate(data)
    except (OSError, ValueError, ValidationError, LookupError, TypeError):
        return None
    if newer:
        raise InputError(f"{path}: a newer dlmp wrote it: upgrade dlmp, or choose another --out")
    return record
