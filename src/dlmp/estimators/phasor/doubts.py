"""Faults in a device that look just like a real network, so that only a person can tell."""

from collections.abc import Iterator

import numpy as np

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
    turns = abs(np.diff(np.angle(window.voltage), axis=0))
    if np.isfinite(turns).any() and np.nanmax(turns) < 1e-9:
        yield "no voltage angle ever moves against the substation's: are the devices synchronised?"
    elif np.angle(np.trace(best.impedance)) < -0.05:
        yield "the feeder looks capacitive: check that a leading angle counts as positive"
    places = [*(f"bus {bus}" for bus in window.buses), *["a line's end"] * len(window.lines)]
    for node, tap in posterior.lone_taps().items():
        yield (
            f"the voltage at {places[node + 1]} is {abs(tap):.1%} "
            f"{'higher' if tap > 0 else 'lower'} than the feeder explains: check its nominal_kv"
        )
    offsets = np.degrees(posterior.angle_errors())
    if abs(offsets).max() > LARGEST_OFFSET_DEGREES:
        worst = int(abs(offsets).argmax())
        yield (
            f"the angle at {places[worst]} is {abs(offsets[worst]):.1f} degrees from what the "
            "feeder explains: check its clock"
        )
    whole = np.nanmean(abs(window.current[:, 0]))
    for line, transfer, current in zip(window.lines, transfers, window.line_current.T, strict=True):
        if transfer.reversed:
            yield f"the current transformer of line {line} is reversed"
        elif np.nanmax(abs(current)) < DEAD_SHARE * whole:
            yield f"line {line} reads no current: it is open, or its limit is not being kept"
        elif abs(transfer.best()).max() < UNSEEN_SHARE:
            yield f"no metered bus is seen to load line {line}: no participant can relieve it"
        elif abs(transfer.share - 1) > RATIO_ERROR:
            yield (
                f"line {line} reads {abs(transfer.share):.2g} times the current beyond it: check "
                "its ratio and phases, unless another line runs beside it"
            )
