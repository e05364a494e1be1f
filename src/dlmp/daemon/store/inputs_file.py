"""`inputs.zip` in a folder of results: what each clearing had, in the store's own encoding."""

import hashlib
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from datetime import datetime
from functools import lru_cache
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
from dlmp.engine.evidence import DEAD, UNSENT, Cleared
from dlmp.engine.pipeline import Result
from dlmp.files.results import INPUTS
from dlmp.market.policy import Policy

_RUN, _STUDY = "clearings/", "study"
_KEPT = ("case", "assessment", "clearing", "metered", "readings", "spoilt", "shadow")


class InputsWriter:
    """Once the file has `[store] inputs_mb`, it keeps no more grid models."""

    def __init__(self, path: Path, archive: zipfile.ZipFile) -> None:
        self._path, self._archive, self._bytes = path, archive, 0
        self._parts: set[str] = set()

    def add(self, result: Result, config: Config) -> None:
        self._put(f"{_RUN}{to_ns(result.case.start)}", cleared(result, config), config)

    def add_study(self, own: Cleared, config: StudyConfig) -> None:
        self._put(_STUDY, own, config)

    def _put(self, name: str, own: Cleared, config: Config | StudyConfig) -> None:
        tables = config.policy.model_copy(update={"folder": config.policy.folder.resolve()})
        policy = config.market.policy, config.market.model, tables.model_dump_json()
        fits = self._bytes < 1e6 * getattr(config, "store", StoreTable()).inputs_mb
        bare = replace(own, assessment=Assessment(model=None))
        # A plug-in's own classes cannot be stored, which must not stop its run.
        for each in (own, bare) if fits else (bare,):
            with suppress(CodecError):
                kept = {field: getattr(each, field) for field in _KEPT}
                self._write(name, encode((kept, policy), self._keep))
                break

    def _keep(self, part: bytes) -> str:
        if (digest := hashlib.sha256(part).hexdigest()) not in self._parts:
            self._parts.add(digest)
            self._write(f"parts/{digest}", part)
        return digest

    def _write(self, name: str, data: bytes) -> None:
        self._bytes += len(data)
        with writing(self._path):
            self._archive.writestr(zipfile.ZipInfo(name), data)


def cleared(result: Result, config: Config, policy: Policy | None = None) -> Cleared:
    real = result.trace.circumstances if result.trace else None
    unsent = real and (real.last_unsent or min(real.stood.values(), default=1) < 1)
    spoilt = DEAD if result.coverage.dead else UNSENT * bool(unsent)
    return Cleared(
        result.case,
        result.assessment,
        result.clearing,
        result.metered,
        {},
        spoilt,
        policy,
        config.market.shadow,
    )


@contextmanager
def writing_inputs(folder: Path) -> Iterator[InputsWriter]:
    """Enter it before the folder's `ClearingFiles`, so that it takes its name after those."""
    path = folder / INPUTS
    partial = path.with_name(f"{INPUTS}.partial")
    with writing(folder):
        make_folder(folder)
        archive = zipfile.ZipFile(partial, "w")
    try:
        yield InputsWriter(path, archive)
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
            kept, policy = decode(self._archive.read(name), self._part)
            return Cleared(**kept, policy=_policy(*policy))

    def _part(self, digest: str) -> bytes:
        return self._archive.read(f"parts/{digest}")


@lru_cache(maxsize=1)
def _policy(name: str, model: str, tables: str) -> Policy:
    return make_policy(name, model, PolicyTables.model_validate_json(tables))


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
