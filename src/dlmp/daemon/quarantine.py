"""Keeps a message that has killed the daemon from doing so again.

The broker repeats what was not confirmed. So the messages in hand are noted in a file, and those
that a dead process left there are suspects. Most are innocent, since a kill can come at any time.
A suspect is handled alone, and set aside if that raises or the process dies again. A message that
is large enough to exhaust the memory gets no second try.
"""

import logging
import os
from array import array
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import groupby
from pathlib import Path
from typing import TypeVar
from zlib import crc32

from dlmp.common.text import quoted
from dlmp.daemon.store.schema import StoreError
from dlmp.streamer.frames import Frames
from dlmp.streamer.mqtt.inbox import Received
from dlmp.streamer.mqtt.measurements import Decoder

log = logging.getLogger(__name__)

T = TypeVar("T")

LARGE_BYTES = 1_000_000
_MOST_BARRED = 100


class Quarantine:
    """The file holds two counts, then the digests of the barred and of the suspects."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / "quarantine"
        numbers = array("I")
        with suppress(OSError, ValueError):
            numbers.frombytes(self._path.read_bytes())
        barred, suspects, *digests = numbers if len(numbers) > 1 else (0, 0)
        self._barred = digests[:barred][-_MOST_BARRED:]
        self._suspects = set(digests[barred : barred + suspects])

    def decode(self, decoder: Decoder, messages: list[Received]) -> Frames:
        parts = self.handle(messages, lambda some: decoder.decode([each[:2] for each in some]))
        return parts[0] if len(parts) == 1 else Frames.join(parts)

    def handle(self, messages: list[Received], work: Callable[[list[Received]], T]) -> list[T]:
        """Give messages to `work` in order, as a rule all at once, and at least once.

        One that is set aside comes with no payload, so that it is refused and counted.
        """
        if not messages:
            return [work(messages)]
        digests = [crc32(each.payload, crc32(each.topic.encode())) for each in messages]
        try:
            results = list(self._results(messages, digests, work))
        except StoreError:
            # The disk is at fault, and the messages must come again.
            self._note()
            raise
        self._note()
        return results

    def _results(
        self, messages: list[Received], digests: list[int], work: Callable[[list[Received]], T]
    ) -> Iterator[T]:
        known = self._suspects.union(self._barred)
        apart = [
            digest in known or len(each.payload) > LARGE_BYTES
            for each, digest in zip(messages, digests, strict=True)
        ]
        end = 0
        for alone, run in groupby(apart):
            start, end = end, end + len(list(run))
            if alone:
                yield from (self._try(messages[k], digests[k], work) for k in range(start, end))
            else:
                self._note(suspects=digests[start:end])
                yield work(messages[start:end])

    def _try(self, message: Received, digest: int, work: Callable[[list[Received]], T]) -> T:
        self._suspects.discard(digest)
        if digest not in self._barred:
            self._note(on_trial=[digest])
            try:
                return work([message])
            except StoreError:
                raise
            except Exception:
                log.exception("A message on %s could not be handled", quoted(message.topic))
                self._barred = [*self._barred, digest][-_MOST_BARRED:]
        text = "Set aside a message of %d bytes on %s, which would stop the daemon"
        fields = {"event": "set_aside", "topic": message.topic[:300]}
        log.error(text, len(message.payload), quoted(message.topic), extra={"fields": fields})
        return work([message._replace(payload=b"", refusal="set_aside")])

    def _note(self, on_trial: Sequence[int] = (), suspects: Sequence[int] = ()) -> None:
        """What the next process is to believe, if this one dies now."""
        barred = [*self._barred, *on_trial]
        data = array("I", [len(barred), len(suspects), *barred, *suspects]).tobytes()
        # No sync, since the kernel outlives the process. A full disk is the store's to report.
        with suppress(OSError):
            descriptor = os.open(self._path, os.O_WRONLY | os.O_CREAT, 0o640)
            try:
                os.write(descriptor, data)
            finally:
                os.close(descriptor)
