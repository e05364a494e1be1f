"""Faults in a device that look just like a real network, so that only a person can tell."""

from collections.abc import Iterator

import numpy as np

from dlmp.common.arrays import Complexes, Reals
from dlmp.common.flags import Cause
from dlmp.estimators.phasor.transfer import Transfer
from dlmp.estimators.phasor.voltage_offset import OffsetPosterior, VoltageOffset
from dlmp.estimators.window import Window

# A line is dead below the first share of the substation's current, and unloaded if it carries
# less than the second of any bus's. Taps and shunts change its shares by less than the third.
DEAD_SHARE, UNSEEN_SHARE, RATIO_ERROR = 1e-3, 1e-4, 0.15
# A voltage transformer of class 1 turns by up to two thirds of a degree, and so may the next.
LARGEST_OFFSET_DEGREES = 1.4


def doubts(
    window: Window, posterior: OffsetPosterior, best: VoltageOffset, transfers: list[Transfer]
) -> Iterator[str]:
    """What a fault in a device would explain as well as the network does."""
    places = [*(f"bus {bus}" for bus in window.buses), *["a line's end"] * len(window.lines)]
    taps = {node + 1: tap for node, tap in posterior.lone_taps().items()}
    yield from voltage_doubts(window, places, best.impedance, taps, posterior.angle_errors())
    yield from line_doubts(window, transfers)


def voltage_doubts(
    window: Window, places: list[str], impedance: Complexes, taps: dict[int, float], angles: Reals
) -> Iterator[str]:
    """The lone `taps` and the errors in `angles` are at the `places`."""
    turns = abs(np.diff(np.angle(window.voltage), axis=0))
    if np.isfinite(turns).any() and np.nanmax(turns) < 1e-9:
        yield Cause.ANGLES_STILL.doubt()
    elif np.angle(np.trace(impedance)) < -0.05:
        yield Cause.LOOKS_CAPACITIVE.doubt()
    for node, tap in taps.items():
        side = "higher" if tap > 0 else "lower"
        yield Cause.VOLTAGE_UNEXPLAINED.doubt(place=places[node], share=abs(tap), side=side)
    offsets = np.degrees(angles)
    if abs(offsets).max() > LARGEST_OFFSET_DEGREES:
        worst = int(abs(offsets).argmax())
        yield Cause.ANGLE_UNEXPLAINED.doubt(place=places[worst], degrees=abs(offsets[worst]))


def line_doubts(window: Window, transfers: list[Transfer]) -> Iterator[str]:
    whole = np.nanmean(abs(window.current[:, 0]))
    for line, transfer, current in zip(window.lines, transfers, window.line_current.T, strict=True):
        if transfer.reversed:
            yield Cause.LINE_REVERSED.doubt(line=line)
        elif np.nanmax(abs(current)) < DEAD_SHARE * whole:
            yield Cause.LINE_DEAD.doubt(line=line)
        elif abs(transfer.best()).max() < UNSEEN_SHARE:
            yield Cause.LINE_UNLOADED.doubt(line=line)
        elif abs(transfer.share - 1) > RATIO_ERROR:
            yield Cause.LINE_RATIO.doubt(line=line, ratio=abs(transfer.share))
