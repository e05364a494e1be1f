"""What every policy's table of settings has in common."""

from collections.abc import Collection, Iterable
from difflib import get_close_matches

from pydantic import BaseModel, ConfigDict

from dlmp.common.errors import InputError


class PolicySettings(BaseModel):
    """Frozen, finite, and with no unknown keys."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        use_attribute_docstrings=True,
    )


def require_known(where: str, names: Iterable[str], what: str, known: Collection[str]) -> None:
    """Refuse a name that is not among the known ones."""
    for name in names:
        if name not in known:
            near = get_close_matches(name[:200], known, n=1)
            mend = f"did you mean {near[0]!r}?" if near else "correct it, or add one of that name"
            raise InputError(f"{where} names {name[:200]!r}, which is no {what}: {mend}")
