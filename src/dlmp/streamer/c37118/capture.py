"""Captured traffic: pcap, pcapng, or the bytes of a stream as they came."""

import io
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from dlmp.common.errors import InputError
from dlmp.common.text_files import HEAD_BYTES, marked_encoding
from dlmp.files.location import located
from dlmp.streamer.c37118.configuration import Configuration
from dlmp.streamer.c37118.data import Batch
from dlmp.streamer.c37118.decoder import Decoder
from dlmp.streamer.c37118.network import LINKS, UDP, Flow, Network, Reassembler
from dlmp.streamer.c37118.pcap import Damaged, is_pcap, read_packets
from dlmp.streamer.c37118.stations import Sender, Stations
from dlmp.streamer.c37118.wire import Frame, Kind, Splitter
from dlmp.streamer.channels.converter import Converter, Readings

_BATCH_BYTES = 1 << 21
_MOST_FLOWS = 2048
_RAW = Flow(0, b"", b"", b"")


def is_capture(stream: io.BufferedReader) -> bool:
    head = stream.peek(HEAD_BYTES)
    if is_pcap(head):
        return True
    # A stream may have been joined in the middle of a frame.
    binary = b"\0" in head and not marked_encoding(head) and not head.startswith(b"PAR1")
    return binary and bool(Splitter().feed(head, last=True))


@dataclass
class _Stream:
    tcp: Reassembler | None = None
    splitter: Splitter = field(default_factory=Splitter)
    decoders: dict[int, Decoder] = field(default_factory=dict)
    configs: dict[int, Configuration] = field(default_factory=dict)


def _fitting(sent: dict[tuple[int, int], Configuration], flow: Flow) -> Configuration | None:
    """The newest of a host's configurations that is surely this flow's."""

    def stations(config: Configuration) -> list[tuple[str, int]]:
        return [(station.name, station.id_code) for station in config.stations]

    own = sent.get((flow.protocol, flow.port))
    # Another port of the same protocol is another stream.
    others = [c for (protocol, _), c in sent.items() if protocol != flow.protocol or c is own]
    if len(others) < 2:
        return next(iter(others), None)
    alike = [config for config in others if stations(config) == stations(own or others[0])]
    return alike[-1] if own or len(alike) == len(others) else None


