"""The one place where users' files are opened, decoded and written."""

import bz2
import codecs
import errno
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, TextIO, TypeAlias, cast

from dlmp.common.errors import InputError

Progress: TypeAlias = Callable[[int], None]
"""Told how many more bytes of a file have been read, as they lie on disk."""
BLOCK_CHARS = 1 << 20
HEAD_BYTES = 1 << 17
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


class _Checked(io.RawIOBase):
    """A stream whose faults are the user's errors, and whose reads are reported."""

    def __init__(self, path: Path, source: Any, report: Callable[[], None]) -> None:
        self._path, self._source, self._report = path, source, report

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        with _reading(self._path):
            data = self._source.read(len(buffer))
        buffer[: len(data)] = data
        self._report()
        return len(data)


@contextmanager
def open_bytes(path: Path, progress: Progress | None = None) -> Iterator[io.BufferedReader]:
    """A file's bytes, unpacked whatever its name. The first `peek` gives `HEAD_BYTES` of them."""
    done = 0

    def report() -> None:
        nonlocal done
        if progress and disk.seekable() and (at := disk.tell()) > done:
            progress(at - done)
            done = at

    with ExitStack() as stack:
        with _reading(path):
            disk = stack.enter_context(path.open("rb"))
            source = stack.enter_context(_unpacked(path, disk))
        yield io.BufferedReader(_Checked(path, source, report), HEAD_BYTES)


def _unpacked(path: Path, disk: io.BufferedReader) -> Any:
    head = disk.peek(10)[:10]
    if head.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=disk)
    if head.startswith(b"BZh") and head[4:] == b"1AY&SY":
        return bz2.BZ2File(disk)
    if head.startswith(b"\xfd7zXZ"):
        return lzma.LZMAFile(disk)
    if head.startswith(b"\x28\xb5\x2f\xfd"):
        import pyarrow

        return pyarrow.CompressedInputStream(disk, "zstd")
    if head.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(disk)
        names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
        if len(names) == 1:
            return archive.open(names[0])
        if "[Content_Types].xml" not in names and "mimetype" not in names:
            raise InputError(f"{path}: holds {len(names)} files: unpack it, and give the folder")
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path}: this is a workbook: save its sheet as CSV")
    return disk


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (
        OSError,
        EOFError,
        ValueError,
        RuntimeError,
        OverflowError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
    ) as error:
        if why := getattr(error, "strerror", None):
            raise InputError(f"{path}: cannot be read ({why}): check the path") from None
        raise InputError(
            f"{path}: the compressed data is cut short or damaged ({error}): "
            "copy or compress the file again"
        ) from None


def marked_encoding(head: bytes) -> str | None:
    return next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)


def read_blocks(path: Path, progress: Progress | None = None) -> Iterator[tuple[int, str]]:
    """A text file in blocks of whole lines, each with its first line's number."""
    with open_bytes(path, progress) as stream:
        yield from decode_blocks(path, stream)


def read_text(path: Path) -> str:
    """A whole text file, whose lines may be of any length."""
    with open_bytes(path) as stream:
        return "".join(block for _, block in decode_blocks(path, stream, table=False))


def decode_blocks(
    path: Path,
    stream: io.BufferedReader,
    encoding: str = "utf-8",
    mend: str = "",
    *,
    table: bool = True,
) -> Iterator[tuple[int, str]]:
    """`encoding` holds where there is no byte-order mark. `mend` says how to state another."""
    encoding = marked_encoding(stream.peek(4)) or encoding
    why = f"is not {encoding.upper().removesuffix('-SIG')} text: save the file as UTF-8{mend}"
    # Bad bytes are let through here so that the error can name their line.
    text = io.TextIOWrapper(stream, encoding, errors="surrogateescape")
    line = 1
    try:
        while block := text.read(BLOCK_CHARS):
            rest = text.readline(BLOCK_CHARS)
            block += rest
            _require_text(path, line, block, why)
            if table and len(rest) == BLOCK_CHARS:
                line += block.rstrip("\n").count("\n")
                raise InputError(f"{path}, line {line}: the line is too long for a text table")
            yield line, block
            line += block.count("\n")
    except UnicodeError:
        raise InputError(f"{path}: some of it {why}") from None


def _require_text(path: Path, line: int, block: str, why: str) -> None:
    if block.isascii() and "\0" not in block:
        return
    if found := re.search("[\0\ud800-\udfff]", block):
        line += block.count("\n", 0, found.start())
        raise InputError(f"{path}, line {line}: the byte 0x{ord(found[0]) & 0xFF:02X} {why}")


@contextmanager
def write_whole(path: Path) -> Iterator[TextIO]:
    """Write a file that takes its name only once it is whole. A name in `.gz` is compressed."""
    partial = path.with_name(path.name + ".partial")
    with writing(path):
        make_folder(path.parent)
        with partial.open("wb") as disk:
            packed = path.suffix == ".gz"
            # With no name or time in the header, the same rows give the same bytes.
            sink = gzip.GzipFile("", "wb", 3, disk, mtime=0) if packed else disk
            with io.TextIOWrapper(cast(IO[bytes], sink), "utf-8", newline="") as text:
                yield text
        rename_synced(partial, path)


def rename_synced(partial: Path, path: Path) -> None:
    """Give a closed file its name, so that a power cut leaves the old file or the whole new one."""
    with partial.open("r+b") as file:
        os.fsync(file.fileno())
    partial.replace(path)
    sync_folder(path.parent)


def make_folder(folder: Path, mode: int = 0o777) -> None:
    """Make a folder and any that it lies in, so that they outlast a power cut."""
    missing = [each for each in (folder, *folder.parents) if not each.exists()]
    folder.mkdir(mode, parents=True, exist_ok=True)
    for each in missing:
        sync_folder(each.parent)


def sync_folder(folder: Path) -> None:
    """A file's own sync does not put its name on disk."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        # Windows cannot open a folder, and some file systems cannot sync one.
        if error.errno not in (errno.EACCES, errno.EINVAL, errno.ENOTSUP):
            raise


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror}): choose another place"
        ) from None
