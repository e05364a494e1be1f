"""Input errors that name their file, table or element."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dlmp.common.errors import InputError


@contextmanager
def located(where: Path | str) -> Iterator[None]:
    """Put `where` before the message of any `InputError`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