class Capture:
    """One pass over a capture."""

    def __init__(self, path: Path, converter: Converter) -> None:
        self.data_frames = 0
        self.faults: Counter[str] = Counter()
        """Frames that were not used, by reason."""
        self.firsts: dict[tuple[Sender, int], Batch] = {}
        """Each stream's first data frame, by its sender and ID code."""
        self._path, self._warn = path, converter.warn
        self._stations = Stations(converter, self.faults)
        self._streams: dict[Flow, _Stream] = {}
        self._latest: dict[tuple[bytes, int], dict[tuple[int, int], Configuration]] = {}
        """For a host and an ID code, what each protocol and port last sent. The newest is last."""
        self._ready: list[tuple[Sender, Batch]] = []
        self._unread_bytes = 0

    def read(self, stream: io.BufferedReader) -> Iterator[Readings]:
        for sender, batch in self.batches(stream):
            self.firsts.setdefault((sender, batch.config.id_code), batch.first())
            with located(self._path):
                for index in range(len(batch.config.stations)):
                    yield from self._stations.readings(sender, batch, index)
        if self.faults:
            tally = ", ".join(f"{count:,} {why}" for why, count in self.faults.most_common())
            self._warn(f"{self._path}: frames not used: {tally}")

    def batches(self, stream: io.BufferedReader) -> Iterator[tuple[Sender, Batch]]:
        """Data frames that could be decoded, each batch with its sender."""
        decoded = False
        for _ in self._packets(stream) if is_pcap(stream.peek(12)) else self._bytes(stream):
            if self._unread_bytes > _BATCH_BYTES:
                for flow in self._streams:
                    self._collect(flow)
                decoded |= bool(self._ready)
                yield from self._ready
                self._ready, self._unread_bytes = [], 0
        for flow in list(self._streams):
            self._end(flow)
        if not decoded and not self._ready:
            why = "it holds no C37.118 data frames: capture the port that a PMU sends from"
            if self.data_frames:
                why = (
                    f"its {self.data_frames:,} data frames cannot be decoded "
                    f"({', '.join(self.faults)}): start the capture before the client connects, "
                    "so that it holds the configuration frame"
                )
            raise InputError(f"{self._path}: {why}")
        yield from self._ready

    def _bytes(self, stream: io.BufferedReader) -> Iterator[None]:
        self._streams[_RAW] = _Stream()
        while data := stream.read(HEAD_BYTES):
            self._feed(_RAW, data)
            yield

    def _packets(self, stream: io.BufferedReader) -> Iterator[None]:
        network, count, unknown = Network(), 0, set()
        try:
            for link, packet in read_packets(stream):
                count += 1
                if link not in LINKS:
                    unknown.add(link)
                    continue
                segment = network.segment(link, packet)
                if segment is None or not (segment.payload or segment.opens):
                    continue
                flow = segment.flow
                if segment.opens and flow in self._streams:
                    self._end(flow)
                # The flow that was heard last stands last.
                own = self._streams.pop(flow) if flow in self._streams else _Stream()
                self._streams[flow] = own
                if flow.protocol == UDP:
                    self._feed(flow, segment.payload, last=True)
                else:
                    own.tcp = own.tcp or Reassembler(segment.sequence)
                    for data in own.tcp.add(segment.sequence, segment.payload):
                        self._feed(flow, data)
                if len(self._streams) > _MOST_FLOWS:
                    self._end(next(iter(self._streams)))
                yield
        except Damaged:
            self._warn(f"{self._path}: the capture is cut short or damaged after packet {count:,}")
        if unknown:
            self._warn(f"{self._path}: packets of link type {min(unknown)} cannot be read")

    def _feed(self, flow: Flow, data: bytes, *, last: bool = False) -> None:
        stream = self._streams[flow]
        for frame in stream.splitter.feed(data, last=last):
            if frame.kind not in (Kind.COMMAND, Kind.HEADER):
                self.data_frames += frame.kind == Kind.DATA
                self._unread_bytes += len(frame.data)
                self._decode(flow, stream, frame)

    def _decode(self, flow: Flow, stream: _Stream, frame: Frame) -> None:
        if frame.id_code not in stream.decoders:
            stream.decoders[frame.id_code] = Decoder(self.faults)
        decoder, key = stream.decoders[frame.id_code], (flow.sender, frame.id_code)
        if frame.kind != Kind.DATA:
            decoder.add(frame)
            if decoder.config:
                sent = self._latest.setdefault(key, {})
                sent.pop((flow.protocol, flow.port), None)
                sent[flow.protocol, flow.port] = stream.configs[frame.id_code] = decoder.config
            return
        # A device may answer commands over TCP and send its data over UDP.
        borrows = flow.protocol == UDP or decoder.config is None
        latest = _fitting(self._latest.get(key, {}), flow) if borrows else None
        if latest and latest is not stream.configs.get(frame.id_code):
            stream.configs[frame.id_code] = latest
            decoder.configure(latest)
        decoder.add(frame)

    def _collect(self, flow: Flow) -> None:
        for decoder in self._streams[flow].decoders.values():
            self._ready += [(Sender(flow.host, flow.port), batch) for batch in decoder.take()]

    def _end(self, flow: Flow) -> None:
        stream = self._streams[flow]
        for data in stream.tcp.drain() if stream.tcp else ():
            self._feed(flow, data)
        self._feed(flow, b"", last=True)
        for decoder in stream.decoders.values():
            decoder.reset()
        self._collect(flow)
        if stream.decoders:
            self.faults.update(stream.splitter.faults)
        del self._streams[flow]
