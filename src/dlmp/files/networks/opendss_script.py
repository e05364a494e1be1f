"""The text of OpenDSS scripts: their lines, their words and the files that they name."""

import re
from collections.abc import Iterator
from pathlib import Path

from dlmp.common.errors import InputError
from dlmp.common.text_files import marked_encoding, open_bytes

Word = tuple[str, str]
"""A name, which is empty for a value given by position, and a value with its quotes."""

_CLOSERS = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
_VALUE = r""""[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?|(?:[^ \t,=!/]++|/(?!/))*+"""
_WORD = re.compile(
    rf"""[ \t]*+(?!$|!|//)(?:([^ \t,=!/"'(\[{{]++)[ \t]*=[ \t]*)?({_VALUE})[ \t]*([,=]?)|.+"""
)
_VARIABLE = re.compile(r"""(?<![^\s=,(\[{"'|])@[^\s.^,=)\]}"'|]+""")


def script_lines(path: Path) -> Iterator[tuple[int, str]]:
    """Each line that holds a command, with its number."""
    with open_bytes(path) as stream:
        data = stream.read()
    try:
        text = data.decode(marked_encoding(data) or "utf-8")
    except UnicodeError:
        # OpenDSS's own editor saves in the code page of Windows.
        text = data.decode("cp1252", "replace")
    text = text.rstrip("\0\x1a").replace("\xa0", " ").replace("\r\n", "\n").replace("\r", "\n")
    in_comment = False
    for number, line in enumerate(text.split("\n"), 1):
        line = line.strip(" \t\f\v\0")
        if in_comment or line.startswith("/*"):
            in_comment = "*/" not in line
        elif line and not line.startswith(("!", "//")):
            yield number, line


def split_words(line: str) -> list[Word]:
    """A line as OpenDSS splits it. Where that would pass over the rest, it is an error."""
    if "\0" in line:
        raise InputError("this is not text: save the file as UTF-8")
    words: list[Word] = []
    after_comma = False
    found = _WORD.findall(line)
    for index, (name, value, mark) in enumerate(found):
        if mark == "=":
            raise InputError(f"an `=` is out of place after {name or value!r}: write name=value")
        if not value:
            if name or any(later[1] for later in found[index:]):
                raise InputError(f"{name or 'a comma'} is followed by no value: give one")
            break
        closer = _CLOSERS.get(value[0])
        if closer and (value[-1] != closer or len(value) == 1):
            if "=" in value:
                raise InputError(f"the {value[0]} is never closed: add {closer}")
            value += closer
        if after_comma and not name and value.isdigit() and words[-1][0]:
            raise InputError(
                f"{words[-1][0]}={words[-1][1]},{value} is read as two values: write a decimal "
                "point, or put a list in brackets"
            )
        after_comma = mark == "," and value[-1].isdigit()
        words.append((name, value))
    return words


def joined(words: list[Word]) -> str:
    return " ".join([f"{name}={value}" if name else value for name, value in words])


def bare(value: str) -> str:
    return value[1:-1].strip() if value[0] in _CLOSERS else value


def quoted(text: str) -> str:
    for opener, closer in _CLOSERS.items():
        if closer not in text:
            return opener + text + closer
    raise InputError(f"{text} holds every kind of quote: rename it")


def substituted(words: list[Word], variables: dict[str, str]) -> list[Word]:
    """The words with each `@name` that `var` has defined replaced by its value."""

    def lookup(name: str) -> str:
        if name.lower() not in variables:
            raise InputError(f"{name} has no value: define it with `var {name}=...`")
        return variables[name.lower()]

    def replaced(value: str) -> str:
        if _VARIABLE.fullmatch(value):
            return lookup(value)
        return _VARIABLE.sub(lambda found: bare(lookup(found[0])), value)

    result = [(name, replaced(value)) for name, value in words]
    if split_words(joined(result)) != result:
        raise InputError("a variable's value breaks up the line: put that value in place")
    return result


def find_path(folder: Path, name: str) -> Path | None:
    """What Windows would open: either slash divides, and letter case does not count."""
    written = Path(name.replace("\\", "/"))
    path = Path(written.anchor) if written.anchor else folder
    try:
        for part in written.parts[bool(written.anchor) :]:
            if (path / part).exists():
                path /= part
                continue
            matches = sorted(p for p in path.iterdir() if p.name.lower() == part.lower())
            if len(matches) > 1:
                raise InputError(f"{name} may be {matches[0]} or {matches[1]}: match the case")
            if not matches:
                return None
            path = matches[0]
    except OSError:
        return None
    return path.parent.resolve() / path.name
