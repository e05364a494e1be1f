"""The columns in which a historian marks values as bad."""

import re
from collections.abc import Iterable

import numpy as np

from dlmp.common.arrays import Mask
from dlmp.common.channel_names import words
from dlmp.files.tables.cells import is_text
from dlmp.files.tables.header import Header
from dlmp.files.tables.rows import Rows

_WORD = r"(?:data ?)?(?:quality|status)(?: ?(?:flag|code)s?)?"
_NAME = re.compile(rf"(?:(.*) )?{_WORD}|{_WORD} (.*)")
_DOUBTED = re.compile(r"(?i)bad|invalid|questionable|uncertain|suspect")


def quality_columns(header: Header) -> dict[int, str]:
    """Each such column, with the words that say whose it is: `pmu1` of `pmu1.quality`."""
    found = ((k, _NAME.fullmatch(words(name))) for k, name in enumerate(header.names))
    return {k: match[1] or match[2] or "" for k, match in found if match}


def bad_quality_rows(rows: Rows, places: Iterable[int]) -> Mask | None:
    """The rows that any of these columns marks as bad. None if there are none."""
    doubted = None
    for place in places:
        if is_text(rows.columns[place]):
            names, codes = rows.names(place, blanks=True)
            if any(bad := [bool(_DOUBTED.match(name)) for name in names]):
                own: Mask = np.array(bad)[codes]
                doubted = own if doubted is None else doubted | own
    return doubted
