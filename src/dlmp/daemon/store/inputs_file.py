"""`inputs.zip` in a folder of results: what each clearing had, in the store's own encoding."""

import hashlib
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path

from dlmp.common.errors import InputError
from dlmp.common.text_files import make_folder, rename_synced, writing
from dlmp.common.times import from_ns, to_ns
from dlmp.config.service import StoreTable
from dlmp.daemon.store.codec import CodecError, decode, encode
from dlmp.engine.assessment import Assessment
from dlmp.engine.evidence import Cleared
from dlmp.engine.pipeline import Result
from dlmp.files.results import INPUTS

_RUN, _STUDY = "clearings/", "study"


class InputsWriter:
    """Once the file has `most_mb`, it keeps no more grid models."""

    def __init__(self, path: Path, archive: zipfile.ZipFile, most_mb: float) -> None:
        self._path, self._archive, self._left = path, archive, most_mb * 1e6
        self._parts: set[str] = set()

    def add(self, result: Result) -> None:
        self._put(f"{_RUN}{to_ns(result.case.start)}", cleared(result))

    def add_study(self, own: Cleared) -> None:
        self._put(_STUDY, own)

    def _put(self, name: str, own: Cleared) -> None:
        bare = replace(own, assessment=Assessment(model=None))
        # A plug-in's own classes cannot be stored, which must not stop its run.
        for each in (own, bare) if self._left > 0 else (bare,):
            try:
                return self._write(name, encode(tuple(vars(each).values()), self._keep))
            except CodecError:
                continue
        return None

    def _keep(self, part: bytes) -> str:
        if (digest := hashlib.sha256(part).hexdigest()) not in self._parts:
            self._parts.add(digest)
            self._write(f"parts/{digest}", part)
        return digest

    def _write(self, name: str, data: bytes) -> None:
        self._left -= len(data)
        with writing(self._path):
            self._archive.writestr(zipfile.ZipInfo(name), data)


def cleared(result: Result) -> Cleared:
    spoilt = "a bus was de-energised" * bool(result.coverage.dead)
    return Cleared(result.case, result.assessment, result.clearing, result.metered, {}, spoilt)


@contextmanager
def writing_inputs(folder: Path, table: StoreTable | None = None) -> Iterator[InputsWriter]:
    """Enter it before the folder's `ClearingFiles`, so that it takes its name after those."""
    path = folder / INPUTS
    partial = path.with_name(f"{INPUTS}.partial")
    with writing(folder):
        make_folder(folder)
        archive = zipfile.ZipFile(partial, "w")
    try:
        yield InputsWriter(path, archive, (table or StoreTable()).inputs_mb)
        with writing(path):
            archive.close()
            rename_synced(partial, path)
    finally:
        with suppress(OSError):
            archive.close()
            partial.unlink(missing_ok=True)


class InputsReader:
    def __init__(self, path: Path, archive: zipfile.ZipFile) -> None:
        self._path, self._archive = path, archive
        names = (name.removeprefix(_RUN) for name in archive.namelist() if name.startswith(_RUN))
        self.times = [from_ns(int(name)) for name in names]
        """Of a replay's clearings."""
        # Its members are archives too, so one that is cut short may open as one of those.
        if not self.times and _STUDY not in archive.namelist():
            raise ValueError("it holds no clearing")

    def at(self, time: datetime) -> Cleared:
        return self._read(f"{_RUN}{to_ns(time)}")

    def study(self) -> Cleared | None:
        return self._read(_STUDY) if _STUDY in self._archive.namelist() else None

    def _read(self, name: str) -> Cleared:
        with _reading(self._path):
            return Cleared(
                *decode(self._archive.read(name), lambda n: self._archive.read(f"parts/{n}"))
            )


@contextmanager
def reading_inputs(folder: Path) -> Iterator[InputsReader]:
    with ExitStack() as stack:
        with _reading(path := folder / INPUTS):
            reader = InputsReader(path, stack.enter_context(zipfile.ZipFile(path)))
        yield reader


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (zipfile.BadZipFile, CodecError, OSError, LookupError, TypeError, ValueError) as error:
        mend = "run the command that wrote it again"
        raise InputError(f"{path}: cannot be read ({error}): {mend}") from None
