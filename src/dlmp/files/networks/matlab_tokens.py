"""The tokenizer of MATLAB files."""

import re
from typing import NamedTuple

_TOKEN = re.compile(
    r"""(?P<space>[^\S\n]+|\.\.\.[^\n]*\n?|[%\#][^\n]*)
    |(?P<number>(?:\d+(?:\.(?![*/^]|\.\.)\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?)
    |(?P<name>[A-Za-z]\w*)
    |(?P<sign>\.[*/^]|[=~<>]=|&&|\|\||[^'"])
    |(?P<text>'(?:[^'\n]|'')*'|"[^"\n]*")
    |(?P<stray>.)""",
    re.VERBOSE | re.ASCII | re.DOTALL,
)


class ScriptError(Exception):
    """A fault in a file, on one of its lines."""

    def __init__(self, line: int, why: str) -> None:
        super().__init__(f"line {line}: {why}")


class Token(NamedTuple):
    """A number, name, sign or text, with its line."""

    kind: str
    text: str
    line: int
    spaced: bool
    """Whether white space comes before it, which within brackets can start a new cell."""


def tokenize(text: str) -> list[Token]:
    """The tokens, without comments, and then two of the kind `end of file`."""
    text = _without_block_comments(text.replace("\u00a0", " "))
    tokens: list[Token] = []
    place, line, spaced = 0, 1, True
    while found := _TOKEN.match(text, place):
        kind, word = found.lastgroup or "", found[0]
        if word[0] == "'" and not spaced and _ends_value(tokens[-1]):
            kind, word = "sign", "'"
        if kind != "space":
            tokens.append(Token(kind, word, line, spaced))
        spaced = kind == "space"
        line += word[-1] == "\n"
        place += len(word)
    return [*tokens, *[Token("end of file", "", line, True)] * 2]


def _ends_value(token: Token) -> bool:
    return token.kind in ("name", "number") or token.text in (")", "]", "'")


def _without_block_comments(text: str) -> str:
    if "%{" not in text:
        return text
    lines, depth = [], 0
    for line in text.split("\n"):
        depth += line.strip() == "%{"
        lines.append("" if depth else line)
        depth -= depth > 0 and line.strip() == "%}"
    return "\n".join(lines)
