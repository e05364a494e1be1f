"""Numbers that loggers write for "no data"."""

import numpy as np

from dlmp.common.arrays import Mask, Reals

SMALLEST_MARKER = 998.0
_LARGEST = 1e9
_MARKERS = np.array(
    [
        *(10.0**digits - less for digits in range(3, 10) for less in (1, 0.75, 0.1, 0.01, 0.001)),
        *(10.0**digits for digits in range(4, 9)),
        *(2.0**bits - less for bits in (15, 16, 23, 24) for less in (0, 1)),
        *(7777, 8888, 9998),
    ]
)


def is_marker(values: Reals) -> Mask:
    """Which values mean no data. Size alone does not tell: an unwrapped angle is unbounded."""
    size = np.abs(values)
    found: Mask = size >= _LARGEST
    if (large := size > SMALLEST_MARKER).any():
        # In 32 bits, as many loggers store them.
        short = np.minimum(size[large], _LARGEST).astype(np.float32)
        found[large] |= np.isin(short, _MARKERS.astype(np.float32))
    return found
