"""Brings together the channels of a frame that lie in several rows or files."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dlmp.common.errors import InputError
from dlmp.common.text import folded, quoted
from dlmp.common.times import from_ns, iso
from dlmp.streamer.channels.converter import Readings
from dlmp.streamer.channels.mapping import Channel
from dlmp.streamer.recording.layouts import groups
from dlmp.streamer.recording.sorter import Block, Sorter

_MOST_CHANNELS = 256
_TICK_NS = 10_000  # Exports round one instant differently, as floats and as text.


class Joiner:
    """Collects channels in any order, and gives each source's readings by time."""

    def __init__(self) -> None:
        self.files: dict[str, Path] = {}
        """A file of each source, for messages."""
        self._sorter = Sorter(1)
        self._codes: dict[tuple[str, str, str], int] = {}
        self._sources: dict[str, int] = {}
        self._channels: dict[str, list[Channel]] = defaultdict(list)

    def add(self, path: Path, readings: Readings) -> None:
        source = readings.source
        self.files.setdefault(source, path)
        number = self._sources.setdefault(source, len(self._sources))
        time_ns = (readings.time_ns + _TICK_NS // 2) // _TICK_NS * _TICK_NS
        for channel, values in readings.channels.items():
            key, own = (source, folded(channel.name), channel.part), self._channels[source]
            if key not in self._codes:
                if len(own) == _MOST_CHANNELS:
                    raise InputError(
                        f"{path}: {quoted(source)} has over {_MOST_CHANNELS} channels: "
                        "export only those that are needed"
                    )
                self._codes[key] = number * _MOST_CHANNELS + len(own)
                own.append(channel)
            kept = ~np.isnan(values)
            code = np.full(kept.sum(), self._codes[key])
            self._sorter.add(Block(time_ns[kept], code, values[kept, None]))

    def joined(self) -> Iterator[Readings]:
        """The joined readings. Empty ones come first, so a missing channel is found at once."""
        for source, channels in self._channels.items():
            yield Readings(source, np.zeros(0, np.int64), dict.fromkeys(channels, np.zeros(0)))
        sources = list(self._sources)
        for block in self._sorter.pop():
            for own in groups(block.key // _MOST_CHANNELS):
                yield self._pivot(sources[block.key[own[0]] // _MOST_CHANNELS], block.rows(own))

    def close(self) -> None:
        self._sorter.close()

    def _pivot(self, source: str, block: Block) -> Readings:
        channels, column, values = (
            self._channels[source],
            block.key % _MOST_CHANNELS,
            block.values[:, 0],
        )
        time_ns, row = np.unique(block.time_ns, return_inverse=True)
        table = np.full((len(channels), len(time_ns)), np.nan)
        table[column, row] = values
        if (clash := table[column, row] != values).any():
            at = clash.argmax()
            raise InputError(
                f"{self.files[source]}: channel {quoted(channels[column[at]].name)} of "
                f"{quoted(source)} has two values at {iso(from_ns(block.time_ns[at]))}: remove "
                "one, or write times with all their digits"
            )
        return Readings(source, time_ns, dict(zip(channels, table, strict=True)))
