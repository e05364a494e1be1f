"""Users' text, made safe for spreadsheets and messages, and matched to known names."""

import difflib
import re
import unicodedata
from collections.abc import Iterable

_FORMULA = re.compile(r"'*\s*[=+\-@]")
_NUMBER = re.compile(r"-\d+(\.\d+)?")


def guard_cell(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return "'" + text if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def unguard_cell(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def folded(text: str) -> str:
    """Text without what people do not see or mean: letter case, and how accents are stored."""
    return unicodedata.normalize("NFKC", text).casefold().strip()


class Names:
    """Known names, found in any letter case where that leaves no doubt."""

    def __init__(self, known: Iterable[str]) -> None:
        self._exact = set(known)
        self._folded: dict[str, str | None] = {}
        for name in self._exact:
            self._folded[folded(name)] = None if folded(name) in self._folded else name

    def find(self, name: str) -> str | None:
        if name in self._exact:
            return name
        # A spreadsheet that takes the name 7 for a number may write it as 7.0.
        return self._folded.get(re.sub(r"^(\d+)\.0$", r"\1", folded(name)))


def suggestion(name: str, known: Iterable[str], otherwise: str) -> str:
    """The mend for an unknown name: the nearest known one, if any is near."""
    names = {each.casefold(): each for each in known}
    nearest = difflib.get_close_matches(name[:200].casefold(), names, n=1, cutoff=0.55)
    return f"did you mean {names[nearest[0]]!r}?" if nearest else otherwise


def quoted(value: object) -> str:
    """A user's value, cut short for a message."""
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def first_few(phrases: Iterable[str], most: int = 3) -> str:
    """The first few phrases, and how many more there are."""
    every = list(phrases)
    more = f" and {len(every) - most:,} more" if len(every) > most else ""
    return ", ".join(every[:most]) + more


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def listed(names: Iterable[str], most: int = 8) -> str:
    """Some of a user's names in quotes, for a message."""
    return first_few(map(quoted, dict.fromkeys(names)), most)
