"""The source and the channel that a column's name, a tag or a file's name stands for."""

import re
from pathlib import Path

from dlmp.common.channel_names import meaning_of, split_unit
from dlmp.streamer.channels.converter import Converter
from dlmp.streamer.recording.folders import folder_names, own_name, stem, undated

_JOINT = re.compile(r"[\s_.:/\\|!-]+")
_MOST_JOINTS = 24


class Labels:
    """Splits one file's labels, such as `pmu1.L1MAG`, into a source and a channel."""

    def __init__(self, path: Path, converter: Converter) -> None:
        self._converter = converter
        self._stem, self._name = stem(path), own_name(path)
        folders = folder_names(path)
        self._folder = self._known(folders)
        self._parent = folders[0] if folders else ""
        self._own = self._known([self._stem, undated(self._stem)]) or self._folder

    def column(self, label: str) -> tuple[str, str]:
        """The source and the channel of a column's name or a tag."""
        if found := self._split(label):
            return found
        if not self._converter.wants(label) and (channel := self.file_channel()):
            # A file for each channel, with a column for each device.
            name, unit = split_unit(label)
            return name, f"{channel} ({unit})" if unit else channel
        return self._own or self._name, label

    def file(self) -> tuple[str, str]:
        """The source and the channel of a file that holds one series."""
        for name in (self._stem, undated(self._stem)):
            if found := self._split(name):
                return found
            if self._converter.wants(name):
                return self._folder or self._parent, name
        return self._folder or self._parent, self._stem

    def file_channel(self) -> str | None:
        names = (self._stem, undated(self._stem))
        return next((name for name in names if self._converter.wants(name)), None)

    def _known(self, names: list[str]) -> str | None:
        return next(filter(None, map(self._converter.sources.find, names)), None)

    def _split(self, label: str) -> tuple[str, str] | None:
        converter = self._converter
        if not meaning_of(label) and (owners := converter.owners(label)):
            return (next(iter(owners)), label) if len(owners) == 1 and not self._own else None
        name, unit = split_unit(label)
        unit = f" ({unit})" if unit else ""
        joints = list(_JOINT.finditer(name))[-_MOST_JOINTS:]
        halves = [(name[: joint.start()], name[joint.end() :]) for joint in joints]
        # The longest channel first, with the source before it or else behind it.
        splits = [(a, b) for a, b in [*halves, *((b, a) for a, b in reversed(halves))] if a and b]
        known = [(a, b) for a, b in splits if converter.sources.find(a)]
        if meaning_of(label):
            # The 2 of v_mag_2 is a phase, unless it is a device and the file is nobody's own.
            whole = [(a, b + unit) for a, b in known if meaning_of(b) and not self._own]
            return whole[0] if whole else None
        for source, channel in [*known, *splits]:
            if converter.wants(channel):
                return source, channel + unit
        return (known[0][0], known[0][1] + unit) if known else None
