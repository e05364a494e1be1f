"""Numbers as people write them. One that can be read two ways is refused."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dlmp.common.arrays import Reals
from dlmp.files.tables.cells import BadCell, as_text, cast, is_text, matches, refuse, try_cast

STATE_WORD = (
    r"(?:^|[^a-z])(?:bad|invalid|questionable|uncertain|suspect|substituted|stale|missing|unknown"
    r"|error|(?:comm|calc|device|sensor)?fail|(?:io)?timed? ?out|shut|scan ?off|off-?_? ?line"
    r"|disconnected|disabled|configure|pt created|unit down|out ?of ?(?:serv|range)|unavailable"
    r"|(?:over|under)[ _]?(?:range|flow)|comms? ?los[st]|access denied|snapfix|future data"
    r"|not?[ _]?(?:data|good|value|sample|result|connect|avail|comm|a number|found))"
)
"""What historians write in place of a reading, or beside one that is not sound."""
_MISSING = (
    r"(?i)^(|-+|n/?a|null|none|nan|#[a-z/0!?]+|\(?nan[+-]nanj\)?"
    rf"|(\[-?\d+\])?\D*{STATE_WORD}\D*)$"
)
_NOT_A_NUMBER = "is not a number: write it as -1234.5, with no unit"
_STATE = 'give [recording] decimal = "," or "."'
_WHOLE = r"^[+-]?[1-9]\d{0,2}$"
_REAL = r"(?:[\d.,]+(?:[eE][+-]?\d+)?|nan|inf)"
_COMPLEX = {
    ("re", "im"): rf"^\(?(?:(?P<re>[+-]?{_REAL}) ?(?P<im>[+-] ?{_REAL})[ij]"
    rf"|(?P<lone>[+-]?{_REAL})(?P<unit>[ij]?))\)?$",
    ("mag", "ang"): rf"^(?P<mag>{_REAL}) ?[∠<@] ?(?P<ang>[+-]?{_REAL})°?$",
}
_SPELLINGS = (
    (rf"([+-]) ?[ijJ] ?\*? ?({_REAL})(\)?)$", r"\1\2j\3"),  # 3+j4
    (r"(\d) ?\*? ?[ijIJ](\)?)$", r"\1j\2"),  # 3+4*I
    (r"(\d) ?/_", r"\1∠"),
    (r"(\d) ?(°|deg)$", r"\1"),
)


def _grouped(mark: str) -> str:
    return rf"^[+-]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+"


class NumberParser:
    """Reads one file's numbers, and remembers which decimal mark it has shown."""

    def __init__(self, decimal: str | None, separator: str = ",") -> None:
        self._stated, self._separator = decimal, separator
        self._point_in_doubt = decimal is None and separator != ","
        self._shown: set[str] = set()
        self._complex: dict[tuple[int, str], tuple[str, str]] = {}

    def read(self, cells: pa.Array, others: Sequence[pa.Array]) -> Reals:
        """The numbers, with NaN where missing. The `others` may show what a comma means."""
        if not is_text(cells):
            kinds = (
                pa.types.is_floating,
                pa.types.is_integer,
                pa.types.is_decimal,
                pa.types.is_null,
            )
            if not any(test(cells.type) for test in kinds):
                raise BadCell(0, _NOT_A_NUMBER)
            return np.asarray(cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
        text = as_text(cells)
        if self._point_in_doubt:
            self._refuse_thousands(text, others)
        plain = None if "," in (self._stated, *self._shown) else try_cast(text, pa.float64())
        if plain is None:
            plain = cast(self._plain(text, others), pa.float64(), _NOT_A_NUMBER)
        elif not self._shown and matches(text, r"\.").any():
            self._shown.add(".")
        return np.asarray(plain.to_numpy())

    @property
    def has_complex(self) -> bool:
        return bool(self._complex)

    def read_parts(
        self, place: tuple[int, str], cells: pa.Array, others: Sequence[pa.Array]
    ) -> dict[str, Reals]:
        if place not in self._complex:
            try:
                return {"": self.read(cells, others)}
            except BadCell:
                for parts, sign in zip(_COMPLEX, (r"\d[ij]\)?$", r"\d ?[∠<@]"), strict=True):
                    if matches(_respelt(as_text(cells)), sign).any():
                        self._complex[place] = parts
                if place not in self._complex:
                    raise
        parts, text = self._complex[place], _respelt(as_text(cells))
        missing = matches(text, _MISSING)
        refuse(~missing & ~matches(text, _COMPLEX[parts]), "is not complex: write it as 3.5-4.2j")
        found = pc.extract_regex(text, _COMPLEX[parts])
        halves = [pc.replace_substring(found.field(part), " ", "") for part in parts]
        if parts[0] == "re":
            lone, imaginary = (
                found.field("lone"),
                pc.equal(pc.binary_length(found.field("unit")), 1),
            )
            alone = pc.not_equal(lone, "")
            halves[0] = pc.if_else(alone, pc.if_else(imaginary, "0", lone), halves[0])
            halves[1] = pc.if_else(alone, pc.if_else(imaginary, lone, "0"), halves[1])
        return {
            part: self.read(pc.if_else(missing, "", half), halves)
            for part, half in zip(parts, halves, strict=True)
        }

    def _refuse_thousands(self, text: pa.Array, others: Sequence[pa.Array]) -> None:
        """Refuse 1.200 where it may be 1200: with semicolons, or tabs beside 950."""
        either = matches(text, _lone(".")) & matches(text, _grouped(".") + "$")
        if _shows(".", [text, *others] if either.any() else [text]):
            self._point_in_doubt = False
        elif self._separator == ";" or matches(text, _WHOLE).any():
            refuse(either, f"may have a decimal point or thousands: {_STATE}")

    def _plain(self, text: pa.Array, others: Sequence[pa.Array]) -> pa.Array:
        """The cells with a decimal point and no marks between thousands."""
        text = _tidy(text)
        text = pc.if_else(matches(text, _MISSING), "nan", text)
        spaced = matches(text, _grouped(" '") + r"([.,]\d*)?$")
        text = pc.if_else(spaced, pc.replace_substring_regex(text, "[ ']", ""), text)
        # With both marks the last is the decimal one, and a mark that repeats is not.
        point = matches(text, _grouped(",") + r"(\.\d*|,\d{3})$")
        comma = matches(text, _grouped(".") + r"(,\d*|\.\d{3})$")
        lone = {mark: matches(text, _lone(mark)) for mark in ".,"}
        either = {mark: lone[mark] & matches(text, _grouped(mark) + "$") for mark in ".,"}
        self._shown |= {mark for mark, cells in ((".", point), (",", comma)) if cells.any()}
        if self._stated:
            # One setting serves several files, so what a file shows of itself comes first.
            other = "," if self._stated == "." else "."
            self._shown |= {self._stated} if lone[self._stated].any() else set()
            if other == "." and self._separator != "," and not self._shown:
                whole = matches(text, _WHOLE).any() and not _shows(".", [text, *others])
                self._shown |= {","} if whole and either["."].any() else set()
            columns = [text, *others] if either[other].any() else [text]
            self._shown |= {mark for mark in ".," if _shows(mark, columns)}
            if self._shown == {other}:
                either[other][:] = False
            elif other in self._shown or (other == "." and not self._shown):
                refuse(either[other], "may have decimals or thousands: leave out thousands marks")
            point |= either[","] & (other == ",")
            comma |= either["."] & (other == ".") | lone[","] & ~point
        else:
            self._shown |= {"."} if lone["."].any() else set()
            self._shown |= {","} if lone[","].any() and _shows(",", [text, *others]) else set()
            if len(self._shown) == 2:
                why = f"is in a file with both decimal points and decimal commas: {_STATE}"
                refuse(lone["."] | lone[","] | point | comma, why)
            if "," not in self._shown:
                refuse(either[","], f"may have a decimal comma or thousands: {_STATE}")
            comma |= lone[","]
        text = pc.if_else(point, pc.replace_substring(text, ",", ""), text)
        swapped = pc.replace_substring(pc.replace_substring(text, ".", ""), ",", ".")
        return pc.if_else(comma, swapped, text)


def _respelt(text: pa.Array) -> pa.Array:
    """Complex numbers in the spelling that `_COMPLEX` reads."""
    text = _tidy(text)
    for pattern, spelling in _SPELLINGS:
        text = pc.replace_substring_regex(text, pattern, spelling)
    return text


def _lone(mark: str) -> str:
    return rf"^[+-]?\d*[{mark}]\d*([eE][+-]?\d+)?$"


def _shows(mark: str, columns: Sequence[pa.Array]) -> bool:
    """Whether some cell has a mark that can only be a decimal one."""
    texts = (as_text(cells) for cells in columns if is_text(cells))
    return any((matches(t, _lone(mark)) & ~matches(t, _grouped(mark) + "$")).any() for t in texts)


def _tidy(text: pa.Array) -> pa.Array:
    """Typographic minus signs, no-break spaces and full-width digits, as plain ones."""
    if pc.all(pc.string_is_ascii(text)).as_py():
        return text
    # Normalising would also turn a footnote's raised digit into one of the number's.
    wide = matches(text, r"^[^\p{No}]*$")
    text = pc.if_else(wide, pc.utf8_normalize(text, "NFKC"), text)
    return pc.replace_substring_regex(text, "[\u2212\u2013]", "-")
