"""The daemon's log, as lines of text or of JSON."""

import json
import logging
from datetime import UTC, datetime
from typing import Literal


class _Formatter(logging.Formatter):
    """A record's `fields`, given as `extra`, become keys in JSON."""

    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        entry = {
            "time": time.replace("+00:00", "Z"),
            "level": record.levelname,
            "message": record.getMessage(),
        }
        trace = self.formatException(record.exc_info) if record.exc_info else ""
        if self._as_json:
            entry |= {"logger": record.name, **getattr(record, "fields", {})}
            return json.dumps(entry | {"exception": trace} if trace else entry, default=str)
        # A sender's text must not start a line of its own.
        line = "".join(c if c.isprintable() else repr(c)[1:-1] for c in " ".join(entry.values()))
        return f"{line}\n{trace}" if trace else line


def log_to_stderr(form: Literal["text", "json"]) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(form == "json"))
    logging.basicConfig(handlers=[handler])
    logging.captureWarnings(True)
    logging.getLogger("dlmp").setLevel(logging.INFO)
