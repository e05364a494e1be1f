"""Pairs one stream's data frames with the configuration that they were sent under."""

from collections import Counter, deque

from dlmp.streamer.c37118.configuration import LAST_FRAGMENT, Configuration, parse_configuration
from dlmp.streamer.c37118.data import CHANGE_FLAG, Batch
from dlmp.streamer.c37118.wire import Frame, Kind

_MOST_BYTES = 4 << 20
_MOST_WAITING = 1000


class Decoder:
    """Batches a stream's data frames. `faults` counts those that are lost, by reason."""

    def __init__(self, faults: Counter[str]) -> None:
        self.config: Configuration | None = None
        self.stale = False
        """True while the configuration may have changed, and must be sent again."""
        self.pending_bytes = 0
        self._faults = faults
        self._fragments = bytearray()
        self._next_fragment = 0
        self._flags: list[bool] | None = None
        self._frames: list[bytes] = []
        self._waiting: deque[Frame] = deque()
        self._batches: list[Batch] = []

    def add(self, frame: Frame) -> None:
        if frame.version > 2:
            self._faults["of an edition after 2011"] += 1
        elif frame.kind == Kind.DATA:
            self._add_data(frame)
        elif frame.kind in (Kind.CFG1, Kind.CFG2, Kind.CFG3):
            body = self._joined(frame.body) if frame.kind == Kind.CFG3 else frame.body
            # Frame 1 says what a device can send, and the others what it does send.
            if frame.kind == Kind.CFG1 and self.config and self.config.kind != Kind.CFG1:
                return
            try:
                if body is not None:
                    self.configure(parse_configuration(frame.kind, frame.id_code, body))
            except ValueError as error:
                self._faults[f"unreadable configuration ({error})"] += 1
                self.stale = True

    def configure(self, config: Configuration) -> None:
        old, size = self.config, config.offsets[-1] + 2
        waiting = [frame for frame in self._waiting if len(frame.data) == size]
        if unlike := len(self._waiting) - len(waiting):
            self._faults["unlike their configuration"] += unlike
        if config != old:
            self._seal()
            self._flags = None
        if old and config != old and old.offsets[-1] == config.offsets[-1]:
            # A raised flag means that the change is yet to come, or in 2005's edition that it has
            # come. A frame's version does not tell which, so only later frames are surely new.
            raised = [k + 1 for k, frame in enumerate(waiting) if any(_flags(old, frame.data))]
            if raised:
                self._faults["during a notice of change"] += raised[-1]
                del waiting[: raised[-1]]
        self.config, self.stale = config, False
        self._waiting.clear()
        for frame in waiting:
            self._keep(frame.data, _flags(config, frame.data))

    def take(self) -> list[Batch]:
        self._seal()
        batches, self._batches, self.pending_bytes = self._batches, [], 0
        return batches

    def reset(self) -> None:
        """End the stream. What comes next may be configured otherwise."""
        self._seal()
        if self._waiting:
            self._faults["after a change of configuration"] += len(self._waiting)
        self._waiting.clear()
        self.config, self.stale = None, False

    def _add_data(self, frame: Frame) -> None:
        config, data = self.config, frame.data
        if config is None:
            self._faults["before any configuration"] += 1
            return
        if not self.stale and len(data) == config.offsets[-1] + 2:
            flags = _flags(config, data)
            # One edition raises the flag before a change and the other after it.
            if self._flags in (None, flags):
                self._keep(data, flags)
                return
        self.stale = True
        self._waiting.append(frame)
        if len(self._waiting) > min(_MOST_WAITING, _MOST_BYTES // len(data)):
            self._waiting.popleft()
            self._faults["after a change of configuration"] += 1

    def _keep(self, data: bytes, flags: list[bool]) -> None:
        self._flags = flags
        self._frames.append(data)
        self.pending_bytes += len(data)

    def _joined(self, body: bytes) -> bytes | None:
        """The whole of a frame 3, once its last fragment has come."""
        index, expected = int.from_bytes(body[:2]), self._next_fragment
        self._next_fragment = 0
        if index == 0:
            return body[2:]
        if index == 1:
            self._fragments.clear()
        elif not expected or index not in (expected, LAST_FRAGMENT):
            return None
        self._fragments += body[2:]
        if index == LAST_FRAGMENT:
            return bytes(self._fragments)
        if len(self._fragments) <= _MOST_BYTES:
            self._next_fragment = index + 1
        return None

    def _seal(self) -> None:
        if self._frames and self.config:
            self._batches.append(Batch(self.config, self._frames))
        self._frames = []


def _flags(config: Configuration, data: bytes) -> list[bool]:
    """Each station's configuration-change flag."""
    return [bool(data[at] << 8 & CHANGE_FLAG) for at in config.offsets[:-1]]
