"""Fields that only some markets write."""

from typing import Any

from pydantic import Field


def omitted(default: Any) -> Any:
    """A pydantic field that is left out of the JSON while it has this default."""
    return Field(default=default, exclude_if=lambda value: value == default)
