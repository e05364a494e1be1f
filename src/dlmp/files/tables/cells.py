"""Arrow arrays as text, and casts that say which cell failed."""

import pyarrow as pa
import pyarrow.compute as pc

from dlmp.common.arrays import Mask


class BadCell(Exception):
    """A cell that cannot be read, with its row in the block and the reason."""

    def __init__(self, row: int, why: str) -> None:
        self.row, self.why = row, why


def refuse(bad: Mask, why: str) -> None:
    if bad.any():
        raise BadCell(int(bad.argmax()), why)


def is_text(cells: pa.Array) -> bool:
    kind = cells.type.value_type if pa.types.is_dictionary(cells.type) else cells.type
    return kind in (pa.string(), pa.large_string(), pa.string_view(), pa.binary())


def as_text(cells: pa.Array) -> pa.Array:
    """Trimmed text, in which a null is empty."""
    try:
        text = cells.cast(pa.string())
        text.validate(full=True)
        return pc.utf8_trim_whitespace(text.fill_null(""))
    except pa.ArrowException:
        raise BadCell(0, f"is stored as {cells.type}: store text or numbers") from None


def matches(text: pa.Array, pattern: str) -> Mask:
    found: Mask = pc.match_substring_regex(text, pattern).to_numpy(zero_copy_only=False)
    return found


def cast(cells: pa.Array, kind: pa.DataType, why: str) -> pa.Array:
    try:
        return cells.cast(kind)
    except pa.ArrowInvalid:
        low, high = 0, len(cells)
    # Arrow does not say which cell failed, so halve the range until one is left.
    while high - low > 1:
        middle = (low + high) // 2
        try:
            cells[low:middle].cast(kind)
            low = middle
        except pa.ArrowInvalid:
            high = middle
    raise BadCell(low, why)


def try_cast(cells: pa.Array, kind: pa.DataType) -> pa.Array | None:
    try:
        # A cast that fails goes on to the end, and slowly.
        cells[:16].cast(kind)
        return cells.cast(kind)
    except pa.ArrowInvalid:
        return None
