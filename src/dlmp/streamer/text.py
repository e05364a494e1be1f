"""The one place where users' files are opened and decoded, and their text is made safe."""

import codecs
import difflib
import gzip
import io
import re
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, TextIO, TypeAlias, cast

from dlmp.market.errors import InputError

Progress: TypeAlias = Callable[[int], None]
"""Told how many more bytes of a file have been read, as they lie on disk."""

BLOCK_CHARS = 1 << 20
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive or a workbook",
    b"PAR1": "a Parquet file",
    b"BZh9": "a bzip2 archive",
    b"\xfd7zX": "an xz archive",
    b"\x28\xb5\x2f\xfd": "a zstd archive",
}
_FORMULA = re.compile(r"'*\s*[=+\-@]")
_NUMBER = re.compile(r"-\d+(\.\d+)?")


def read_blocks(path: Path, progress: Progress | None = None) -> Iterator[tuple[int, str]]:
    """A text file, plain or gzip, in blocks of whole lines, each with its first line's number."""
    line, done = 1, 0
    try:
        with ExitStack() as stack:
            disk = stack.enter_context(path.open("rb"))
            text = stack.enter_context(_decoded(path, disk))
            while block := text.read(BLOCK_CHARS):
                rest = text.readline(BLOCK_CHARS)
                block += rest
                if len(rest) == BLOCK_CHARS:
                    line += block.rstrip("\n").count("\n")
                    raise InputError(f"{path}, line {line}: the line is too long for a text table")
                _require_text(path, line, block)
                if progress and disk.seekable():
                    progress(disk.tell() - done)
                    done = disk.tell()
                yield line, block
                line += block.count("\n")
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(
            f"{path}: the gzip data is cut short or damaged after line {line - 1} ({error}): "
            "copy or compress the file again"
        ) from None
    except UnicodeError as error:
        raise InputError(f"{path}: cannot be decoded ({error}): save it as UTF-8") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}): check the path") from None


def _decoded(path: Path, disk: io.BufferedReader) -> TextIO:
    source: io.BufferedReader | gzip.GzipFile = disk
    if disk.peek(2).startswith(b"\x1f\x8b"):
        source = gzip.GzipFile(fileobj=disk)
    head = source.peek(4)[:4]
    if head in _OTHER_FORMATS:
        raise InputError(f"{path}: this is {_OTHER_FORMATS[head]}: give plain text or gzip")
    encoding = next((name for mark, name in _MARKS.items() if head.startswith(mark)), "utf-8-sig")
    # Bad bytes are let through here so that the error can name their line.
    return io.TextIOWrapper(cast(IO[bytes], source), encoding, errors="surrogateescape")


def _require_text(path: Path, line: int, block: str) -> None:
    if block.isascii() and "\0" not in block:
        return
    if found := re.search("[\0\udc80-\udcff]", block):
        line += block.count("\n", 0, found.start())
        raise InputError(
            f"{path}, line {line}: the byte 0x{ord(found[0]) & 0xFF:02X} is not UTF-8 text: "
            "save the file as UTF-8"
        )


@contextmanager
def write_whole(path: Path) -> Iterator[TextIO]:
    """Write a file that takes its name only once it is whole. A name in `.gz` is compressed."""
    partial = path.with_name(path.name + ".partial")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as disk:
            packed = path.suffix == ".gz"
            # With no name or time in the header, the same rows give the same bytes.
            sink = gzip.GzipFile("", "wb", 3, disk, mtime=0) if packed else disk
            with io.TextIOWrapper(cast(IO[bytes], sink), "utf-8", newline="") as text:
                yield text
        partial.replace(path)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror}): choose another place"
        ) from None


def guard_cell(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return "'" + text if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def unguard_cell(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def suggestion(name: str, known: Iterable[str], otherwise: str) -> str:
    """The mend for an unknown name: the nearest known one, if any is near."""
    folded = {each.casefold(): each for each in known}
    nearest = difflib.get_close_matches(name[:200].casefold(), folded, n=1, cutoff=0.55)
    return f"did you mean {folded[nearest[0]]!r}?" if nearest else otherwise


def quoted(value: object) -> str:
    """A user's value, cut short for a message."""
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."
