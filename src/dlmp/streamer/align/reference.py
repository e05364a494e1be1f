"""The substation's voltage angle at the instant of each frame."""

import numpy as np

from dlmp.common.arrays import Complexes, Integers, Mask, Reals
from dlmp.common.times import SECOND_NS
from dlmp.streamer.align.clock import NEVER
from dlmp.streamer.align.meters import SUBSTATION
from dlmp.streamer.align.sorted_chunk import SortedChunk

_NODES = 5
_WIDEST_STEP_NS = 5 * SECOND_NS  # Beyond it, 0.1 Hz off nominal could hide a whole turn.
_HOPELESS = 30  # Times the tolerance: more error in one frame than a row could average away.


class AngleReference:
    """Reads the angle where the substation has a frame, and interpolates it elsewhere."""

    def __init__(self, tolerance_pu: float) -> None:
        self._tolerance_pu = tolerance_pu
        self._time_ns: Integers = np.full(_NODES, NEVER)
        self._degrees: Reals = np.zeros(_NODES)

    def rotate(
        self, chunk: SortedChunk, sizes: Reals, degrees: Reals
    ) -> tuple[Mask, Complexes, Reals]:
        """The frames that can be placed, their voltages and currents, and their likely errors."""
        angle, error_pu = self._angles(chunk, degrees[:, 0])
        placed = error_pu <= _HOPELESS * self._tolerance_pu
        if not (led := chunk.counts[:, SUBSTATION] > 0).all():
            placed &= led[chunk.row]
        if not placed.all():
            sizes, degrees = sizes[placed], degrees[placed]
            angle, error_pu = angle[placed], error_pu[placed]
        return placed, _rotated(sizes, degrees, angle), error_pu

    def _angles(self, chunk: SortedChunk, degrees: Reals) -> tuple[Reals, Reals]:
        """The angle for each frame in degrees, and its likely error in radians.

        Only frames before the end of a frame's own row are used.
        """
        count = int(chunk.bounds[SUBSTATION + 1])
        time_ns = np.concatenate([self._time_ns, chunk.time_ns[:count]])
        known = np.concatenate([self._degrees, degrees[:count]])
        self._time_ns, self._degrees = time_ns[-_NODES:], known[-_NODES:]
        error = np.zeros(len(chunk))
        if count and len(chunk) % count == 0:
            stamps = chunk.time_ns.reshape(-1, count)
            if (stamps == stamps[0]).all():
                return np.tile(known[_NODES:], len(stamps)), error

        before = time_ns.searchsorted(chunk.time_ns, "right") - 1
        angle = known[before]
        between = np.flatnonzero(time_ns[before] != chunk.time_ns)
        at_ns, one, each = np.unique(chunk.time_ns[between], return_index=True, return_inverse=True)
        frame = between[one]
        row_end = _NODES + chunk.row[:count].searchsorted(chunk.row[frame], "right")
        nodes = np.minimum(before[frame] + 3, row_end)[:, None] + np.arange(-_NODES, 0)
        value, doubt = _interpolate(time_ns[nodes] - at_ns[:, None], known[nodes])
        angle[between], error[between] = value[each], np.radians(doubt)[each]
        return angle, error


def _rotated(sizes: Reals, degrees: Reals, reference_degrees: Reals) -> Complexes:
    phasors = np.empty(sizes.shape, complex)
    for k in range(2):
        # One tangent of half the angle is several times quicker than a sine and a cosine.
        half = np.tan((degrees[:, k] - reference_degrees) * (np.pi / 360))
        square = half * half
        scale = sizes[:, k] / (1 + square)
        np.multiply(1 - square, scale, out=phasors[:, k].real)
        np.multiply(half + half, scale, out=phasors[:, k].imag)
    return phasors


def _interpolate(offset_ns: Integers, degrees: Reals) -> tuple[Reals, Reals]:
    """Newton's cubic at offset zero. Its last term and the next one measure its error."""
    steps_ns = np.diff(offset_ns)
    usable = ((steps_ns > 0) & (steps_ns <= _WIDEST_STEP_NS)).all(axis=1)
    usable &= -offset_ns[:, -1] <= steps_ns[:, -1]
    value, error = np.zeros(len(usable)), np.full(len(usable), np.inf)
    nearest = np.argsort(np.abs(offset_ns[usable]), axis=1, kind="stable")
    seconds = np.take_along_axis(offset_ns[usable], nearest, 1) / SECOND_NS
    terms = np.take_along_axis(np.unwrap(degrees[usable], period=360), nearest, 1)
    for k in range(1, _NODES):
        terms[:, k:] = np.diff(terms[:, k - 1 :]) / (seconds[:, k:] - seconds[:, :-k])
    terms[:, 1:] *= np.cumprod(-seconds[:, :-1], axis=1)
    value[usable] = terms[:, :-1].sum(axis=1)
    error[usable] = np.abs(terms[:, -2:]).sum(axis=1)
    return value, error
