"""The project's frozen dataclasses and arrays, as bytes.

The bytes are a zip archive: `tree.json` holds the structure, and a `.npy` member each array.
Decoding builds nothing but plain values, and the types in `tags.py`.
A field that the bytes lack takes its default. A network's parts, which seldom change, may be kept
apart under a name.
"""

import dataclasses
import io
import json
import zipfile
import zlib
from collections.abc import Callable, Mapping
from datetime import datetime, timedelta
from enum import Enum
from typing import Any

import numpy as np
from scipy import sparse

from dlmp.daemon.store.tags import APART, OLD_FIELDS, TAGS, TYPES

VERSION = 2
_TREE = "tree.json"
_SEQUENCES: dict[str, Any] = {"tuple": tuple, "list": list, "set": set, "frozenset": frozenset}
_SPARSE = ("csr_array", "csc_array", "csr_matrix", "csc_matrix")
_MICROSECOND = timedelta(microseconds=1)


class CodecError(Exception):
    """A value cannot be stored, or stored bytes cannot be read."""


def encode(value: object, keep: Callable[[bytes], str] | None = None) -> bytes:
    """`keep` takes the bytes of each part that may be kept apart, and names it."""
    writer = _Writer(keep)
    root = writer.node(value)
    tree = json.dumps({"version": VERSION, "shared": writer.shared, "root": root})
    sink = io.BytesIO()
    with zipfile.ZipFile(sink, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_TREE), tree, zipfile.ZIP_DEFLATED)
        for index, array in enumerate(writer.arrays):
            # Measured values do not compress.
            with archive.open(zipfile.ZipInfo(f"{index}.npy"), "w") as member:
                np.save(member, array, allow_pickle=False)
    return sink.getvalue()


def decode(data: bytes, kept: Callable[[str], bytes] = lambda name: b"") -> Any:
    """`kept` gives the bytes of a part that was kept apart."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            tree = json.loads(archive.read(_TREE))
            if tree["version"] not in (1, VERSION):
                raise CodecError(f"its format is version {tree['version']}: upgrade dlmp")
            shared: list[Any] = []
            for node in tree["shared"]:
                apart = node[0] == "apart"
                shared.append(decode(kept(node[1])) if apart else _build(node, shared, archive))
            return _build(tree["root"], shared, archive)
    except (
        zipfile.BadZipFile,
        zlib.error,
        AttributeError,
        EOFError,
        LookupError,
        OSError,
        OverflowError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        raise CodecError(f"it is damaged, or another version wrote it ({error})") from None


class _Writer:
    """A node is a JSON scalar, or a list that starts with its kind."""

    def __init__(self, keep: Callable[[bytes], str] | None) -> None:
        self._keep = keep
        self.shared: list[Any] = []
        """Dataclasses and arrays, each once however often it is used, after those that it holds."""
        self.arrays: list[np.ndarray[Any, Any]] = []
        # The value is held too, so that its id cannot be reused.
        self._seen: dict[int, tuple[int, object]] = {}

    def node(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, Enum):
            return ["enum", _tag(type(value)), value.value]
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, complex):
            return ["complex", value.real, value.imag]
        if isinstance(value, datetime):
            return ["time", value.isoformat()]
        if isinstance(value, timedelta):
            return ["microseconds", value // _MICROSECOND]
        if type(value) in _SEQUENCES.values():
            return [type(value).__name__, *map(self.node, value)]
        if isinstance(value, Mapping):
            return ["dict", *([self.node(key), self.node(item)] for key, item in value.items())]
        if id(value) not in self._seen:
            self.shared.append(self._whole(value))
            self._seen[id(value)] = len(self.shared) - 1, value
        return ["shared", self._seen[id(value)][0]]

    def _whole(self, value: Any) -> Any:
        kind = type(value)
        if self._keep and kind in APART:
            return ["apart", self._keep(encode(value))]
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            self.arrays.append(value)
            return ["array", len(self.arrays) - 1]
        if kind.__name__ in _SPARSE:
            parts = (value.data, value.indices, value.indptr)
            return ["sparse", kind.__name__, self.node(parts), self.node(value.shape)]
        tag = _tag(kind)
        given = [field.name for field in dataclasses.fields(value) if field.init]
        return ["object", tag, {field: self.node(getattr(value, field)) for field in given}]


def _build(node: Any, shared: list[Any], archive: zipfile.ZipFile) -> Any:
    def build(node: Any) -> Any:
        if not isinstance(node, list):
            return node
        match node:
            case ["shared", index]:
                return shared[index]
            case ["object", tag, fields]:
                old = OLD_FIELDS.get(kind := _type(tag), {})
                named = {old.get(field, field): item for field, item in fields.items()}
                return kind(**{field: build(item) for field, item in named.items() if field})
            case ["array", index]:
                return np.load(io.BytesIO(archive.read(f"{index}.npy")), allow_pickle=False)
            case ["enum", tag, value]:
                return _type(tag)(value)
            case ["complex", real, imaginary]:
                return complex(real, imaginary)
            case ["time", text]:
                return datetime.fromisoformat(text)
            case ["microseconds", count]:
                return count * _MICROSECOND
            case ["dict", *pairs]:
                return {build(key): build(item) for key, item in pairs}
            case ["sparse", form, parts, shape] if form in _SPARSE:
                return getattr(sparse, form)(build(parts), shape=build(shape))
        return _SEQUENCES[node[0]](map(build, node[1:]))

    return build(node)


def _tag(kind: type) -> str:
    if kind not in TAGS:
        raise CodecError(f"{kind.__qualname__} is not one of dlmp's stored types")
    return TAGS[kind]


def _type(tag: str) -> Any:
    if tag not in TYPES:
        raise CodecError(f"{tag} is not one of dlmp's stored types")
    return TYPES[tag]
