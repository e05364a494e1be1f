"""What keeps a bad JSON message as cheap as a good one.

A parser builds every value before any is checked, and two bytes can make a value. So a message's
punctuation is counted first. Its reader must then stop at the first bad item of each list.
"""

from collections.abc import Mapping

import numpy as np
from pydantic import ValidationError

_BLOCK_BYTES = 1 << 18


def require_few(payload: bytes, most: Mapping[bytes, int]) -> None:
    """Raise `ValueError` if some mark, such as a comma, comes more often than it may."""
    # Several times faster than `bytes.count`.
    letters = np.frombuffer(payload, np.uint8)
    blocks = [letters[at : at + _BLOCK_BYTES] for at in range(0, len(payload), _BLOCK_BYTES)]
    for mark, limit in most.items():
        if len(payload) > limit and sum(np.count_nonzero(b == ord(mark)) for b in blocks) > limit:
            raise ValueError(f"it has {mark.decode()!r} over {limit:,} times: see the schema")


def first_fault(error: ValueError) -> str:
    """Why a message is refused, short enough for the log."""
    if not isinstance(error, ValidationError):
        return str(error)[:200]
    fault = error.errors(include_input=False, include_url=False)[0]
    where = ".".join(map(str, fault["loc"]))[:200]
    return f"{where}: {fault['msg'][:200]}".removeprefix(": ")
