"""Finding switchings: jumps in voltages and line currents that the currents do not explain."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from dlmp.estimators.arrays import Complexes, Reals
from dlmp.estimators.window import Window

MIN_ROWS = 8
# In standard deviations. Gaussian noise reaches it less than once in 1e20 tries.
THRESHOLD = 7.0
# A smaller jump moves no price, and clean data would otherwise alarm on rounding.
VOLTAGE_FLOOR_PU = 1e-5
# The share of a step's effect that a slope learnt from small movements may miss.
SLOPE_TOLERANCE = 0.1


@dataclass(frozen=True)
class Change:
    time_ns: int
    """The first sample after it."""
    kind: Literal["switching", "tap", "capacitor", "load_step"]
    element: str
    """The bus or line where it shows most."""
    confirmed: bool
    """False until a further sample shows that it lasts."""


def find_changes(window: Window) -> list[Change]:
    """The changes within a short window with no missing sample."""
    if len(window) < MIN_ROWS or len(window.buses) < 2:
        return []
    window = window.unshifted()
    moves = np.diff(window.current, axis=0)
    rises = np.diff(window.voltage[:, 1:] - window.voltage[:, :1], axis=0)
    spread = _spread(rises) + VOLTAGE_FLOOR_PU
    reach = abs(window.voltage - window.voltage[:, :1]).max() / abs(window.current).sum(1).mean()
    kernel = moves @ moves.conj().T * (10 * reach / np.median(spread)) ** 2
    precision = np.linalg.inv(kernel + np.eye(len(moves)))
    leverage = precision.diagonal().real[:, None]
    misses = precision @ rises / leverage
    allowed = THRESHOLD * spread / np.sqrt(leverage) + SLOPE_TOLERANCE * abs(rises - misses)
    score = abs(misses) / allowed
    row, column = np.unravel_index(score.argmax(), score.shape)
    if score[row, column] < 1:
        return []
    return [
        Change(
            int(window.time_ns[row + 1]),
            "switching",
            window.buses[column + 1],
            row < len(moves) - 1,
        )
    ]


def _spread(values: Complexes) -> Reals:
    """Each column's root mean square, as the median sees it: a few jumps do not count."""
    return np.asarray(np.median(abs(values), axis=0) / np.sqrt(np.log(2)))
