"""The daemon's log, as lines of text or of JSON."""

import json
import logging
from datetime import UTC, datetime
from typing import Literal

from dlmp.common.events import Event
from dlmp.common.flags import Quality
from dlmp.common.times import iso
from dlmp.engine.pipeline import Result

log = logging.getLogger(__name__)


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


def log_event(event: Event) -> None:
    fields = {"event": event.kind, "at": iso(event.time)}
    log.warning("%s %s: %s", iso(event.time), event.kind, event.message, extra={"fields": fields})


def log_clearing(result: Result) -> None:
    clearing = result.clearing
    quality, binding, at = clearing.quality(), clearing.prices.price_p[0], iso(clearing.cleared_at)
    fields = {"event": "cleared", "at": at, "quality": quality, "seconds": round(result.seconds, 3)}
    log.log(
        logging.INFO if quality is Quality.GOOD else logging.WARNING,
        "Cleared %s in %.2f s: %.2f to %.2f per MWh, %s",
        at,
        result.seconds,
        binding.min(),
        binding.max(),
        f"{quality}: {clearing.reason()}" if clearing.reason() else quality,
        extra={"fields": fields},
    )
