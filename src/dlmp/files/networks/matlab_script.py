"""The statements of a MATPOWER case file. Any other statement is refused by its line."""

import numpy as np

from dlmp.common.arrays import Integers, Reals
from dlmp.files.networks.matlab_expressions import MAX_CELLS, Expressions
from dlmp.files.networks.matlab_tokens import ScriptError, tokenize


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


BUS = _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN")
GEN = _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
CURVE = _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11)
BRANCH = _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
ANGLES = _numbered("ANGMIN ANGMAX", 12)
COST = _numbered("MODEL STARTUP SHUTDOWN NCOST COST")
# In the order in which MATPOWER's functions return them, which is not that of the columns.
_INDEXES = {
    "idx_bus": _numbered("PQ PV REF NONE") | BUS | _numbered("LAM_P LAM_Q MU_VMAX MU_VMIN", 14),
    "idx_gen": GEN | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22) | CURVE,
    "idx_brch": BRANCH
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | ANGLES
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | COST,
}
_BLOCKS = ("if", "for", "while", "switch", "try")
_SEPARATORS = (";", ",", "\n")


class Script(Expressions):
    """A case file's interpreter. After `run`, `names` has each variable and `lines` its line."""

    def __init__(self, text: str) -> None:
        super().__init__(tokenize(text))
        self.result = "mpc."
        """What the names of the case's fields start with."""
        self.lines: dict[str, int] = {}
        self.rows: dict[str, list[int]] = {}
        """The line of each row, for the matrices that were written out."""
        self._open_ifs = 0

    def run(self) -> None:
        try:
            with np.errstate(all="ignore"):
                self._skip_separators()
                if self.take("function"):
                    self._header()
                while self._skip_separators() and not self.take("return"):
                    self._statement()
                    if self.next.text and self.next.text not in _SEPARATORS:
                        raise self.unexpected()
        except RecursionError:
            raise self.error("the expression is nested too deeply: simplify it") from None

    def _skip_separators(self) -> bool:
        while self.take(*_SEPARATORS):
            pass
        return bool(self.next.text)

    def _header(self) -> None:
        """Read the function's header. The format's first version returns tables one by one."""
        results = self._listed() if self.take("[") else [self.name()]
        self.result = f"{results[0]}." if len(results) == 1 else ""
        self.expect("=")
        while self.next.text not in ("", "\n", ";"):
            self.place += 1

    def _listed(self) -> list[str]:
        names = []
        while not self.take("]"):
            names.append("~" if self.take("~") else self.name())
            self.take(",")
        return names

    def _statement(self) -> None:
        if self.take("define_constants"):
            for columns in _INDEXES.values():
                self._define(list(columns), columns)
        elif self.take("["):
            names = self._listed()
            self.expect("=")
            if (columns := _INDEXES.get(self.next.text, {})) == {} or len(names) > len(columns):
                raise self.unexpected(f"only {', '.join(_INDEXES)} may give several values")
            self.place += 1
            if self.take("("):
                self.expect(")")
            self._define(names, columns)
        elif self.take("if"):
            condition = self.numbers(self.expression())
            if condition.size and condition.all():
                self._open_ifs += 1
            else:
                self._skip_block()
        elif self.take("end", "endfunction", "endif"):
            self._open_ifs -= 1
            if self._open_ifs < 0 and self._skip_separators():
                raise self.unexpected("nothing may follow the end of the function")
        else:
            self._assignment()

    def _define(self, names: list[str], columns: dict[str, int]) -> None:
        for name, number in zip(names, columns.values(), strict=False):
            self.names[name] = np.array([[float(number)]])

    def _skip_block(self) -> None:
        """Pass over the body of an `if` whose condition is false."""
        line, depth, brackets = self.next.line, 1, 0
        while word := self.next.text:
            brackets += (word in ("(", "[", "{")) - (word in (")", "]", "}"))
            depth += (word in _BLOCKS) - (word in ("end", "endif") and not brackets)
            if depth == 1 and word in ("else", "elseif"):
                raise self.unexpected("keep only the statements that apply")
            self.place += 1
            if not depth:
                return
        raise ScriptError(line, "the if is never closed: add its end")

    def _assignment(self) -> None:
        line, name = self.next.line, self.name()
        if name in self.names and self.take("("):
            matrix = self.numbers(self.names[name]).astype(float)
            rows, columns = self.subscripts(name, matrix, beyond=True)
            self.expect("=")
            if [token.text for token in self.tokens[self.place : self.place + 2]] == ["[", "]"]:
                self.place += 2
                self.names[name] = self._without(line, name, matrix, rows.ravel(), columns.ravel())
            else:
                self.names[name] = self._filled(line, name, matrix, rows, columns)
        elif self.take("="):
            self.row_lines = []
            self.names[name] = self.expression()
            self.lines[name], self.rows[name] = line, self.row_lines
        else:
            raise ScriptError(
                line,
                f"the statement that starts with {name!r} is not understood: "
                "write out the values that it gives",
            )

    def _filled(
        self, line: int, name: str, matrix: Reals, rows: Integers, columns: Integers
    ) -> Reals:
        """The matrix with the next value in that part. It grows to hold it, with zeros."""
        value, shape = self.numbers(self.expression()), (rows.size, columns.size)
        if value.size != 1 and np.squeeze(value).shape != tuple(n for n in shape if n != 1):
            raise ScriptError(line, f"the value does not fit that part of {name}: check its size")
        height = max(len(matrix), int(rows.max(initial=-1)) + 1)
        width = max(matrix.shape[1], int(columns.max(initial=-1)) + 1)
        # Rows that are skipped, or that lack their first cell, come from a mistyped number.
        new = np.unique(rows[rows >= len(matrix)])
        if len(new) and (len(new) < height - len(matrix) or 0 not in columns):
            raise ScriptError(line, f"{name} has no row {height}: it has {len(matrix)}")
        if height * width > MAX_CELLS:
            raise ScriptError(line, f"{name} would be too large: check the row and the column")
        if len(self.rows.get(name, ())) == len(matrix):
            self.rows[name] = self.rows.get(name, []) + [line] * (height - len(matrix))
        matrix = np.pad(matrix, [(0, height - len(matrix)), (0, width - matrix.shape[1])])
        matrix[rows, columns] = value.item() if value.size == 1 else value.reshape(shape)
        return matrix

    def _without(
        self, line: int, name: str, matrix: Reals, rows: Integers, columns: Integers
    ) -> Reals:
        height, width = matrix.shape
        for what, places, size in (("row", rows, height), ("column", columns, width)):
            if (last := places.max(initial=-1) + 1) > size:
                raise ScriptError(line, f"{name} has no {what} {last}: it has {size}")
        if len(np.unique(columns)) == width:
            if len(self.rows.get(name, ())) == height:
                self.rows[name] = np.delete(self.rows.get(name, []), rows).tolist()
            return np.delete(matrix, rows, axis=0)
        if len(np.unique(rows)) != height:
            raise ScriptError(line, f"only whole rows or columns can go: write {name}(5, :) = []")
        return np.delete(matrix, columns, axis=1)
