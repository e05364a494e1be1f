"""Writes docs/reference.md from the models: `python scripts/reference.py`."""

import json
import re
from collections.abc import Iterator
from importlib.metadata import distribution
from pathlib import Path
from typing import Any, TypeAlias

from pydantic import TypeAdapter

from dlmp.config import Config
from dlmp.config.study import StudyConfig
from dlmp.daemon.schemas import MODELS
from dlmp.files.run_record import RunRecord
from dlmp.fleet.plan import FleetFile
from dlmp.web.detail_shapes import BenefitView, Details, EarningsView
from dlmp.web.shapes import MarketView, StatusView

Schema: TypeAlias = dict[str, Any]

PAGE = Path(__file__).resolve().parents[1] / "docs" / "reference.md"
_HEAD = """\
# Reference

Every key and field, generated from the models that validate them. To change this page, change a
model's docstring and run `python scripts/reference.py`.

Power is in MW and MVAr, as a three-phase total, and injection into the feeder is positive. Times
are ISO 8601 with a zone. Paths are relative to the file that holds them.
"""
_TYPES = {"string": "text", "integer": "whole number", "boolean": "true or false"}
_FORMATS = {"date-time": "time", "path": "path"}
_BOUNDS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}
# What a docstring says of its own place, which the heading says too.
_OWN_NAME = re.compile(r"^`\[.*?\]`[.:]? *")


def reference() -> str:
    files, messages = _Tables(toml=True), _Tables(toml=False)
    policies = {
        getattr(kind, "table", point.name): kind.Settings
        for point in distribution("dlmp").entry_points.select(group="dlmp.policies")
        if hasattr(kind := point.load(), "Settings")
    }
    parts = {
        "Configuration": [
            "For `dlmp run`, `replay`, `check` and `gateway`. An unknown key is an error.",
            *files.of(Config, ""),
        ],
        "Policies": [
            text for name, model in policies.items() for text in files.of(model, f"policy.{name}")
        ],
        "A market on a known network": [
            "For `dlmp clear`. A table that is not listed here is as in the configuration.",
            *files.of(StudyConfig, ""),
        ],
        "A fleet": ["For `dlmp fleet`.", *files.of(FleetFile, "")],
        "Messages": [
            "The JSON payloads of the [topics](messages.md).",
            *(text for name, model in MODELS.items() for text in messages.of(model, name)),
        ],
        "The JSON API": [
            "The answers of the [page's routes](page.md).",
            *messages.of(StatusView, "/api/status"),
            *messages.of(MarketView, "/api/market"),
            *messages.of(Details, "/api/period"),
            *messages.of(EarningsView, "/api/earnings"),
            *messages.of(BenefitView, "/api/benefit"),
        ],
        "Results": list(messages.of(RunRecord, "run.json")),
    }
    links = (f"- [{title}](#{title.lower().replace(' ', '-')})" for title in parts)
    blocks = [text for title, texts in parts.items() for text in (f"## {title}", *texts)]
    return "\n\n".join([_HEAD + "\n" + "\n".join(links), *blocks]) + "\n"


class _Tables:
    """A model's table, and then those of the models within it. None is written twice."""

    def __init__(self, toml: bool) -> None:
        self._toml = toml
        self._written: set[tuple[str, str]] = set()

    def of(self, model: Any, path: str) -> Iterator[str]:
        schema = TypeAdapter(model).json_schema()
        self._defs = schema.get("$defs", {})
        for choice in schema.get("oneOf", [schema]):
            inner = self._inner(choice)
            assert inner is not None
            tag = inner[0]["properties"].get(schema.get("discriminator", {}).get("propertyName"))
            yield from self._tables(inner[0], f"{path}({tag['const']})" if tag else path, False)

    def _tables(self, schema: Schema, path: str, many: bool) -> Iterator[str]:
        if (path, schema["title"]) in self._written:
            return
        self._written.add((path, schema["title"]))
        name = path if not self._toml else f"[[{path}]]" if many else f"[{path}]"
        if path:
            yield f"### `{name}`"
        if path and (about := _OWN_NAME.sub("", _line(schema.get("description", "")))):
            yield about[0].upper() + about[1:]
        rows = [f"| {'key' if self._toml else 'field'} | type | default | meaning |"]
        rows.append("| --- | --- | --- | --- |")
        within = []
        for key, field in schema["properties"].items():
            inner, meaning = self._inner(field), _line(field.get("description", ""))
            if inner:
                own = f"{path}.{key}".lstrip(".") + "[*]" * (inner[1] and not self._toml)
                within.append((inner[0], own, inner[1]))
                meaning = meaning or "See its table."
            elif "const" in field:
                meaning = meaning or "Says which kind of message this is."
            default = "required" if key in schema.get("required", []) else _default(field, inner)
            cells = (f"`{key}`", self._type(field), default, meaning.replace("|", "\\|"))
            rows.append(f"| {' | '.join(cells)} |")
        yield "\n".join(rows)
        for table in within:
            yield from self._tables(*table)

    def _resolved(self, schema: Schema) -> Schema:
        return self._defs[schema["$ref"].rpartition("/")[2]] if "$ref" in schema else schema

    def _inner(self, schema: Schema, many: bool = False) -> tuple[Schema, bool] | None:
        """The model that a field holds, and whether it holds several."""
        schema = self._resolved(schema)
        if "properties" in schema:
            return schema, many
        found = [self._inner(choice, many) for choice in schema.get("anyOf", [])]
        for key in ("items", "additionalProperties"):
            if isinstance(schema.get(key), dict):
                found.append(self._inner(schema[key], True))
        return next(filter(None, found), None)

    def _type(self, schema: Schema) -> str:
        schema = self._resolved(schema)
        if "anyOf" in schema:
            # TOML has no null: there the key is left out.
            kinds = [k for k in schema["anyOf"] if not (self._toml and k.get("type") == "null")]
            return " or ".join(dict.fromkeys(map(self._type, kinds)))
        if choices := schema.get("enum", [schema["const"]] if "const" in schema else []):
            return ", ".join(f"`{json.dumps(choice)}`" for choice in choices)
        kind: str = schema.get("type", "any")
        if kind == "array":
            if parts := schema.get("prefixItems"):
                return f"[{'; '.join(map(self._type, parts))}]"
            items = schema["items"]
            most = f"up to {schema['maxItems']:,} " if "maxItems" in schema else ""
            return f"list of {most}{_plural(self._type(items))}"
        if kind == "object":
            kind, values = "table" if self._toml else kind, schema.get("additionalProperties")
            return f"{kind} of {_plural(self._type(values))}" if isinstance(values, dict) else kind
        bounds = [f"{sign} {schema[key]:,.10g}" for key, sign in _BOUNDS.items() if key in schema]
        bounds += [f"up to {schema['maxLength']} letters"] if "maxLength" in schema else []
        return ", ".join([_FORMATS.get(schema.get("format", ""), _TYPES.get(kind, kind)), *bounds])


def _default(field: Schema, inner: object) -> str:
    value = field.get("default")
    if inner or value is None:
        return ""
    whole = isinstance(value, float) and value.is_integer()
    return f"`{json.dumps(int(value) if whole else value)}`"


def _plural(kind: str) -> str:
    return re.sub(r"^(whole number|[a-z]+)", r"\1s", kind)


def _line(text: str) -> str:
    return " ".join(text.split())


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
