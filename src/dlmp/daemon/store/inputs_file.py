"""`inputs.zip` in a folder of results: what each clearing had, in the store's own encoding."""

import hashlib
import json
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path

from dlmp.common.errors import InputError
from dlmp.common.text_files import make_folder, rename_synced, writing
from dlmp.common.times import from_ns, to_ns
from dlmp.config import Config
from dlmp.config.network import PolicyTables
from dlmp.config.plugins import make_policy
from dlmp.config.service import StoreTable
from dlmp.config.study import StudyConfig
from dlmp.daemon.store.codec import CodecError, decode, encode
from dlmp.engine.assessment import Assessment
from dlmp.engine.evidence import Cleared
from dlmp.engine.pipeline import Result
from dlmp.files.results import INPUTS
from dlmp.market.policy import Policy

_RUN, _STUDY = "clearings/", "study"
_POLICY = "policy.json"
_KEPT = ("case", "assessment", "clearing", "metered", "readings", "spoilt")


class InputsWriter:
    """Once the file has `[store] inputs_mb`, it keeps no more grid models."""

    def __init__(self, path: Path, archive: zipfile.ZipFile, config: Config | StudyConfig) -> None:
        self._path, self._archive, market = path, archive, config.market
        self._left = 1e6 * getattr(config, "store", StoreTable()).inputs_mb
        self._parts: set[str] = set()
        tables = config.policy.model_copy(update={"folder": config.policy.folder.resolve()})
        self._write(
            _POLICY,
            json.dumps([market.policy, market.model, tables.model_dump(mode="json")]).encode(),
        )

    def add(self, result: Result) -> None:
        self._put(f"{_RUN}{to_ns(result.case.start)}", cleared(result))

    def add_study(self, own: Cleared) -> None:
        self._put(_STUDY, own)

    def _put(self, name: str, own: Cleared) -> None:
        bare = replace(own, assessment=Assessment(model=None))
        # A plug-in's own classes cannot be stored, which must not stop its run.
        for each in (own, bare) if self._left > 0 else (bare,):
            try:
                return self._write(
                    name, encode(tuple(getattr(each, name) for name in _KEPT), self._keep)
                )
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


def cleared(result: Result, policy: Policy | None = None) -> Cleared:
    spoilt = "a bus was de-energised" * bool(result.coverage.dead)
    return Cleared(
        result.case, result.assessment, result.clearing, result.metered, {}, spoilt, policy
    )


@contextmanager
def writing_inputs(folder: Path, config: Config | StudyConfig) -> Iterator[InputsWriter]:
    """Enter it before the folder's `ClearingFiles`, so that it takes its name after those."""
    path = folder / INPUTS
    partial = path.with_name(f"{INPUTS}.partial")
    with writing(folder):
        make_folder(folder)
        archive = zipfile.ZipFile(partial, "w")
    try:
        yield InputsWriter(path, archive, config)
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
        name, model, tables = json.loads(archive.read(_POLICY))
        self._policy = make_policy(name, model, PolicyTables.model_validate(tables))

    def at(self, time: datetime) -> Cleared:
        return self._read(f"{_RUN}{to_ns(time)}")

    def study(self) -> Cleared | None:
        return self._read(_STUDY) if _STUDY in self._archive.namelist() else None

    def _read(self, name: str) -> Cleared:
        with _reading(self._path):
            kept = decode(self._archive.read(name), lambda n: self._archive.read(f"parts/{n}"))
            return Cleared(**dict(zip(_KEPT, kept, strict=True)), policy=self._policy)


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
