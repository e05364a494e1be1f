"""Validation whose one message names the table, the field and the mend."""

import dataclasses
import typing
from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias, TypeVar

from pydantic import BaseModel, ValidationError

from dlmp.common.errors import InputError
from dlmp.common.text import quoted, suggestion

Model = TypeVar("Model", bound=BaseModel)
_Place: TypeAlias = tuple[str | int, ...]
_UNKNOWN = ("extra_forbidden", "unexpected_keyword_argument")


def validate(model: type[Model], data: dict[str, Any], source: str) -> Model:
    """Validate a file's tables, or raise `InputError` about the first fault."""
    try:
        valid = model.model_validate(data)
    except ValidationError as error:
        # A misspelt key is also a missing one, and the spelling is what needs mending.
        first = min(error.errors(), key=lambda fault: fault["type"] not in _UNKNOWN)
        place, why = _explain(model, first)
        raise InputError(_message(source, data, place, why)) from None
    for place, why in _coercions(data, valid, ()):
        raise InputError(_message(source, data, place, why))
    return valid


def _explain(model: type[BaseModel], fault: Mapping[str, Any]) -> tuple[_Place, str]:
    place, kind = fault["loc"], fault["type"]
    if kind in _UNKNOWN:
        keys = _fields(_type_at(model, place[:-1]))
        mend = suggestion(str(place[-1]), keys, f"the keys here are {', '.join(keys)}")
        return place[:-1], f"unknown key {quoted(place[-1])}: {mend}"
    if kind == "missing":
        what = place[-1]
        if len(place) == 1:
            many = typing.get_origin(_fields(model)[what]) is tuple
            what = f"[[{what}]]" if many else f"[{what}]"
        return place[:-1], f"{what} is missing: add it"
    if kind == "value_error":
        return place, str(fault["ctx"]["error"])
    if kind == "tuple_type" and len(place) == 1:
        return (), f"{place[0]} is a list of tables: head each with [[{place[0]}]]"
    if kind == "model_type" and len(place) == 1:
        return (), f"{place[0]} is one table: head it with [{place[0]}]"
    wanted = "should be a path in quotes" if kind == "path_type" else fault["msg"]
    return place, f"{quoted(fault['input'])} {wanted.removeprefix('Input ')}"


def _coercions(raw: Any, valid: Any, place: _Place) -> Iterator[tuple[_Place, str]]:
    """Values that pydantic took for another type, at the risk of changing their meaning."""
    if isinstance(raw, dict):
        for key, value in raw.items():
            read = valid.get(key) if isinstance(valid, Mapping) else getattr(valid, key, None)
            yield from _coercions(value, read, (*place, key))
    elif isinstance(raw, list) and isinstance(valid, list | tuple):
        for index, (value, read) in enumerate(zip(raw, valid, strict=False)):
            yield from _coercions(value, read, (*place, index))
    elif isinstance(raw, bool) and not isinstance(valid, bool | None):
        yield place, f"{str(raw).lower()} is not a number: give a number"
    elif isinstance(raw, float) and isinstance(valid, str):
        yield place, f"{raw} is a number, and a name is wanted: put it in quotes"
    elif hasattr(valid, "tzinfo") and ":" not in str(raw):
        yield place, f"{quoted(raw)} is not a time: write it as 2026-06-01T15:15:00Z"


def _message(source: str, data: dict[str, Any], place: _Place, why: str) -> str:
    where = [source]
    if place:
        name, *rest = place
        table = data.get(str(name))
        if rest and isinstance(rest[0], int) and isinstance(table, list):
            entry = table[rest[0]]
            named = isinstance(entry, dict) and "id" in entry
            label = f" (id {quoted(entry['id'])})" if named else ""
            where.append(f"[[{name}]] number {rest[0] + 1}{label}")
            rest = rest[1:]
        else:
            where.append(f"[{name}]" if isinstance(table, dict) else str(name))
        if rest:
            where.append(" ".join(f"number {p + 1}" if isinstance(p, int) else p for p in rest))
    return f"{', '.join(where)}: {why}"


def _type_at(kind: Any, place: _Place) -> Any:
    for step in place:
        if isinstance(step, str):
            kind = _fields(kind).get(step)
        while inner := typing.get_args(kind):
            kind = inner[0]
    return kind


def _fields(kind: Any) -> dict[str, Any]:
    if dataclasses.is_dataclass(kind):
        return typing.get_type_hints(kind)
    return {name: field.annotation for name, field in getattr(kind, "model_fields", {}).items()}
