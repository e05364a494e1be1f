"""The arithmetic that case files use, evaluated as it is parsed. No text is ever executed."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from dlmp.common.arrays import Integers, Reals
from dlmp.common.text import quoted
from dlmp.files.networks.matlab_tokens import ScriptError, Token

Value: TypeAlias = Reals | str | list[Any]
"""A matrix, with two axes even if it is one number or holds truth values; text; or a cell array."""

MAX_CELLS = 20_000_000
_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}
_FUNCTIONS: dict[str, Callable[[Reals], Any]] = {
    **{name: getattr(np, name) for name in ("sqrt", "sin", "cos", "tan", "exp", "log", "abs")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan")},
    "isinf": np.isinf,
    "find": lambda mask: np.flatnonzero(mask.T)[:, None] + 1.0,
}
_OPERATORS: dict[str, tuple[int, Callable[..., Any]]] = {
    **dict.fromkeys(("|", "||"), (1, np.logical_or)),
    **dict.fromkeys(("&", "&&"), (2, np.logical_and)),
    "==": (3, np.equal),
    "~=": (3, np.not_equal),
    "<": (3, np.less),
    "<=": (3, np.less_equal),
    ">": (3, np.greater),
    ">=": (3, np.greater_equal),
    "+": (5, np.add),
    "-": (5, np.subtract),
    **dict.fromkeys(("*", ".*"), (6, np.multiply)),
    **dict.fromkeys(("/", "./"), (6, np.divide)),
    **dict.fromkeys(("^", ".^"), (8, np.power)),
}
_RANGE, _SIGN, _POWER = 4, 7, 8
_CELL_ENDS = frozenset(",;\n]}")


class Expressions:
    """A parser of MATLAB expressions, which evaluates them as it goes."""

    def __init__(self, tokens: list[Token]) -> None:
        self.tokens, self.place = tokens, 0
        self.names: dict[str, Value] = {}
        self.row_lines: list[int] = []
        """The line of each row of the last matrix that was written out."""
        self._sizes: list[int] = []

    @property
    def next(self) -> Token:
        return self.tokens[self.place]

    def take(self, *words: str) -> bool:
        found = self.next.text in words
        self.place += found
        return found

    def expect(self, word: str) -> None:
        if not self.take(word):
            raise self.unexpected(f"{word!r} should come here")

    def error(self, why: str) -> ScriptError:
        return ScriptError(self.next.line, why)

    def unexpected(self, mend: str = "write plain numbers and arithmetic") -> ScriptError:
        word = {"": "the end of the file", "\n": "the end of the line"}.get(self.next.text)
        return self.error(f"{word or quoted(self.next.text)} is not understood: {mend}")

    def name(self) -> str:
        """A name, with its fields."""
        if self.next.kind != "name":
            raise self.unexpected()
        self.place += 1
        word = self.tokens[self.place - 1].text
        return f"{word}.{self.name()}" if self.take(".") else word

    def expression(self, above: int = 0, in_row: bool = False) -> Value:
        """Operators that bind more tightly than `above`. In a row, `a -b` is two cells."""
        left = self._operand(above, in_row)
        while True:
            sign = self.next
            if sign.text == ":" and above < _RANGE:
                left = self._range(left, in_row)
                continue
            rank, operate = _OPERATORS.get(sign.text, (0, np.add))
            unary = in_row and sign.spaced and not self.tokens[self.place + 1].spaced
            if rank <= above or (unary and sign.text in "+-"):
                return left
            self.place += 1
            a, b = self.numbers(left), self.numbers(self.expression(rank, in_row))
            whole = {"*": min(a.size, b.size), "/": b.size, "^": max(a.size, b.size)}
            if whole.get(sign.text, 1) > 1 or (a.shape != b.shape and min(a.size, b.size) != 1):
                raise self.error(f"{sign.text} of these matrices is not understood: check sizes")
            left = operate(a.astype(float), b.astype(float))

    def numbers(self, value: Value) -> Reals:
        if not isinstance(value, np.ndarray):
            raise self.error(f"{quoted(value)} is not a number: give a number")
        return value

    def subscripts(
        self, name: str, matrix: Reals, *, beyond: bool = False
    ) -> tuple[Integers, Integers]:
        """After an opening parenthesis: the rows and columns, as `numpy.ix_` gives them.

        With `beyond`, they may lie past the matrix's end.
        """
        rows = self._subscript(name, matrix.shape[0], "row", beyond)
        self.expect(",")
        columns = self._subscript(name, matrix.shape[1], "column", beyond)
        self.expect(")")
        if len(rows) * len(columns) > MAX_CELLS:
            raise self.error("the matrix is too large")
        return rows[:, None], columns[None]

    def _subscript(self, name: str, size: int, what: str, beyond: bool) -> Integers:
        if self.take(":"):
            return np.arange(size)
        self._sizes.append(size)
        wanted: Any = self.numbers(self.expression()).ravel("F")
        self._sizes.pop()
        if wanted.dtype == bool:
            wanted = np.flatnonzero(wanted) + 1.0
        last = MAX_CELLS if beyond else size
        if (bad := (wanted != np.floor(wanted)) | (wanted < 1) | (wanted > last)).any():
            raise self.error(f"{name} has no {what} {wanted[bad][0]:g}: it has {size}")
        return np.asarray(wanted, np.int64) - 1

    def _range(self, first: Value, in_row: bool) -> Reals:
        parts = [self.numbers(first)]
        while len(parts) < 3 and self.take(":"):
            parts.append(self.numbers(self.expression(_RANGE, in_row)))
        if any(part.size != 1 for part in parts):
            raise self.error("a range needs single numbers")
        start, *steps, stop = (np.float64(part.item()) for part in parts)
        step = steps[0] if steps else 1.0
        if not abs(count := np.floor((stop - start) / step + 1e-10) + 1) <= MAX_CELLS:
            raise self.error("the range is too long")
        return np.asarray(start + step * np.arange(max(count, 0))[None])

    def _operand(self, above: int, in_row: bool) -> Value:
        sign = self.next.text
        if self.take("-", "+", "~"):
            value = self.numbers(self.expression(max(above, _SIGN), in_row))
            return np.asarray(value == 0) if sign == "~" else value * (-1.0 if sign == "-" else 1.0)
        primary = self._primary(in_row)
        while self.take("'"):
            primary = self.numbers(primary).T
        return primary

    def _primary(self, in_row: bool) -> Value:
        token = self.next
        if token.kind in ("number", "text"):
            self.place += 1
            return token.text[1:-1] if token.kind == "text" else np.array([[_number(token)]])
        if self.take("("):
            value = self.expression()
            self.expect(")")
            return value
        if self.take("["):
            return self._matrix(self._rows("]"))
        if self.take("{"):
            return [cells for _, cells in self._rows("}")]
        name = self.name()
        called = not (in_row and self.next.spaced) and self.take("(")
        if name in self.names:
            value = self.names[name]
            return (
                self.numbers(value)[self.subscripts(name, self.numbers(value))] if called else value
            )
        if called and name in _FUNCTIONS:
            result = _FUNCTIONS[name](self.numbers(self.expression()))
            self.expect(")")
            return np.asarray(result)
        if not called and (name in _CONSTANTS or (name == "end" and self._sizes)):
            return np.array([[self._sizes[-1] if name == "end" else _CONSTANTS[name]]], float)
        raise ScriptError(token.line, f"{name!r} is not understood: write out its value")

    def _rows(self, closing: str) -> list[tuple[int, list[Any]]]:
        opened = self.tokens[self.place - 1].line
        rows: list[tuple[int, list[Any]]] = []
        cells: list[Any] = []
        while not self.take(closing):
            token, after = self.next, self.tokens[self.place + 1]
            if not token.text:
                raise ScriptError(opened, f"the table is never closed: end it with {closing!r}")
            if self.take(";", "\n"):
                cells = []
                continue
            if not cells:
                rows.append((token.line, cells))
            elif not (token.spaced or self.tokens[self.place - 1].text == ","):
                raise self.unexpected("separate the cells, and write plain numbers")
            if token.kind == "number" and (after.kind == "number" or after.text in _CELL_ENDS):
                cells.append(_number(token))
                self.place += 1
            else:
                value = self.expression(in_row=True)
                single = isinstance(value, np.ndarray) and value.size == 1
                cells.append(float(self.numbers(value).item()) if single else value)
            self.take(",")
        return rows

    def _matrix(self, rows: list[tuple[int, list[Any]]]) -> Reals:
        blocks, lines = [], []
        for line, cells in rows:
            if all(type(cell) is float for cell in cells):
                block = np.array([cells])
            else:
                parts = [np.atleast_2d(c) for c in cells if not isinstance(c, str | list)]
                if len(parts) < len(cells):
                    raise ScriptError(line, "a table of numbers holds text: give a number")
                parts = [part for part in parts if part.size] or [np.zeros((0, 0))]
                if len({len(part) for part in parts}) > 1 or sum(map(np.size, parts)) > MAX_CELLS:
                    raise ScriptError(line, "these matrices cannot be joined: check their sizes")
                block = np.hstack(parts)
            if block.size:
                blocks.append(block)
                lines += [line] * len(block)
                if block.shape[1] != blocks[0].shape[1] or len(lines) * block.shape[1] > MAX_CELLS:
                    raise ScriptError(
                        line,
                        f"this row has {block.shape[1]} cells, and the one on line {lines[0]} "
                        f"has {blocks[0].shape[1]}: give every row the same number",
                    )
        self.row_lines = lines
        return np.vstack(blocks).astype(float) if blocks else np.zeros((0, 0))


def _number(token: Token) -> float:
    return float(token.text.lower().replace("d", "e"))
