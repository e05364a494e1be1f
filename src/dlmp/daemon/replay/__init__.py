"""A state folder's clearings once more: as they were, or under another configuration."""

from pathlib import Path

from dlmp.daemon.store.schema import FILE


def is_state(path: Path) -> bool:
    return (path / FILE).is_file() or (path.suffix == Path(FILE).suffix and path.is_file())
